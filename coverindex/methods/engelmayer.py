"""Engelmayer 2011 (3.3 and 3.4): HPCP compared by cross-correlation or dynamic time warping.

The correlation is scaled so that a recording matches itself at 1, as the text says. The program
that the paper borrows for it is not described, so high-pass filtering over lags is an option.
For DTW the paper names no frame distance or steps. Ours are squared distances and unit steps, and
the path's length is divided by the mean length of the two recordings. With plain Euclidean costs a
detour seldom pays, so the length tells little but the ratio of the durations.
"""

from functools import partial

import numpy as np
from scipy import fft, ndimage

from coverindex.features.frames import Floats, unit_length
from coverindex.kernels import kernel
from coverindex.methods.front_ends.hpcp import BINS
from coverindex.methods.front_ends.kinds import FrontEnd, NamedArrays
from coverindex.methods.recipes import Family, Option, OptionValues, Recipe, symmetric

_HIGH_PASS_BEATS = 9
_ROTATIONS = (np.arange(BINS) - np.arange(BINS)[:, None]) % BINS


def to_key_of(a: Floats, b: Floats, rule: str) -> Floats:
    """Transpose b so that its strongest bin is a's (3.3.2), or by the OTI over all 36 bins."""
    total_a, total_b = a.sum(axis=0), b.sum(axis=0)
    if rule == "peak":
        return np.roll(b, total_a.argmax() - total_b.argmax(), axis=1)
    return np.roll(b, (total_b[_ROTATIONS] @ total_a).argmax(), axis=1)


def cross_correlation(a: Floats, b: Floats, high_pass: bool) -> float:
    """The highest correlation over all lags, at most 1."""
    size = fft.next_fast_len(len(a) + len(b) + _HIGH_PASS_BEATS, real=True)
    spectrum = (fft.rfft(a.T, size) * fft.rfft(b.T, size).conj()).sum(axis=0)
    curve = fft.irfft(spectrum, size)
    if high_pass:
        curve -= ndimage.uniform_filter1d(curve, _HIGH_PASS_BEATS, mode="wrap")
    return float(curve.max() / max(np.linalg.norm(a) * np.linalg.norm(b), 1e-12))


@kernel
def warp(costs: Floats) -> tuple[float, int]:
    """The cost and the number of cells of the cheapest path from corner to corner.

    `D[i, j] = costs[i, j] + min(D[i - 1, j], D[i, j - 1], D[i - 1, j - 1])`. librosa's `dtw` gives
    the same, at about a twentieth of the speed.
    """
    rows, columns = costs.shape
    totals = np.full((rows + 1, columns + 1), 1e30, np.float32)
    totals[0, 0] = 0
    for row in range(rows):
        above, here, line = totals[row], totals[row + 1], costs[row]
        left = here[0]
        for column in range(columns):
            left = line[column] + min(left, min(above[column], above[column + 1]))
            here[column + 1] = left
    row, column, cells = rows, columns, 0
    while row and column:
        cells += 1
        up, left = totals[row - 1, column], totals[row, column - 1]
        if totals[row - 1, column - 1] <= min(up, left):
            row, column = row - 1, column - 1
        elif up <= left:
            row -= 1
        else:
            column -= 1
    return float(totals[rows, columns]), cells


def _correlation_distance(settings: OptionValues, a: Floats, b: Floats) -> float:
    transposed = to_key_of(a, b, settings["key"])
    return max(0.0, 1 - cross_correlation(a, transposed, settings["high-pass"]))


def _warping_distance(settings: OptionValues, a: Floats, b: Floats) -> float:
    b = to_key_of(a, b, settings["key"])
    if settings["cost"] == "cosine":  # Twice one less the cosine.
        a, b = unit_length(a), unit_length(b)
    squares = (a * a).sum(axis=1, keepdims=True) + (b * b).sum(axis=1) - 2 * a @ b.T
    squares = np.maximum(squares, 0)
    cost, cells = warp(np.sqrt(squares) if settings["cost"] == "euclidean" else squares)
    return 2 * cells / (len(a) + len(b)) if settings["score"] == "length" else cost / cells


def _build(frames: str, settings: OptionValues) -> Recipe:
    def prepare(arrays: NamedArrays) -> Floats:
        return arrays[frames]

    names = "beats", "harmonics", "tuning", "whitening", "transient-removal"
    front_end = FrontEnd("hpcp", tuple(settings[name] for name in names))
    distance = _correlation_distance if frames == "beats" else _warping_distance
    return Recipe(front_end, prepare, partial(distance, settings), symmetric)


_HPCP_OPTIONS = {
    "key": Option("peak", "Match the strongest bins, or use the OTI.", ("peak", "oti")),
    "harmonics": Option(7, "Harmonics that a peak may be.", limits=(1, 20)),
    "tuning": Option(True, "Estimate the reference frequency."),
    "whitening": Option(False, "Divide peaks by the LPC envelope."),
    "transient-removal": Option(False, "Silence 100 ms around each transient."),
}
_BEATS = Option(120, "The preferred beats a minute.", limits=(40, 600))
FAMILIES = (
    Family(
        "hpcp-xcorr",
        "Cross-correlation of beat-averaged 36-bin HPCP.",
        "Engelmayer 2011",
        partial(_build, "beats"),
        {
            "high-pass": Option(False, "Take the local mean off the correlation."),
            "beats": _BEATS,
            **_HPCP_OPTIONS,
        },
    ),
    Family(
        "hpcp-dtw",
        "Dynamic time warping of 36-bin HPCP.",
        "Engelmayer 2011",
        lambda settings: _build("blocks", {**settings, "beats": _BEATS.default}),
        {
            "score": Option("length", "The path's length, or its mean cost.", ("length", "cost")),
            "cost": Option("squared", "Of two frames.", ("squared", "cosine", "euclidean")),
            **_HPCP_OPTIONS,
        },
    ),
)
