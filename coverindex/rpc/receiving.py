"""Joins the pieces of the recordings in a stream of requests."""

from typing import Any

import numpy as np

from coverindex.errors import InputError, UsageError
from coverindex.rpc import wire
from coverindex.service import coverindex_pb2 as pb
from coverindex.service.analysers import Uploaded
from coverindex.service.core import Source
from coverindex.service.settings import Settings
from coverindex.service.uploads import Upload
from coverindex.sources.excerpts import WHOLE, Excerpt, checked_excerpt
from coverindex.sources.feature_files.checking import MAX_FRAMES, RawFeatures
from coverindex.sources.legacy_text import checked_encoding

# The bytes that each array of a chromagram has for a frame, as 32-bit floats.
_FRAME_BYTES = {"values": 48, "bass": 48, "high": 48, "melody": 4, "bass_line": 4}


class Incoming(Upload):
    """One recording, whose `kind` is "audio", "chroma" or "id", or None before its first piece."""

    def __init__(self, settings: Settings, name: str = "recording") -> None:
        super().__init__(settings, name)
        self.kind: str | None = None
        self._first = pb.Recording()
        self._arrays = {key: bytearray() for key in _FRAME_BYTES}

    def take(self, piece: pb.Recording) -> None:
        """Append a piece."""
        kind = piece.WhichOneof("content")
        if self.kind is None:
            self.kind, self._first = kind, piece
            self.name = wire.unescape(piece.name or piece.id) or self.name
            if _excerpt(piece) != WHOLE and kind == "id":
                raise UsageError("start and end are for a recording, not for a stored track")
        elif kind and (kind != self.kind or kind == "id"):
            raise UsageError("a recording is pieces of audio, pieces of chroma, or one id")
        if kind == "audio":
            self.write(piece.audio)
        elif kind == "chroma":
            for key, joined in self._arrays.items():
                joined += np.asarray(getattr(piece.chroma, key), np.float32).tobytes()
                self.check_size(sum(map(len, self._arrays.values())))
                if len(joined) > MAX_FRAMES * _FRAME_BYTES[key]:
                    raise InputError(self.name, f"is too long: the limit is {MAX_FRAMES:,} frames")

    def source(self, part: pb.Recording | None = None) -> Source:
        """Return the recording once every piece is in, or the part of it that `part` names."""
        if self.kind is None:
            raise InputError(self.name, "is missing: the request holds no audio, chroma or id")
        if self.kind == "id":
            return wire.unescape(self._first.id)
        content = self.path if self.kind == "audio" else self._chroma()
        part = self._first if part is None else part
        encoding = checked_encoding(part.encoding or None)
        return Uploaded(content, self.name, _excerpt(part), encoding, part.audio_track or None)

    def _chroma(self) -> RawFeatures:
        arrays: dict[str, Any] = {}
        for key, joined in self._arrays.items():
            if len(joined) % _FRAME_BYTES[key]:
                raise InputError(self.name, "does not hold whole frames of 12 values")
            if joined or key == "values":
                arrays[key] = np.frombuffer(joined, np.float32).reshape(-1, _FRAME_BYTES[key] // 4)
        first = self._first.chroma
        if not first.frame_rate:
            raise InputError(self.name, "does not state its frame_rate")
        facts = {key: wire.read(first, key) for key in ("frame_rate", "start", "duration")}
        return RawFeatures(
            arrays.pop("values"), metadata=wire.read(first, "tags"), **facts, **arrays
        )


def _excerpt(piece: pb.Recording) -> Excerpt:
    return checked_excerpt(piece.start, wire.read(piece, "end"))
