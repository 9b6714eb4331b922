"""Foster 2013 on unquantised chroma: nearest-neighbour prediction and the entropy of its error.

Equation 17 is misprinted; a state is the usual frames `r, r - τ, ...`. Errors are divided by each
bin's variance, as equation 15 is printed. That also keeps the entropies positive, without which
their ratios would rank the wrong way round. Cross-prediction for D+ and the mean squared error
uses the *other* recording alone, as the notation implies. A recording predicts itself causally
(after equation 16): only from states whose futures have already passed. Until there is one,
the prediction is the latest frame.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.features.frames import Floats, unit_length
from coverindex.methods.delays import delay_embedding

_VARIANCE_FLOOR = 1e-4
# Added to the errors' variances, so that a perfect prediction has an entropy of 0, not -inf.
_RIDGE = 1 / (2 * np.pi * np.e)


class Forecast(NamedTuple):
    """For each state, its best correlation with another, and the frame that followed that one."""

    correlations: Floats
    frames: Floats


class Series:
    """A recording to predict: centred `states` of unit length, and `futures`, `horizon` later."""

    def __init__(self, frames: Floats, dimension: int, delay: int, horizon: int) -> None:
        reach = (dimension - 1) * delay + horizon
        if len(frames) < reach + 2:  # Too short to predict anything: go round again.
            frames = frames[np.arange(reach + 2) % len(frames)]
        states = delay_embedding(frames[:-horizon], dimension, delay)
        self.states = unit_length(states - states.mean(axis=1, keepdims=True))
        self.futures = frames[reach:]
        self._variances = np.maximum(frames.var(axis=0), _VARIANCE_FLOOR)
        correlations = self.states @ self.states.T
        correlations[~np.tri(len(correlations), k=-horizon, dtype=bool)] = -2
        self.own = _forecast(correlations, self.futures)
        self.own.frames[:horizon] = frames[reach - horizon : -horizon][:horizon]
        self.own_entropy = entropy(self.errors(self.own.frames))

    def errors(self, predicted: Floats) -> Floats:
        return (predicted - self.futures) / self._variances

    def from_other(self, other: "Series", shift: int) -> Forecast:
        """Predict this series from `other`, moved up by `shift` semitones."""
        states = np.roll(other.states.reshape(len(other.states), -1, 12), shift, axis=2)
        correlations = self.states @ states.reshape(other.states.shape).T
        return _forecast(correlations, np.roll(other.futures, shift, axis=1))

    def from_both(self, other: "Series", shift: int) -> Floats:
        crossed = self.from_other(other, shift)
        closer = crossed.correlations > self.own.correlations
        return np.where(closer[:, None], crossed.frames, self.own.frames)

    def mean_squared_error(self, predicted: Floats) -> float:
        """The error of `predicted`, in units of each bin's variance."""
        return float(((predicted - self.futures) ** 2 / self._variances).mean())


def _forecast(correlations: Floats, futures: Floats) -> Forecast:
    nearest = correlations.argmax(axis=1)
    return Forecast(correlations[np.arange(len(nearest)), nearest], futures[nearest])


def entropy(errors: NDArray[np.floating]) -> float:
    """Equation 19, in nats: that of a normal law with the errors' covariance."""
    covariance = np.cov(errors, rowvar=False, bias=True) + _RIDGE * np.eye(errors.shape[1])
    return max(1e-9, float(np.linalg.slogdet(2 * np.pi * np.e * covariance)[1] / 2))


def prediction_distance(measure: str, a: Series, b: Series, shift: int) -> float:
    """D+, NCD, or the mean squared error of both directions. `shift` moves b up to a's key."""
    ways = (a, b, shift), (b, a, -shift)
    if measure == "mse":
        return sum(x.mean_squared_error(x.from_other(y, s).frames) for x, y, s in ways) / 2
    if measure == "dplus":
        crossed = sum(entropy(x.errors(x.from_other(y, s).frames)) for x, y, s in ways)
        return crossed / (a.own_entropy + b.own_entropy)
    joint = max(entropy(x.errors(x.from_both(y, s))) * len(x.futures) for x, y, s in ways)
    return joint / max(x.own_entropy * len(x.futures) for x in (a, b))
