"""Results as protobuf messages, and back, without loss."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from coverindex.results import (
    Comparison,
    Evidence,
    IndexInfo,
    Match,
    Occurrence,
    Passage,
    QueryResult,
    ScanResult,
    Track,
)
from coverindex.service import coverindex_pb2 as pb

_Item = TypeVar("_Item")

SERVICE = pb.DESCRIPTOR.services_by_name["CoverIndex"].full_name
PIECE_BYTES = 1 << 20
BUSY = "the server is busy"

# Protobuf refuses lone surrogates, so they travel as a noncharacter and four hex digits.
_CODE = "D[89A-F][0-9A-F]{2}|FDD0"
_TO_ESCAPE = re.compile(f"[\ud800-\udfff]|\ufdd0(?={_CODE})")
_ESCAPED = re.compile(f"\ufdd0({_CODE})")


def escape(text: str) -> str:
    return _TO_ESCAPE.sub(lambda found: f"\ufdd0{ord(found[0]):04X}", text)


def unescape(text: str) -> str:
    return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), text)


def escape_map(texts: Mapping[str, str]) -> dict[str, str]:
    return {escape(key): escape(value) for key, value in texts.items()}


def unescape_map(texts: Mapping[str, str]) -> dict[str, str]:
    return {unescape(key): unescape(texts[key]) for key in sorted(texts)}


def shortened(text: str, most: int = 200) -> str:
    """For statuses and logs: a status travels in a header, which must stay under 8 KiB."""
    return text if len(text) <= most else f"{text[: most // 2]}...{text[-(most // 2) :]}"


def optional(message: Any, field: str) -> Any:
    """The field's value, or None if it is unset."""
    return getattr(message, field) if message.HasField(field) else None


def batches(items: Iterable[_Item], size: Callable[[_Item], int]) -> Iterator[list[_Item]]:
    """Runs of items that fit one message."""
    batch: list[_Item] = []
    total = 0
    for item in items:
        needed = size(item) + 4  # Its tag and its length.
        if batch and total + needed > PIECE_BYTES:
            yield batch
            batch, total = [], 0
        batch.append(item)
        total += needed
    if batch:
        yield batch


def encode_query(result: QueryResult) -> Iterator[pb.QueryResponse]:
    runs = batches(map(_encode_match, result.matches), pb.Match.ByteSize)
    warnings = batches(map(escape, result.warnings), lambda text: len(text.encode()))
    yield pb.QueryResponse(
        query=escape(result.query),
        method=result.method,
        tracks=result.tracks,
        threshold=result.threshold,
        matches=next(runs, []),
        partial=result.partial,
        warnings=next(warnings, []),
    )
    yield from (pb.QueryResponse(matches=run) for run in runs)
    yield from (pb.QueryResponse(warnings=run) for run in warnings)


def decode_query(messages: list[pb.QueryResponse]) -> QueryResult:
    first = messages[0]
    return QueryResult(
        query=unescape(first.query),
        method=first.method,
        tracks=first.tracks,
        threshold=first.threshold,
        matches=[_decode_match(match) for message in messages for match in message.matches],
        partial=first.partial,
        warnings=[unescape(text) for message in messages for text in message.warnings],
    )


def encode_scan(result: ScanResult) -> Iterator[pb.ScanResponse]:
    occurrences = (
        pb.Occurrence(
            match=_encode_match(one), other_versions=map(_encode_match, one.other_versions)
        )
        for one in result.occurrences
    )
    runs = batches(occurrences, pb.Occurrence.ByteSize)
    warnings = batches(map(escape, result.warnings), lambda text: len(text.encode()))
    yield pb.ScanResponse(
        query=escape(result.query),
        start=result.start,
        duration=result.duration,
        tracks=result.tracks,
        threshold=result.threshold,
        occurrences=next(runs, []),
        partial=result.partial,
        warnings=next(warnings, []),
    )
    yield from (pb.ScanResponse(occurrences=run) for run in runs)
    yield from (pb.ScanResponse(warnings=run) for run in warnings)


def decode_scan(messages: list[pb.ScanResponse]) -> ScanResult:
    first = next(message for message in messages if not message.HasField("progress"))
    return ScanResult(
        query=unescape(first.query),
        start=first.start,
        duration=first.duration,
        tracks=first.tracks,
        threshold=first.threshold,
        occurrences=[
            Occurrence(
                **vars(_decode_match(one.match)),
                start=one.match.evidence.passage_a.start,
                end=one.match.evidence.passage_a.end,
                other_versions=list(map(_decode_match, one.other_versions)),
            )
            for message in messages
            for one in message.occurrences
        ],
        partial=first.partial,
        warnings=[unescape(text) for message in messages for text in message.warnings],
    )


def encode_comparison(comparison: Comparison) -> pb.CompareResponse:
    return pb.CompareResponse(
        a=escape(comparison.a),
        b=escape(comparison.b),
        threshold=comparison.threshold,
        evidence=_encode_evidence(comparison),
        warnings=map(escape, comparison.warnings),
    )


def decode_comparison(message: pb.CompareResponse) -> Comparison:
    return Comparison(
        a=unescape(message.a),
        b=unescape(message.b),
        threshold=message.threshold,
        warnings=list(map(unescape, message.warnings)),
        **_decode_evidence(message.evidence),
    )


def encode_track(track: Track) -> pb.Track:
    return pb.Track(
        id=escape(track.id),
        path=track.path and escape(track.path),
        duration=track.duration,
        metadata=escape_map(track.metadata),
    )


def decode_track(message: pb.Track) -> Track:
    return Track(
        id=unescape(message.id),
        path=unescape(message.path) if message.HasField("path") else None,
        duration=message.duration,
        metadata=unescape_map(message.metadata),
    )


def encode_info(info: IndexInfo) -> pb.IndexInfo:
    return pb.IndexInfo(**vars(info))


def decode_info(message: pb.IndexInfo) -> IndexInfo:
    return IndexInfo(**{name: getattr(message, name) for name in IndexInfo.__dataclass_fields__})


def _encode_match(match: Match) -> pb.Match:
    return pb.Match(
        rank=match.rank,
        id=escape(match.id),
        metadata=escape_map(match.metadata),
        evidence=_encode_evidence(match),
    )


def _decode_match(message: pb.Match) -> Match:
    return Match(
        rank=message.rank,
        id=unescape(message.id),
        metadata=unescape_map(message.metadata),
        **_decode_evidence(message.evidence),
    )


def _encode_evidence(evidence: Evidence) -> pb.Evidence:
    a, b = evidence.passage_a, evidence.passage_b
    return pb.Evidence(
        distance=evidence.distance,
        same_work=bool(evidence.same_work),
        e_value=evidence.e_value,
        score=evidence.score,
        transposition=evidence.transposition,
        tempo_ratio=evidence.tempo_ratio,
        passage_a=vars(a) if a else None,
        passage_b=vars(b) if b else None,
        components=evidence.components,
        same_recording=evidence.same_recording,
        chords_only=evidence.chords_only,
    )


def _decode_evidence(message: pb.Evidence) -> dict[str, Any]:
    a, b = optional(message, "passage_a"), optional(message, "passage_b")
    return {
        "distance": message.distance,
        "same_work": message.same_work,
        "e_value": message.e_value,
        "score": message.score,
        "transposition": message.transposition,
        "tempo_ratio": optional(message, "tempo_ratio"),
        "passage_a": None if a is None else Passage(a.start, a.end),
        "passage_b": None if b is None else Passage(b.start, b.end),
        "components": dict(sorted(message.components.items())),
        "same_recording": message.same_recording,
        "chords_only": message.chords_only,
    }
