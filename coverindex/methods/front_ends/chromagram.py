"""Chroma and melody at other window lengths, untuned, or averaged over beats (thesis 5.2).

The papers use MIRtoolbox's or Ellis's chroma. Here the engine's recipe stands for both, so that a
variant differs from the engine in the one thing that it names.
"""

import numpy as np
from scipy import fft

from coverindex.features.chroma import estimate_tuning, fold_registers, to_semitones
from coverindex.features.extraction import quantise
from coverindex.features.frames import Doubles, Floats
from coverindex.features.melody import melody_and_bass
from coverindex.features.spectrum import WINDOW, log_spectrum, window_spectra
from coverindex.methods.front_ends.beats import beat_means
from coverindex.methods.front_ends.framing import centres, windows
from coverindex.methods.front_ends.kinds import ANALYSIS, FrontEnd, NamedArrays
from coverindex.sources.recordings import SAMPLE_RATE

_BEAT_WINDOW, _BEAT_HOP = 0.1858, 0.25


def chroma_front_end(
    window: float = 0, hop: float = 1, tuning: bool = True, beats: int = 0, pitches: bool = False
) -> FrontEnd:
    """Name the front end. A `window` of 0 is the engine's, or a short one if there are `beats`."""
    if beats and not window:
        window, hop = _BEAT_WINDOW, _BEAT_HOP
    if not window and tuning and not pitches:
        return ANALYSIS
    length = round(window * SAMPLE_RATE)
    return FrontEnd("chromagram", (length, max(1, round(length * hop)), tuning, beats))


def chromagram(
    samples: Floats, length: int, hop: int, tuning: bool, beats: Doubles | None
) -> NamedArrays:
    """`chroma` as the engine stores it, and `pitches`: the MIDI melody and bass, `(2, frames)`."""
    spectrum = _spectrum(samples, length, hop) if length else log_spectrum([samples])[0]
    if beats is not None:
        spectrum = beat_means(spectrum, centres(len(spectrum), length, hop), beats)
    semitones = to_semitones(spectrum, estimate_tuning(spectrum) if tuning else 0.0)
    return {
        "chroma": quantise(fold_registers(semitones)),
        "pitches": np.stack(melody_and_bass(semitones)),
    }


def _spectrum(samples: Floats, length: int, hop: int) -> Floats:
    # Short windows are padded, or the FFT's own bins would show as pitches in the bass.
    size = fft.next_fast_len(max(length, WINDOW), real=True)
    taper = np.hanning(length).astype(np.float32)
    batches = windows(samples, length, hop)
    return np.concatenate([window_spectra(batch * taper, size) for batch in batches])
