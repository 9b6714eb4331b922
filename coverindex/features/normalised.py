"""Normalised chroma, which is what gets aligned, and the global chord profile that sums it up.

Normalised chroma is `(12 * registers, frames)`. Each register of each frame has zero mean and unit
length, after most of the recording's mean frame is taken off. What is left is how the harmony
moves, more than which key it is in.
"""

import numpy as np

from coverindex import simd
from coverindex.features.frames import Bytes, Floats
from coverindex.features.products import column_products
from coverindex.kernels import as_int, ordered_kernel
from coverindex.simd import LANES

FINE_STEP = 1.5  # Stored frames to a frame of the finest normalised chroma: 0.56 s.
_KEY_REMOVED = 0.7
_WHOLE = 1 << 15  # Fine enough, and four hours of frames still add up in 32 bits.
# First and last lag, in those frames: together, up to 1.7 s later, and up to 3.3 s later.
_LAGS = ((0, 0), (1, 3), (4, 6))


def level_step(level: int) -> float:
    """Return the stored frames to a frame at a level; each is √2 times as coarse as the last."""
    return float(FINE_STEP * 2 ** (level / 2))


@ordered_kernel
def normalise_chroma(chroma: Bytes, step: float) -> Floats:
    """Pool stored `chroma` over `step` frames, which may be a fraction, and normalise it."""
    frames = max(1, int(chroma.shape[1] / step))
    normalised = np.empty((12 * len(chroma), frames), np.float32)
    for register in range(len(chroma)):
        rows = normalised[12 * register : 12 * register + 12]
        _pool(chroma[register].ravel(), step, rows)
        _scale_columns(rows, np.float32(1e-6))
        _subtract_means(rows)
        # The floor keeps a featureless frame from being blown up into a chord.
        _scale_columns(rows, np.float32(1e-4))
    return normalised


@ordered_kernel
def _pool(source: Bytes, step: float, rows: Floats) -> None:
    """Fill `rows` with sums of frames, as differences of running totals, exact up to six hours."""
    stored, frames = len(source) // 12, rows.shape[1]
    totals, total = simd.aligned_rows(stored + 2, as_int(LANES)), simd.broadcast(0)
    for frame in range(stored + 2):
        simd.store(totals, LANES * frame, total)
        if frame < stored:
            total = total + simd.load_chroma(source, 12 * frame)
    pooled = simd.aligned_rows(frames, as_int(LANES))
    last_total = last_part = simd.broadcast(0)
    for frame in range(frames):
        edge = min((frame + 1) * step, stored)
        total = simd.load(totals, LANES * int(edge))
        part = (edge - int(edge)) * (simd.load(totals, LANES * int(edge) + LANES) - total)
        simd.store(pooled, LANES * frame, (total - last_total) + (part - last_part))
        last_total, last_part = total, part
    for frame in range(np.uint64(frames)):
        for pitch in range(np.uint64(12)):
            rows[pitch, frame] = pooled[frame, pitch]


@ordered_kernel
def _scale_columns(rows: Floats, floor: np.float32) -> None:
    scale = np.full(rows.shape[1], floor, np.float32)
    for pitch in range(12):
        row = rows[pitch]
        for frame in range(len(row)):
            scale[frame] += row[frame] * row[frame]
    for frame in range(len(scale)):
        scale[frame] = np.float32(1) / np.sqrt(scale[frame])
    for pitch in range(12):
        row = rows[pitch]
        for frame in range(len(row)):
            row[frame] *= scale[frame]


@ordered_kernel
def _subtract_means(rows: Floats) -> None:
    """Each frame's own mean, then most of each pitch class's mean over time."""
    frames = rows.shape[1]
    level = np.zeros(frames, np.float32)
    for pitch in range(12):
        row = rows[pitch]
        for frame in range(frames):
            level[frame] += row[frame] * np.float32(1 / 12)
    for pitch in range(12):
        row, total = rows[pitch], np.int32(0)
        for frame in range(frames):
            row[frame] -= level[frame]
        for frame in range(frames):  # In whole numbers, whose sums vectorise in any order.
            total = np.int32(total + np.int32(row[frame] * np.float32(_WHOLE)))
        key = np.float32(_KEY_REMOVED / _WHOLE / frames * total)
        for frame in range(frames):
            row[frame] -= key


@ordered_kernel
def chord_profile(normalised: Floats) -> Floats:
    """Return how much each two pitch classes sound together, and one after the other.

    The result is `(lags * registers * registers * 12, 12)`, of unit length. A row is a lag, two
    registers and an interval; a column is the first pitch class, so transposing rotates columns.
    Rows have zero mean, since what is the same in all keys cannot tell one key from another.
    """
    size, frames = normalised.shape
    registers, width = size // 12, len(_LAGS) * size
    now, later = np.ascontiguousarray(normalised.T), np.empty((frames, width), np.float32)
    for lag, (first, last) in enumerate(_LAGS):
        weight = np.float32(1 / (last - first + 1))
        for frame in range(frames):
            for start in range(0, size, LANES):
                row, total = min(start, size - LANES), simd.broadcast(0)
                for ahead in range(frame + first, min(frames, frame + last + 1)):
                    total = total + weight * simd.load(now, ahead * size + row)
                simd.store(later, frame * width + lag * size + row, total)
    products = column_products(now, later)
    profile = np.empty((len(_LAGS), registers, registers, 12, 12), np.float32)
    for lag, one, other in np.ndindex(len(_LAGS), registers, registers):
        for pitch in range(12):
            source = products[12 * one + pitch, lag * size + 12 * other :]
            for second in range(12):  # A negative interval counts from the end, as an octave up.
                profile[lag, one, other, second - pitch, pitch] = source[second]
    rows = profile.reshape(-1, 12)
    energy = np.float32(1e-12)
    for row in range(len(rows)):
        mean = rows[row].sum() / np.float32(12)
        for pitch in range(12):
            rows[row, pitch] -= mean
            energy += rows[row, pitch] * rows[row, pitch]
    rows *= np.float32(1) / np.sqrt(energy)
    return rows
