"""Jensen and others 2008: how much each pitch class is modulated, in 25 bands of 1.5 to 60 s.

The paper gives neither δ nor a formula for the bands: here δ is a tenth of a frame's maximum, and
bands are triangles in log frequency. Equation 8 pads one matrix on the left and the other on the
right, which we read as a relative shift of `s` bands. Each row's mean is taken off first, so that
it cannot leak into the lowest bands when a short recording is padded.
"""

from functools import partial

import numpy as np
from scipy import fft

from coverindex.features.chroma import full_range
from coverindex.features.frames import FRAME_SECONDS, Doubles, Floats
from coverindex.methods.front_ends.kinds import ANALYSIS, NamedArrays
from coverindex.methods.recipes import Family, Option, OptionValues, Recipe, symmetric

BANDS = 25
_EDGES, _STEP = np.linspace(np.log(0.017), np.log(0.667), BANDS + 2, retstep=True)
_MIN_FFT_SIZE = 4096  # Several bins in even the narrowest band.
_ROTATIONS = (np.arange(12)[:, None] + np.arange(12)) % 12


def modulation_matrix(chroma: Floats, delta: float) -> Doubles:
    """The modulation `(12, 25)` of chroma `(frames, 12)`, scaled to unit Frobenius norm."""
    levels = np.log1p(chroma.astype(np.float64) / delta)
    size = max(_MIN_FFT_SIZE, len(chroma))
    power = np.abs(fft.rfft(levels - levels.mean(axis=0), size, axis=0)[1:]) ** 2
    log_rates = np.log(np.fft.rfftfreq(size, FRAME_SECONDS)[1:, None])
    matrix = power.T @ np.maximum(0, 1 - np.abs(log_rates - _EDGES[1:-1]) / _STEP)
    return np.asarray(matrix / max(float(np.linalg.norm(matrix)), 1e-12))


def matrix_distance(a: Doubles, b: Doubles, shifts: int) -> float:
    """The least Frobenius distance over 12 transpositions and up to `shifts` bands either way."""
    best = 0.0
    for shift in range(-shifts, shifts + 1):
        left, right = max(0, shift), max(0, -shift)
        products = a[:, left : BANDS - right] @ b[:, right : BANDS - left].T
        best = max(best, float(products[np.arange(12), _ROTATIONS].sum(axis=1).max()))
    return max(0.0, 2 - 2 * best) ** 0.5


def _build(settings: OptionValues) -> Recipe:
    def prepare(arrays: NamedArrays) -> Doubles:
        return modulation_matrix(full_range(arrays["chroma"]), settings["delta"])

    return Recipe(ANALYSIS, prepare, partial(matrix_distance, shifts=settings["shifts"]), symmetric)


FAMILIES = (
    Family(
        "jensen",
        "The distance of 12 × 25 modulation matrices, over transpositions and band shifts.",
        "Jensen and others 2008",
        _build,
        {
            "shifts": Option(2, "Bands to shift by, either way.", limits=(0, 12)),
            "delta": Option(0.1, "The δ of log(1 + chroma / δ).", limits=(1e-6, 1000)),
        },
    ),
)
