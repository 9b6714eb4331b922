"""The calls of coverindex.v1: each reads its request, asks the service, and encodes the answer."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from coverindex.errors import InputError, UsageError
from coverindex.index import ingest
from coverindex.index.works import put_works, works_of
from coverindex.options import (
    DEFAULT_TOP,
    DEFAULT_WORKS,
    IdentifyOptions,
    QueryOptions,
    ScanOptions,
    check_threshold,
    check_track,
)
from coverindex.results import ScanResult
from coverindex.rpc import wire
from coverindex.rpc.interceptor import Call
from coverindex.rpc.receiving import Incoming
from coverindex.service import coverindex_pb2 as pb
from coverindex.service.core import Service, Source
from coverindex.service.settings import DEFAULT_PAGE, MAX_PAGE, check_query_limits
from coverindex.storage.records import TrackRecord


class Handlers:
    """Raises the package's errors, which the interceptor turns into statuses."""

    def __init__(self, service: Service) -> None:
        self._service = service

    def Query(self, requests: Iterator[pb.QueryRequest], call: Call) -> list[pb.QueryResponse]:
        first = next(requests)
        top = first.top if first.HasField("top") else DEFAULT_TOP
        options = wire.decode(QueryOptions, first, top=top, method=first.method or "fused")
        check_query_limits(options)
        if (text := wire.read(first, "text")) is not None:
            found = self._service.query_text(text, options, call.cancelled)
            return wire.split(wire.encode(pb.QueryResponse, found))
        self._service.check_words(first.words)
        with self._received(first, requests) as incoming:
            call.notes.update(query=incoming.name, input=incoming.kind)
            features = self._service.features(source := incoming.source(), call.cancelled)
            result = self._service.query(features, incoming.name, options, call.cancelled, source)
        call.notes.update(matches=len(result.matches), partial=result.partial)
        return wire.split(wire.encode(pb.QueryResponse, result))

    def Identify(self, requests: Iterator[pb.IdentifyRequest], call: Call) -> pb.IdentifyResponse:
        first = next(requests)
        top = first.top if first.HasField("top") else DEFAULT_WORKS
        options = wire.decode(IdentifyOptions, first, top=top)
        check_query_limits(options.for_tracks(top))
        self._service.check_words(first.words)
        with self._received(first, requests) as incoming:
            call.notes.update(query=incoming.name, input=incoming.kind)
            features = self._service.features(source := incoming.source(), call.cancelled)
            result = self._service.identify(
                features, incoming.name, options, call.cancelled, source
            )
        call.notes.update(outcome=result.status, partial=result.partial)
        return wire.encode(pb.IdentifyResponse, result)

    def Works(self, request: pb.WorksRequest, call: Call) -> Iterator[pb.WorksResponse]:
        works, ids = works_of(self._service.catalogue), wire.read(request, "ids")
        found = [works.work(works.find(name)) for name in ids] if ids else works
        for some in wire.batches(wire.encode(pb.Work, work) for work in found):
            yield pb.WorksResponse(works=some)

    def AddWorks(self, request: pb.AddWorksRequest, call: Call) -> pb.AddWorksResponse:
        self._service.check_writable()
        works = wire.read(request, "works")
        for work in works:
            check_track(work.work, work.metadata)
        return pb.AddWorksResponse(changed=put_works(self._service.catalogue, works))

    def Scan(self, requests: Iterator[pb.ScanRequest], call: Call) -> Iterator[pb.ScanResponse]:
        first = next(requests)
        options = wire.decode(ScanOptions, first)
        self._service.check_words(first.words)
        with self._received(first, requests) as incoming:
            call.notes.update(query=incoming.name, input=incoming.kind)
            analysis = self._service.long_analysis(source := incoming.source(), call.cancelled)
            if isinstance(source, str):
                options = replace(options, without=source)
            for step in self._service.scan(
                analysis, incoming.name, options, call.cancelled, source
            ):
                if isinstance(step, ScanResult):
                    call.notes.update(occurrences=len(step.occurrences), partial=step.partial)
                    yield from wire.split(wire.encode(pb.ScanResponse, step))
                else:
                    yield pb.ScanResponse(progress=step)

    def Compare(self, requests: Iterator[pb.CompareRequest], call: Call) -> pb.CompareResponse:
        first, settings = next(requests), self._service.settings
        check_threshold(threshold := wire.read(first, "threshold"))
        with Incoming(settings, "a") as a, Incoming(settings, "b") as b:
            for request in chain([first], requests):
                a.take(request.a)
                b.take(request.b)
            call.notes.update(a=a.name, b=b.name)
            comparison = self._service.compare(a.source(), b.source(), threshold, call.cancelled)
        comparison = replace(comparison, a=a.name, b=b.name)  # A client may rename a stored track.
        return wire.encode(pb.CompareResponse, comparison)

    def Add(self, requests: Iterator[pb.AddRequest], call: Call) -> pb.AddResponse:
        self._service.check_writable()
        first = next(requests)
        tracks = [_track_record(request) for request in (first, *first.more_tracks)]
        call.notes["id"] = tracks[0].id
        responses = []
        with self._received(first, requests, tracks[0].id) as incoming:
            for track, request in zip(tracks, (first, *first.more_tracks), strict=True):
                try:
                    part = None if request is first else request.recording
                    source = incoming.source(part) if incoming.kind or not track.signature else None
                    responses.append(self._add(track, source, request.keep_metadata, call))
                except InputError as error:
                    if not first.more_tracks:
                        raise
                    call.notes["error"] = f"{track.id}: {error.__cause__ or error.cause}"
                    responses.append(
                        wire.encode(pb.AddResponse, outcome="OUTCOME_FAILED", error=error.cause)
                    )
        call.notes.update(
            outcome=pb.AddResponse.Outcome.Name(responses[0].outcome), tracks=len(tracks)
        )
        responses[0].more_tracks.extend(responses[1:])
        return responses[0]

    def Remove(self, request: pb.RemoveRequest, call: Call) -> pb.RemoveResponse:
        removed = self._service.remove(wire.read(request, "ids"))
        call.notes["removed"] = len(removed)
        return wire.encode(pb.RemoveResponse, removed=removed)

    def Get(self, request: pb.GetRequest, call: Call) -> pb.Track:
        call.notes["id"] = track_id = wire.read(request, "id")
        return wire.encode(pb.Track, self._service.catalogue.track(track_id))

    def List(self, request: pb.ListRequest, call: Call) -> pb.ListResponse:
        after = re.fullmatch(r"([0-9]{1,4})-([0-9]{1,18})", request.page_token or "0-0")
        if not after:
            raise UsageError("page_token is not one that this server gave")
        size = min(request.page_size or DEFAULT_PAGE, MAX_PAGE)
        listed = self._service.catalogue.tracks((int(after[1]), int(after[2])))
        encoded = ((position, wire.encode(pb.Track, track)) for position, track in listed)
        pages = wire.batches(islice(encoded, size), lambda pair: pair[1].ByteSize())
        page = next(pages, [])
        more = next(pages, None) or next(listed, None)
        token = "{}-{}".format(*page[-1][0]) if more else ""
        return pb.ListResponse(tracks=[track for _, track in page], next_page_token=token)

    def Info(self, request: pb.InfoRequest, call: Call) -> pb.IndexInfo:
        return wire.encode(pb.IndexInfo, self._service.catalogue.info())

    def _add(
        self, track: TrackRecord, source: Source | None, keep_metadata: bool, call: Call
    ) -> pb.AddResponse:
        if isinstance(source, str):
            raise UsageError("Add takes audio or chroma, not a stored track")
        outcome, warnings = self._service.add(track, source, keep_metadata, call.cancelled)
        return wire.encode(pb.AddResponse, outcome=f"OUTCOME_{outcome.upper()}", warnings=warnings)

    @contextmanager
    def _received(
        self, first: Any, later: Iterator[Any], name: str = "recording"
    ) -> Iterator[Incoming]:
        """Receive the `recording` of every request. Its file lasts until the block ends."""
        with Incoming(self._service.settings, name) as incoming:
            for request in chain([first], later):
                incoming.take(request.recording)
            yield incoming


def _track_record(request: pb.AddRequest) -> TrackRecord:
    track = ingest.checked_track(wire.read(request, "id"), wire.read(request, "metadata"))
    return replace(
        track, signature=request.fingerprint or None, fallback=wire.read(request, "fallback")
    )
