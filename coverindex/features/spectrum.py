"""A whitened log-frequency spectrum, computed as the audio streams by.

It has three bins a semitone from MIDI 28 to 107; bin `3 * k + 1` is centred on MIDI `28 + k`.
"""

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np
from scipy import fft, ndimage, sparse

from coverindex.features.frames import Floats

RATE = 11025
WINDOW = 4096
LOWEST_PITCH = 28
SEMITONES = 80
BIN_PITCHES = LOWEST_PITCH + (np.arange(3 * SEMITONES) - 1) / 3

_WINDOWS_PER_FRAME = 4
_HOP = WINDOW // _WINDOWS_PER_FRAME
_FRAMES_PER_BATCH = 16  # Keeps a batch's transforms in the processor's cache.
LOCAL_MEAN_BINS = 19


def log_spectrum(blocks: Iterable[Floats]) -> tuple[Floats, Floats]:
    """The spectrum `(frames, 240)` and each frame's RMS level, from mono blocks at `RATE`."""
    nothing = np.zeros((0, len(BIN_PITCHES)), np.float32), np.zeros(0, np.float32)
    spectra, levels = zip(nothing, *spectrum_batches(blocks), strict=True)
    return np.concatenate(spectra), np.concatenate(levels)


def spectrum_batches(blocks: Iterable[Floats]) -> Iterator[tuple[Floats, Floats]]:
    """`log_spectrum`, a few frames at a time."""
    taper = np.hanning(WINDOW).astype(np.float32)
    margin = (WINDOW - _HOP) // 2
    for batch in _batches(blocks, margin):
        windows = np.lib.stride_tricks.sliding_window_view(batch, WINDOW)[::_HOP]
        peaks = window_spectra(windows * taper)
        spectrum = peaks.reshape(-1, _WINDOWS_PER_FRAME, len(BIN_PITCHES)).mean(axis=1)
        yield spectrum, batch[margin:-margin].reshape(-1, WINDOW).std(axis=1)


def window_spectra(tapered: Floats, size: int = WINDOW) -> Floats:
    """The whitened spectrum `(windows, 240)` of each window, through an FFT of `size` points."""
    magnitudes = np.abs(fft.rfft(tapered, size, overwrite_x=True))
    compressed = np.sqrt(filter_bank(size) @ magnitudes.T)
    return np.maximum(compressed - ndimage.uniform_filter1d(compressed, LOCAL_MEAN_BINS, 0), 0).T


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
    frequencies = np.fft.rfftfreq(size, 1 / RATE)
    centres = 440 * 2 ** ((BIN_PITCHES[:, None] - 69) / 12)
    widths = np.maximum(centres * (2 ** (1 / 36) - 1), RATE / size)
    weights = np.maximum(0, 1 - np.abs(frequencies - centres) / widths)
    return sparse.csr_array(weights.astype(np.float32))
