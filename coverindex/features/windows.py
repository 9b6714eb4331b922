"""A recording as the distances see it: without its repeats, and in windows if it is long.

*Heard* frames are the stored ones outside the repeats. A song is one window. A concert or an album
has many that overlap, so that each song lies whole in one, with its own key and tempo.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from coverindex.features.analysis import Analysis
from coverindex.features.embedding import Embedding, likely_keys
from coverindex.features.frames import Floats
from coverindex.features.model import shipped_model
from coverindex.features.repeats import kept_frames, select_frames
from coverindex.features.segments import STRIDE, Probes, Segments, query_probes
from coverindex.features.summary import Summary, describe_whole, summarise
from coverindex.features.views import VIEW_STEP, chord_profile, harmonic_view

LONGEST_SONG = 1100  # Heard frames: 6:49.
WINDOW_FRAMES = 800
_WINDOW_HOP = 200
_LEAST_SEGMENTS = 8


@dataclass(eq=False)
class Window:
    """Consecutive heard frames, from number `first`. What it derives is made when first needed.

    `frames` holds the stored frame that each one is.
    """

    analysis: Analysis
    first: int
    frames: NDArray[np.intp]
    segments: Segments
    _described: tuple[NDArray[np.float16], Embedding] | None = None
    _views: dict[int, Floats] = field(default_factory=dict)
    _probes: dict[int, Probes] = field(default_factory=dict)
    _profile: Floats | None = None

    # Not cached_property: in Python 3.11 that holds one lock for all instances.
    def _description(self) -> tuple[NDArray[np.float16], Embedding]:
        if self._described is None:
            self._described = describe_whole(self.analysis, self.segments, shipped_model())
        return self._described

    @property
    def traits(self) -> NDArray[np.float16]:
        return self._description()[0]

    @property
    def embedding(self) -> Embedding:
        return self._description()[1]

    @property
    def keys(self) -> bytes:
        return likely_keys(self.analysis.chroma)

    @property
    def segment_frames(self) -> Floats:
        """The middle of each segment, in frames from the start of the window."""
        return (self.segments["place"] + np.float32(0.5)) * STRIDE - self.first

    def view(self, level: int) -> Floats:
        """The harmonic view whose frames are `view_step(level)` frames long."""
        if level not in self._views:
            self._views[level] = harmonic_view(self.analysis.chroma, view_step(level))
        return self._views[level]

    def probes(self, tempo: int) -> Probes:
        """What it searches with, at number `tempo` of `PROBE_TEMPI`."""
        if tempo not in self._probes:
            self._probes[tempo] = query_probes(self.analysis.chroma, tempo, shipped_model())
        return self._probes[tempo]

    def profile(self) -> Floats:
        """The chord profile of all three registers."""
        if self._profile is None:
            self._profile = chord_profile(self.view(0))
        return self._profile


class Features:
    """An analysis with its summary: all that is needed to compare a recording with another."""

    def __init__(self, analysis: Analysis, summary: Summary) -> None:
        self.analysis, self.summary = analysis, summary
        self._windows: dict[int | None, Window] = {}

    @classmethod
    def of(cls, analysis: Analysis) -> "Features":
        return cls(analysis, summarise(analysis))

    def __reduce__(self) -> tuple[type["Features"], tuple[Analysis, Summary]]:
        return Features, (self.analysis, self.summary)

    def warnings(self, name: str) -> list[str]:
        """What a user should know of the recording called `name`."""
        causes = list(self.analysis.warnings)
        if not self.summary.has_harmony:
            causes.append(
                "has no changing harmony (noise, a drone or one chord): it matches nothing"
            )
        return [f"{name}: {cause}" for cause in causes]

    def whole(self) -> Window:
        """All the heard frames, however many."""
        if None not in self._windows:
            analysis, summary = self.analysis, self.summary
            kept = kept_frames(analysis.frames, summary.repeats)
            heard = select_frames(analysis, kept) if len(summary.repeats) else analysis
            described = summary.traits, summary.embedding
            self._windows[None] = Window(heard, 0, kept, summary.segments, described)
        return self._windows[None]

    def windows(self) -> list[Window]:
        """The parts that are compared as songs, in order."""
        whole = self.whole()
        if len(whole.frames) <= LONGEST_SONG:
            return [whole]
        spare = len(whole.frames) - WINDOW_FRAMES
        starts = np.linspace(0, spare, -(-spare // _WINDOW_HOP) + 1).astype(np.intp).tolist()
        for first in starts:
            if first not in self._windows:
                self._windows[first] = _cut(whole, first, first + WINDOW_FRAMES)
        return [self._windows[first] for first in starts]


def _cut(whole: Window, first: int, stop: int) -> Window:
    apart = np.abs(whole.segment_frames - (first + stop) / 2)
    count = max(_LEAST_SEGMENTS, int((apart <= (stop - first) / 2).sum()))
    segments = whole.segments[np.argsort(apart, kind="stable")[:count]]
    analysis = select_frames(whole.analysis, np.arange(first, stop))
    return Window(analysis, first, whole.frames[first:stop], segments)


def view_step(level: int) -> float:
    """Each level's frames are √2 times as long as the last's."""
    return float(VIEW_STEP * 2 ** (level / 2))
