"""librosa's constant-Q chroma and CENS, to compare the engine's chroma with.

Both use librosa's defaults on about 11 frames a second, and are then averaged over the engine's
frames or over beats. As with a feature file, one chromagram stands for every register.
"""

import librosa
import numpy as np

from coverindex.features.extraction import quantise
from coverindex.features.frames import Doubles, Floats, resample_frames
from coverindex.features.spectrum import WINDOW
from coverindex.methods.front_ends.beats import beat_means
from coverindex.methods.front_ends.framing import centres
from coverindex.methods.front_ends.kinds import NamedArrays
from coverindex.sources.recordings import SAMPLE_RATE

_HOP = 1024
_OCTAVES, _BINS_AN_OCTAVE = 7, 36


def constant_q(samples: Floats, tuning: bool) -> Floats:
    """Magnitudes `(252, frames)`, three bins a semitone from C1 up."""
    transform = librosa.cqt(
        np.pad(samples, (0, max(0, (1 << 16) - len(samples)))),  # The lowest filters are long.
        sr=SAMPLE_RATE,
        hop_length=_HOP,
        n_bins=_OCTAVES * _BINS_AN_OCTAVE,
        bins_per_octave=_BINS_AN_OCTAVE,
        tuning=None if tuning else 0.0,
    )
    return np.abs(transform[:, : 1 + len(samples) // _HOP])


def librosa_chroma(magnitudes: Floats, kind: str, beats: Doubles | None) -> NamedArrays:
    """`chroma` of the kind `cqt` or `cens`, and its strongest bins as both `pitches`."""
    fold = librosa.feature.chroma_cens if kind == "cens" else librosa.feature.chroma_cqt
    frames = fold(C=magnitudes, bins_per_octave=_BINS_AN_OCTAVE).T
    if beats is None:
        frames = resample_frames(frames, WINDOW / _HOP)
    else:
        frames = beat_means(frames, centres(len(frames), 0, _HOP), beats)
    return {
        "chroma": quantise(np.stack([frames] * 3)),
        "pitches": np.stack([frames.argmax(axis=1)] * 2),
    }
