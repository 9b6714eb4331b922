"""Retrieval measures. Ranks start at 1, and a cover that was missed has an infinite rank.

Doubt goes against the method: a cover ranks after every unrelated track at the same distance or
at NaN, and a cover at NaN or at infinity is missed.
"""

from collections.abc import Sequence

import numpy as np

from coverindex.features.frames import Doubles


def cover_ranks(covers: Doubles, unrelated: Doubles) -> Doubles:
    """The ranks of one query's covers, best first, from the two sets of distances."""
    ordered = np.sort(covers)
    rivals = np.sort(np.where(np.isnan(unrelated), -np.inf, unrelated))
    ranks = np.searchsorted(rivals, ordered, side="right") + np.arange(1, len(ordered) + 1)
    return np.where(ordered < np.inf, ranks, np.inf)


def precisions(ranks: Doubles) -> Doubles:
    """The precision at each cover."""
    return np.arange(1, len(ranks) + 1) / ranks


def average_precision(ranks: Doubles) -> float:
    return float(precisions(ranks).mean())


def recall_at(ranks: Sequence[Doubles], depths: Doubles) -> Doubles:
    """The share of all queries' covers that rank within each depth."""
    pooled = np.sort(np.concatenate(ranks))
    return np.asarray(np.searchsorted(pooled, depths, side="right") / len(pooled))


def precision_at(ranks: Doubles, recalls: Doubles) -> Doubles:
    """Interpolated precision: the best at each recall or beyond it."""
    best = np.maximum.accumulate(precisions(ranks)[::-1])[::-1]
    return np.asarray(best[np.maximum(0, np.ceil(recalls * len(ranks) - 1e-9).astype(int) - 1)])


def standardise_targets(distances: Doubles) -> Doubles:
    """Foster's score normalisation: standard scores within each target's column.

    The paper only cites the method. Here a column's statistics come from the queries of the run;
    one with fewer than three distances, or no spread, takes those of the whole matrix.
    """
    known = np.ma.masked_invalid(distances)
    if not known.count():
        return distances
    spread = known.std(axis=0).filled(0)
    enough = (known.count(axis=0) >= 3) & (spread > 1e-12)
    mean = np.where(enough, known.mean(axis=0).filled(0), known.mean())
    return np.asarray((distances - mean) / np.where(enough, spread, known.std() or 1))
