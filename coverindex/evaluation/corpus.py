"""Analyses the files of a test, or takes their arrays from the cache."""

import time
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.errors import CoverIndexError, UsageError
from coverindex.evaluation.cache import FRONT_END_CODE, Cache, code_version, key_of
from coverindex.evaluation.labels import LabelledEntry, Listing
from coverindex.methods.front_ends.kinds import ANALYSIS, FrontEnd, NamedArrays, to_features
from coverindex.methods.front_ends.running import extract
from coverindex.methods.registry import Method
from coverindex.parallel.jobs import run_jobs
from coverindex.parallel.threads import Progress
from coverindex.results import Failure
from coverindex.sources.feature_files.reading import FeatureOptions, is_feature_file
from coverindex.sources.manifests.entries import Entry, failure_of, file_signature
from coverindex.sources.midi.reading import is_midi

_FILE_SECONDS = 1800


@dataclass(frozen=True)
class Resources:
    """Where work runs, and where its results are kept."""

    cache: Cache
    workers: int | None = None
    scheduler: str | None = None

    def run(
        self, function: Callable[[Any], Any], jobs: Iterable[Any], timeout: float | None = None
    ) -> Generator[tuple[Any, Any], None, None]:
        """As `run_jobs`. With no jobs, it needs no scheduler."""
        if first := next(jobs := iter(jobs), None):
            workers, scheduler, jobs = self.workers, self.scheduler, chain([first], jobs)
            yield from run_jobs(
                function, jobs, workers=workers, scheduler=scheduler, timeout=timeout
            )


@dataclass(frozen=True, eq=False)
class AnalysedEntry:
    """A track with its arrays. `key` changes with the file, its reading and the analysing code."""

    labelled: LabelledEntry
    key: str
    arrays: dict[FrontEnd, NamedArrays]

    @property
    def id(self) -> str:
        return self.labelled.entry.id


@dataclass(frozen=True)
class Corpus:
    """The usable tracks. Matrices have a row for each query and a column for each target."""

    tracks: list[AnalysedEntry]
    queries: NDArray[np.intp]
    targets: NDArray[np.intp]
    failures: list[Failure]
    warnings: list[str]
    unusable: list[Entry] = field(default_factory=list)

    def others(self) -> NDArray[np.bool_]:
        """The cells in which the target is not the query itself."""
        return np.asarray(self.queries[:, None] != self.targets)


class _Job(NamedTuple):
    position: int
    entry: Entry
    options: FeatureOptions
    wanted: list[FrontEnd]


def _extract(job: _Job) -> list[NamedArrays]:
    return extract(job.entry.path, job.options, job.wanted, job.entry.excerpt)


def load_corpus(
    listing: Listing,
    methods: Sequence[Method],
    options: FeatureOptions,
    resources: Resources,
    progress: Progress | None = None,
) -> Corpus:
    """Analyse the listed files that are not in the cache. A bad one goes into `failures`."""
    _check_audio(listing.entries, methods)
    front_ends = list(dict.fromkeys([ANALYSIS, *(method.recipe.front_end for method in methods)]))
    tracks, jobs, failures = [], [], []
    for position, labelled in enumerate(listing.entries):
        # A file that cannot be seen from here may still be readable on a cluster.
        signature = file_signature(labelled.entry, options) or time.time_ns()
        key = key_of(str(labelled.entry.path), signature, code_version(FRONT_END_CODE))
        found = {one: got for one in front_ends if (got := resources.cache.get(key_of(key, one)))}
        tracks.append(AnalysedEntry(labelled, key, found))
        if wanted := [kind for kind in front_ends if kind not in found]:
            jobs.append(_Job(position, labelled.entry, options, wanted))
    if progress and jobs:
        progress(0, len(jobs))
    with closing(resources.run(_extract, jobs, _FILE_SECONDS)) as outcomes:
        for done, (job, outcome) in enumerate(outcomes, 1):
            if isinstance(outcome, CoverIndexError):
                failures.append(failure_of(job.entry.path, outcome))
            else:
                for kind, arrays in zip(job.wanted, outcome, strict=True):
                    tracks[job.position].arrays[kind] = arrays
                    resources.cache.put(key_of(tracks[job.position].key, kind), arrays)
            if progress:
                progress(done, len(jobs))
    unusable = [track.labelled.entry for track in tracks if len(track.arrays) < len(front_ends)]
    tracks = [track for track in tracks if len(track.arrays) == len(front_ends)]
    warnings = list(listing.warnings)
    for track in tracks:
        warnings += to_features(track.arrays[ANALYSIS]).warnings(str(track.labelled.entry.path))
    return Corpus(
        tracks,
        np.flatnonzero([track.labelled.may_query for track in tracks]),
        np.flatnonzero([track.labelled.is_target for track in tracks]),
        listing.failures + sorted(failures, key=lambda failure: failure.source),
        warnings,
        unusable,
    )


def _check_audio(entries: list[LabelledEntry], methods: Sequence[Method]) -> None:
    needy = [method.name for method in methods if method.recipe.front_end != ANALYSIS]
    for labelled in entries if needy else ():
        if is_feature_file(labelled.entry.path):
            raise UsageError(f"{needy[0]} needs audio, and {labelled.entry.path} is a feature file")
        if is_midi(labelled.entry.path):
            raise UsageError(f"{needy[0]} needs audio, and {labelled.entry.path} is a MIDI file")
