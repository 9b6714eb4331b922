"""From a distance matrix and labels to the figures of one method."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coverindex.evaluation import metrics
from coverindex.evaluation.corpus import Corpus
from coverindex.evaluation.matrices import Matrix
from coverindex.evaluation.metrics import Doubles
from coverindex.evaluation.statistics import Friedman, bootstrap_interval, friedman
from coverindex.results import Failure

_TOP = (1, 5, 10, 100)


@dataclass(frozen=True, kw_only=True, eq=False)
class Evaluation:
    """How one method did. docs/evaluation.md explains each field.

    `distances` has a row for each item of `per_query` and a column for each of `track_ids`.
    """

    method: str
    map: float
    mrr: float
    top1: float
    mr1: float
    queries: int
    tracks: int
    intervals: dict[str, tuple[float, float]]
    covers_in_top: dict[int, float]
    shortlist: int | None
    prefilter_recall: float | None
    seconds_per_pair: float
    failures: list[Failure]
    warnings: list[str]
    per_query: list[dict[str, Any]] = field(repr=False)
    track_ids: list[str] = field(repr=False)
    distances: NDArray[np.float64] = field(repr=False)


def summary_of(result: Evaluation) -> dict[str, Any]:
    """The fields that do not grow with the data set."""
    bulky = "per_query", "track_ids", "distances"
    return {key: value for key, value in vars(result).items() if key not in bulky}


def ranks_of(result: Evaluation, key: str = "ranks") -> list[Doubles]:
    """Each query's ranks, with a missed cover at infinity."""
    return [np.array([rank or np.inf for rank in row[key]], float) for row in result.per_query]


def compare_methods(results: Sequence[Evaluation]) -> Friedman | None:
    """Friedman's test over the works; None for a single method."""
    if len(results) < 2:
        return None
    values = [[row["average_precision"] for row in result.per_query] for result in results]
    return friedman(values, [row["work"] for row in results[0].per_query])


def score(name: str, matrix: Matrix, corpus: Corpus, shortlist: int | None) -> Evaluation:
    rows = _per_query(matrix, corpus)
    firsts = np.array([row["first_rank"] for row in rows], float)
    found = np.array([row["ranks"][0] is not None for row in rows])
    values = {
        "map": [row["average_precision"] for row in rows],
        "mrr": (found / firsts).tolist(),
        "top1": (found * (firsts == 1.0) * 1.0).tolist(),
        "mr1": firsts.tolist(),
    }
    works = [row["work"] for row in rows]
    ranks = np.array([rank for row in rows for rank in row["ranks"] if rank])
    listed = [rank is not None for row in rows for rank in row.get("shortlist_ranks", ())]
    unknown = np.isnan(matrix.distances).sum()
    warnings = [f"{name}: {unknown:,} distances are NaN, and count against it"] if unknown else []
    return Evaluation(
        method=name,
        map=float(np.mean(values["map"])),
        mrr=float(np.mean(values["mrr"])),
        top1=float(np.mean(values["top1"])),
        mr1=float(np.mean(values["mr1"])),
        queries=len(rows),
        tracks=len(corpus.targets),
        intervals={key: bootstrap_interval(some, works) for key, some in values.items()},
        covers_in_top={depth: float((ranks <= depth).sum() / len(rows)) for depth in _TOP},
        shortlist=shortlist,
        prefilter_recall=float(np.mean(listed)) if listed else None,
        seconds_per_pair=matrix.seconds / max(1, matrix.pairs),
        failures=corpus.failures,
        warnings=corpus.warnings + warnings,
        per_query=rows,
        track_ids=[corpus.tracks[position].id for position in corpus.targets],
        distances=matrix.distances,
    )


def _per_query(matrix: Matrix, corpus: Corpus) -> list[dict[str, Any]]:
    targets = [corpus.tracks[position] for position in corpus.targets]
    works = np.array([track.labelled.work or "" for track in targets])

    def listed(ranks: Doubles) -> list[int | None]:
        return [int(rank) if rank < np.inf else None for rank in ranks]

    def nearest(distances: Doubles, among: NDArray[np.bool_]) -> str | None:
        columns = np.flatnonzero(among & (distances < np.inf))
        return targets[columns[distances[columns].argmin()]].id if len(columns) else None

    rows = []
    for number, position in enumerate(corpus.queries):
        query, distances = corpus.tracks[position], matrix.distances[number]
        others = corpus.targets != position
        covers = others & (works == query.labelled.work)
        unrelated = others & ~covers
        ranks = metrics.cover_ranks(distances[covers], distances[unrelated])
        row = {
            "query": query.id,
            "work": query.labelled.work,
            "average_precision": metrics.average_precision(ranks),
            "first_rank": int(min(ranks[0], others.sum())),
            "ranks": listed(ranks),
            "nearest_cover": nearest(distances, covers),
            "nearest_unrelated": nearest(distances, unrelated),
        }
        if matrix.shortlisted is not None:
            row["shortlist_ranks"] = listed(np.sort(matrix.shortlisted[number, covers]) + 1)
        rows.append(row)
    return rows
