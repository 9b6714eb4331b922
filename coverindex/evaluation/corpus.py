"""Analyses the files of a test, or takes their arrays from the cache."""

import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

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
from coverindex.sources.excerpts import Excerpt
from coverindex.sources.feature_files.reading import FeatureOptions, is_feature_file
from coverindex.sources.manifests.entries import failure_of, file_stamp
from coverindex.sources.scores.midi import is_score

_FILE_SECONDS = 1800


@dataclass(frozen=True)
class Resources:
    """Where work runs, and where its results are kept."""

    cache: Cache
    workers: int | None = None
    scheduler: str | None = None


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

    def others(self) -> NDArray[np.bool_]:
        """The cells in which the target is not the query itself."""
        return np.asarray(self.queries[:, None] != self.targets)


class _Job(NamedTuple):
    place: int
    path: Path
    options: FeatureOptions
    wanted: list[FrontEnd]
    excerpt: Excerpt


def _extract(job: _Job) -> list[NamedArrays]:
    return extract(job.path, job.options, job.wanted, job.excerpt)


def load_tracks(
    listing: Listing,
    methods: Sequence[Method],
    options: FeatureOptions,
    resources: Resources,
    progress: Progress | None = None,
) -> list[AnalysedEntry]:
    """The tracks that could be read. What went wrong with the others is added to `listing`."""
    _check_audio(listing.entries, methods)
    front_ends = list(dict.fromkeys([ANALYSIS, *(method.recipe.front_end for method in methods)]))
    tracks, jobs = [], []
    for place, labelled in enumerate(listing.entries):
        # A file that cannot be seen from here may still be readable on a cluster.
        stamp = file_stamp(labelled.entry, options) or time.time_ns()
        key = key_of(str(labelled.entry.path), stamp, code_version(FRONT_END_CODE))
        found = {kind: resources.cache.get(key_of(key, kind)) for kind in front_ends}
        tracks.append(
            AnalysedEntry(labelled, key, {kind: got for kind, got in found.items() if got})
        )
        if wanted := [kind for kind, got in found.items() if not got]:
            jobs.append(_Job(place, labelled.entry.path, options, wanted, labelled.entry.excerpt))
    if jobs:
        listing.failures += _run(jobs, tracks, resources, progress or (lambda done, total: None))
    usable = [track for track in tracks if len(track.arrays) == len(front_ends)]
    for track in usable:
        features = to_features(track.arrays[ANALYSIS])
        listing.warnings += features.warnings(str(track.labelled.entry.path))
    return usable


def _run(
    jobs: list[_Job], tracks: list[AnalysedEntry], resources: Resources, progress: Progress
) -> list[Failure]:
    failures = []
    progress(0, len(jobs))
    outcomes = run_jobs(
        _extract,
        jobs,
        workers=resources.workers,
        scheduler=resources.scheduler,
        timeout=_FILE_SECONDS,
    )
    with closing(outcomes):
        for done, (job, outcome) in enumerate(outcomes, 1):
            if isinstance(outcome, CoverIndexError):
                failures.append(failure_of(job.path, outcome))
            else:
                for kind, arrays in zip(job.wanted, outcome, strict=True):
                    tracks[job.place].arrays[kind] = arrays
                    resources.cache.put(key_of(tracks[job.place].key, kind), arrays)
            progress(done, len(jobs))
    return sorted(failures, key=lambda failure: failure.source)


def _check_audio(entries: list[LabelledEntry], methods: Sequence[Method]) -> None:
    needy = [method.name for method in methods if method.recipe.front_end != ANALYSIS]
    for labelled in entries if needy else ():
        if is_feature_file(labelled.entry.path):
            raise UsageError(f"{needy[0]} needs audio, and {labelled.entry.path} is a feature file")
        if is_score(labelled.entry.path):
            raise UsageError(f"{needy[0]} needs audio, and {labelled.entry.path} is a score")
