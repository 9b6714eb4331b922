"""What makes the trials of the store cheap: tiny recordings, analysed once, and old summaries."""

import multiprocessing
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from coverindex import Chroma
from coverindex.features.extraction import analyse
from coverindex.features.windows import Features
from coverindex.index import ingest
from coverindex.index.shard import Shard
from coverindex.parallel.processes import attempt
from coverindex.storage import layout, records
from coverindex.storage.store import Change

_OLD_SUMMARY = records.seal(b"oldmodel".ljust(1556, b"\0"))  # As long as the first release's.
_FRAME_RATE = 0.5


def _chroma(number: int) -> np.ndarray:
    return np.random.default_rng(number).random((20 + number % 20, 12)) ** 4


def write_recording(path: Path, number: int) -> None:
    """Write about a minute of random chroma as a feature file."""
    np.savez(path, chroma=_chroma(number), frame_rate=_FRAME_RATE, number=number)


@cache
def features_of(number: int) -> Features:
    """What the file of that number analyses to."""
    return Features.of(analyse(Chroma(_chroma(number), _FRAME_RATE)))


def analyse_from_memory() -> None:
    """From now on, this process starts no workers to add the files of `write_recording`."""

    def look_up(job: ingest.AnalysisJob) -> Features:
        if not str(job.track.path).endswith(".npz"):
            return ingest.analyse_job(job)
        with np.load(str(job.track.path)) as stored:
            return features_of(int(stored["number"]))

    def run_jobs(function: Callable[..., Any], jobs: Iterable[Any], **_: Any) -> Iterator[Any]:
        return ((job, attempt(look_up, job)) for job in jobs)

    ingest.run_jobs = run_jobs  # type: ignore[assignment]


def make_outdated(index: Path, after: int = 0) -> None:
    """Make it look as if an older model had made an index's tracks, from a serial on.

    Nobody else should have the index open.
    """

    def turn_back(change: Change) -> None:
        change.replace_summaries(dict.fromkeys(change.serials(after), _OLD_SUMMARY))
        change.set("model", "old")
        change.set("prefilter", {"model": "old"})

    for path in layout.shard_paths(index, layout.read_shard_count(index) or 1):
        with closing(Shard(path)) as shard:
            shard.store.write(turn_back)


def process_context() -> Any:
    """Return how a trial starts processes. A forked one has the kernels loaded already."""
    return multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


def require(holds: object, otherwise: str) -> None:
    """End the trial as failed unless something holds."""
    if not holds:
        raise SystemExit(f"FAILED: {otherwise}")
