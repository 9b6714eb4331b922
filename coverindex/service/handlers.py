"""The calls of coverindex.v1, as a thin front on a catalogue."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

from grpc import StatusCode

from coverindex.comparison.pair import compare_features
from coverindex.errors import UnknownTrackError, UsageError
from coverindex.features.windows import Features
from coverindex.index import ingest
from coverindex.index.catalogue import Catalogue
from coverindex.index.scanning import Scan
from coverindex.options import DEFAULT_TOP, QueryOptions, ScanOptions, check_threshold
from coverindex.service import coverindex_pb2 as pb
from coverindex.service import wire
from coverindex.service.analysers import Analysers
from coverindex.service.calls import Call
from coverindex.service.settings import DEFAULT_PAGE, MAX_PAGE, MAX_SHORTLIST, MAX_TOP, Settings
from coverindex.service.status import RefusalError, without_paths
from coverindex.service.uploads import Upload
from coverindex.storage.records import DamagedRecordError, TrackRecord
from coverindex.storage.store import StoredTrack


class Handlers:
    """Answers the calls. It raises the package's errors, which the gate turns into statuses."""

    def __init__(self, catalogue: Catalogue, analysers: Analysers, settings: Settings) -> None:
        self._catalogue, self._analysers, self._settings = catalogue, analysers, settings

    def Query(self, requests: Iterator[pb.QueryRequest], call: Call) -> Iterator[pb.QueryResponse]:
        first = next(requests)
        options = _query_options(first)
        with Upload(self._settings) as upload:
            for request in chain([first], requests):
                upload.take(request.recording)
            call.notes.update(query=upload.name, input=upload.kind)
            features = self._features(upload, call)
        result = self._catalogue.query(features, upload.name, options, call.cancelled)
        call.notes.update(matches=len(result.matches), partial=result.partial)
        warnings = self._without_paths(result.warnings)
        return iter(wire.split(wire.encode(pb.QueryResponse, result, warnings=warnings)))

    def Scan(self, requests: Iterator[pb.ScanRequest], call: Call) -> Iterator[pb.ScanResponse]:
        first = next(requests)
        options = ScanOptions(wire.read(first, "threshold"), first.allow_partial)
        with Upload(self._settings, scanning=True) as upload:
            for request in chain([first], requests):
                upload.take(request.recording)
            call.notes.update(query=upload.name, input=upload.kind)
            if upload.kind == "id":
                analysis = self._catalogue.features(upload.id).analysis
                options = replace(options, without=upload.id)
            else:
                analysis = self._analysers.analyse_long(upload.job(), call.cancelled)
        scan = Scan(self._catalogue, analysis, options, call.cancelled)
        yield pb.ScanResponse(progress=0)
        yield from (pb.ScanResponse(progress=done / analysis.frames) for done in scan.run())
        result = scan.result(upload.name)
        call.notes.update(occurrences=len(result.occurrences), partial=result.partial)
        warnings = self._without_paths(result.warnings)
        yield from wire.split(wire.encode(pb.ScanResponse, result, warnings=warnings))

    def Compare(self, requests: Iterator[pb.CompareRequest], call: Call) -> pb.CompareResponse:
        first = next(requests)
        threshold = wire.read(first, "threshold")
        check_threshold(threshold)
        with Upload(self._settings, "a") as a, Upload(self._settings, "b") as b:
            for request in chain([first], requests):
                a.take(request.a)
                b.take(request.b)
            call.notes.update(a=a.name, b=b.name)
            features = self._features(a, call), self._features(b, call)
        return wire.encode(
            pb.CompareResponse, compare_features(*features, a.name, b.name, threshold)
        )

    def Add(self, requests: Iterator[pb.AddRequest], call: Call) -> pb.AddResponse:
        self._check_writable()
        first = next(requests)
        track = ingest.checked_track(wire.unescape(first.id), wire.read(first, "metadata"))
        track = replace(
            track, stamp=first.fingerprint or None, fallback=wire.read(first, "fallback")
        )
        call.notes["id"] = track.id
        with Upload(self._settings, track.id) as upload:
            for request in chain([first], requests):
                upload.take(request.recording)
            if upload.kind == "id":
                raise UsageError("Add takes audio or chroma, not a stored track")
            features = self._features(upload, call) if upload.kind or not track.stamp else None
        if first.keep_metadata and (stored := self._stored(track.id, sound=False)):
            track = replace(
                track,
                metadata=track.metadata or stored.metadata,
                fallback=track.fallback or stored.fallback,
            )
        call.check()
        if features is None:
            outcome = self._relabel(track)
        elif self._catalogue.put([ingest.new_track(track, features, upload.excerpt)]):
            outcome = pb.AddResponse.OUTCOME_ADDED
        else:
            outcome = pb.AddResponse.OUTCOME_UPDATED
        call.notes["outcome"] = pb.AddResponse.Outcome.Name(outcome)
        warnings = features.warnings(upload.name) if features else []
        return pb.AddResponse(outcome=outcome, warnings=map(wire.escape, warnings))

    def Remove(self, request: pb.RemoveRequest, call: Call) -> pb.RemoveResponse:
        self._check_writable()
        removed = self._catalogue.remove(map(wire.unescape, request.ids))
        call.notes["removed"] = len(removed)
        return pb.RemoveResponse(removed=map(wire.escape, removed))

    def Get(self, request: pb.GetRequest, call: Call) -> pb.Track:
        call.notes["id"] = track_id = wire.unescape(request.id)
        return wire.encode(pb.Track, self._catalogue.track(track_id))

    def List(self, request: pb.ListRequest, call: Call) -> pb.ListResponse:
        after = re.fullmatch(r"([0-9]{1,4})-([0-9]{1,18})", request.page_token or "0-0")
        if not after:
            raise UsageError("page_token is not one that this server gave")
        size = min(request.page_size or DEFAULT_PAGE, MAX_PAGE)
        listed = self._catalogue.tracks((int(after[1]), int(after[2])))
        encoded = ((position, wire.encode(pb.Track, track)) for position, track in listed)
        runs = wire.batches(islice(encoded, size), lambda pair: pair[1].ByteSize())
        page = next(runs, [])
        more = next(runs, None) or next(listed, None)
        return pb.ListResponse(
            tracks=[track for _, track in page],
            next_page_token="{}-{}".format(*page[-1][0]) if more else "",
        )

    def Info(self, request: pb.InfoRequest, call: Call) -> pb.IndexInfo:
        return wire.encode(pb.IndexInfo, self._catalogue.info())

    def _without_paths(self, warnings: list[str]) -> list[str]:
        """The warning about a lost shard names its folder, which is no client's business."""
        return [
            without_paths(text, self._catalogue.path)
            if re.match(r"shard \d+ cannot", text)
            else text
            for text in warnings
        ]

    def _check_writable(self) -> None:
        if not self._settings.writable:
            message = "the server is read-only; start it with --writable to allow changes"
            raise RefusalError(StatusCode.PERMISSION_DENIED, message)

    def _features(self, upload: Upload, call: Call) -> Features:
        if upload.kind == "id":
            return self._catalogue.features(upload.id)
        features = self._analysers.analyse(upload.job(), call.cancelled)
        call.check()
        return features

    def _stored(self, track_id: str, *, sound: bool) -> TrackRecord | None:
        """With `sound`, a damaged analysis counts as none, so that adding again repairs it."""
        with suppress(UnknownTrackError, DamagedRecordError):
            return self._catalogue.stored(track_id, with_features=sound).track
        return None

    def _relabel(self, track: TrackRecord) -> pb.AddResponse.Outcome:
        stored = self._stored(track.id, sound=True)
        if stored is None or stored.stamp != track.stamp:
            return pb.AddResponse.OUTCOME_RECORDING_NEEDED
        relabelled = replace(stored, metadata=track.metadata, fallback=track.fallback)
        if relabelled == stored:
            return pb.AddResponse.OUTCOME_UNCHANGED
        self._catalogue.put([StoredTrack(relabelled, None)])
        return pb.AddResponse.OUTCOME_UPDATED


def _query_options(request: pb.QueryRequest) -> QueryOptions:
    for name, limit in ("top", MAX_TOP), ("shortlist", MAX_SHORTLIST):
        if getattr(request, name) > limit:
            raise UsageError(f"{name} must be at most {limit:,} on a server")
    return QueryOptions(
        request.top if request.HasField("top") else DEFAULT_TOP,
        request.method or "fused",
        wire.read(request, "shortlist"),
        request.exhaustive,
        wire.read(request, "threshold"),
        request.allow_partial,
    )
