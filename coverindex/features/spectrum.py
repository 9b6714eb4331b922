"""A whitened log-frequency spectrum, computed as the audio streams by.

It has three bins a semitone from MIDI 28 to 107; bin `3 * k + 1` is centred on MIDI `28 + k`.
"""

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, sparse

from coverindex.features.frames import Floats
from coverindex.kernels import kernel
from coverindex.sources.recordings import SAMPLE_RATE

WINDOW = 4096
LOWEST_PITCH = 28
SEMITONES = 80
BIN_PITCHES = LOWEST_PITCH + (np.arange(3 * SEMITONES) - 1) / 3

_WINDOWS_PER_FRAME = 4
_HOP = WINDOW // _WINDOWS_PER_FRAME
_FRAMES_PER_BATCH = 16  # Keeps a batch's transforms in the processor's cache.
LOCAL_MEAN_BINS = 19


def log_spectrum(blocks: Iterable[Floats]) -> tuple[Floats, Floats]:
    """The spectrum `(frames, 240)` and each frame's RMS level, from decoded mono blocks."""
    nothing = np.zeros((0, len(BIN_PITCHES)), np.float32), np.zeros(0, np.float32)
    spectra, levels = zip(nothing, *spectrum_batches(blocks), strict=True)
    return np.concatenate(spectra), np.concatenate(levels)


def spectrum_batches(blocks: Iterable[Floats]) -> Iterator[tuple[Floats, Floats]]:
    """`log_spectrum`, a few frames at a time."""
    taper = np.hanning(WINDOW).astype(np.float32)
    margin = (WINDOW - _HOP) // 2
    for batch in _batches(blocks, margin):
        peaks = window_spectra(_tapered_windows(batch, taper))
        spectrum = peaks.reshape(-1, _WINDOWS_PER_FRAME, len(BIN_PITCHES)).mean(axis=1)
        yield spectrum, _deviations(batch[margin:-margin].reshape(-1, WINDOW))


@kernel
def _tapered_windows(samples: Floats, taper: Floats) -> Floats:
    windows = np.empty(((len(samples) - WINDOW) // _HOP + 1, WINDOW), np.float32)
    for number in range(len(windows)):
        source, target = samples[number * _HOP :], windows[number]
        for place in range(WINDOW):
            target[place] = source[place] * taper[place]
    return windows


@kernel
def _deviations(rows: Floats) -> Floats:
    deviations = np.empty(len(rows), np.float32)
    for number in range(len(rows)):
        row, total, squares = rows[number], 0.0, 0.0
        for place in range(len(row)):
            total += np.float64(row[place])
            squares += np.float64(row[place]) * np.float64(row[place])
        deviations[number] = np.sqrt(max(0.0, squares - total * total / len(row)) / len(row))
    return deviations


def window_spectra(tapered: Floats, size: int = WINDOW) -> Floats:
    """The whitened spectrum `(windows, 240)` of each window, through an FFT of `size` points."""
    bank, transforms = filter_bank(size), fft.rfft(tapered, size, overwrite_x=True)
    compressed = np.sqrt(bank @ _magnitude_columns(transforms, bank.indices[-1] + 1))
    return np.maximum(compressed - ndimage.uniform_filter1d(compressed, LOCAL_MEAN_BINS, 0), 0).T


@kernel
def _magnitude_columns(transforms: NDArray[np.complex64], used: int) -> Floats:
    """`abs(transforms).T` in the first `used` bins, and 0 in the rest."""
    columns = np.zeros((transforms.shape[1], len(transforms)), np.float32)
    magnitudes = np.empty(used, np.float32)
    for window in range(len(transforms)):
        row = transforms[window]
        for place in range(used):
            real, imaginary = row[place].real, row[place].imag
            magnitudes[place] = np.sqrt(real * real + imaginary * imaginary)
        for place in range(used):
            columns[place, window] = magnitudes[place]
    return columns


def _batches(blocks: Iterable[Floats], margin: int) -> Iterator[Floats]:
    """Whole frames of samples with `margin` on both sides, however the blocks were cut."""
    size = _FRAMES_PER_BATCH * WINDOW
    pending = np.zeros(margin, np.float32)
    for block in blocks:
        pending = np.concatenate([pending, block])
        while len(pending) >= size + 2 * margin:
            yield pending[: size + 2 * margin]
            pending = pending[size:]
    if frames := (len(pending) - margin) // WINDOW:
        yield np.pad(pending, (0, margin))[: frames * WINDOW + 2 * margin]


@cache
def filter_bank(size: int = WINDOW) -> sparse.csr_array:
    """Triangles, widened in the bass so that each covers at least one bin of the FFT."""
    frequencies = np.fft.rfftfreq(size, 1 / SAMPLE_RATE)
    centres = 440 * 2 ** ((BIN_PITCHES[:, None] - 69) / 12)
    widths = np.maximum(centres * (2 ** (1 / 36) - 1), SAMPLE_RATE / size)
    weights = np.maximum(0, 1 - np.abs(frequencies - centres) / widths)
    return sparse.csr_array(weights.astype(np.float32))
