"""The words of a long recording, of which a scan transcribes only what harmony cannot explain.

The recording is heard in *cells* of equal length, counted from its beginning. So one file, the same
sound cut into files, and a stream all get the same words.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from coverindex.errors import InputError
from coverindex.features.frames import FRAME_SECONDS
from coverindex.index.word_queries import WordQuery
from coverindex.sources.excerpts import Excerpt
from coverindex.timeline.breaks import Mask
from coverindex.timeline.parameters import SCAN
from coverindex.words.transcript import Line, Transcript

# Transcribes a part of the recording, with times from its beginning. None if it has no voice.
HearPart = Callable[[Excerpt], Transcript | None]


class ScanWords:
    """What has been heard of one recording so far. `query` transcribes the catalogue's tracks.

    While a stream `goes_on`, its last cell is not heard until it is whole.
    """

    def __init__(self, query: WordQuery, hear: HearPart, *, goes_on: bool = False) -> None:
        self.query, self.goes_on = query, goes_on
        self._hear = hear
        self._cells: dict[int, tuple[Line, ...]] = {}

    def listen(self, wanted: Mask, start: float, end: float) -> None:
        """Hear each cell that has enough `wanted` frames, which begin at `start` seconds.

        The recording goes up to `end` seconds.
        """
        times = start + np.flatnonzero(wanted) * FRAME_SECONDS
        cells, counts = np.unique((times // SCAN.cell_seconds).astype(int), return_counts=True)
        for cell in cells[counts >= SCAN.min_music_frames].tolist():
            first, last = cell * SCAN.cell_seconds, (cell + 1) * SCAN.cell_seconds
            if cell not in self._cells and (last <= end or not self.goes_on):
                self._cells[cell] = ()
                with suppress(InputError):  # Too short or too quiet.
                    heard = self._hear(Excerpt(first, min(last, end)))
                    self._cells[cell] = heard.lines if heard else ()

    def between(self, start: float, end: float) -> Transcript | None:
        """Return the lines that have been heard in these seconds, or None if there are none."""
        cells = range(int(start // SCAN.cell_seconds), math.ceil(end / SCAN.cell_seconds))
        lines = tuple(line for cell in cells for line in self._cells.get(cell, ()))
        sung = Transcript(lines).between(start, end)
        return sung if sung.lines else None

    def forget(self, before: float) -> None:
        """Drop the cells that end before this time, so that a stream's memory stays flat."""
        first = int(before // SCAN.cell_seconds)
        self._cells = {cell: lines for cell, lines in self._cells.items() if cell >= first}
