"""The combined normalized compression distance of Ahonen's thesis (chapters 5 and 6)."""

import bz2
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from coverindex.features.analysis import CHORDS, MELODY, POWER_CHORDS, Analysis
from coverindex.features.chroma import full_range
from coverindex.features.frames import Bytes
from coverindex.scoring.transposition import (
    global_chroma,
    ranked_transpositions,
    transpose_symbols,
)

MEDIAN_WINDOW = 3
DUPLICATION = 6
_FIRST_LETTER = ord("A")


def ncd(size_x: float, size_y: float, size_xy: float) -> float:
    """Equation 3.2, from the compressed sizes of x, of y, and of the two joined."""
    return (size_xy - min(size_x, size_y)) / max(size_x, size_y)


def bzip2_size(data: bytes) -> int:
    """The level only sets the block size: the smallest block that holds the data is quickest."""
    return len(bz2.compress(data, min(9, len(data) // 75_000 + 1)))


def median_filter(sequence: Bytes, window: int) -> Bytes:
    """Remove outlying symbols (5.2.4); the ends are repeated."""
    return np.asarray(ndimage.median_filter(sequence, window, mode="nearest"))


def duplicate(sequence: Bytes, dimension: int) -> Bytes:
    """Internal duplication (5.2.5): every run of `dimension` symbols, one after another."""
    if len(sequence) <= dimension:
        return sequence
    return np.lib.stride_tricks.sliding_window_view(sequence, dimension).ravel()


class ThesisSequences:
    """A recording's chords, power chords and melody as text, in whichever key is asked for."""

    def __init__(self, analysis: Analysis, size: Callable[[bytes], int] = bzip2_size) -> None:
        self.global_chroma = global_chroma(full_range(analysis.chroma))
        self._size = size
        self._filtered = [
            median_filter(analysis.sequences[row], MEDIAN_WINDOW)
            for row in (CHORDS, POWER_CHORDS, MELODY)
        ]
        self._sizes: dict[int, list[int]] = {}

    def _texts(self, semitones: int) -> list[bytes]:
        return [
            duplicate(transpose_symbols(sequence, semitones) + _FIRST_LETTER, DUPLICATION).tobytes()
            for sequence in self._filtered
        ]

    def _sized_texts(self, semitones: int) -> list[tuple[bytes, int]]:
        texts = self._texts(semitones)
        if semitones not in self._sizes:
            self._sizes[semitones] = [self._size(text) for text in texts]
        return list(zip(texts, self._sizes[semitones], strict=True))

    def distance(self, target: "ThesisSequences") -> float:
        """The mean NCD of the three, with the target moved to this recording's key."""
        shift = ranked_transpositions(target.global_chroma, self.global_chroma)[0]
        pairs = zip(self._sized_texts(0), target._sized_texts(shift), strict=True)
        return float(np.mean([ncd(cx, cy, self._size(x + y)) for (x, cx), (y, cy) in pairs]))
