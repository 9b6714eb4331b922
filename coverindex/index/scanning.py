"""Lists the catalogue's works that are heard in a long recording.

Windows of two lengths look for candidates. Each is traced to the ends of its performance, which
is then scored as a query of its own. Windows that such a detection explains are skipped.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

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
from coverindex.parameters import SCAN_RULE, SearchParameters
from coverindex.results import Match, ScanResult
from coverindex.retrieval.query import Query
from coverindex.retrieval.search import Candidate, find_candidates
from coverindex.scoring.evidence import explain
from coverindex.scoring.scorer import PairScore
from coverindex.scoring.verdict import Null, Threshold, decide
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.recordings import Recording, name_of
from coverindex.timeline.arranging import Detection, arrange
from coverindex.timeline.breaks import find_music
from coverindex.timeline.tracing import Piece, Trace, shared_frames, trace

_CANDIDATE_ALLOWANCE = 150  # A window's p-value may be this many times too high, and be traced.
_STRETCH = 1920  # Frames whose windows go to the shards together: 12 minutes.
_MIN_MUSIC = 27  # Frames in a window: 10 s.
_EXPLAINED = 0.8


class _Depth(NamedTuple):
    shortlist: int
    search: SearchParameters


def _depth(shortlist: int, rescored: int, aligned: int) -> _Depth:
    return _Depth(shortlist, SearchParameters(rescored, aligned, tempi=3, expansions=0))


_PERFORMANCE = _depth(30, 24, 10)


class _Scale(NamedTuple):
    frames: int
    hop: int
    depth: _Depth


# Long windows find distant versions, and short ones the pieces of a medley.
_SCALES = (
    _Scale(480, 240, _depth(10, 60, 24)),
    _Scale(120, 60, _depth(5, 40, 10)),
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
        self._null_for = partial(
            catalogue.null_for, cancelled=cancelled, allow_partial=options.allow_partial
        )
        self._scorer = catalogue.scorer
        self._music = find_music(analysis.chroma)
        self._detections: list[Detection] = []
        self._warnings: dict[str, None] = {}
        self._explained = np.zeros(analysis.frames, bool)
        self._traced: list[tuple[str, Trace]] = []
        answers = self._on_shards(partial(find_candidates, [], 0, 0))
        self._tracks, self._partial = answers.tracks, answers.partial
        self._warnings |= dict.fromkeys(answers.warnings)
        self._threshold = Threshold.of(SCAN_RULE, self._tracks, options.threshold)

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
            threshold=self._threshold.e_value,
            occurrences=arrange(self._detections, self._music, analysis.start),
            partial=self._partial,
            warnings=[f"{name}: {cause}" for cause in analysis.warnings] + list(self._warnings),
        )

    def _search(self, first: int) -> None:
        """Follow the candidates of the windows that begin in the stretch from frame `first`."""
        self._traced = [(id, one) for id, one in self._traced if one.stop > first]
        for scale in _SCALES if self._tracks else ():
            spans = list(self._windows(first, scale))
            cuts = map_on_threads(lambda span: self._cut(*span), spans, self._cancelled)
            found = self._candidates(
                cuts, scale.depth, _CANDIDATE_ALLOWANCE * self._threshold.p_value
            )
            candidates = [
                (cut, candidate)
                for cut, some in zip(cuts, found, strict=True)
                for candidate in some[:3]
            ]
            for cut, candidate in sorted(candidates, key=lambda pair: -_pair(pair[1]).score):
                self._follow(cut, candidate)

    def _windows(self, stretch: int, scale: _Scale) -> Iterator[tuple[int, int]]:
        """Those with music that is still to be explained, less any break at their ends."""
        last = max(0, self._analysis.frames - scale.frames + scale.hop - 1)
        for first in range(stretch, min(stretch + _STRETCH, last + 1), scale.hop):
            span = slice(first, first + scale.frames)
            frames = first + np.flatnonzero(self._music[span])
            left = (~self._explained[frames]).sum()
            if left > max(min(_MIN_MUSIC, len(self._music) // 2), len(frames) // 3):
                yield int(frames[0]), int(frames[-1]) + 1

    def _cut(self, first: int, stop: int) -> _Cut:
        audible = first + np.flatnonzero(self._analysis.chroma[MIDDLE, first:stop].any(axis=1))
        if len(audible):
            first, stop = int(audible[0]), int(audible[-1]) + 1
        start, end = (self._analysis.start + frame * FRAME_SECONDS for frame in (first, stop))
        part = select_frames(self._analysis, np.arange(first, stop))
        return _Cut(first, Features.of(replace(part, start=start, duration=end)))

    def _candidates(
        self, cuts: Sequence[_Cut], depth: _Depth, max_p_value: float
    ) -> list[list[Candidate]]:
        """Those of each cut in the whole catalogue, best first."""
        if not cuts:
            return []
        queries = [Query(cut.features, self._scorer, depth.search) for cut in cuts]
        answers = self._on_shards(partial(find_candidates, queries, depth.shortlist, max_p_value))
        self._partial |= answers.partial
        self._warnings |= dict.fromkeys(answers.warnings)
        return [
            sorted(
                (one for some in shards for one in some if one.id != self._without),
                key=lambda one: (-_pair(one).score, one.id),
            )
            for shards in zip(*answers.found, strict=True)
        ]

    def _follow(self, cut: _Cut, candidate: Candidate) -> None:
        """Trace a candidate, unless it is known, and keep its performance if that passes."""
        if self._cancelled():
            raise CancelledError("the work was cancelled")
        alignment, track = _pair(candidate).alignment, candidate.features
        if alignment.tempo_ratio is None or self._is_known(
            span := _span(cut, candidate), candidate
        ):
            return
        assert track
        found = trace(
            self._analysis.chroma,
            self._music,
            track.analysis.chroma,
            alignment._replace(path=alignment.path + np.array([cut.first, 0], np.float32)),
            self._scorer.model.verifier,
        )
        if any(id == candidate.id and one[:2] == found[:2] for id, one in self._traced):
            return
        self._traced.append((candidate.id, found))
        whole = self._cut(found.first, min(found.stop, self._analysis.frames))
        best_cut, best = whole, candidate._replace(pair=self._scorer.score(whole.features, track))
        if (
            _pair(candidate).score > _pair(best).score
            and shared_frames([span], found.pieces) * 2 > span.stop - span.first
        ):
            best_cut, best = cut, candidate
        if Null(self._scorer).p_value(_pair(best).score) > self._threshold.p_value:
            return
        null = self._null_for(best_cut.features)
        if not (match := self._match(best_cut, best, null)).same_work:
            return
        rivals = [
            rival
            for rival in self._candidates([whole], _PERFORMANCE, self._threshold.p_value)[0]
            if rival.id != candidate.id and _pair(rival).alignment.tempo_ratio
        ]
        others = [
            self._match(whole, rival, null)
            for rival in rivals
            if _is_within(_span(whole, rival), found.pieces)
        ]
        matches = [match, *(other for other in others if other.same_work)]
        self._detections.append(
            Detection(*found, matches, track.analysis.frames, track.analysis.start)
        )
        if rivals and _pair(rivals[0]).score > _pair(best).score:
            self._follow(whole, rivals[0])
        for piece in found.pieces:
            self._explained[piece.first : piece.stop] = True

    def _is_known(self, span: Piece, candidate: Candidate) -> bool:
        """Whether a detection with a better score, or of the same track, already holds the span."""
        return any(
            shared_frames([span], detection.pieces) >= _EXPLAINED * (span.stop - span.first)
            for detection in self._detections
            if detection.stop > span.first
            and (
                detection.ids[0] == candidate.id
                or detection.matches[0].score >= _pair(candidate).score
            )
        )

    def _match(self, cut: _Cut, candidate: Candidate, null: Null) -> Match:
        assert candidate.features
        evidence, _ = explain(cut.features, candidate.features, _pair(candidate), self._scorer)
        match = Match(**vars(evidence), rank=0, id=candidate.id, metadata=candidate.metadata)
        return decide(match, null, self._threshold)


def _pair(candidate: Candidate) -> PairScore:
    assert candidate.pair  # A scan ranks by the score.
    return candidate.pair


def _span(cut: _Cut, candidate: Candidate) -> Piece:
    """Return the frames of the recording that a candidate aligns."""
    frames = _pair(candidate).alignment.path[:, 0]
    return Piece(cut.first + int(frames.min()), cut.first + int(frames.max()) + 1, 0, 0, 0.0)


def _is_within(span: Piece, pieces: Sequence[Piece]) -> bool:
    shortest = min(span.stop - span.first, sum(piece.stop - piece.first for piece in pieces))
    return 2 * shared_frames([span], pieces) >= shortest
