"""Gives the tracks of a test their sung words, from the cache or from the speech model."""

from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coverindex.errors import CoverIndexError
from coverindex.evaluation.cache import code_version, key_of
from coverindex.evaluation.corpus import AnalysedEntry, Corpus, Resources
from coverindex.methods.front_ends.kinds import ANALYSIS, NamedArrays
from coverindex.parallel.threads import Progress
from coverindex.sources.manifests.entries import Entry, failure_of
from coverindex.words.hearing import Transcriber, has_voice

_FILE_SECONDS = 1800


class _Job(NamedTuple):
    position: int
    key: str
    entry: Entry
    transcriber: Transcriber
    audio_track: int | None


def _hear(job: _Job) -> NamedArrays:
    text = job.transcriber.hear(job.entry.path, job.entry.excerpt, job.audio_track, threads=1)
    assert text
    return {"words": np.array(text.to_json())}


def with_transcripts(
    corpus: Corpus,
    transcriber: Transcriber,
    audio_track: int | None,
    resources: Resources,
    progress: Progress | None = None,
) -> Corpus:
    """Return the corpus with words in its analyses. A track that fails keeps its chroma.

    A manifest's lyrics are not used: every track may be a query, whose evidence is its sound.
    """
    tracks, warnings, jobs = list(corpus.tracks), list(corpus.warnings), []

    def enter(position: int, key: str, words: NamedArrays) -> None:
        track = tracks[position]
        arrays = track.arrays | {ANALYSIS: track.arrays[ANALYSIS] | words}
        tracks[position] = AnalysedEntry(track.labelled, key, arrays)

    for position, track in enumerate(corpus.tracks):
        key = key_of(track.key, str(transcriber.model), code_version(("words",)))
        if found := resources.cache.get(key):
            enter(position, key, found)
        elif has_voice((entry := track.labelled.entry).path):
            jobs.append(_Job(position, key, entry, transcriber, audio_track))
    if jobs:
        transcriber.load()  # So that it is fetched once, and one that is missing is one error.
    with closing(resources.run(_hear, jobs, _FILE_SECONDS)) as outcomes:
        for done, (job, outcome) in enumerate(outcomes, 1):
            if isinstance(outcome, CoverIndexError):
                warnings.append(f"not transcribed: {failure_of(job.entry.path, outcome)}")
            else:
                resources.cache.put(job.key, outcome)
                enter(job.position, job.key, outcome)
            if progress:
                progress(done, len(jobs))
    return replace(corpus, tracks=tracks, warnings=warnings)
