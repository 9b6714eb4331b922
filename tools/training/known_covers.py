"""Versions of one song that different people made: two scores, or a score and a recording.

Titles propose a pair. It counts only if the two align well, and the alignment gives its key and
which moments correspond. No fitted model takes part.
"""

import re
from collections import defaultdict
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.features.chroma import fold_registers, to_semitones
from coverindex.features.extraction import analyse, quantise
from coverindex.features.frames import FRAME_SECONDS, Bytes, Floats
from coverindex.features.normalised import normalise_chroma
from coverindex.features.rendering import render_notes
from coverindex.parameters import AlignmentParameters
from coverindex.scoring.smith_waterman import Steps, smith_waterman
from tools.datasets import entries_of
from tools.training.score_library import ScoreLibrary

_STEP = 2.0
_MAX_FRAMES = 1000  # Stored frames of each that are aligned.
_MIN_SCORE, _MIN_LEAD = 45, 1.7  # The lead is over the second-best key.


class KnownCover(NamedTuple):
    """Version `b` is `key` semitones above `a`; `times` `(steps, 2)` pairs their seconds."""

    a: int
    b: int
    key: int
    times: NDArray[np.float32]


def align(a: Floats, b: Floats, key: int) -> tuple[float, Steps]:
    """Align two normalised chromas as the product's fine alignment does."""
    parameters = AlignmentParameters()
    return smith_waterman(a, b, key, parameters.stack, parameters.bias)


def training_recordings(data: Path) -> list[tuple[str, Bytes]]:
    """The title and chroma of the only real recordings that a network may learn from."""
    beatles = [e for e in entries_of(data, "unrelated") if e.metadata["kind"] == "beatles"]
    entries = beatles + entries_of(data, "billboard")
    return [(entry.metadata.get("title", ""), analyse(entry.path).chroma) for entry in entries]


def titles_of(library: ScoreLibrary, recordings: list[tuple[str, Bytes]]) -> list[str]:
    """The bare title of each version: the scores, then the recordings."""
    titles = [row["title"] for row in library.rows] + [title for title, _ in recordings]
    return [re.sub(r"\(.*?\)|^the|[^a-z0-9]", "", title.lower()) for title in titles]


def plain_chroma(version: int, library: ScoreLibrary, recordings: list[tuple[str, Bytes]]) -> Bytes:
    """A recording as it is, or a score as the product renders it."""
    if version >= len(library):
        return recordings[version - len(library)][1]
    return quantise(fold_registers(to_semitones(render_notes(library[version][0])[0], 0)))


def find_known_covers(
    library: ScoreLibrary, recordings: list[tuple[str, Bytes]]
) -> list[KnownCover]:
    """Every pair with one title that aligns. Versions are numbered as in `titles_of`."""
    namesakes = defaultdict(list)
    for number, title in enumerate(titles_of(library, recordings)):
        if len(title) > 2:
            namesakes[title].append(number)

    found = []
    for numbers in (group[-5:] for group in namesakes.values() if len(group) > 1):
        chromas = {
            n: normalise_chroma(plain_chroma(n, library, recordings)[:, :_MAX_FRAMES].copy(), _STEP)
            for n in numbers
        }
        for a, b in combinations(numbers, 2):
            scores = [align(chromas[a], chromas[b], key)[0] for key in range(12)]
            second, best = sorted(scores)[-2:]
            if best >= max(_MIN_SCORE, _MIN_LEAD * second):
                key = scores.index(best)
                times = (align(chromas[a], chromas[b], key)[1] + 0.5) * _STEP * FRAME_SECONDS
                found.append(KnownCover(a, b, key, times.astype(np.float32)))
    return found
