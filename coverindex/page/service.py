"""Does what the page asks for, on the service behind every server, and answers in JSON."""

import math
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any
from urllib.parse import urlencode

import numpy as np

from coverindex.comparison.pair import compare_features
from coverindex.errors import CoverIndexError, InputError, UnknownTrackError, UsageError
from coverindex.features.analysis import Analysis
from coverindex.features.frames import FRAME_SECONDS
from coverindex.features.repeats import select_frames
from coverindex.features.windows import Features
from coverindex.options import QueryOptions, ScanOptions
from coverindex.page.decisions import MARKS, Decision, Review, now
from coverindex.page.downloads import set_lists
from coverindex.page.dropped import DroppedFiles
from coverindex.page.groups import Groups
from coverindex.page.playback import Sound, open_sound
from coverindex.page.refs import (
    FILE,
    TRACK,
    RecordingRef,
    checked_ref,
    chroma_digest,
    titled,
    track_json,
)
from coverindex.page.titles import Titles
from coverindex.parallel.threads import never
from coverindex.results import Match
from coverindex.service.analysers import Uploaded
from coverindex.service.core import Service, Source
from coverindex.service.jobs import Job
from coverindex.service.uploads import Upload
from coverindex.sources.excerpts import WHOLE, Excerpt

Json = dict[str, Any]

_MIN_FRAMES = 14  # The five seconds that any analysis has.


class PageService:
    """The service with a review, and the files that were dropped. Threads share it."""

    def __init__(self, core: Service, review: Review) -> None:
        self.core, self.catalogue, self.review = core, core.catalogue, review
        self.titles = Titles(core.catalogue)
        self.groups = Groups(core.catalogue, review)
        self.dropped = DroppedFiles(review.folder / "dropped", core.settings)

    def drop(self, upload: Upload) -> RecordingRef:
        """Take over an upload. If it has a decision, this restores the review's copy of it."""
        if self.review.is_decided(ref := self.dropped.adopt(upload)):
            with suppress(InputError):  # It can still be searched, and an export names it.
                self.dropped.keep(ref)
        return ref

    def search(self, ref: RecordingRef, top: int, job: Job) -> Json:
        """Return the `top` matches of a whole recording, without the track itself."""
        options = QueryOptions(top + (ref.kind == TRACK))
        result = self.core.query_job(job, self._source(ref), options)
        matches = [_match(m) for m in result.matches if RecordingRef(TRACK, m.id) != ref][:top]
        more = len(result.matches) == options.top < result.tracks
        facts = {"tracks": result.tracks, "more": more, "warnings": result.warnings}
        return {"query": self._described(ref), "matches": matches} | facts

    def scan(self, ref: RecordingRef, job: Job) -> Json:
        """Return what is heard in a long recording, other than the track itself."""
        result = self.core.scan_job(job, self._source(ref), ScanOptions())
        query, (start, end) = self._described(ref), self._span(ref)
        path = self.catalogue.track(ref.id).path if ref.kind == TRACK else None
        files = set_lists(result, path or query["name"])
        facts = {"start": start, "end": end, "warnings": result.warnings, "files": files}
        return {"query": query, "occurrences": list(map(_match, result.occurrences))} | facts

    def find_groups(self, from_scratch: bool, job: Job) -> None:
        """Find the catalogue's groups, or bring them up to date, and store them."""
        job.enter(f"Comparing each {'' if from_scratch else 'new '}track with the others")
        self.groups.update(job.advance, from_scratch=from_scratch)

    def pair(self, a: RecordingRef, b: RecordingRef) -> Json:
        """All that the player needs: both sounds, the evidence, and the times that correspond."""
        first, second = self._features(a), self._features(b)
        comparison, times = compare_features(first, second, "A", "B")
        return {
            "a": self._playable(a),
            "b": self._playable(b),
            "evidence": asdict(comparison),
            "times": times.round(2).tolist(),
        }

    def sound(self, ref: RecordingRef) -> Sound:
        """The sound of a whole track or file. Raises `InputError` if it has none."""
        path = self.dropped.path(ref) if ref.kind == FILE else self.catalogue.track(ref.id).path
        return open_sound(path, ref.name or ref.id, *self._span(ref))

    def decide(self, a: RecordingRef, b: RecordingRef, mark: object, evidence: object) -> list[str]:
        """Store a decision, and keep any dropped file that it is about. Returns warnings."""
        if mark is not None and (not isinstance(mark, str) or mark not in MARKS):
            raise UsageError(f"a mark is one of {', '.join(MARKS)}, or null to take one back")
        if a == b:
            raise UsageError("a decision is about two recordings")
        [earlier] = self.review.standing([(a, b)])
        records = [self._record(ref, earlier) for ref in (a, b)]
        shown = _checked_evidence(evidence)
        self.review.decide(Decision(records[0], records[1], mark, shown, now()))
        warnings = []
        for ref in a, b:
            try:
                if ref.kind == FILE and mark:
                    self.dropped.keep(ref)
            except InputError as error:
                warnings.append(f"The decision is saved, but not its recording. {error}")
        return warnings

    def _record(self, ref: RecordingRef, earlier: Decision | None) -> Json:
        """What a decision keeps of a recording. One that has gone keeps what was kept before."""
        if ref.kind == TRACK:
            with suppress(UnknownTrackError):
                found = chroma_digest(self.catalogue.features(ref.id).analysis)
                return self._described(ref) | {"digest": found}
        elif self.core.analysed(ref.id):
            return self._described(ref)
        for record in (earlier.a, earlier.b) if earlier else ():
            if ref.is_same_music(checked_ref(record)):
                return record
        return self._described(ref)

    def _source(self, ref: RecordingRef) -> Source:
        if ref.kind == TRACK:
            return ref.id
        return Uploaded(self.dropped.path(ref), ref.name or ref.id, key=ref.id)

    def _features(self, ref: RecordingRef) -> Features:
        if ref.part == WHOLE:
            return self.core.features(self._source(ref), never)
        return _cut(self.core.long_analysis(self._source(ref), never), ref.part)

    def _described(self, ref: RecordingRef) -> Json:
        if ref.kind == TRACK:
            return track_json(self.catalogue.track(ref.id)) | ref.as_json()
        found = self.core.analysed(ref.id)
        tags, duration = (found.tags, found.duration) if found else ({}, None)
        return titled(ref, tags) | {"duration": duration}

    def _span(self, ref: RecordingRef) -> tuple[float, float]:
        """Where the recording begins and ends in its file, of which a track may be a part."""
        if ref.kind == FILE:
            found = self.core.analysed(ref.id)
            return 0.0, (found or self.core.long_analysis(self._source(ref), never)).duration
        track, features = self.catalogue.stored(ref.id, with_features=True)
        assert features
        end = features.analysis.duration
        return max(0.0, end - (track.duration or end)), end

    def _playable(self, ref: RecordingRef) -> Json:
        start, end = self._span(ref)
        described = self._described(ref) | {"start": start, "end": end}
        try:
            is_midi = self.sound(ref).is_midi
        except CoverIndexError as error:
            return described | {
                "silent": error.cause if isinstance(error, InputError) else str(error)
            }
        address = urlencode({"id": ref.id}, errors="surrogatepass")
        return described | {"audio": f"audio/{ref.kind}?{address}", "is_midi": is_midi}


def _match(match: Match) -> Json:
    return {
        "track": titled(RecordingRef(TRACK, match.id), match.metadata),
        "evidence": asdict(match),
    }


def _cut(analysis: Analysis, excerpt: Excerpt) -> Features:
    """A part alone, or a song that a long recording has twice would align only once."""
    start, end = excerpt
    first = max(0, math.floor((start - analysis.start) / FRAME_SECONDS))
    stop = min(analysis.frames, math.ceil(((end or 0) - analysis.start) / FRAME_SECONDS))
    if stop - first < _MIN_FRAMES:
        raise UsageError("that part of the recording holds less than five seconds of sound")
    part = select_frames(analysis, np.arange(first, stop))
    return Features.of(replace(part, start=analysis.start + first * FRAME_SECONDS))


def _checked_evidence(given: object) -> Json:
    """The numbers that the exports show, and nothing else that a request may hold."""

    def numbers(source: object, *keys: str) -> Json:
        found = source if isinstance(source, dict) else {}
        values: Json = {key: found.get(key) for key in keys}
        return {k: v for k, v in values.items() if type(v) in (int, float) and abs(v) < 1e9}

    kept = numbers(given, "transposition", "tempo_ratio")
    for key in "passage_a", "passage_b":
        if isinstance(given, dict) and len(passage := numbers(given.get(key), "start", "end")) == 2:
            kept[key] = passage
    return kept
