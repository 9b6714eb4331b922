"""The log-frequency 2D FFT of a chromagram (after Jensen 2008).

Key and starting time vanish with the phase, and a change of tempo shifts the bands.
"""

from functools import cache

import numpy as np
from scipy import fft, sparse

from coverindex.features.frames import FRAME_SECONDS, Bytes, Floats, unit_length

TEMPI = 1.1 ** np.arange(-3, 4)
OWN_TEMPO = 3
_BANDS = 28
_LOWEST_HZ, _HIGHEST_HZ = 0.03, 1.0
_LENGTH = 2048


def modulation_spectra(chroma: Bytes) -> Floats:
    """One vector of 672 values for each of `TEMPI`, from two registers of stored chroma."""
    frames = unit_length(chroma.astype(np.float32))
    frames -= frames.mean(axis=1, keepdims=True)
    pitch_spectra = fft.rfft(frames, axis=2)[..., 1:].transpose(0, 2, 1)
    power = np.zeros((2, 6, _LENGTH), np.float32)
    for start in range(0, chroma.shape[1], _LENGTH):
        spectra = fft.fft(pitch_spectra[..., start : start + _LENGTH], _LENGTH)
        power += spectra.real**2 + spectra.imag**2
    power /= np.maximum(power.sum(axis=(1, 2), keepdims=True), 1e-12)
    pooled = _band_weights() @ power.reshape(12, _LENGTH).T
    return np.asarray(np.sqrt(np.sqrt(pooled)).reshape(len(TEMPI), -1), np.float32)


@cache
def _band_weights() -> sparse.csr_array:
    """Triangles for each tempo and each sign of frequency: the sign tells rising from falling."""
    frequencies = np.fft.fftfreq(_LENGTH, FRAME_SECONDS)
    rows = []
    for tempo in TEMPI:
        octaves = np.log2(np.maximum(np.abs(frequencies), 1e-9) * tempo / _LOWEST_HZ)
        places = octaves / np.log2(_HIGHEST_HZ / _LOWEST_HZ) * (_BANDS - 1)
        weights = np.maximum(0, 1 - np.abs(places - np.arange(_BANDS)[:, None]))
        rows += [weights * (frequencies > 0), weights * (frequencies < 0)]
    return sparse.csr_array(np.vstack(rows).astype(np.float32))
