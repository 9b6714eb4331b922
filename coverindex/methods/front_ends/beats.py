"""Beat tracking by dynamic programming, as Foster 2013 (4.1) describes Ellis's tracker.

The paper gives the stages and no constants, so the constants here are our choice.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from coverindex.features.frames import Floats
from coverindex.features.spectrum import RATE
from coverindex.kernels import kernel
from coverindex.methods.front_ends.framing import windows

Doubles = NDArray[np.float64]

MEL_WINDOW, MEL_HOP = 256, 64
_BANDS = 42
_TEMPO_OCTAVES = 1.0  # The width of the preference around the preferred beat rate.
_TIGHTNESS = 100.0


@cache
def _mel_filters() -> Floats:
    mels = np.log1p(np.fft.rfftfreq(MEL_WINDOW, 1 / RATE) / 700)
    centres, width = np.linspace(np.log1p(40 / 700), mels[-1], _BANDS + 2, retstep=True)
    return np.maximum(0, 1 - np.abs(mels[:, None] - centres[1:-1]) / width).astype(np.float32)


def log_mel(samples: Floats) -> Floats:
    """Decibels, `(frames, 42)`, of 23 ms windows; frame k is centred on sample `k * MEL_HOP`."""
    taper = np.hamming(MEL_WINDOW).astype(np.float32)
    padded = np.pad(samples, MEL_WINDOW // 2)
    mel = np.concatenate(
        [
            np.abs(fft.rfft(batch * taper)) @ _mel_filters()
            for batch in windows(padded, MEL_WINDOW, MEL_HOP)
        ]
    )
    return np.asarray(20 * np.log10(np.maximum(mel, 1e-4 * mel.max() + 1e-20)), np.float32)


def onset_strength(samples: Floats) -> Doubles:
    mel = log_mel(samples)
    rises = np.maximum(0, np.diff(mel, axis=0, prepend=mel[:1])).mean(axis=1, dtype=np.float64)
    smooth = ndimage.gaussian_filter1d(rises, 2) - ndimage.uniform_filter1d(rises, RATE // MEL_HOP)
    return np.asarray(smooth / max(smooth.std(), 1e-9))


def track_beats(onsets: Doubles, preferred_bpm: float) -> Doubles:
    """The times of the beats, in seconds."""
    per_minute = 60 * RATE / MEL_HOP
    size = fft.next_fast_len(2 * len(onsets))
    correlation = fft.irfft(np.abs(fft.rfft(onsets, size)) ** 2, size)
    lags = np.arange(8, min(len(onsets) // 3, int(per_minute / 20)))
    preference = np.exp(-0.5 * (np.log2(per_minute / lags / preferred_bpm) / _TEMPO_OCTAVES) ** 2)
    period = int(lags[(correlation[lags] * preference).argmax()])
    totals, links = best_chains(onsets, period, _TIGHTNESS)
    beats = [len(onsets) - period + int(totals[-period:].argmax())]
    while links[beats[-1]] >= 0:
        beats.append(int(links[beats[-1]]))
    return np.array(beats[::-1]) * (MEL_HOP / RATE)


@kernel
def best_chains(onsets: Doubles, period: int, tightness: float) -> tuple[Doubles, NDArray[np.intp]]:
    """For each frame, the best score of beats that end there, and the beat before (or -1)."""
    shortest = period // 2
    penalties = tightness * np.log(np.arange(shortest, 2 * period + 1) / period) ** 2
    totals, links = onsets.copy(), np.full(len(onsets), -1, np.intp)
    for frame in range(period, len(onsets)):
        best = -1e30
        for gap in range(shortest, min(2 * period, frame) + 1):
            score = totals[frame - gap] - penalties[gap - shortest]
            if score > best:
                best, links[frame] = score, frame - gap
        totals[frame] += best
    return totals, links


def beat_means(frames: Floats, times: Doubles, beats: Doubles) -> Floats:
    """The mean of the frames, centred at `times`, between each beat and the next."""
    edges = np.minimum(np.searchsorted(times, beats), len(frames) - 1)
    # A beat shorter than a frame takes the frame that follows, as reduceat does.
    sums = np.add.reduceat(frames, edges, axis=0)[:-1]
    return np.asarray(sums / np.maximum(1, np.diff(edges))[:, None], np.float32)
