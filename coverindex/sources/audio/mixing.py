"""From blocks of any channel count and sample rate to mono at one rate."""

from typing import Any

import numpy as np
import soxr
from numpy.typing import NDArray

# Real stereo is almost never anti-correlated over seconds; a miswired channel always is.
_OPPOSED = -0.1
_PROBE_SAMPLES = 16384
# Above any integer scale stored as float, and low enough for its square to fit a float32.
_MAX_SAMPLE = 1e12


def to_float(samples: NDArray[Any]) -> NDArray[np.float32]:
    """A float32 copy in C order, with integers scaled to [-1, 1)."""
    with np.errstate(over="ignore", invalid="ignore"):
        result = samples.astype(np.float32, order="C")
    if samples.dtype.kind in "iu":
        half = 2.0 ** (8 * samples.dtype.itemsize - 1)
        if samples.dtype.kind == "u":
            result -= half
        result *= 1 / half
    return result


def silence_invalid(samples: NDArray[np.float32]) -> int:
    """Zero NaN, infinite and absurdly large samples in place, and count them."""
    if samples.min() >= -_MAX_SAMPLE and samples.max() <= _MAX_SAMPLE:
        return 0
    invalid = ~(np.abs(samples) <= _MAX_SAMPLE)
    samples[invalid] = 0
    return int(invalid.sum())


class Mixer:
    """Mixes and resamples consecutive `(channels, samples)` blocks of one format."""

    def __init__(self, channels: int, source_rate: float, rate: int) -> None:
        self._signs = np.ones(channels, np.float32)
        self._resampler = None
        if source_rate != rate:
            self._resampler = soxr.ResampleStream(source_rate, rate, 1, "float32", "HQ")

    def push(self, block: NDArray[np.float32]) -> NDArray[np.float32]:
        """The mono output that this block completes; it may be empty."""
        if len(block) == 1:
            mono = block[0]
        else:
            self._align_polarity(block)
            mono = np.einsum("c,cn->n", self._signs / len(block), block)
        return self._resampler.resample_chunk(mono) if self._resampler else mono

    def finish(self) -> NDArray[np.float32]:
        """What the resampler still holds."""
        nothing = np.empty(0, np.float32)
        return self._resampler.resample_chunk(nothing, last=True) if self._resampler else nothing

    def _align_polarity(self, block: NDArray[np.float32]) -> None:
        """Invert each channel that would cancel the earlier channel it most resembles.

        Signs carry over between blocks, so that weak evidence causes no clicks.
        """
        probe = block[:, :: max(1, block.shape[1] // _PROBE_SAMPLES)].astype(np.float64)
        probe -= probe.mean(axis=1, keepdims=True)
        covariance = np.einsum("an,bn->ab", probe, probe)
        spread = np.sqrt(covariance.diagonal())
        spread[spread == 0] = 1
        correlation = covariance / np.outer(spread, spread)
        for channel in range(1, len(block)):
            nearest = np.abs(correlation[channel, :channel]).argmax()
            agreement = correlation[channel, nearest] * self._signs[channel] * self._signs[nearest]
            if agreement < _OPPOSED:
                self._signs[channel] *= -1
