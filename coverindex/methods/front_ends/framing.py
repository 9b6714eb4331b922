"""Cuts samples into windows, a few at a time, so that long recordings fit in memory."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from coverindex.features.frames import Floats
from coverindex.sources.recordings import SAMPLE_RATE

_BATCH = 128


def windows(samples: Floats, length: int, hop: int) -> Iterator[Floats]:
    """Batches `(count, length)` of every whole window."""
    every = np.lib.stride_tricks.sliding_window_view(samples, length)[::hop]
    for start in range(0, len(every), _BATCH):
        yield every[start : start + _BATCH]


def centres(count: int, length: int, hop: int) -> NDArray[np.float64]:
    """The middle of each window, in seconds."""
    return (np.arange(count) * hop + length / 2) / SAMPLE_RATE
