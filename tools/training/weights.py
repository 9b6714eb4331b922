"""Fits the hubness correction, the components' weights, and the null distribution."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from coverindex.features.frames import Doubles
from coverindex.features.model import Model
from coverindex.scoring.scorer import Scorer, hubness_terms
from tools.datasets import FOLDS
from tools.training.pairs import Pairs

_RIDGE = 1e-3
_MIN_SHARE = 0.03  # The covers are too few to rule a component out.
_SHRINKAGE = 0.3
_RIVALS = 6000
_TAIL_SHARE = 2e-3  # Of the highest scores, to which the exponential tail is fitted.


class _Regression:
    """Predicts the mean and the deviation of something about unrelated pairs from their terms."""

    def __init__(self, terms: Doubles, weights: Doubles) -> None:
        self._terms, self._weights = terms, weights / weights.sum()
        self._penalty = _RIDGE * np.diag([0, *[1] * (terms.shape[1] - 1)])
        self._gram = terms.T * self._weights @ terms + self._penalty

    def mean(self, values: Doubles) -> Doubles:
        return np.asarray(np.linalg.solve(self._gram, self._terms.T * self._weights @ values))

    def log_deviation(self, residuals: Doubles) -> Doubles:
        """Maximum likelihood under a normal law, by Fisher scoring."""
        solution = np.zeros(len(self._gram))
        solution[0] = np.log(self._weights @ residuals**2) / 2
        for _ in range(12):
            excess = (residuals * np.exp(-self._terms @ solution)) ** 2 - 1
            slope = self._terms.T @ (self._weights * excess) / 2 - self._penalty @ solution
            solution += np.linalg.solve(self._gram, slope)
        return solution


def _terms(pairs: Pairs, model: Model) -> Doubles:
    return np.array([hubness_terms(one, model.hubness_range) for one in pairs.hubness.astype("f4")])


def scores_of(pairs: Pairs, scorer: Scorer) -> Doubles:
    """Return what `Scorer.score` would for each pair, from the measured similarities."""
    weights, typical = np.array([(one.weight, one.typical) for one in scorer.components]).T
    terms, model = _terms(pairs, scorer.model), scorer.model
    sums = (pairs.similarities - typical) @ weights - terms @ model.hubness_weights
    return np.asarray(sums / np.exp(terms @ model.spread_weights))


def fit_scorer(scorer: Scorer, pairs: Pairs, without: Collection[str] = ()) -> Scorer:
    """Fit all that the labels bear on. The components named in `without` get no weight."""
    used = [number for number, one in enumerate(scorer.components) if one.name not in without]
    return _fit_null(_fit_weights(scorer, pairs, used), pairs)


def fit_folds(scorer: Scorer, pairs: Pairs, without: Collection[str] = ()) -> list[Scorer]:
    """Return a scorer for each fold, fitted on the pairs that hold none of its works."""
    seen = (pairs.where((pairs.folds != fold).all(axis=1)) for fold in range(FOLDS))
    return [fit_scorer(scorer, some, without) for some in seen]


def _fit_weights(scorer: Scorer, pairs: Pairs, used: list[int]) -> Scorer:
    """Weigh the components in `used` so that few unrelated pairs outrank each cover."""
    limits = np.quantile(np.concatenate(pairs.hubness), [0.002, 0.998], axis=0)
    model = replace(scorer.model, hubness_range=limits.astype(np.float32))
    terms, same, typical = _terms(pairs, model), pairs.same, pairs.typical
    means = np.average(pairs.similarities[typical], axis=0, weights=pairs.weights[typical]).round(3)
    similarities = pairs.similarities - means
    regression = _Regression(terms[~same], pairs.weights[~same])
    hubs = regression.mean(similarities[~same])
    residuals = (similarities - terms @ hubs)[:, used]
    deviations = residuals[typical].std(axis=0)
    if not deviations.all():
        raise SystemExit(
            "a component has the same similarity for all pairs, and cannot be weighted"
        )
    residuals /= deviations
    of_covers, of_rivals = (pairs.weights[s] / pairs.weights[s].sum() for s in (same, typical))

    def loss(shares: Doubles, covers: Doubles, unrelated: Doubles) -> float:
        rivals = unrelated @ shares
        top = np.argpartition(-rivals, _RIVALS)[:_RIVALS]
        margins = (rivals[top] - (covers @ shares)[:, None]) / rivals.std()
        # A smooth logarithm of the rank, so that a hopeless cover does not decide the weights.
        ranks = special.expit(2.5 * margins) @ of_rivals[top]
        evenness = _SHRINKAGE * np.square(shares / shares.sum()).sum()
        return float(of_covers @ np.log(ranks + 1e-4) + evenness)

    shares = np.full(len(used), 1 / len(used))
    for _ in range(2 * (len(used) > 1)):
        spreads = np.exp(terms @ regression.log_deviation(residuals[~same] @ shares))
        scaled, bounds = residuals / spreads[:, None], [(_MIN_SHARE, 1)] * len(used)
        shares = optimize.minimize(
            loss, shares, (scaled[same], scaled[typical]), bounds=bounds, options={"maxiter": 15}
        ).x
        shares = np.maximum(shares / shares.sum(), _MIN_SHARE)
    weights = np.zeros(similarities.shape[1])
    weights[used] = shares / deviations
    model = replace(
        model,
        hubness_weights=(hubs @ weights).astype(np.float32),
        spread_weights=regression.log_deviation(residuals[~same] @ shares).astype(np.float32),
    )
    rows = zip(scorer.components, weights.round(6).tolist(), means.tolist(), strict=True)
    components = tuple(one._replace(weight=weight, typical=mean) for one, weight, mean in rows)
    return replace(scorer, model=model, components=components)


def _fit_null(scorer: Scorer, pairs: Pairs) -> Scorer:
    """Take quantiles of unrelated pairs' scores, and fit an exponential tail beyond the last."""
    scores, weights = scores_of(pairs, scorer)[pairs.typical], pairs.weights[pairs.typical]
    p_values = np.geomspace(1, _TAIL_SHARE, 40)
    knots = np.quantile(scores, 1 - p_values, weights=weights, method="inverted_cdf")
    beyond = scores > knots[-1]
    scale = np.average(scores[beyond] - knots[-1], weights=weights[beyond])
    model = replace(
        scorer.model,
        null_scores=knots.astype(np.float32),
        null_log_p_values=np.log(p_values).astype(np.float32),
        null_tail_scale=np.asarray(scale, np.float32),
    )
    return replace(scorer, model=model)
