"""Tells a copy of a recording from another performance.

A copy keeps a steady speed against its original, so short stretches of one recording are sought in
the other without any warping, by their fine structure: how the chroma flickers from frame to frame.
Where they are found, a copy's smoothed chroma differs only by what that flicker explains.
"""

from statistics import median
from typing import NamedTuple

import numpy as np

from coverindex.features.frames import Bytes, Doubles, Floats
from coverindex.features.layers import from_pitch, less_running_mean
from coverindex.features.products import window_products
from coverindex.kernels import as_int, ordered_kernel
from coverindex.scoring.aligned_chroma import sample_chroma

_STRETCH, _MIN_STRETCH = 32, 12  # Frames: 12 s, or down to 4.5 s.
_STRETCHES = 7
_PHASES = 3  # Places tried within a frame.
_QUIET = np.float32(0.05)  # Added before the logarithm.
_ON_THE_LINE = 2  # Frames.
_SPANS = 6  # A path's slope is measured over spans of which so many fill it.
_MIN_DISTORTION = 0.005  # Of the tempo ratio. Less is rounding, and no edit.


class _Located(NamedTuple):
    mismatch: float
    rate: float
    offsets: Doubles


def trace_copy(
    a: Bytes, b: Bytes, key: int, tempo_ratio: float, path: Floats
) -> tuple[Floats, float] | None:
    """Return the true warping path and tempo ratio, if two chromas are one recording along `path`.

    These are the given ones, unless the alignment took another repeat of the passage for the
    copied one, or an edit distorted the ratio. For two performances it is None.
    """
    steady = _tempo_between_edits(path)
    if abs(steady / tempo_ratio - 1) > _MIN_DISTORTION and (
        _copied_path(a, b, key, steady, path) is not None
    ):
        return path, steady
    traced = _copied_path(a, b, key, tempo_ratio, path)
    return None if traced is None else (traced, tempo_ratio)


def _tempo_between_edits(path: Floats) -> float:
    """Return the tempo ratio of a path, leaving out the jumps where sound was cut in or out.

    As in the Theil-Sen estimator, the median slope of its spans tells which of them hold a jump.
    """
    lag = max(1, len(path) // _SPANS)
    a, b = (path[lag:] - path[:-lag]).astype(np.float64).T
    slope = np.median(np.arctan2(a, b)) if len(a) else 0.0
    steady = np.abs(a * np.cos(slope) - b * np.sin(slope)) < _ON_THE_LINE
    rise, run = a[steady].sum(), b[steady].sum()
    return float(rise / run) if rise > 0 and run > 0 else 1.0


def _copied_path(a: Bytes, b: Bytes, key: int, tempo_ratio: float, path: Floats) -> Floats | None:
    """Return the frames that correspond if B is a copy of A at this tempo, or else None."""
    if np.array_equal(a, b):
        return path
    if a.shape[1] > b.shape[1]:
        traced = _copied_path(b, a, -key % 12, 1 / tempo_ratio, path[:, ::-1])
        return None if traced is None else traced[:, ::-1]
    first, last = int(path[:, 0].min()), int(path[:, 0].max())
    rates = {1.0, 1 / tempo_ratio} if abs(tempo_ratio - 1) < 0.1 else {1 / tempo_ratio}
    searches = (_locate(a, b, key, rate, first, last) for rate in rates)
    found = min(searches, key=lambda search: search.mismatch)
    if found.mismatch > 1:
        return None
    offset = np.median(found.offsets)
    line = np.stack([path[:, 0], path[:, 0] * found.rate + offset], axis=1)
    unedited = (np.abs(found.offsets - offset) < _ON_THE_LINE).sum() > _STRETCHES // 2
    astray = np.median(np.abs(line - path)[:, 1]) > 2 * _ON_THE_LINE
    inside = (line[:, 1] >= 0) & (line[:, 1] < b.shape[1])
    return line[inside].astype(np.float32) if unedited and astray and inside.any() else path


def _locate(short: Bytes, long: Bytes, key: int, rate: float, first: int, last: int) -> _Located:
    """Seek stretches of `short`, `key` up, in all of `long`, where each frame lasts `rate`."""
    length = min(_STRETCH, last - first, int(long.shape[1] / rate) - 1)
    if length < _MIN_STRETCH:
        return _Located(np.inf, rate, np.zeros(0))
    starts, steps = np.linspace(first, last - length, _STRETCHES).round() + 0.5, np.arange(length)
    stretches = sample_chroma(short, (starts[:, None] + steps).ravel())
    stretches = from_pitch(stretches, -key % 12).reshape(_STRETCHES, length, 36)
    found, mismatches = _best_starts(stretches, long, rate), []
    for stretch, start in zip(stretches, found, strict=True):
        mismatches.append(_mismatch(stretch, sample_chroma(long, start + steps * rate)))
        if sum(mismatch > 1 for mismatch in mismatches) > _STRETCHES // 2:
            break  # The median of all is then over 1 too.
    return _Located(median(mismatches), rate, found - starts * rate)


@ordered_kernel
def _best_starts(stretches: Floats, chroma: Bytes, rate: float) -> Doubles:
    """Return the moment of `chroma` at which each stretch's fine structure correlates best."""
    count, length, _ = stretches.shape
    weights = np.zeros((24 * length, 16), np.float32)
    for number in range(count):
        for place, value in enumerate(_fine_structure(stretches[number]).ravel()):
            weights[place, number] = value
    starts, best = np.zeros(count), np.full(count, -np.inf)
    for phase in range(_PHASES):
        moments = (np.arange(int(chroma.shape[1] / rate)) + (phase + 0.5) / _PHASES) * rate
        fine = _fine_structure(sample_chroma(chroma, moments))
        products, energy = window_products(fine, weights, as_int(24)), 0.0
        for frame in range(len(fine)):
            first = frame + 1 - length
            energy += _dot(fine[frame], fine[frame])
            if first >= 0:
                scale = 1 / np.sqrt(energy + 1)
                for number in range(count):
                    if products[first, number] * scale > best[number]:
                        best[number], starts[number] = (
                            products[first, number] * scale,
                            moments[first],
                        )
                energy -= _dot(fine[first], fine[first])
    return starts


@ordered_kernel
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for place in range(len(a)):
        total += a[place] * b[place]
    return total


@ordered_kernel
def _centre(frames: Floats) -> Floats:
    """In place, take each register's mean off it."""
    for register in frames.reshape(-1, 12):
        mean = register.sum() / np.float32(12)
        for pitch in range(12):
            register[pitch] -= mean
    return frames


@ordered_kernel
def _fine_structure(frames: Floats) -> Floats:
    """Return the logarithm of the upper two registers, less the mean of neighbouring frames."""
    logs = np.empty((len(frames), 24), np.float32)
    for frame, channel in np.ndindex(len(frames), 24):
        logs[frame, channel] = np.log(frames[frame, 12 + channel] + _QUIET)
    return _centre(less_running_mean(logs, as_int(1), np.float64(1)))


@ordered_kernel
def _smoothed_registers(frames: Floats) -> Floats:
    """Return `(3, frames * 12)`: the centred logarithm of each register's running mean."""
    moving = less_running_mean(frames, as_int(2), np.float64(1))
    logs = np.empty((3, 12 * len(frames)), np.float32)
    for frame, channel in np.ndindex(len(frames), 36):
        mean = frames[frame, channel] - moving[frame, channel]
        logs[channel // 12, 12 * frame + channel % 12] = np.log(mean + _QUIET)
    return _centre(logs)


@ordered_kernel
def _mismatch(a: Floats, b: Floats) -> float:
    """Return how far two stretches differ, as a share of what a copy may.

    An equaliser moves the balance of the registers, so any mixture of those of `a` may explain the
    middle one of `b`. Frames that fall differently leave more of a rough recording unexplained,
    and its fine structure agrees only in part. The same notes on other instruments agree fully.
    """
    rows = np.concatenate((_smoothed_registers(a), _smoothed_registers(b)[1:2]))
    rest, size = rows[3], rows.shape[1]
    spread = np.sqrt(_dot(rest, rest) / size) + 1e-6
    for register in range(3):  # Least squares by Gram-Schmidt, as registers may be equal.
        axis = rows[register]
        energy = _dot(axis, axis) + 1e-6
        for other in rows[register + 1 :]:
            share = np.float32(_dot(other, axis) / energy)
            for place in range(size):
                other[place] -= share * axis[place]
    fine_a, fine_b = _fine_structure(a), _fine_structure(b)
    middle, x, y = fine_a[:, :12].copy().ravel(), fine_a.ravel(), fine_b.ravel()
    roughness = np.sqrt(_dot(middle, middle) / size) / spread
    cosine = _dot(x, y) / (np.sqrt(_dot(x, x) * _dot(y, y)) + 1e-6 * len(x))
    # A trapezoid: 1.6 for cosines from 0.45 to 0.66, and 1 under 0.3 or over 0.82.
    out_of_step = 1 + 0.6 * max(0.0, min(1.0, (cosine - 0.3) / 0.15, (0.82 - cosine) / 0.16))
    allowed = roughness * (0.19 + 0.33 * roughness) * out_of_step
    return float(np.sqrt(_dot(rest, rest) / size) / spread / (allowed + 1e-6))
