"""The salient melody and bass note of each frame, by harmonic summation (thesis 6.2)."""

import numpy as np

from coverindex.features.chroma import PITCHES, register_weights
from coverindex.features.frames import Bytes, Floats

# Semitones from a fundamental to its first five partials, and the weight of each.
_PARTIALS = ((0, 1.0), (12, 0.8), (19, 0.6), (24, 0.5), (28, 0.4))
_BASS_RANGE = (PITCHES >= 28) & (PITCHES <= 48)  # E1 to C3, as in the thesis.


def salience(semitones: Floats) -> Floats:
    """The evidence for each pitch as a fundamental, `(frames, 80)`."""
    summed = np.zeros_like(semitones)
    for interval, weight in _PARTIALS:
        summed[:, : len(PITCHES) - interval] += weight * semitones[:, interval:]
    return summed


def melody_and_bass(semitones: Floats) -> tuple[Bytes, Bytes]:
    """MIDI pitches, one a frame."""
    summed = salience(semitones)
    melody = PITCHES[(summed * register_weights(62, 8)).argmax(axis=1)]
    bass = PITCHES[(summed * _BASS_RANGE).argmax(axis=1)]
    return melody.astype(np.uint8), bass.astype(np.uint8)
