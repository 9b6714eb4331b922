"""The hub correction, the weights of the fusion, and the distribution of unrelated scores."""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from coverindex.distance.fusion import pair_terms, standard_scores
from coverindex.features.frames import Doubles
from coverindex.features.model import Model
from tools.training.pairs import Pairs

_RIDGE = 1e-3
_LEAST_SHARE = 0.03  # The covers are too few to rule a component out.
_SHRINKAGE = 0.3
_RIVALS = 6000
_TAIL_CHANCE = 2e-3  # Of the highest scores, to which the exponential tail is fitted.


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


def scores_of(pairs: Pairs, model: Model) -> Doubles:
    return standard_scores(pairs.components, pair_terms(pairs.traits, model), model)


def fit_fusion(model: Model, pairs: Pairs, used: list[int]) -> Model:
    """Weigh the components in `used` so that few unrelated pairs outrank each cover."""
    limits = np.quantile(pairs.traits.reshape(-1, pairs.traits.shape[2]), [0.002, 0.998], axis=0)
    model = replace(model, trait_range=limits.astype(np.float32))
    terms, same, typical = pair_terms(pairs.traits, model), pairs.same, pairs.typical
    regression = _Regression(terms[~same], pairs.weights[~same])
    hubs = regression.mean(pairs.components[~same])
    residuals = (pairs.components - terms @ hubs)[:, used]
    deviations = residuals[typical].std(axis=0)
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
        scaled, bounds = residuals / spreads[:, None], [(_LEAST_SHARE, 1)] * len(used)
        shares = optimize.minimize(
            loss, shares, (scaled[same], scaled[typical]), bounds=bounds, options={"maxiter": 15}
        ).x
        shares = np.maximum(shares / shares.sum(), _LEAST_SHARE)
    weights = np.zeros(pairs.components.shape[1])
    weights[used] = shares / deviations
    return replace(
        model,
        fusion_weights=weights.astype(np.float32),
        hub_weights=(hubs @ weights).astype(np.float32),
        spread_weights=regression.log_deviation(residuals[~same] @ shares).astype(np.float32),
    )


def fit_null(model: Model, pairs: Pairs) -> Model:
    """Quantiles of unrelated pairs' scores, and an exponential tail beyond the last of them."""
    scores, weights = scores_of(pairs, model)[pairs.typical], pairs.weights[pairs.typical]
    chances = np.geomspace(1, _TAIL_CHANCE, 40)
    knots = np.quantile(scores, 1 - chances, weights=weights, method="inverted_cdf")
    beyond = scores > knots[-1]
    scale = np.average(scores[beyond] - knots[-1], weights=weights[beyond])
    return replace(
        model,
        null_scores=knots.astype(np.float32),
        null_log_chances=np.log(chances).astype(np.float32),
        null_tail_scale=np.asarray(scale, np.float32),
    )
