"""`RemoteIndex`, which does through a server what `Index` does with a folder."""

import math
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Mapping
from functools import partial
from os import PathLike, fspath
from typing import TYPE_CHECKING, Any, Self, TypeVar

from coverindex.errors import UnknownTrackError, UsageError
from coverindex.filters import Conditions, Filter, Where, checked_where
from coverindex.options import (
    DEFAULT_TOP,
    DEFAULT_WORKS,
    READING_STEPS,
    SCAN_STEPS,
    IdentifyOptions,
    QueryOptions,
    ScanOptions,
    check_count,
    check_threshold,
    check_track,
    checked_id,
    checked_ids,
)
from coverindex.parallel.threads import Progress
from coverindex.results import (
    AddReport,
    Comparison,
    Failure,
    Identification,
    IndexInfo,
    QueryResult,
    ScanResult,
    Track,
    Work,
)
from coverindex.rpc import adding, identifying, wire
from coverindex.rpc.connection import Connection, DamagedTrackError
from coverindex.rpc.sending import Outgoing, outgoing, stored
from coverindex.service import coverindex_pb2 as pb
from coverindex.sources import delivery
from coverindex.sources.excerpts import Time, checked_excerpt
from coverindex.sources.feature_files.reading import FeatureOptions, checked_options
from coverindex.sources.files import MAX_SCAN_SECONDS
from coverindex.sources.manifests.entries import split_albums
from coverindex.sources.manifests.expansion import Sources, list_entries
from coverindex.sources.recordings import Recording

if TYPE_CHECKING:
    from coverindex.words.hearing import Transcriber

_Result = TypeVar("_Result", QueryResult, ScanResult)
_MAX_COUNT = 2**32 - 1  # What the wire can carry; the server states its own, lower limits.


class RemoteIndex:
    """The index that `coverindex serve` offers at `grpc://HOST:PORT`. Threads may share one.

    `token` defaults to `COVERINDEX_TOKEN`. `tls_ca` turns TLS on: it is a PEM file of the
    certificates to trust, or `system` for the public authorities, and defaults to
    `COVERINDEX_TLS_CA`. `timeout` is the deadline of each request, in seconds. A server that
    cannot be reached, refuses access, stays busy or misses the deadline raises `StoreError`.

    >>> with RemoteIndex("grpc://127.0.0.1:50051") as remote:  # doctest: +SKIP
    ...     matches = remote.query("query.wav").matches
    """

    def __init__(
        self,
        address: str,
        *,
        token: str | None = None,
        tls_ca: str | PathLike[str] | None = None,
        timeout: float | None = None,
    ) -> None:
        if timeout is not None and not (
            isinstance(timeout, int | float) and 0 < timeout < math.inf
        ):
            raise UsageError(f"timeout must be a number of seconds above 0, not {timeout!r}")
        self._connection = Connection(address, token, fspath(tls_ca) if tls_ca else None, timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connection."""
        self._connection.close()

    def __len__(self) -> int:
        return self.info().tracks

    def __contains__(self, id: str) -> bool:
        try:
            self.get(id)
        except UnknownTrackError:
            return False
        except DamagedTrackError:
            pass
        return True

    def add(
        self,
        sources: Sources,
        *,
        features: FeatureOptions | None = None,
        workers: int | None = None,
        progress: Progress | None = None,
        scores: bool = False,
        encoding: str | None = None,
        columns: Mapping[str, str] | None = None,
        words: "bool | Transcriber | None" = False,
        lyrics_tags: bool = False,
    ) -> AddReport:
        """As `Index.add`, with files of this machine, `workers` at a time (4 by default).

        A server takes neither `words` nor lyric sheets.
        """
        if words or lyrics_tags:
            raise UsageError("words are added to an index's folder, not through a server")
        check_count("workers", workers)
        others: Counter[str] = Counter()
        works: list[Work] = []
        entries, failures = list_entries(
            sources, scores=scores, encoding=encoding, skipped=others, columns=columns, works=works
        )
        changed = adding.send_works(self._connection, works)
        cause = "lyrics can be added only to an index's folder"
        failures += [Failure(str(entry.lyrics), cause) for entry in entries if entry.lyrics]
        entries = split_albums([one for one in entries if not one.is_sheet], self.__contains__)
        report = adding.send_entries(
            self._connection, entries, checked_options(features), workers, progress
        )
        report.failures[:0], report.works = failures, changed
        report.passed_over = dict(others.most_common())
        return report

    def add_recording(
        self,
        id: str,
        recording: Recording,
        *,
        metadata: Mapping[str, str] | None = None,
        features: FeatureOptions | None = None,
        start: Time | None = None,
        end: Time | None = None,
    ) -> AddReport:
        """As `Index.add_recording`."""
        check_track(id, metadata)
        request = wire.encode(pb.AddRequest, id=id, metadata=metadata)
        sent = outgoing(recording, features, checked_excerpt(start, end))
        return adding.tally(
            AddReport(), *self._connection.call("Add", request, {"recording": sent})
        )

    def remove(self, ids: str | Iterable[str]) -> list[str]:
        """Remove tracks, and return the ids that were there."""
        wanted = [wire.escape(id) for id in checked_ids(ids)]
        return [
            wire.unescape(id)
            for some in wire.batches(wanted)
            for id in self._ask("Remove", pb.RemoveRequest(ids=some)).removed
        ]

    def query(
        self,
        recording: Recording,
        *,
        top: int = DEFAULT_TOP,
        method: str = "fused",
        shortlist: int | None = None,
        exhaustive: bool = False,
        threshold: float | None = None,
        allow_partial: bool = False,
        fold_copies: bool = False,
        where: Where = None,
        features: FeatureOptions | None = None,
        start: Time | None = None,
        end: Time | None = None,
        words: "bool | Transcriber | None" = False,
    ) -> QueryResult:
        """As `Index.query`. `words` only insists: a server with words uses them, with its model."""
        options = QueryOptions(
            top,
            method,
            shortlist,
            exhaustive,
            threshold,
            allow_partial,
            fold_copies,
            checked_where(where),
        )
        return self._query(
            outgoing(recording, features, checked_excerpt(start, end)), options, bool(words)
        )

    def query_id(
        self,
        id: str,
        *,
        top: int = DEFAULT_TOP,
        method: str = "fused",
        shortlist: int | None = None,
        exhaustive: bool = False,
        threshold: float | None = None,
        allow_partial: bool = False,
        fold_copies: bool = False,
        where: Where = None,
        words: "bool | Transcriber | None" = False,
    ) -> QueryResult:
        """As `Index.query_id`."""
        options = QueryOptions(
            top,
            method,
            shortlist,
            exhaustive,
            threshold,
            allow_partial,
            fold_copies,
            checked_where(where),
        )
        return self._query(stored(checked_id(id)), options, bool(words))

    def query_text(
        self,
        text: str,
        *,
        top: int = DEFAULT_TOP,
        threshold: float | None = None,
        allow_partial: bool = False,
        where: Where = None,
    ) -> QueryResult:
        """As `Index.query_text`."""
        if not isinstance(text, str):
            raise UsageError(f"the text to search for must hold a word, unlike {text!r}")
        options = QueryOptions(
            top, threshold=threshold, allow_partial=allow_partial, where=checked_where(where)
        )
        request = wire.encode(pb.QueryRequest, options, top=min(int(top), _MAX_COUNT), text=text)
        return wire.decode(QueryResult, *self._connection.call("Query", request))

    def identify(
        self,
        sources: Sources,
        *,
        top: int = DEFAULT_WORKS,
        threshold: float | None = None,
        review_threshold: float | None = None,
        shortlist: int | None = None,
        allow_partial: bool = False,
        where: Where = None,
        features: FeatureOptions | None = None,
        workers: int | None = None,
        progress: Progress | None = None,
        scores: bool = False,
        encoding: str | None = None,
        columns: Mapping[str, str] | None = None,
        journal: str | PathLike[str] | None = None,
        words: "bool | Transcriber | None" = False,
    ) -> Generator[Identification, None, None]:
        """As `Index.identify`, with files of this machine, `workers` at a time (4 by default).

        Of the changes to the index, a `journal` notices those that `info` shows.
        """
        check_count("workers", workers)
        options = IdentifyOptions(
            top, threshold, review_threshold, shortlist, allow_partial, checked_where(where)
        )
        reading = checked_options(features)
        inputs = delivery.list_inputs(sources, scores=scores, encoding=encoding, columns=columns)
        kept = None
        if journal is not None:
            state = self.info()
            kept = delivery.Journal(journal, (state, options, *[True] * bool(words)))
        identifier = partial(
            identifying.identify_entries, self._connection, options, reading, workers, bool(words)
        )
        return delivery.identify_in_order(inputs, identifier, reading, kept, progress)

    def works(self, ids: str | Iterable[str] | None = None) -> Iterator[Work]:
        """As `Index.works`."""
        if ids is not None and not (ids := checked_ids(ids)):
            return iter(())
        responses = self._connection.call("Works", wire.encode(pb.WorksRequest, ids=ids))
        return (work for response in responses for work in wire.read(response, "works"))

    def scan(
        self,
        recording: Recording,
        *,
        threshold: float | None = None,
        allow_partial: bool = False,
        where: Where = None,
        features: FeatureOptions | None = None,
        start: Time | None = None,
        end: Time | None = None,
        progress: Progress | None = None,
        words: "bool | Transcriber | None" = False,
    ) -> ScanResult:
        """As `Index.scan`. `progress` stands still while the server receives and decodes."""
        check_threshold(threshold)
        excerpt = checked_excerpt(start, end)
        sent = outgoing(recording, features, excerpt, max_seconds=MAX_SCAN_SECONDS)

        def follow(response: pb.ScanResponse) -> None:
            if progress and response.HasField("progress"):
                searched = round(response.progress * (SCAN_STEPS - READING_STEPS))
                progress(READING_STEPS + searched, SCAN_STEPS)

        if progress:
            progress(0, SCAN_STEPS)
        options = ScanOptions(threshold, allow_partial, where=checked_where(where))
        request = wire.encode(pb.ScanRequest, options, words=bool(words))
        responses = self._connection.call("Scan", request, {"recording": sent}, arrived=follow)
        return _filtered(wire.decode(ScanResult, *responses), options.where)

    def compare(
        self,
        a: Recording,
        b: Recording,
        *,
        threshold: float | None = None,
        features: FeatureOptions | None = None,
        start: Time | None = None,
        end: Time | None = None,
        start_b: Time | None = None,
        end_b: Time | None = None,
    ) -> Comparison:
        """As `coverindex.compare`, on the server."""
        check_threshold(threshold)
        parts = checked_excerpt(start, end), checked_excerpt(start_b, end_b)
        first, second = outgoing(a, features, parts[0]), outgoing(b, features, parts[1])
        request = pb.CompareRequest(threshold=threshold)
        return wire.decode(
            Comparison, *self._connection.call("Compare", request, {"a": first, "b": second})
        )

    def get(self, id: str) -> Track:
        """As `Index.get`."""
        return wire.decode(Track, self._ask("Get", pb.GetRequest(id=wire.escape(checked_id(id)))))

    def tracks(self, *, where: Where = None) -> Iterator[Track]:
        """Every track, shard by shard in the order of adding, fetched a page at a time."""
        token, wanted = "", Filter(checked_where(where))
        while True:
            page = self._ask("List", pb.ListRequest(page_token=token))
            yield from (one for one in wire.read(page, "tracks") if wanted.passes(one.metadata))
            if not (token := page.next_page_token):
                return

    def info(self) -> IndexInfo:
        """The size and make-up of the index."""
        return wire.decode(IndexInfo, self._ask("Info", pb.InfoRequest()))

    def _ask(self, method: str, request: object) -> Any:
        return self._connection.call(method, request)[0]

    def _query(self, recording: Outgoing, options: QueryOptions, words: bool) -> QueryResult:
        request = wire.encode(
            pb.QueryRequest,
            options,
            words=words,
            top=min(int(options.top), _MAX_COUNT),
            shortlist=options.shortlist and min(int(options.shortlist), _MAX_COUNT),
        )
        responses = self._connection.call("Query", request, {"recording": recording})
        return _filtered(wire.decode(QueryResult, *responses), options.where)


def _filtered(result: _Result, where: Conditions) -> _Result:
    """Refuse the answer of an older server, which ignores `where`."""
    if tuple(result.where) != where:
        raise UsageError("the server is too old to search part of its catalogue; upgrade it")
    return result
