"""Does what the page asks for, on the service behind every server, and answers in JSON."""

import math
import os
from contextlib import suppress
from dataclasses import asdict, astuple, replace
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import numpy as np

from coverindex.comparison.pair import compare_features
from coverindex.errors import CoverIndexError, InputError, UnknownTrackError, UsageError
from coverindex.features.analysis import Analysis
from coverindex.features.frames import FRAME_SECONDS
from coverindex.features.repeats import select_frames
from coverindex.features.windows import Features
from coverindex.index.decisions import (
    FILE,
    TITLE,
    TRACK,
    checked_mark,
    checked_name,
    stored_recording,
    tracks_with,
)
from coverindex.index.migration import DROPPED_FOLDER
from coverindex.index.scan_decisions import passage_decisions, with_decisions
from coverindex.index.transcribing import words_of
from coverindex.options import QueryOptions, ScanOptions
from coverindex.page.downloads import set_lists
from coverindex.page.dropped import DroppedFiles
from coverindex.page.groups import Groups
from coverindex.page.playback import Sound, open_sound
from coverindex.page.queue import Queue
from coverindex.page.refs import (
    INPUT,
    RecordingRef,
    recording_json,
    ref_of,
    titled,
    track_json,
    typed_title,
)
from coverindex.page.review import Review
from coverindex.page.titles import Titles
from coverindex.parallel.threads import never
from coverindex.results import DecidedRecording, Decision, Match, ScanResult
from coverindex.service.analysers import Uploaded
from coverindex.service.core import Service, Source
from coverindex.service.jobs import Job
from coverindex.service.uploads import Upload
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.storage.decisions import is_same_passage
from coverindex.storage.records import DamagedRecordError
from coverindex.timeline.sheets import lines_of

Json = dict[str, Any]

_MIN_FRAMES = 14  # The five seconds that any analysis has.
_KEPT_SCANS = 64


class PageService:
    """The service with a review, and the files that were dropped. Threads share it."""

    def __init__(self, core: Service, review: Review, queue: Queue | None = None) -> None:
        self.core, self.catalogue, self.review = core, core.catalogue, review
        self.queue = queue
        self.titles = Titles(core.catalogue)
        self.groups = Groups(core.catalogue, review, words=bool(core.settings.words))
        self.dropped = DroppedFiles(review.folder / DROPPED_FOLDER, core.settings)
        self._scans: dict[str, tuple[RecordingRef, str, ScanResult]] = {}  # With their digests.

    def drop(self, upload: Upload) -> RecordingRef:
        """Take over an upload. If it has a decision, this restores the review's copy of it."""
        ref, log = self.dropped.adopt(upload), self.review.log
        decided = [one for _, made in log.standing() for one in (made.a, made.b)]
        if same := [one for one in decided if one.file_digest == ref.id]:
            with suppress(InputError):  # It can still be searched, and an export names it.
                self.dropped.keep(ref)
                if any(one.digest == ref.id[:32] and not one.part for one in same):
                    # It was migrated when its copy was lost, so its sound was not known.
                    log.replace_digest(ref.id[:32], self._features(ref).analysis.digest)
        return ref

    def search(self, ref: RecordingRef, top: int, job: Job) -> Json:
        """Return the `top` matches of a whole recording, without the track itself."""
        options = QueryOptions(top + (ref.kind == TRACK))
        result = self.core.query_job(job, self._source(ref), options)
        others = [match for match in result.matches if (TRACK, match.id) != (ref.kind, ref.id)][
            :top
        ]
        # Not in the order of the decisions, so that marking a row does not move it.
        matches = [_match(match) for match in sorted(others, key=lambda match: match.distance)]
        more = len(result.matches) == options.top < result.tracks
        facts = {"tracks": result.tracks, "more": more, "warnings": result.warnings}
        return {"query": self._described(ref), "matches": matches} | facts

    def scan(self, ref: RecordingRef, job: Job) -> Json:
        """Return what is heard in a long recording, other than the track itself."""
        result = self.core.scan_job(job, source := self._source(ref), ScanOptions(undecided=True))
        digest = self.core.long_analysis(source, job.cancelled).digest
        if ref.kind == FILE:  # Release 0.2 knew the passages of a file by its bytes.
            self.review.log.replace_digest(ref.id[:32], digest, of_parts=True)
        self._scans = dict(list(self._scans.items())[-_KEPT_SCANS:]) | {
            job.id: (ref, digest, result)
        }
        query, (start, end) = self._described(ref), self._span(ref)
        unknown = list(map(asdict, result.unidentified))
        facts = {"start": start, "end": end, "warnings": result.warnings, "unknown": unknown}
        return {"query": query, "occurrences": list(map(_match, result.occurrences))} | facts

    def names(self, job_id: str) -> list[Json]:
        """Return the `start` of each line of a scan that has been named, with that `track`."""
        _, digest, result = self._scanned(job_id)
        given = [
            (p, other) for p, other, same in passage_decisions(self.review.log, digest) if same
        ]
        names = {
            line.start: other
            for passage, other in given
            for line in lines_of(result, unknown=True)
            if is_same_passage((line.start, line.end), astuple(passage))
        }
        return [{"start": start, "track": recording_json(one)} for start, one in names.items()]

    def set_lists(self, job_id: str) -> dict[str, str]:
        """Return the files of a scan, with the decisions as they now stand."""
        ref, digest, result = self._scanned(job_id)
        path = self.catalogue.track(ref.id).path if ref.kind == TRACK else None
        result = with_decisions(self.catalogue, result, digest, self.review.log)
        return set_lists(result, path or ref.name or ref.id)

    def _scanned(self, job_id: str) -> tuple[RecordingRef, str, ScanResult]:
        if not (found := self._scans.get(job_id)):
            raise UnknownTrackError(
                "the server no longer has this timeline; pick the recording again"
            )
        return found

    def find_groups(self, from_scratch: bool, job: Job) -> None:
        """Find the catalogue's groups, or bring them up to date, and store them."""
        job.enter(f"Comparing each {'' if from_scratch else 'new '}track with the others")
        self.groups.update(job.advance, from_scratch=from_scratch)

    def pair(self, a: RecordingRef, b: RecordingRef) -> Json:
        """All that the player needs: both sounds, the evidence, and the times that correspond."""
        if b.kind == TITLE:
            silent = {"start": a.part.start, "end": a.part.start, "silent": "it is in no track"}
            heard = {"passage_a": dict(zip(("start", "end"), a.part, strict=True))}
            other = recording_json(typed_title(b.id)) | silent
            return {"a": self._playable(a), "b": other, "evidence": heard, "times": []}
        first, second = self._features(a), self._features(b)
        if self.core.settings.words and a.kind == b.kind == TRACK and a.part == b.part == WHOLE:
            first = first.with_words(words_of(self.catalogue, a.id))
            second = second.with_words(words_of(self.catalogue, b.id))
        comparison, times = compare_features(first, second, "A", "B")
        return {
            "a": self._playable(a),
            "b": self._playable(b),
            "evidence": asdict(comparison),
            "times": times.round(2).tolist(),
        }

    def sound(self, ref: RecordingRef) -> Sound:
        """The sound of a whole track or file. Raises `InputError` if it has none."""
        if ref.kind == TRACK:
            path: str | Path | None = self.catalogue.track(ref.id).path
        else:
            path = self.dropped.path(ref) if ref.kind == FILE else self._known(ref).path
        return open_sound(path, ref.name or ref.id, *self._span(ref))

    def marks(self, pairs: list[tuple[RecordingRef, RecordingRef]]) -> list[str | None]:
        """Return the mark that stands on each pair. One whose recording has gone has none."""
        known = {}
        for ref in {ref for pair in pairs for ref in pair}:
            with suppress(UnknownTrackError, DamagedRecordError, InputError):
                known[ref] = self._recording(ref)
        present = [(a, b) for a, b in pairs if a in known and b in known]
        found = self.review.log.between((known[a], known[b]) for a, b in present)
        marks = {pair: one.decision for pair, one in zip(present, found, strict=True) if one}
        return [marks.get(pair) for pair in pairs]

    def decide(
        self, a: RecordingRef, b: RecordingRef, mark: object, by: object, evidence: object
    ) -> list[str]:
        """Store a decision, and keep any dropped file that it is about. Returns warnings."""
        mark, by, shown = checked_mark(mark), checked_name(by), _checked_evidence(evidence)
        first, second = self._recording(a), self._recording(b)
        if first == second:
            raise UsageError("a decision is about two recordings")
        [earlier] = self.review.log.between([(first, second)])
        self.review.log.record([Decision(a=first, b=second, decision=mark, by=by, evidence=shown)])
        warnings = []
        if earlier and earlier.by not in ("", by) and earlier.decision != mark:
            warnings.append(f"This replaces {earlier.by}'s decision: {earlier.decision}.")
        for ref in a, b:
            try:
                if ref.kind == FILE and mark:
                    self.dropped.keep(ref)
            except InputError as error:
                warnings.append(f"The decision is saved, but not its recording. {error}")
        return warnings

    def _recording(self, ref: RecordingRef) -> DecidedRecording:
        """Return what a decision keeps of a recording.

        A digest that the page has been told holds, even if its track has gone or its id now names
        another sound.
        """
        part = None if ref.part.end is None else (ref.part.start, ref.part.end)
        if ref.kind == TITLE:
            return typed_title(ref.id)
        if ref.kind == TRACK:
            with suppress(*(UnknownTrackError, DamagedRecordError) if ref.digest else ()):
                found = stored_recording(self.catalogue, ref.id)
                if ref.digest in ("", found.digest):
                    return replace(found, part=part)
        if ref.digest:
            return replace(self._known(ref), part=part)
        whole = self.core.long_analysis(self._source(ref), never) if part else None
        digest = (whole or self._features(ref).analysis).digest
        texts = self._described(ref)
        described = {key: texts[key] for key in ("name", "title", "artist", "duration")}
        return DecidedRecording(
            digest=digest, part=part, kind=FILE, file_digest=ref.id, **described
        )

    def _known(self, ref: RecordingRef) -> DecidedRecording:
        """Return a recording as the queue, or else the newest decision on it, describes it."""
        key = TRACK if ref.kind == TRACK else FILE, ref.digest
        if self.queue and ref.kind != FILE and key in self.queue.recordings:
            return self.queue.recordings[key]
        earlier = (
            one for _, made in self.review.log.history(ref.digest) for one in (made.a, made.b)
        )
        for one in reversed(list(earlier)):
            if one.digest == ref.digest and ref_of(one).kind == ref.kind:
                return one
        if ref.kind == TRACK and (
            ids := tracks_with(self.catalogue, [ref.digest])
        ):  # It has moved.
            return stored_recording(self.catalogue, ids[ref.digest][0])
        raise UnknownTrackError(f"{ref.name or ref.id}: is no longer here")

    def _source(self, ref: RecordingRef) -> Source:
        if ref.kind == TRACK:
            return ref.id
        if ref.kind == FILE:
            return Uploaded(self.dropped.path(ref), ref.name or ref.id, key=ref.id)
        known = self._known(ref)
        try:
            status = os.stat(known.path or "")
        except OSError as error:
            raise InputError(known.name, f"cannot be read: {error.strerror}") from None
        excerpt = Excerpt(known.start or 0.0, known.end)
        key = f"{ref.id} {status.st_ctime_ns} {status.st_mtime_ns}"
        return Uploaded(Path(known.path or ""), known.name, excerpt, key=key)

    def _features(self, ref: RecordingRef) -> Features:
        source = self._source(ref)
        whole = self.core.features(source, never) if ref.part == WHOLE else None
        analysis = whole.analysis if whole else self.core.long_analysis(source, never)
        if ref.kind != FILE and ref.digest not in ("", analysis.digest):
            raise InputError(ref.name or ref.id, "now holds another recording")
        return whole or _cut(analysis, ref.part)

    def _described(self, ref: RecordingRef) -> Json:
        if ref.kind == TRACK:
            return track_json(self.catalogue.track(ref.id)) | ref.as_json()
        if ref.kind == INPUT:
            return recording_json(self._known(ref))
        found = self.core.analysed(ref.id)
        tags, duration = (found.tags, found.duration) if found else ({}, None)
        return titled(ref, tags) | {"duration": duration}

    def _span(self, ref: RecordingRef) -> tuple[float, float]:
        """Where the recording begins and ends in its file, of which a track may be a part."""
        if ref.kind == FILE:
            found = self.core.analysed(ref.id)
            return 0.0, (found or self.core.long_analysis(self._source(ref), never)).duration
        if ref.kind == INPUT:
            return self._known(ref).start or 0.0, self._features(ref).analysis.duration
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
        "track": titled(RecordingRef(TRACK, match.id, digest=match.digest), match.metadata),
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
