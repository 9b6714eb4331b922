"""Joins the pieces of a recording as they arrive, within the server's limits."""

import tempfile
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
from grpc import StatusCode

from coverindex.errors import InputError, UsageError
from coverindex.service import coverindex_pb2 as pb
from coverindex.service import wire
from coverindex.service.analysers import AudioJob, ChromaJob
from coverindex.service.settings import MAX_CHROMA_FRAMES, Settings
from coverindex.service.status import RefusalError
from coverindex.sources.excerpts import WHOLE, checked_excerpt
from coverindex.sources.feature_files.checking import RawFeatures
from coverindex.sources.legacy_text import checked_encoding

_FLOAT_BYTES = 4
# The values that each array of a chromagram has for a frame.
_WIDTHS = {"values": 12, "bass": 12, "high": 12, "melody": 1, "bass_line": 1}


class Upload:
    """Audio goes to a temporary file, whose name the client has no say in."""

    def __init__(
        self, settings: Settings, name: str = "recording", *, scanning: bool = False
    ) -> None:
        self.name = name
        self.kind: str | None = None
        self.size = 0
        self.excerpt = WHOLE
        self._settings, self._seconds = settings, settings.longest(scanning=scanning)
        self._first = pb.Recording()
        self._file: IO[bytes] | None = None
        self._arrays = {key: bytearray() for key in _WIDTHS}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._file:
            self._file.close()

    @property
    def id(self) -> str:
        return wire.unescape(self._first.id)

    def take(self, piece: pb.Recording) -> None:
        kind = piece.WhichOneof("content")
        if self.kind is None:
            self.kind, self._first = kind, piece
            self.name = wire.unescape(piece.name) or self.id or self.name
            self.excerpt = checked_excerpt(piece.start, wire.read(piece, "end"))
            if kind == "id" and self.excerpt != WHOLE:
                raise UsageError("start and end are for a recording, not for a stored track")
        elif kind and (kind != self.kind or kind == "id"):
            raise UsageError("a recording is pieces of audio, pieces of chroma, or one id")
        if kind == "audio":
            self._take_audio(piece.audio)
        elif kind == "chroma":
            self._take_chroma(piece.chroma)

    def job(self) -> AudioJob | ChromaJob:
        """What there is to analyse, once every piece is in."""
        if self._file:
            encoding = checked_encoding(self._first.encoding or None)
            return AudioJob(Path(self._file.name), self.name, self._seconds, self.excerpt, encoding)
        if self.kind != "chroma":
            raise InputError(self.name, "is missing: the request holds no audio, chroma or id")
        arrays: dict[str, Any] = {}
        for key, joined in self._arrays.items():
            if len(joined) % (_WIDTHS[key] * _FLOAT_BYTES):
                raise InputError(self.name, "does not hold whole frames of 12 values")
            if joined or key == "values":
                arrays[key] = np.frombuffer(joined, np.float32).reshape(-1, _WIDTHS[key])
        values = arrays.pop("values")
        first = self._first.chroma
        if not first.frame_rate:
            raise InputError(self.name, "does not state its frame_rate")
        if 0 < first.frame_rate < len(values) / self._seconds:
            raise InputError(self.name, f"is too long: the limit is {self._seconds} s")
        raw = RawFeatures(
            values,
            frame_rate=first.frame_rate,
            metadata=wire.read(first, "tags"),
            start=first.start,
            duration=wire.read(first, "duration"),
            **arrays,
        )
        return ChromaJob(raw, self.name, self._seconds, self.excerpt)

    def _count(self, size: int) -> None:
        self.size += size
        if self.size > self._settings.max_upload_mib << 20:
            limit = self._settings.max_upload_mib
            raise InputError(self.name, f"is too large: the server's limit is {limit} MiB")

    def _take_audio(self, data: bytes) -> None:
        self._count(len(data))
        try:
            if self._file is None:
                self._file = tempfile.NamedTemporaryFile(prefix="coverindex-", buffering=0)  # noqa: SIM115
            left = memoryview(data)
            while left:
                left = left[self._file.write(left) :]
        except OSError as error:
            message = f"the server cannot store the upload: {error.strerror}"
            raise RefusalError(StatusCode.UNAVAILABLE, message) from error

    def _take_chroma(self, chroma: pb.Chroma) -> None:
        for key, joined in self._arrays.items():
            values = getattr(chroma, key)
            self._count(_FLOAT_BYTES * len(values))
            joined += np.asarray(values, np.float32).tobytes()
            if len(joined) > MAX_CHROMA_FRAMES * _WIDTHS[key] * _FLOAT_BYTES:
                raise InputError(
                    self.name, f"is too long: the limit is {MAX_CHROMA_FRAMES:,} frames"
                )
