"""The scores that the networks are trained on: `notes.npz` and `songs.csv` in one folder."""

import csv
from pathlib import Path

import numpy as np

from coverindex.features.rendering import Roles, find_roles
from coverindex.sources.midi.notes import Notes

_TICKS = 50  # To a second.


class ScoreLibrary:
    """Scores by number, each unpacked when it is first asked for, with its notes in time order."""

    def __init__(self, folder: Path) -> None:
        with np.load(folder / "notes.npz") as stored:
            self._arrays = dict(stored)
        with open(folder / "songs.csv", newline="") as file:
            self.rows = list(csv.DictReader(file))
        self._first_part = np.cumsum([0, *self._arrays["song_parts"].tolist()])
        self._first_note = np.cumsum([0, *self._arrays["part_notes"].tolist()])
        self._unpacked: dict[int, tuple[Notes, Roles]] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, number: int) -> tuple[Notes, Roles]:
        if number not in self._unpacked:
            score = self._unpack(number)
            self._unpacked[number] = score, find_roles(score)
        return self._unpacked[number]

    def _unpack(self, number: int) -> Notes:
        first, last = self._first_part[number : number + 2]
        edges = self._first_note[first : last + 1]
        step, length, pitch, velocity = (
            self._arrays[name][edges[0] : edges[-1]]
            for name in ("step", "length", "pitch", "velocity")
        )
        ticks = np.concatenate([part.cumsum() for part in np.split(step, edges[1:-1] - edges[0])])
        order = np.argsort(ticks, kind="stable")
        return Notes(
            (ticks[order] / _TICKS).astype(np.float32),
            (2 ** (length[order] / 2) / _TICKS).astype(np.float32),
            pitch[order].astype(np.uint8),
            velocity[order].astype(np.uint8),
            np.repeat(np.arange(last - first, dtype=np.int16), np.diff(edges))[order],
            self._arrays["part_program"][first:last].astype(np.int16),
        )
