"""Lists the catalogue's works that are heard in a long recording.

Windows of two lengths look for *leads*. Each lead is traced to the ends of its performance, which
is then judged as a query of its own. Windows that a judged performance explains are passed over.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from coverindex.distance.evidence import explain
from coverindex.distance.fusion import fused_score
from coverindex.distance.measures import measure
from coverindex.distance.significance import Background, chance, judged
from coverindex.errors import CancelledError
from coverindex.features.analysis import Analysis
from coverindex.features.chroma import MIDDLE
from coverindex.features.frames import FRAME_SECONDS
from coverindex.features.long_recordings import analyse_long
from coverindex.features.repeats import select_frames
from coverindex.features.windows import Features
from coverindex.index.catalogue import Catalogue
from coverindex.options import READING_STEPS, SCAN_STEPS, ScanOptions
from coverindex.parallel.threads import Cancelled, Progress, map_on_threads, never
from coverindex.results import Match, ScanResult
from coverindex.search.cascade import sample_scores
from coverindex.search.passages import Depth, Lead, find_leads
from coverindex.search.shortlist import Effort
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.recordings import Recording, name_of
from coverindex.timeline.arranging import Find, arrange
from coverindex.timeline.breaks import find_music
from coverindex.timeline.tracing import Piece, Trace, shared_frames, trace

# An hour of unrelated music scores as well as this many queries do: each window is a chance.
_CHANCES_AN_HOUR = 200
_MOST_EXPECTED, _MOST_EXPECTED_A_TRACK = 0.5, 0.02  # The default threshold is the lower.
_LEAD_ALLOWANCE = 150  # A window's match may be this many times too likely, and still be followed.
_STRETCH = 1920  # Frames whose windows go to the shards together: 12 minutes.
_LEAST_MUSIC = 27  # Frames in a window: 10 s.
_EXPLAINED = 0.8
_PERFORMANCE = Depth(30, Effort(24, 10, 3))


class _Scale(NamedTuple):
    frames: int
    hop: int
    depth: Depth


# Long windows find distant versions, and short ones the pieces of a medley.
_SCALES = (
    _Scale(480, 240, Depth(10, Effort(60, 24, 3))),
    _Scale(120, 60, Depth(5, Effort(40, 10, 3))),
)


class _Cut(NamedTuple):
    """Frames of the recording from `first` on, as a recording of their own."""

    first: int
    features: Features


def scan_recording(
    catalogue: Catalogue,
    recording: Recording,
    options: ScanOptions,
    *,
    features: FeatureOptions | None = None,
    excerpt: Excerpt = WHOLE,
    progress: Progress | None = None,
    cancelled: Cancelled = never,
) -> ScanResult:
    """Read a recording and scan it. Raises `CancelledError` soon after `cancelled` says so."""
    read = 0

    def reading(share: float) -> None:
        nonlocal read
        if cancelled():
            raise CancelledError("the work was cancelled")
        if progress and int(share * READING_STEPS) > read:
            read = int(share * READING_STEPS)
            progress(read, SCAN_STEPS)

    def searching(done: int, total: int) -> None:
        if progress:
            progress(read + (SCAN_STEPS - read) * done // total, SCAN_STEPS)

    searching(0, 1)
    analysis = analyse_long(recording, features, excerpt=excerpt, reading=reading)
    return scan_analysis(catalogue, analysis, name_of(recording), options, searching, cancelled)


def scan_analysis(
    catalogue: Catalogue,
    analysis: Analysis,
    name: str,
    options: ScanOptions,
    progress: Progress | None = None,
    cancelled: Cancelled = never,
) -> ScanResult:
    """Scan what `analyse_long` gave. `progress` counts frames."""
    scan = Scan(catalogue, analysis, options, cancelled)
    for done in scan.run():
        if progress:
            progress(done, analysis.frames)
    return scan.result(name)


class Scan:
    """One recording against one catalogue: exhaust `run`, then take the `result`."""

    def __init__(
        self, catalogue: Catalogue, analysis: Analysis, options: ScanOptions, cancelled: Cancelled
    ) -> None:
        self._analysis, self._without, self._cancelled = analysis, options.without, cancelled
        self._on_shards = partial(
            catalogue.on_shards, cancelled=cancelled, allow_partial=options.allow_partial
        )
        self._music = find_music(analysis.chroma)
        self._finds: list[Find] = []
        self._warnings: dict[str, None] = {}
        self._explained = np.zeros(analysis.frames, bool)
        self._traced: list[tuple[str, Trace]] = []
        answers, lost = self._on_shards(partial(find_leads, [], _PERFORMANCE, 0))
        self._partial = bool(lost)
        self._warnings |= dict.fromkeys(lost)
        # Shards are of nearly one size, so the missing ones can still count for significance.
        held = sum(answer.tracks for answer in answers)
        self._tracks = round(held * (len(answers) + len(lost)) / len(answers))
        self._threshold = options.threshold or min(
            _MOST_EXPECTED, _MOST_EXPECTED_A_TRACK * max(1, self._tracks)
        )
        self._chances = max(1, self._tracks) * _CHANCES_AN_HOUR
        self._most_chance = self._threshold / self._chances

    def run(self) -> Iterator[int]:
        """Search a stretch at a time, and yield how many frames are done."""
        for first in range(0, self._analysis.frames, _STRETCH):
            self._search(first)
            yield min(self._analysis.frames, first + _STRETCH)

    def result(self, name: str) -> ScanResult:
        """The timeline of the recording, which is called `name`."""
        analysis = self._analysis
        return ScanResult(
            query=name,
            start=round(analysis.start, 2),
            duration=round(analysis.duration, 2),
            tracks=self._tracks,
            threshold=self._threshold,
            occurrences=arrange(self._finds, self._music, analysis.start),
            partial=self._partial,
            warnings=[f"{name}: {cause}" for cause in analysis.warnings] + list(self._warnings),
        )

    def _search(self, first: int) -> None:
        """Follow the leads of the windows that begin in the stretch from frame `first`."""
        self._traced = [(id, one) for id, one in self._traced if one.stop > first]
        for scale in _SCALES if self._tracks else ():
            spans = list(self._windows(first, scale))
            cuts = map_on_threads(lambda span: self._cut(*span), spans, self._cancelled)
            found = self._leads(cuts, scale.depth, _LEAD_ALLOWANCE * self._most_chance)
            leads = [
                (cut, lead) for cut, some in zip(cuts, found, strict=True) for lead in some[:3]
            ]
            for cut, lead in sorted(leads, key=lambda pair: -pair[1].score):
                self._follow(cut, lead)

    def _windows(self, stretch: int, scale: _Scale) -> Iterator[tuple[int, int]]:
        """Those with music that is still to be explained, less any break at their ends."""
        last = max(0, self._analysis.frames - scale.frames + scale.hop - 1)
        for first in range(stretch, min(stretch + _STRETCH, last + 1), scale.hop):
            span = slice(first, first + scale.frames)
            frames = first + np.flatnonzero(self._music[span])
            left = (~self._explained[frames]).sum()
            if left > max(min(_LEAST_MUSIC, len(self._music) // 2), len(frames) // 3):
                yield int(frames[0]), int(frames[-1]) + 1

    def _cut(self, first: int, stop: int) -> _Cut:
        audible = first + np.flatnonzero(self._analysis.chroma[MIDDLE, first:stop].any(axis=1))
        if len(audible):
            first, stop = int(audible[0]), int(audible[-1]) + 1
        start, end = (self._analysis.start + frame * FRAME_SECONDS for frame in (first, stop))
        part = select_frames(self._analysis, np.arange(first, stop))
        return _Cut(first, Features.of(replace(part, start=start, duration=end)))

    def _leads(self, cuts: Sequence[_Cut], depth: Depth, most_chance: float) -> list[list[Lead]]:
        """Those of each cut in the whole catalogue, best first."""
        if not cuts:
            return []
        passages = [cut.features for cut in cuts]
        answers, lost = self._on_shards(partial(find_leads, passages, depth, most_chance))
        self._partial |= bool(lost)
        self._warnings |= dict.fromkeys(lost + [text for one in answers for text in one.warnings])
        return [
            sorted(
                (lead for some in shards for lead in some if lead.id != self._without),
                key=lambda x: (-x.score, x.id),
            )
            for shards in zip(*(answer.leads for answer in answers), strict=True)
        ]

    def _follow(self, cut: _Cut, lead: Lead) -> None:
        """Trace a lead, unless it is old news, and keep its performance if that passes."""
        if self._cancelled():
            raise CancelledError("the work was cancelled")
        measures = lead.measures
        if measures.tempo_ratio is None or self._is_known(span := _span(cut, lead), lead):
            return
        found = trace(
            self._analysis.chroma,
            self._music,
            lead.track.analysis.chroma,
            measures.places + np.array([cut.first, 0], np.float32),
            measures.transposition,
            measures.tempo_ratio,
        )
        if any(id == lead.id and one[:2] == found[:2] for id, one in self._traced):
            return
        self._traced.append((lead.id, found))
        whole = self._cut(found.first, min(found.stop, self._analysis.frames))
        measures = measure(whole.features, lead.track)
        judged_cut, best = whole, lead._replace(measures=measures, score=fused_score(measures))
        if (
            lead.score > best.score
            and shared_frames([span], found.pieces) * 2 > span.stop - span.first
        ):
            judged_cut, best = cut, lead
        if chance(best.score) > self._most_chance:
            return
        samples, _ = self._on_shards(partial(sample_scores, judged_cut.features))
        background = Background.of(samples)
        if not (match := self._match(judged_cut, best, background)).same_work:
            return
        rivals = [
            rival
            for rival in self._leads([whole], _PERFORMANCE, self._most_chance)[0]
            if rival.id != lead.id and rival.measures.tempo_ratio
        ]
        others = [
            self._match(whole, rival, background)
            for rival in rivals
            if _is_within(_span(whole, rival), found.pieces)
        ]
        matches = [match, *(other for other in others if other.same_work)]
        track = lead.track.analysis
        self._finds.append(Find(*found, matches, track.frames, track.start))
        if rivals and rivals[0].score > best.score:
            self._follow(whole, rivals[0])
        for piece in found.pieces:
            self._explained[piece.first : piece.stop] = True

    def _is_known(self, span: Piece, lead: Lead) -> bool:
        """Whether a find with a better score, or of the same track, already holds the span."""
        return any(
            shared_frames([span], find.pieces) >= _EXPLAINED * (span.stop - span.first)
            for find in self._finds
            if find.stop > span.first
            and (find.ids[0] == lead.id or find.matches[0].score >= lead.score)
        )

    def _match(self, cut: _Cut, lead: Lead, background: Background) -> Match:
        evidence = explain(cut.features, lead.track, lead.measures)
        evidence = judged(evidence, self._chances, self._threshold, background)
        return Match(**vars(evidence), rank=0, id=lead.id, metadata=lead.metadata)


def _span(cut: _Cut, lead: Lead) -> Piece:
    """The frames of the recording that a lead aligns."""
    frames = lead.measures.places[:, 0]
    return Piece(cut.first + int(frames.min()), cut.first + int(frames.max()) + 1, 0, 0, 0.0)


def _is_within(span: Piece, pieces: Sequence[Piece]) -> bool:
    shortest = min(span.stop - span.first, sum(piece.stop - piece.first for piece in pieces))
    return 2 * shared_frames([span], pieces) >= shortest
