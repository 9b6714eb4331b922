"""The bytes of the records, as docs/storage.md describes them.

Each record starts with the CRC-32 of the rest. Decoded arrays are views of the given buffer.
"""

import json
import math
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.errors import InputError, StoreError
from coverindex.features.analysis import CHORDS, Analysis
from coverindex.features.summary import Summary, all_have_their_length, has_its_length
from coverindex.results import Track
from coverindex.sources.labels import bare_iswc, labelled
from coverindex.words.transcript import Transcript

Buffer = bytes | memoryview

_CHECKSUM = struct.Struct("<I")
CHECKSUM_BYTES = _CHECKSUM.size
_ANALYSIS = struct.Struct("<Idd")  # Frames, start, duration.
_ANALYSIS_HEAD = _CHECKSUM.size + _ANALYSIS.size
_CHROMA_BYTES, _FRAME_BYTES = 36, 40


class DamagedRecordError(StoreError):
    """A record that is missing, or is not what was written."""


@dataclass(frozen=True)
class TrackRecord:
    """`signature` changes when the file at `path` does.

    The user's `metadata` wins over the file's `tags`, and those over `fallback`, a playlist's text.
    """

    id: str
    path: str | None = None
    signature: str | None = None
    duration: float = 0.0
    tags: dict[str, str] = field(default_factory=dict)
    metadata: dict[str, str] = field(default_factory=dict)
    fallback: dict[str, str] = field(default_factory=dict)

    @property
    def iswc(self) -> str:
        """The ISWC in its metadata or its tags, or else an empty text."""
        given = labelled(self.metadata, "iswc"), self.tags.get("iswc", "")
        return next((code for code in given if code and bare_iswc(code)), "")

    @property
    def work(self) -> str:
        """The id of the work that it names, if any. A `work` tag is only a title."""
        return self.metadata.get("work") or self.iswc

    def public(self) -> Track:
        metadata = _beneath(self.fallback, self.tags) | self.tags | self.metadata
        return Track(
            id=self.id, path=self.path, duration=round(self.duration, 2), metadata=metadata
        )


def _beneath(fallback: dict[str, str], tags: dict[str, str]) -> dict[str, str]:
    """Some players write "title - artist", which a tag on the other side gives away."""
    other = {"title": "artist", "artist": "title"}
    if any(
        text.casefold() == tags.get(other.get(key, ""), "").casefold()
        for key, text in fallback.items()
    ):
        return {other.get(key, key): text for key, text in fallback.items()}
    return fallback


def seal(payload: bytes) -> bytes:
    return _CHECKSUM.pack(zlib.crc32(payload)) + payload


def checksum(record: Buffer) -> bytes:
    """The checksum that a record starts with."""
    return bytes(record[: _CHECKSUM.size])


def unseal(record: Buffer | None, kind: str, min_bytes: int = 0) -> memoryview:
    """The payload, which holds `min_bytes` bytes or more."""
    if record is None:
        raise DamagedRecordError(f"its {kind} record is missing")
    payload = memoryview(record)[_CHECKSUM.size :]
    too_short = len(record) < _CHECKSUM.size + min_bytes
    if too_short or _CHECKSUM.unpack_from(record)[0] != zlib.crc32(payload):
        raise DamagedRecordError(f"its {kind} record fails its checksum")
    return payload


def encode_json(value: object) -> bytes:
    return seal(json.dumps(value, separators=(",", ":"), sort_keys=True).encode())


def decode_json(record: Buffer | None, kind: str) -> Any:
    try:
        return json.loads(bytes(unseal(record, kind)))
    except (ValueError, RecursionError):
        raise DamagedRecordError(f"its {kind} record is malformed") from None


def encode_track(track: TrackRecord) -> bytes:
    fields = {key: value for key, value in vars(track).items() if value or key != "fallback"}
    fields["stamp"] = fields.pop("signature")  # Its name in every format.
    return encode_json(fields)


def decode_track(record: Buffer | None) -> TrackRecord:
    match decode_json(record, "track"):
        case {
            "id": str(name),
            "path": str() | None as path,
            "stamp": str() | None as signature,
            "duration": float() | int() as duration,
            "tags": dict(tags),
            "metadata": dict(metadata),
            **rest,
        } if isinstance(fallback := rest.get("fallback", {}), dict) and all(
            isinstance(value, str)
            for texts in (tags, metadata, fallback)
            for value in texts.values()
        ):
            return TrackRecord(name, path, signature, duration, tags, metadata, fallback)
    raise DamagedRecordError("its track record is malformed")


def encode_analysis(analysis: Analysis) -> bytes:
    head = _ANALYSIS.pack(analysis.frames, analysis.start, analysis.duration)
    return seal(head + analysis.chroma.tobytes() + analysis.sequences.tobytes())


def peek_chroma(record: Buffer | None) -> Buffer:
    """The chroma's bytes, unchecked, for a first look: any values are safe to compute with."""
    frames, rest = divmod(len(record or b"") - _ANALYSIS_HEAD, _FRAME_BYTES)
    if record is None or frames < 1 or rest:
        raise DamagedRecordError("its analysis record is malformed")
    return record[_ANALYSIS_HEAD : _ANALYSIS_HEAD + _CHROMA_BYTES * frames]


def decode_analysis(record: Buffer | None) -> Analysis:
    payload = unseal(record, "analysis", _ANALYSIS.size)
    frames, start, duration = _ANALYSIS.unpack_from(payload)
    chroma = np.frombuffer(peek_chroma(record), np.uint8).reshape(3, -1, 12)
    if frames == chroma.shape[1] and math.isfinite(start + duration):
        sequences = np.ndarray(
            (4, frames), np.uint8, payload, _ANALYSIS.size + _CHROMA_BYTES * frames
        )
        # Kernels use symbols as indices, unchecked.
        if sequences[CHORDS].max() < 24 and sequences[CHORDS + 1 :].max() < 12:
            return Analysis(chroma, sequences, start, duration)
    raise DamagedRecordError("its analysis record is malformed")


def encode_words(words: Transcript) -> bytes:
    return seal(zlib.compress(words.to_json().encode("utf-8", "surrogatepass")))


def decode_words(record: Buffer) -> Transcript:
    try:
        return Transcript.from_json(zlib.decompress(unseal(record, "words")))
    except (zlib.error, InputError):
        raise DamagedRecordError("its words record is malformed") from None


def encode_summary(summary: Summary, model: bytes) -> bytes:
    return seal(model + summary.to_bytes())


def names_model(record: Buffer, model: bytes) -> bool:
    """Whether a summary record says that `model` made it. Its checksum is not read."""
    return record[_CHECKSUM.size : _CHECKSUM.size + len(model)] == model


def decode_summary(record: Buffer | None, model: bytes) -> Summary | None:
    """None if another model made it, since only that model knows its layout."""
    payload = unseal(record, "summary", len(model))
    if payload[: len(model)] != model:
        return None
    try:
        return Summary.from_bytes(payload[len(model) :])
    except ValueError:
        raise DamagedRecordError("its summary record is malformed") from None


def is_current_summary(record: Buffer | None, model: bytes) -> bool:
    """Whether the record is sound, and `model` made it."""
    try:
        return unseal(record, "summary")[: len(model)] == model
    except DamagedRecordError:
        return False


class Joined(NamedTuple):
    """Many records in one array, as a kernel takes them. Each lies from its start to its stop."""

    data: NDArray[np.uint8]
    starts: NDArray[np.intp]
    stops: NDArray[np.intp]


def joined(parts: Sequence[Buffer]) -> Joined:
    """Copy records into one array."""
    edges = np.cumsum([0, *map(len, parts)], dtype=np.intp)
    return Joined(np.frombuffer(b"".join(parts), np.uint8), edges[:-1], edges[1:])


def peek_summaries(records: Sequence[Buffer], model: bytes) -> Joined | None:
    """As `peek_summary`, for many at once; None if any of them would give None."""
    data, starts, stops = joined(records)
    starts = starts + _CHECKSUM.size + len(model)
    if not all_have_their_length(data, starts, stops):
        return None
    names = data[starts[:, None] + np.arange(-len(model), 0)].tobytes()
    return Joined(data, starts, stops) if names == model * len(records) else None


def peek_summary(record: Buffer | None, model: bytes) -> Buffer | None:
    """The bytes of a summary of `model`, for a first look; None if it has no such shape.

    Its checksum is not read: any values are safe to compute with.
    """
    if record is None or not names_model(record, model):
        return None
    data = record[_CHECKSUM.size + len(model) :]
    return data if has_its_length(data) else None
