"""The hub correction, the weights of the fusion, and the distribution of unrelated scores."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from coverindex.features.model import Model
from tools.training.pairs import Doubles, Pairs

_RIDGE = 0.003
_LEAST_SHARE = 0.05  # Of alignment's weight: 45 cover pairs are too few to rule a component out.
_SHRINKAGE = 0.02
_TAIL_PAIRS = 200  # The highest scores, to which the exponential tail is fitted.


class _Regression:
    """Predicts something of a pair as a sum over its two members' traits.

    Each set of pairs counts by its weight, however large it is.
    """

    def __init__(self, sets: list[Pairs]) -> None:
        traits = np.vstack([pairs.traits[np.unique(pairs.members)] for pairs in sets])
        self.limits = np.quantile(traits, [0.001, 0.999], axis=0)
        self._mean, self._scale = traits.mean(axis=0), traits.std(axis=0)
        designs = []
        for pairs in sets:
            standard = (np.clip(pairs.traits, *self.limits) - self._mean) / self._scale
            designs.append(np.insert(standard, 0, 1, axis=1)[pairs.members].sum(axis=1))
        self._design = np.vstack(designs)
        self._weights = np.concatenate(
            [np.full(len(pairs.members), pairs.weight / len(pairs.members)) for pairs in sets]
        )
        self._penalty = np.diag([0, *[_RIDGE] * len(self._mean)])
        self._gram = self._design.T * self._weights @ self._design + self._penalty

    def _in_raw_units(self, solution: Doubles) -> Doubles:
        slopes = solution[1:] / self._scale
        return np.array([solution[0] - self._mean @ slopes, *slopes])

    def mean(self, values: Doubles) -> Doubles:
        moments = self._design.T @ (self._weights * values)
        return self._in_raw_units(np.linalg.solve(self._gram, moments))

    def log_deviation(self, residuals: Doubles) -> Doubles:
        """Maximum likelihood under a normal law, by Fisher scoring."""
        solution = np.zeros(len(self._gram))
        for _ in range(20):
            excess = (residuals * np.exp(-self._design @ solution)) ** 2 - 1
            slope = self._design.T @ (self._weights * excess) / 2 - self._penalty @ solution
            solution += np.linalg.solve(self._gram, slope)
        return self._in_raw_units(solution)


def fit_fusion(
    model: Model, labelled: Pairs, same: NDArray[np.bool_], unrelated: list[Pairs], used: list[int]
) -> Model:
    """Weigh the components in `used` so that each cover outranks the unrelated recordings."""
    sets = [labelled.where(~same), *unrelated]
    regression = _Regression(sets)
    components = np.vstack([pairs.components for pairs in sets])
    hubs = np.transpose([regression.mean(values) for values in components.T])

    def weighted(weights: Doubles) -> Model:
        return replace(
            model,
            trait_range=regression.limits.astype(np.float32),
            fusion_weights=weights.astype(np.float32),
            hub_weights=(hubs @ weights).astype(np.float32),
            spread_weights=np.zeros(len(hubs), np.float32),
        )

    corrected = np.stack([labelled.scores(weighted(np.eye(4)[part])) for part in used], axis=1)
    spread = corrected[~same].std(axis=0)
    corrected /= spread
    rivals = [
        (cover, np.flatnonzero(~same & (labelled.members == query).any(axis=1)))
        for cover in np.flatnonzero(same)
        for query in labelled.members[cover]
    ]

    def loss(shares: Doubles) -> float:
        scores = corrected @ [1, *shares]
        scores *= 2 / scores[~same].std()
        # A smooth logarithm of the rank, so that a hopeless cover does not decide the weights.
        ranks = [special.expit(scores[others] - scores[cover]).sum() for cover, others in rivals]
        return float(np.log1p(ranks).mean() + _SHRINKAGE * (shares**2).sum())

    shares = np.full(len(used) - 1, 0.3)
    if len(shares):
        shares = optimize.minimize(loss, shares, bounds=[(_LEAST_SHARE, 2)] * len(shares)).x
    weights = np.zeros(4)
    weights[used] = np.array([1, *shares]) / spread
    centred = weighted(weights)
    residuals = np.concatenate([pairs.scores(centred) for pairs in sets])
    return replace(centred, spread_weights=regression.log_deviation(residuals).astype(np.float32))


def fit_null(model: Model, scores: Doubles) -> Model:
    """Quantiles of unrelated pairs' scores, and an exponential tail beyond the last of them."""
    chances = np.geomspace(1, _TAIL_PAIRS / len(scores), 40)
    knots = np.quantile(scores, 1 - chances)
    return replace(
        model,
        null_scores=knots.astype(np.float32),
        null_log_chances=np.log(chances).astype(np.float32),
        null_tail_scale=np.asarray((scores[scores > knots[-1]] - knots[-1]).mean(), np.float32),
    )
