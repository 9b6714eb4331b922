"""The labelled data that the tools read, and the measure that they report."""

import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from coverindex.features.analysis import Analysis
from coverindex.features.extraction import analyse
from coverindex.sources.manifests.entries import Entry
from coverindex.sources.manifests.expansion import expand_sources

FOLDS = 5


def entries_of(data: Path, name: str) -> list[Entry]:
    """The tracks of `data/name/labels.csv`."""
    entries, problems = expand_sources([data / name / "labels.csv"])
    if problems:
        raise SystemExit(str(problems[0]))
    return entries


def analyse_all(entries: list[Entry]) -> list[Analysis]:
    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(analyse, [entry.path for entry in entries]))


def works_of(entries: list[Entry]) -> NDArray[np.str_]:
    return np.array([entry.metadata["work"] for entry in entries])


def average_precisions(
    scores: NDArray[np.floating], works: NDArray[np.str_]
) -> NDArray[np.float64]:
    """For each row of similarities, leaving the query out; ties count against the cover.

    Columns beyond the labelled tracks are distractors.
    """
    precisions = []
    for query, row in enumerate(scores):
        same = np.flatnonzero(works == works[query])
        others = np.delete(row, same)
        covers = np.sort(row[same[same != query]])[::-1]
        found = np.arange(1, len(covers) + 1)
        ranks = found + (others[None] >= covers[:, None]).sum(axis=1)
        precisions.append(np.where(np.isfinite(covers), found / ranks, 0).mean())
    return np.array(precisions)


def work_of(entry: Entry) -> str:
    """Its label, or for a recording with no known cover a name that nothing shares."""
    return entry.metadata.get("work") or "/".join(entry.path.parts[-2:])


def fold_of(work: str) -> int:
    """The fold of a cross-validation that holds this work out."""
    return zlib.crc32(work.encode()) % FOLDS
