"""Tells a copy of a recording from another performance.

A copy keeps a steady speed against its original, so short stretches of one recording are sought in
the other without any warping, by their fine structure: how the chroma flickers from frame to frame.
Where they are found, a copy's smoothed chroma differs only by what that flicker explains.
"""

from typing import NamedTuple

import numpy as np

from coverindex.features.frames import Bytes, Floats
from coverindex.features.layers import less_running_mean
from coverindex.features.products import window_products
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
    offsets: Floats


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
    reach = int(long.shape[1] / rate)
    length = min(_STRETCH, last - first, reach - 1)
    if length < _MIN_STRETCH:
        return _Located(np.inf, rate, np.zeros(0, np.float32))
    starts, steps = np.linspace(first, last - length, _STRETCHES).round() + 0.5, np.arange(length)
    moved = np.roll(short[:, first : last + 1], key, axis=2)
    stretches = [sample_chroma(moved, start - first + steps) for start in starts]
    weights = np.zeros((24 * length, 16), np.float32)
    weights[:, :_STRETCHES] = np.transpose(
        [_fine_structure(stretch).ravel() for stretch in stretches]
    )
    fits = []
    for phase in range(_PHASES):
        fine = _fine_structure(
            sample_chroma(long, (np.arange(reach) + (phase + 0.5) / _PHASES) * rate)
        )
        energies = np.convolve(np.square(fine).sum(axis=1), np.ones(length), "valid")
        fits.append(window_products(fine, weights, 24) / np.sqrt(energies + 1)[:, None])
    best = np.stack(fits, axis=1).reshape(-1, 16)[:, :_STRETCHES].argmax(axis=0)
    found = (best + 0.5) / _PHASES * rate
    mismatches = []
    for stretch, start in zip(stretches, found, strict=True):
        mismatches.append(_mismatch(stretch, sample_chroma(long, start + steps * rate)))
        if sum(mismatch > 1 for mismatch in mismatches) > _STRETCHES // 2:
            break  # The median of all is then over 1 too.
    return _Located(float(np.median(mismatches)), rate, found - starts * rate)


def _centred(frames: Floats) -> Floats:
    registers = frames.reshape(len(frames), -1, 12)
    return np.asarray(registers - registers.mean(axis=2, keepdims=True))


def _fine_structure(frames: Floats) -> Floats:
    """Return the logarithm of the upper two registers, less the mean of neighbouring frames."""
    return _centred(less_running_mean(np.log(frames[:, 12:] + _QUIET), 1, 1.0)).reshape(-1, 24)


def _mismatch(a: Floats, b: Floats) -> float:
    """Return how far two stretches differ, as a share of what a copy may.

    An equaliser moves the balance of the registers, so any mixture of those of `a` may explain the
    middle one of `b`. Frames that fall differently leave more of a rough recording unexplained,
    and its fine structure agrees only in part. The same notes on other instruments agree fully.
    """
    x, y = (
        _centred(np.log(frames - less_running_mean(frames, 2, 1.0) + _QUIET))
        .transpose(0, 2, 1)
        .reshape(-1, 3)
        for frames in (a, b)
    )
    unexplained = y[:, 1] - x @ np.linalg.lstsq(x, y[:, 1])[0]
    spread = y[:, 1].std() + 1e-6
    fine_a, fine_b = _fine_structure(a), _fine_structure(b)
    roughness = fine_a[:, :12].std() / spread
    cosine = (fine_a * fine_b).mean() / (fine_a.std() * fine_b.std() + 1e-6)
    out_of_step = np.interp(cosine, (0.3, 0.45, 0.66, 0.82), (1, 1.6, 1.6, 1))
    allowed = roughness * (0.19 + 0.33 * roughness) * out_of_step
    return float(unexplained.std() / spread / (allowed + 1e-6))
