"""How sure the figures are. The unit is the work, since its queries succeed or fail together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coverindex.evaluation.metrics import Doubles

_RESAMPLES = 2000
_LEVEL = 0.05


class Friedman(NamedTuple):
    """Mean ranks (1 is best); two that are over `critical_difference` apart differ at 5%."""

    statistic: float
    p_value: float
    mean_ranks: list[float]
    critical_difference: float

    def differing(self, method: int) -> list[int]:
        """The methods that differ from this one; none unless the test as a whole says so."""
        apart = np.abs(np.array(self.mean_ranks) - self.mean_ranks[method])
        return np.flatnonzero((apart > self.critical_difference) & (self.p_value < _LEVEL)).tolist()


def _by_work(values: Sequence[float], works: Sequence[str]) -> tuple[Doubles, Doubles]:
    groups = np.unique(works, return_inverse=True)[1]
    return np.bincount(groups, values).astype(float), np.bincount(groups).astype(float)


def bootstrap_interval(values: Sequence[float], works: Sequence[str]) -> tuple[float, float]:
    """The 95% percentile interval of the mean over queries, drawing whole works. Seeded."""
    totals, counts = _by_work(values, works)
    draws = np.random.default_rng(0).integers(len(totals), size=(_RESAMPLES, len(totals)))
    means = totals[draws].sum(axis=1) / counts[draws].sum(axis=1)
    low, high = np.quantile(means, [_LEVEL / 2, 1 - _LEVEL / 2])
    return float(low), float(high)


def friedman(values: Sequence[Sequence[float]], works: Sequence[str]) -> Friedman:
    """Friedman's test, corrected for ties, with Tukey's range test on the mean ranks (Nemenyi).

    `values` has a row for each of two or more methods; higher is better.
    """
    from scipy import stats  # Slow to import, and one method needs no comparison.

    means = np.array([np.divide(*_by_work(row, works)) for row in values])
    methods, blocks = means.shape
    ranks = stats.rankdata(-means.round(12), axis=0) - (methods + 1) / 2
    spread = float((ranks**2).sum())
    statistic = (methods - 1) * float((ranks.sum(axis=1) ** 2).sum()) / spread if spread else 0.0
    studentised = stats.studentized_range.ppf(1 - _LEVEL, methods, np.inf)
    return Friedman(
        statistic,
        float(stats.chi2.sf(statistic, methods - 1)),
        (ranks.mean(axis=1) + (methods + 1) / 2).tolist(),
        float(studentised * np.sqrt(methods * (methods + 1) / (12 * blocks))),
    )
