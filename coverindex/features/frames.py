"""The time grid. Arrays are `(frames, bins)`, and frames last 0.3715 s, as in the thesis."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Bytes = NDArray[np.uint8]

FRAME_SECONDS = 4096 / 11025


def resample_frames(frames: NDArray[np.floating], step: float) -> Floats:
    """Means over consecutive spans of `step` frames; `step` may be fractional, or under 1."""
    if len(frames) < step:
        return np.zeros((0, frames.shape[1]), np.float32)
    edges = np.arange(int(len(frames) / step + 1e-9) + 1) * step
    whole = np.minimum(edges.astype(np.intp), len(frames) - 1)
    totals = np.cumsum(frames, axis=0, dtype=np.float64)
    integral = totals[whole] - (whole + 1 - edges)[:, None] * frames[whole]
    means = np.diff(integral, axis=0) / step
    # Differences of large totals leave rounding dust where there was silence.
    means[np.abs(means) < 1e-13 * np.abs(totals).max()] = 0
    return means.astype(np.float32)


def scale_to_peak(frames: NDArray[np.floating]) -> Floats:
    """Each frame scaled to a maximum of 1; silent frames stay 0."""
    peaks = frames.max(axis=-1, keepdims=True)
    return (frames / np.where(peaks > 0, peaks, 1)).astype(np.float32)


def unit_length(vectors: NDArray[np.floating]) -> Floats:
    """Each vector along the last axis scaled to length 1; zero vectors stay 0."""
    lengths = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))[..., None]
    return (vectors / np.maximum(lengths, 1e-12)).astype(np.float32)
