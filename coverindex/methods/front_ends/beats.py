"""Finds beats with librosa's version of Ellis's tracker, which Foster 2013 (4.1) uses.

The paper gives the stages and no constants; those not set here are librosa's.
"""

from functools import cache

import librosa
import numpy as np
from scipy import fft

from coverindex.features.frames import Doubles, Floats
from coverindex.methods.front_ends.framing import windows
from coverindex.sources.recordings import SAMPLE_RATE

MEL_WINDOW, MEL_HOP = 256, 64
_BANDS = 42
_SLOWEST_BPM = 20


@cache
def _mel_filters() -> Floats:
    return librosa.filters.mel(
        sr=SAMPLE_RATE, n_fft=MEL_WINDOW, n_mels=_BANDS, fmin=40, htk=True, norm=None
    )


def log_mel(samples: Floats) -> Floats:
    """Decibels, `(frames, 42)`, of 23 ms windows; frame k is centred on sample `k * MEL_HOP`."""
    taper = np.hamming(MEL_WINDOW).astype(np.float32)
    # In batches, since librosa's spectrogram of a long recording would take gigabytes.
    batches = windows(np.pad(samples, MEL_WINDOW // 2), MEL_WINDOW, MEL_HOP)
    mel = np.concatenate([np.abs(fft.rfft(batch * taper)) @ _mel_filters().T for batch in batches])
    return librosa.amplitude_to_db(mel / max(mel.max(), 1e-20))


def onset_strength(samples: Floats) -> Floats:
    """The mean rise in each frame of `log_mel`."""
    return librosa.onset.onset_strength(S=log_mel(samples).T, center=False)


def track_beats(onsets: Floats, preferred_bpm: float) -> Doubles:
    """The times of the beats in seconds, at one tempo near `preferred_bpm`."""
    # One autocorrelation of the whole recording, as in the paper; librosa would take one a frame.
    longest = min(len(onsets) // 3, 60 * SAMPLE_RATE // MEL_HOP // _SLOWEST_BPM)
    correlation = np.maximum(0, librosa.autocorrelate(onsets - onsets.mean(), max_size=longest))
    (bpm,) = librosa.feature.tempo(
        tg=librosa.util.normalize(correlation)[:, None],
        sr=SAMPLE_RATE,
        hop_length=MEL_HOP,
        start_bpm=preferred_bpm,
        max_tempo=4 * preferred_bpm,
    )
    _, beats = librosa.beat.beat_track(
        onset_envelope=onsets, sr=SAMPLE_RATE, hop_length=MEL_HOP, bpm=bpm, trim=False, units="time"
    )
    if len(beats) < 2:  # Nothing to follow, as in one held note.
        return np.arange(
            0, len(onsets) * MEL_HOP / SAMPLE_RATE, 60 / preferred_bpm, dtype=np.float64
        )
    return beats


def beat_means(frames: Floats, times: Doubles, beats: Doubles) -> Floats:
    """The mean of the frames, centred at `times`, between each beat and the next."""
    edges = np.minimum(np.searchsorted(times, beats), len(frames) - 1)
    # A beat shorter than a frame takes the frame that follows, as reduceat does.
    sums = np.add.reduceat(frames, edges, axis=0)[:-1]
    return np.asarray(sums / np.maximum(1, np.diff(edges))[:, None], np.float32)
