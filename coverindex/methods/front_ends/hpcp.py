"""The 36-bin harmonic pitch class profile of Engelmayer 2011, chapter 3. Bin 0 is C.

Lengths keep their duration at 11,025 Hz, and so the LPC order of 110 becomes 28. Equation 3.16
is misprinted: the weight is the squared cosine that the text describes. The reference frequency
is the amplitude-weighted circular mean of all peaks' deviations from equal temperament, in place
of a histogram of fundamentals. The smoothing and the threshold of transients are our choice.
"""

import numpy as np
import scipy  # `scipy.signal` is slow to import, and this way loads on first use.
from numpy.typing import NDArray
from scipy import fft, linalg, ndimage

from coverindex.features.frames import Doubles, Floats, resample_frames, scale_to_peak
from coverindex.kernels import kernel
from coverindex.methods.front_ends.beats import MEL_HOP, beat_means, log_mel
from coverindex.methods.front_ends.framing import centres, windows
from coverindex.methods.front_ends.kinds import NamedArrays
from coverindex.sources.recordings import SAMPLE_RATE

BINS = 36
_WINDOW, _HOP, _SIZE = 1024, 256, 4096
_PEAKS = 20
_LOWEST, _HIGHEST = 40 * _SIZE // SAMPLE_RATE + 1, 5000 * _SIZE // SAMPLE_RATE
_FLOOR = 1e-5  # -100 dB.
_HALF_WIDTH = 2.0  # In bins: the weighting window is 4/3 of a semitone long.
_HARMONIC_DECAY = 0.6
_LPC_ORDER = 28
_DTW_FRAMES = 24


def hpcp(
    samples: Floats, beats: Doubles, harmonics: int, tuning: bool, whitening: bool, transients: bool
) -> NamedArrays:
    """Means over each of the `beats`, and over `blocks` of 24 frames."""
    bins, amplitudes = spectral_peaks(
        mute_transients(samples) if transients else samples, whitening
    )
    pitches = 69 + 12 * np.log2(np.maximum(bins, 1) * (SAMPLE_RATE / _SIZE / 440))
    if tuning:
        pitches -= np.angle((amplitudes * np.exp(2j * np.pi * pitches)).sum()) / (2 * np.pi)
    frames = scale_to_peak(fold_peaks(pitches, amplitudes, harmonics))
    return {
        "beats": beat_means(frames, centres(len(frames), _WINDOW, _HOP), beats),
        "blocks": resample_frames(frames, _DTW_FRAMES),
    }


def spectral_peaks(samples: Floats, whitening: bool) -> tuple[NDArray[np.intp], Doubles]:
    """The FFT bins and amplitudes of each frame's 20 highest peaks."""
    taper = scipy.signal.windows.blackmanharris(_WINDOW, sym=False).astype(np.float32)
    found = []
    for batch in windows(samples, _WINDOW, _HOP):
        magnitudes = np.abs(fft.rfft(batch * taper, _SIZE))
        bins, amplitudes = highest_peaks(magnitudes, _LOWEST, _HIGHEST, _PEAKS)
        if whitening:
            correlations = fft.irfft(magnitudes**2)[:, : _LPC_ORDER + 1].astype(np.float64)
            inverse = fft.rfft(prediction_filters(correlations).astype(np.float32), _SIZE)
            amplitudes *= np.abs(np.take_along_axis(inverse, bins, axis=1))
        found.append((bins, amplitudes))
    return np.concatenate([one[0] for one in found]), np.concatenate([one[1] for one in found])


@kernel
def highest_peaks(
    magnitudes: Floats, lowest: int, highest: int, count: int
) -> tuple[NDArray[np.intp], Doubles]:
    """Local maxima, highest first; an amplitude of 0 where a frame has too few."""
    bins = np.zeros((len(magnitudes), count), np.intp)
    amplitudes = np.zeros((len(magnitudes), count))
    for frame in range(len(magnitudes)):
        row, indices, heights = magnitudes[frame], bins[frame], amplitudes[frame]
        least = _FLOOR * row.max()
        for index in range(lowest, highest + 1):
            height = row[index]
            if height > least and height > row[index - 1] and height >= row[index + 1]:
                slot = count - 1
                while slot and heights[slot - 1] < height:
                    indices[slot], heights[slot] = indices[slot - 1], heights[slot - 1]
                    slot -= 1
                indices[slot], heights[slot] = index, height
                least = max(least, heights[count - 1])
    return bins, amplitudes


def prediction_filters(correlations: Doubles) -> Doubles:
    """For each row of autocorrelations, the LPC filter that flattens the spectral envelope."""
    columns = correlations[:, :-1].copy()
    columns[:, 0] = columns[:, 0] * (1 + 1e-6) + 1e-30  # A trace of noise keeps a pure tone stable.
    pairs = zip(columns, correlations[:, 1:], strict=True)
    return np.array([[1, *linalg.solve_toeplitz(column, -lags)] for column, lags in pairs])


@kernel
def fold_peaks(pitches: Doubles, amplitudes: Doubles, harmonics: int) -> Floats:
    """Equations 3.13 to 3.17, for peaks at MIDI `pitches`: each may be a harmonic of a note."""
    profile = np.zeros((len(pitches), BINS), np.float32)
    for harmonic in range(1, harmonics + 1):
        drop, weight = BINS * np.log2(harmonic), _HARMONIC_DECAY ** (harmonic - 1)
        for frame in range(len(pitches)):
            for peak in range(pitches.shape[1]):
                place = 3 * pitches[frame, peak] - drop
                energy = weight * amplitudes[frame, peak] ** 2
                first = int(np.floor(place)) - 1
                for near in range(first, first + 4):
                    share = np.cos(np.pi / 2 * (near - place) / _HALF_WIDTH) ** 2
                    profile[frame, near % BINS] += energy * share
    return profile


def mute_transients(samples: Floats) -> Floats:
    """Silence 100 ms, with soft edges, around each peak in the change of the mel cepstrum."""
    cepstrum = fft.dct(log_mel(samples), norm="ortho")
    change = np.abs(np.diff(cepstrum, axis=0, prepend=cepstrum[:1])).max(axis=1)
    change = ndimage.uniform_filter1d(change, 5)
    half = SAMPLE_RATE // 20
    peaks = scipy.signal.find_peaks(
        change, height=change.mean() + 2 * change.std(), distance=2 * half // MEL_HOP
    )[0]
    notch = (1 - scipy.signal.windows.tukey(2 * half)).astype(np.float32)
    muted = np.pad(samples, half)
    for start in peaks * MEL_HOP:
        muted[start : start + 2 * half] *= notch
    return muted[half:-half]
