"""A recording as the scorer sees it: its active frames, in windows if it is long.

A song is one window. A concert or an album has many that overlap, so that each song lies whole in
one, with its own key and tempo.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from coverindex.features.analysis import Analysis
from coverindex.features.embedding import Embedding
from coverindex.features.frames import Floats
from coverindex.features.model import Model
from coverindex.features.normalised import chord_profile, level_step, normalise_chroma
from coverindex.features.repeats import active_frames, select_frames
from coverindex.features.segments import STRIDE, Segments
from coverindex.features.sheet import sheet_analysis
from coverindex.features.summary import Summary, blank_summary, describe_whole, summarise
from coverindex.words.transcript import Transcript

MAX_SONG_FRAMES = 1100  # Active frames: 6:49.
WINDOW_FRAMES = 800
_WINDOW_HOP = 200
_MIN_SEGMENTS = 8


@dataclass(eq=False)
class Window:
    """Consecutive active frames, from number `first`. What it derives is made when first needed.

    `analysis` holds only these frames, and `frames` says which stored frame each one is.
    """

    analysis: Analysis
    first: int
    frames: NDArray[np.intp]
    segments: Segments
    # Not cached_property: in Python 3.11 that holds one lock for all instances.
    _described: tuple[NDArray[np.float16], Embedding] | None = None
    _normalised: dict[int, Floats] = field(default_factory=dict)
    _profile: Floats | None = None

    def describe(self, model: Model) -> tuple[NDArray[np.float16], Embedding]:
        """Return its hubness features and its embedding."""
        if self._described is None:
            self._described = describe_whole(self.analysis, self.segments, model)
        return self._described

    @property
    def segment_frames(self) -> Floats:
        """The middle of each segment, in frames from the start of the window."""
        return (self.segments["place"] + np.float32(0.5)) * STRIDE - self.first

    def normalised(self, level: int) -> Floats:
        """Return its normalised chroma, in frames of `level_step(level)` stored ones."""
        if level not in self._normalised:
            self._normalised[level] = normalise_chroma(self.analysis.chroma, level_step(level))
        return self._normalised[level]

    def profile(self) -> Floats:
        """Return the chord profile of all three registers."""
        if self._profile is None:
            self._profile = chord_profile(self.normalised(0))
        return self._profile


class Features:
    """An analysis with its summary: all that is needed to compare a recording with another.

    It has `words` only where they are to be used.
    """

    def __init__(
        self, analysis: Analysis, summary: Summary, words: Transcript | None = None
    ) -> None:
        self.analysis, self.summary, self.words = analysis, summary, words
        self._whole: Window | None = None
        self._windows: list[Window] = []

    @classmethod
    def of(cls, analysis: Analysis, model: Model | None = None) -> "Features":
        """Summarise an analysis, by default with the shipped model."""
        return cls(analysis, summarise(analysis, model))

    @classmethod
    def of_sheet(cls, words: Transcript) -> "Features":
        """Return the features of a text that has no recording."""
        return cls(sheet_analysis(words.text), blank_summary(), words)

    def with_words(self, words: Transcript | None) -> "Features":
        """Return a copy with these words, which shares what has been derived."""
        other = Features(self.analysis, self.summary, words)
        other._whole, other._windows = self._whole, self._windows
        return other

    def __reduce__(self) -> tuple[type["Features"], tuple[object, ...]]:
        return Features, (self.analysis, self.summary, self.words)

    def warnings(self, name: str) -> list[str]:
        """Return what a user should know of the recording called `name`."""
        causes = list(self.analysis.warnings)
        if not (self.summary.has_harmony or (self.words and self.words.lines)):
            causes.append(
                "has no changing harmony (noise, a drone or one chord): it matches nothing"
            )
        return [f"{name}: {cause}" for cause in causes]

    def whole(self) -> Window:
        """Return all the active frames as one window, however many they are."""
        if self._whole is None:
            analysis, summary = self.analysis, self.summary
            frames = active_frames(analysis.frames, summary.repeats)
            active = select_frames(analysis, frames) if len(summary.repeats) else analysis
            described = summary.hubness, summary.embedding
            self._whole = Window(active, 0, frames, summary.segments, described)
        return self._whole

    def windows(self) -> list[Window]:
        """Return the parts that are compared as songs, in order."""
        whole = self.whole()
        if len(whole.frames) <= MAX_SONG_FRAMES:
            return [whole]
        if not self._windows:
            spare = len(whole.frames) - WINDOW_FRAMES
            starts = np.linspace(0, spare, -(-spare // _WINDOW_HOP) + 1).astype(np.intp).tolist()
            self._windows = [_cut(whole, first, first + WINDOW_FRAMES) for first in starts]
        return self._windows

    def songs(self) -> float:
        """Return how many windows it fills without overlap: 1 for a song."""
        frames = len(self.whole().frames)
        return 1.0 if frames <= MAX_SONG_FRAMES else frames / WINDOW_FRAMES


def _cut(whole: Window, first: int, stop: int) -> Window:
    apart = np.abs(whole.segment_frames - (first + stop) / 2)
    count = max(_MIN_SEGMENTS, int((apart <= (stop - first) / 2).sum()))
    segments = whole.segments[np.argsort(apart, kind="stable")[:count]]
    analysis = select_frames(whole.analysis, np.arange(first, stop))
    return Window(analysis, first, whole.frames[first:stop], segments)
