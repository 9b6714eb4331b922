"""Tuned chroma of three registers, from the log-frequency spectrum. Bin 0 is C."""

import numpy as np

from coverindex.features.frames import Bytes, Floats, scale_to_peak
from coverindex.features.spectrum import BIN_PITCHES, LOWEST_PITCH, SEMITONES

PITCHES = LOWEST_PITCH + np.arange(SEMITONES)
BASS, MIDDLE, HIGH = range(3)
# Centre and spread, in MIDI pitch, of the Gaussian that weights each register.
_REGISTERS = ((41, 7), (64, 16), (72, 8))


def estimate_tuning(spectrum: Floats) -> float:
    """Semitones above A = 440 Hz, from -0.5 to 0.5: the phase of the three-bin pattern."""
    pattern = (spectrum.sum(axis=0, dtype=np.float64) * np.exp(2j * np.pi * BIN_PITCHES)).sum()
    return float(np.angle(pattern) / (2 * np.pi))


def to_semitones(spectrum: Floats, tuning: float) -> Floats:
    """One bin a semitone, `(frames, 80)`, centred on the tuned pitches."""
    weights = np.maximum(0, 1 - 2 * np.abs(BIN_PITCHES[:, None] - tuning - PITCHES))
    return spectrum @ weights.astype(np.float32)


def register_weights(centre: float, spread: float) -> Floats:
    """A Gaussian weight for each of `PITCHES`."""
    return np.exp(-0.5 * ((PITCHES - centre) / spread) ** 2).astype(np.float32)


def fold_registers(semitones: Floats) -> Floats:
    """Bass, middle and high chroma, `(3, frames, 12)`."""
    fold = (PITCHES[:, None] % 12 == np.arange(12)).astype(np.float32)
    return np.stack([(semitones * register_weights(*shape)) @ fold for shape in _REGISTERS])


def full_range(chroma: Bytes) -> Floats:
    """One `(frames, 12)` chromagram of bass and treble together, as the thesis has."""
    return scale_to_peak(chroma[MIDDLE] + np.float32(0.5) * chroma[BASS])
