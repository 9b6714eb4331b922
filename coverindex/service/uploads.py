"""Joins the pieces of a recording as they arrive, within the server's limits."""

import tempfile
from pathlib import Path
from typing import IO, Self

import numpy as np
from grpc import StatusCode

from coverindex.errors import InputError, UsageError
from coverindex.service import coverindex_pb2 as pb
from coverindex.service import wire
from coverindex.service.analysers import AudioJob, ChromaJob
from coverindex.service.settings import MAX_CHROMA_FRAMES, Settings
from coverindex.service.status import RefusalError

_FLOAT_BYTES = 4


class Upload:
    """Audio goes to a temporary file, whose name the client has no say in."""

    def __init__(self, settings: Settings, name: str = "recording") -> None:
        self.name = name
        self.kind: str | None = None
        self.size = 0
        self._settings = settings
        self._first = pb.Recording()
        self._file: IO[bytes] | None = None
        self._values, self._bass = bytearray(), bytearray()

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
        elif kind and (kind != self.kind or kind == "id"):
            raise UsageError("a recording is pieces of audio, pieces of chroma, or one id")
        if kind == "audio":
            self._take_audio(piece.audio)
        elif kind == "chroma":
            self._take_chroma(piece.chroma)

    def job(self) -> AudioJob | ChromaJob:
        """What there is to analyse, once every piece is in."""
        if self._file:
            return AudioJob(Path(self._file.name), self.name, self._settings.max_seconds)
        if self.kind != "chroma":
            raise InputError(self.name, "is missing: the request holds no audio, chroma or id")
        if any(len(part) % (12 * _FLOAT_BYTES) for part in (self._values, self._bass)):
            raise InputError(self.name, "does not hold whole frames of 12 values")
        values, bass = (
            np.frombuffer(part, np.float32).reshape(-1, 12) for part in (self._values, self._bass)
        )
        first = self._first.chroma
        if not first.frame_rate:
            raise InputError(self.name, "does not state its frame_rate")
        if 0 < first.frame_rate < len(values) / self._settings.max_seconds:
            raise InputError(self.name, f"is too long: the limit is {self._settings.max_seconds} s")
        tags = wire.unescape_map(first.tags)
        return ChromaJob(values, bass if len(bass) else None, first.frame_rate, tags, self.name)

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
        for joined, values in (self._values, chroma.values), (self._bass, chroma.bass):
            self._count(_FLOAT_BYTES * len(values))
            joined += np.asarray(values, np.float32).tobytes()
            if len(joined) > MAX_CHROMA_FRAMES * 12 * _FLOAT_BYTES:
                raise InputError(
                    self.name, f"is too long: the limit is {MAX_CHROMA_FRAMES:,} frames"
                )
