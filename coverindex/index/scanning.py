"""Lists the catalogue's works that are heard in a long recording.

Windows of two lengths look for candidates. Each is traced to the ends of its performance, which
is then scored as a query of its own. Windows that such a detection explains are skipped.
With sung words, the music that is left is transcribed, and its windows are searched once more.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from coverindex.errors import StoreError
from coverindex.features.analysis import Analysis
from coverindex.features.chroma import MIDDLE
from coverindex.features.frames import FRAME_SECONDS
from coverindex.features.long_recordings import analyse_long
from coverindex.features.repeats import select_frames
from coverindex.features.windows import Features
from coverindex.index.catalogue import Catalogue
from coverindex.index.identifying import averaged_references
from coverindex.index.scan_decisions import with_decisions
from coverindex.index.word_scans import ScanWords
from coverindex.index.works import works_of
from coverindex.options import READING_STEPS, SCAN_STEPS, QueryOptions, ScanOptions
from coverindex.parallel.threads import Cancelled, Progress, check_cancelled, map_on_threads, never
from coverindex.parameters import SCAN_RULE
from coverindex.results import Match, Occurrence, ScanResult, WorkMatch
from coverindex.retrieval.query import Query
from coverindex.retrieval.search import Candidate, find_candidates, find_named
from coverindex.scoring.evidence import explain
from coverindex.scoring.scorer import PairScore
from coverindex.scoring.verdict import Null, Threshold, decide, decide_work
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.recordings import Recording, name_of
from coverindex.timeline.arranging import Detection, arrange, unknown_music
from coverindex.timeline.breaks import find_gaps, find_music
from coverindex.timeline.parameters import SCAN, Depth, WindowScale
from coverindex.timeline.tracing import Piece, Trace, shared_frames, trace, trace_sung
from coverindex.words.phrases import shared_span


class _Clip(NamedTuple):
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
    words: ScanWords | None = None,
) -> ScanResult:
    """Read a recording and scan it."""
    read = 0

    def reading(share: float) -> None:
        nonlocal read
        if progress and int(share * READING_STEPS) > read:
            read = int(share * READING_STEPS)
            progress(read, SCAN_STEPS)

    def searching(done: int, total: int) -> None:
        if progress:
            progress(read + (SCAN_STEPS - read) * done // total, SCAN_STEPS)

    searching(0, 1)
    analysis = analyse_long(recording, features, excerpt=excerpt, reading=reading)
    return scan_analysis(catalogue, analysis, name_of(recording), options, searching, words)


def scan_analysis(
    catalogue: Catalogue,
    analysis: Analysis,
    name: str,
    options: ScanOptions,
    progress: Progress | None = None,
    words: ScanWords | None = None,
) -> ScanResult:
    """Scan what `analyse_long` gave. `progress` counts frames."""
    scan = Scan(catalogue, analysis, options, never, words)
    for done in scan.run():
        if progress:
            progress(done, analysis.frames)
    return scan.result(name)


class Scan:
    """One recording against one catalogue: exhaust `run`, then take the `result`."""

    def __init__(
        self,
        catalogue: Catalogue,
        analysis: Analysis,
        options: ScanOptions,
        cancelled: Cancelled,
        words: ScanWords | None = None,
    ) -> None:
        self._analysis, self._without, self._cancelled = analysis, options.without, cancelled
        self._on_shards = partial(
            catalogue.on_shards,
            cancelled=cancelled,
            allow_partial=options.allow_partial,
            where=options.where,
        )
        self._null_for = partial(
            catalogue.null_for,
            cancelled=cancelled,
            allow_partial=options.allow_partial,
            where=options.where,
        )
        self._scorer, self._where = catalogue.scorer, options.where
        self._catalogue, self._words, self._is_undecided = catalogue, words, options.undecided
        self._doubtful: dict[str, None] = {}  # Tracks that were traced, and fell short.
        self._music = find_music(analysis.chroma)
        self._gaps = find_gaps(analysis.chroma)
        self._detections: list[Detection] = []
        self._warnings: dict[str, None] = {}
        self._explained = np.zeros(analysis.frames, bool)
        self._traced: list[tuple[str, Trace]] = []
        answers = self._on_shards(partial(find_candidates, [], 0, 0))
        self._tracks, self._partial = answers.tracks, answers.partial
        self._warnings |= dict.fromkeys(answers.warnings)
        self._threshold = Threshold.of(SCAN_RULE, self._tracks, options.threshold)

    def run(self) -> Iterator[int]:
        """Search a batch of windows at a time, and yield how many frames are done."""
        batches = range(0, self._analysis.frames, SCAN.batch_frames)
        for first in batches:
            self._search(first)
            if first:  # The words lag a batch, since a later window may yet explain its end.
                self._search_words(first - SCAN.batch_frames)
            if first == batches[-1]:
                self._search_words(first)
            yield min(self._analysis.frames, first + SCAN.batch_frames)

    def result(self, name: str) -> ScanResult:
        """Return the timeline of the recording, which is called `name`."""
        analysis = self._analysis
        frames = self._music, self._gaps, analysis.start
        occurrences = arrange(self._detections, *frames)
        result = ScanResult(
            query=name,
            start=round(analysis.start, 2),
            duration=round(analysis.duration, 2),
            tracks=self._tracks,
            threshold=self._threshold.e_value,
            occurrences=[self._with_work(one) for one in occurrences],
            unidentified=unknown_music(occurrences, *frames),
            where=list(self._where),
            partial=self._partial,
            warnings=[f"{name}: {cause}" for cause in analysis.warnings] + list(self._warnings),
        )
        if self._is_undecided:
            return result
        with suppress(StoreError):  # They are in the first shard, which may be lost or far away.
            log = self._catalogue.decisions()
            result = with_decisions(self._catalogue, result, analysis.digest, log)
        return result

    def _with_work(self, occurrence: Occurrence) -> Occurrence:
        works = works_of(self._catalogue, allow_partial=True)
        work = works.work(works.key_of(occurrence.id))
        return replace(occurrence, work=work.work, work_metadata=work.metadata)

    def _search_words(self, first: int) -> None:
        """Transcribe what is left of a batch and the tracks in doubt, and search it again."""
        if not (self._words and self._tracks):
            return
        span = slice(first, first + SCAN.batch_frames + max(one.frames for one in SCAN.scales))
        start, end = self._seconds(first), self._analysis.duration
        self._words.listen((self._music & ~self._explained)[span], start, end)
        if self._words.between(start, self._seconds(span.stop)):
            for track_id in self._doubtful:
                self._words.query.is_heard_now(track_id)
            self._warnings |= dict.fromkeys(self._words.query.warnings)
            self._doubtful, self._traced = {}, []
            self._search(first, self._words)

    def _search(self, first: int, words: ScanWords | None = None) -> None:
        """Trace the candidates of the batch of windows that begins at frame `first`.

        With `words`, only the windows in which something is sung are searched.
        """
        self._traced = [(id, one) for id, one in self._traced if one.stop > first]
        # A long window places its words badly, so with words the short ones come first.
        for scale in SCAN.scales[:: -1 if words else 1] if self._tracks else ():
            spans = self._windows(first, scale)
            sung = [s for s in spans if not words or words.between(*map(self._seconds, s))]
            clips = map_on_threads(lambda span: self._clip(*span, words), sung, self._cancelled)
            found = self._candidates(
                clips, scale.depth, SCAN.p_value_allowance * self._threshold.p_value
            )
            candidates = [
                (clip, candidate)
                for clip, some in zip(clips, found, strict=True)
                for candidate in some[: SCAN.candidates_per_window]
            ]
            for clip, candidate in sorted(candidates, key=lambda pair: -_pair(pair[1]).score):
                self._detect(clip, candidate, words)

    def _windows(self, batch: int, scale: WindowScale) -> Iterator[tuple[int, int]]:
        """Yield the batch's windows that hold unexplained music, less any break at their ends."""
        last = max(0, self._analysis.frames - scale.frames + scale.hop - 1)
        for first in range(batch, min(batch + SCAN.batch_frames, last + 1), scale.hop):
            span = slice(first, first + scale.frames)
            frames = first + np.flatnonzero(self._music[span])
            left = (~self._explained[frames]).sum()
            min_frames = min(SCAN.min_music_frames, len(self._music) // 2)
            if left > max(min_frames, SCAN.min_unexplained_share * len(frames)):
                yield int(frames[0]), int(frames[-1]) + 1

    def _seconds(self, frame: int) -> float:
        return self._analysis.start + frame * FRAME_SECONDS

    def _clip(self, first: int, stop: int, words: ScanWords | None) -> _Clip:
        audible = first + np.flatnonzero(self._analysis.chroma[MIDDLE, first:stop].any(axis=1))
        if len(audible):
            first, stop = int(audible[0]), int(audible[-1]) + 1
        start, end = self._seconds(first), self._seconds(stop)
        part = select_frames(self._analysis, np.arange(first, stop))
        features = Features.of(replace(part, start=start, duration=end))
        return _Clip(first, features.with_words(words.between(start, end) if words else None))

    def _candidates(
        self, clips: Sequence[_Clip], depth: Depth, max_p_value: float
    ) -> list[list[Candidate]]:
        """Return the candidates of each clip in the whole catalogue, best first."""
        if not clips:
            return []
        queries = [Query(clip.features, self._scorer, depth.search) for clip in clips]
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

    def _detect(self, clip: _Clip, candidate: Candidate, words: ScanWords | None) -> None:
        """Trace a candidate, unless it is known, and keep its performance if that passes."""
        check_cancelled(self._cancelled)
        track, span = candidate.features, self._span(clip, candidate)
        if not span or self._is_known(span, candidate):
            return
        assert track
        chroma, alignment = self._analysis.chroma, _pair(candidate).alignment
        if self._needs_words(candidate):
            found = trace_sung(span, chroma, self._music)
        else:
            alignment = alignment._replace(path=alignment.path + np.array([clip.first, 0], "f4"))
            verifier = self._scorer.model.verifier
            found = trace(chroma, self._music, track.analysis.chroma, alignment, verifier)
        if any(id == candidate.id and one[:2] == found[:2] for id, one in self._traced):
            return
        self._traced.append((candidate.id, found))
        whole = self._clip(found.first, min(found.stop, self._analysis.frames), words)
        best_clip, best = whole, candidate._replace(pair=self._scorer.score(whole.features, track))
        if (
            _pair(candidate).score > _pair(best).score
            and shared_frames([span], found.pieces) * 2 > span.stop - span.first
        ):
            best_clip, best = clip, candidate
        if not (verdict := self._verdict(best_clip, best)):
            self._doubtful[candidate.id] = None
            return
        match, null = verdict
        [rivals] = self._candidates([whole], SCAN.performance_depth, self._threshold.p_value)
        spans = {rival.id: self._span(whole, rival) for rival in rivals}
        rivals = [rival for rival in rivals if rival.id != candidate.id and spans[rival.id]]
        others = [
            self._match(whole, rival, null)
            for rival in rivals
            if (place := spans[rival.id]) and _is_within(place, found.pieces)
        ]
        matches = [match, *(other for other in others if other.same_work)]
        self._detections.append(
            Detection(*found[:3], matches, track.analysis.frames, track.analysis.start)
        )
        self._gaps[found.followed] = False
        if rivals and _pair(rivals[0]).score > _pair(best).score:
            self._detect(whole, rivals[0], words)
        for piece in found.pieces:
            self._explained[piece.first : piece.stop] = True

    def _needs_words(self, candidate: Candidate) -> bool:
        """Return whether the words count, and the harmony alone falls short.

        The harmony's path may then be one of chance, which would lead into other songs.
        """
        pair, limit = _pair(candidate), self._threshold.p_value
        return pair.score > pair.harmony and Null(self._scorer).p_value(pair.harmony) > limit

    def _span(self, clip: _Clip, candidate: Candidate) -> Piece | None:
        """Return the frames of the recording that a candidate matches, if any."""
        return (_sung if self._needs_words(candidate) else _aligned)(clip, candidate)

    def _verdict(self, clip: _Clip, candidate: Candidate) -> tuple[Match, Null] | None:
        """Return a candidate's match and its null distribution, if it passes alone or as a work.

        A fit to the catalogue costs many scores, so the shipped distribution is tried first.
        """
        shipped = Null(self._scorer)
        if shipped.p_value(_pair(candidate).score) <= self._threshold.p_value:
            null = self._null_for(clip.features)
            if (match := self._match(clip, candidate, null)).same_work:
                return match, null
        works = works_of(self._catalogue, allow_partial=True)
        tracks = works.tracks_of(works.key_of(candidate.id))
        tracks = [t for t in tracks if t in works.part(self._where).ids and t != self._without]
        if len(tracks) < 2:
            return None
        query, sample = Query(clip.features, self._scorer), averaged_references(tracks)
        answers = self._on_shards(partial(find_named, query, QueryOptions(), sample))
        versions = [match for some in answers.found for match in some]
        match = self._match(clip, candidate, shipped)
        work = WorkMatch(
            work="", metadata={}, e_value=math.inf, same_work=False, matches=[match, *versions]
        )
        decided = partial(decide_work, work, [one.score for one in versions], len(tracks))
        if not decided(shipped, self._threshold).same_work:
            return None
        work = decided(null := self._null_for(clip.features), self._threshold)
        match = replace(match, e_value=work.e_value, same_work=True)
        return (match, null) if work.same_work else None

    def _is_known(self, span: Piece, candidate: Candidate) -> bool:
        """Return whether a better detection, or one of the same track, already holds the span."""
        return any(
            shared_frames([span], detection.pieces) >= SCAN.known_share * (span.stop - span.first)
            for detection in self._detections
            if detection.stop > span.first
            and (
                detection.ids[0] == candidate.id
                or detection.matches[0].score >= _pair(candidate).score
            )
        )

    def _match(self, clip: _Clip, candidate: Candidate, null: Null) -> Match:
        assert candidate.features
        evidence, _ = explain(clip.features, candidate.features, _pair(candidate), self._scorer)
        match = Match(**vars(evidence), rank=0, id=candidate.id, metadata=candidate.metadata)
        match = replace(match, digest=candidate.features.analysis.digest)
        return decide(match, null, self._threshold)


def _pair(candidate: Candidate) -> PairScore:
    assert candidate.pair  # A scan ranks by the score.
    return candidate.pair


def _aligned(clip: _Clip, candidate: Candidate) -> Piece | None:
    """Return the frames of the recording that a candidate aligns, if any."""
    if (alignment := _pair(candidate).alignment).tempo_ratio is None:
        return None
    frames = alignment.path[:, 0]
    return Piece(clip.first + int(frames.min()), clip.first + int(frames.max()) + 1, 0, 0, 0.0)


def _sung(clip: _Clip, candidate: Candidate) -> Piece:
    """Return the frames of the recording in which a candidate's words are sung."""
    ours, track = clip.features, candidate.features
    assert track and track.words and ours.words

    def frames(features: Features, span: tuple[float, float] | None) -> list[int]:
        found = (np.array(span or (0, 0)) - features.analysis.start) / FRAME_SECONDS
        return list(found.clip(0).round().astype(int).tolist())

    first, stop = frames(ours, shared_span(ours.words, track.words))
    stop = min(max(stop, first + SCAN.min_music_frames), ours.analysis.frames)
    first = max(0, min(first, stop - SCAN.min_music_frames))
    track_first, track_stop = frames(track, shared_span(track.words, ours.words))
    return Piece(clip.first + first, clip.first + stop, track_first, track_stop, 0.0)


def _is_within(span: Piece, pieces: Sequence[Piece]) -> bool:
    """Return whether the span and the pieces share half of the shorter of them."""
    shortest = min(span.stop - span.first, sum(piece.stop - piece.first for piece in pieces))
    return 2 * shared_frames([span], pieces) >= shortest
