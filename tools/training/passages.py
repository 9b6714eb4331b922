"""Two performances of one passage, drawn at random, for a network to tell from all others.

A *version* is a score or a real recording, by its number in `known_covers.titles_of`.
"""

import pickle
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from coverindex.features.chroma import BASS, HIGH, MIDDLE
from coverindex.features.frames import FRAME_SECONDS, Floats
from tools.training.arrangements import distort, perform
from tools.training.known_covers import (
    KnownCover,
    find_known_covers,
    titles_of,
    training_recordings,
)
from tools.training.reductions import reduce_backing, reduce_bass
from tools.training.score_library import ScoreLibrary

# Users' catalogues are mostly songs with a band.
_SHARES = {"karaoke": 2.2, "parlour": 0.35, "pop909": 1.5, "games": 0.5}
_OTHER_SHARE = 0.8
_TWO_SCORES, _SCORE_AND_RECORDING, _ONE_RECORDING = 0.08, 0.12, 0.05  # Shares of the passages.
_TEMPO_SPREAD = 0.09


class Moment(NamedTuple):
    """The moment `seconds` into a version."""

    version: int
    seconds: float


class Performances(NamedTuple):
    """Chroma `(3, frames, 12)` of a passage, twice.

    `b` is `key` semitones above `a`, and `places` holds the frame of `b` for each frame of `a`.
    """

    a: Floats
    b: Floats
    key: int
    places: NDArray[np.float64]


class Repertoire:
    """All that may be trained on. `folder` keeps the known covers, which take a minute to find."""

    def __init__(self, data: Path, folder: Path) -> None:
        self.library = ScoreLibrary(data / "scores")
        kept = folder / "known-covers.pickle"
        if not kept.exists():
            recordings = training_recordings(data)
            found = find_known_covers(self.library, recordings)
            kept.write_bytes(pickle.dumps((recordings, found)))
        self.recordings, self.covers = pickle.loads(kept.read_bytes())
        self.partners: dict[int, list[KnownCover]] = defaultdict(list)
        for cover in self.covers:
            self.partners[cover.a].append(cover)
            self.partners[cover.b].append(
                KnownCover(cover.b, cover.a, -cover.key % 12, cover.times[:, ::-1])
            )
        titles = titles_of(self.library, self.recordings)
        names = [title or f"untitled {number}" for number, title in enumerate(titles)]
        self.works = np.unique(names, return_inverse=True)[1]
        self._chances = np.cumsum(self._shares())

    def _shares(self) -> NDArray[np.float64]:
        scores = len(self.library)
        shares = np.zeros((4, len(self.works)))
        shares[0, :scores] = [_SHARES.get(r["collection"], _OTHER_SHARE) for r in self.library.rows]
        shares[1, [version for version in self.partners if version < scores]] = 1
        shares[2, [version for version in self.partners if version >= scores]] = 1
        shares[3, scores:] = 1
        wanted = [_TWO_SCORES, _SCORE_AND_RECORDING, _ONE_RECORDING]
        return np.array([1 - sum(wanted), *wanted]) / shares.sum(axis=1) @ shares

    def seconds(self, version: int) -> float:
        if version < len(self.library):
            return float(self.library[version][0].starts[-1])
        return float(self.recordings[version - len(self.library)][1].shape[1] * FRAME_SECONDS)

    def draw(self, random: Generator, margin: float) -> Moment:
        """A passage that lies `margin` seconds or more from the ends, where there is room."""
        version = int(np.searchsorted(self._chances, random.random() * self._chances[-1]))
        end = self.seconds(version)
        margin = min(margin, end / 2)
        return Moment(version, random.uniform(margin, end - margin))

    def play(
        self, passage: Moment, random: Generator, frames: int, tempo: float, key: int, reduce: bool
    ) -> Floats:
        """One performance, with the passage in its middle, `key` semitones up."""
        reach = frames / 2 * FRAME_SECONDS * tempo
        start = passage.seconds - reach
        if passage.version < len(self.library):
            score, roles = self.library[passage.version]
            if reduce:
                score = reduce_backing(score, roles, random, start, passage.seconds + reach)
            chroma = perform(score, roles, random, start, frames, tempo, key)
        else:
            stored = self.recordings[passage.version - len(self.library)][1]
            chroma = np.roll(distort(stored, random, start, frames, tempo), key, axis=2)
        if reduce:
            reduce_bass(chroma, random)
        if random.random() < 0.04:  # As feature files have it.
            chroma[[HIGH] if random.random() < 0.5 else [BASS, HIGH]] = chroma[MIDDLE]
        return chroma

    def perform_twice(
        self,
        passage: Moment,
        random: Generator,
        frames: int,
        cover: KnownCover | None = None,
        *,
        reduce: bool = False,
    ) -> Performances:
        """The second is by `cover`, or else by any version that is known to hold the passage.

        With `reduce`, it is now and then one of the `reductions`.
        """
        tempo = np.exp(random.normal(0, 0.1))
        other_tempo = tempo * np.exp(random.normal(0, _TEMPO_SPREAD))
        seconds = passage.seconds + (np.arange(frames) + 0.5 - frames / 2) * FRAME_SECONDS * tempo
        other, other_seconds, interval = passage.version, seconds, 0
        inner = seconds[[frames // 5, -frames // 5]]
        covering = [
            known
            for known in self.partners.get(passage.version, ())
            if known.times[0, 0] < inner[0] and inner[1] < known.times[-1, 0]
        ]
        if covering and not cover:
            cover = covering[random.integers(len(covering))]
        if cover:
            other, other_seconds, interval = cover.b, np.interp(seconds, *cover.times.T), cover.key
            inner = inner.clip(*cover.times[[0, -1], 0])
            other_tempo *= np.ptp(np.interp(inner, *cover.times.T)) / np.ptp(inner)
        centre = other_seconds[frames // 2] + random.uniform(-4, 4) * FRAME_SECONDS
        keys = random.integers(-3, 4, 2).tolist()
        return Performances(
            self.play(passage, random, frames, tempo, keys[0], False),
            self.play(Moment(other, centre), random, frames, other_tempo, keys[1], reduce),
            (interval + keys[1] - keys[0]) % 12,
            (other_seconds - centre) / (FRAME_SECONDS * other_tempo) + frames / 2,
        )
