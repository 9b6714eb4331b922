"""Gives bytes, file objects and pipes a file on disk, since decoders need to seek."""

import io
import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import IO, Self

from coverindex.errors import InputError, UsageError
from coverindex.platform.paths import openable
from coverindex.platform.pipes import is_pipe, open_pipe
from coverindex.sources.feature_files.reading import feature_suffix
from coverindex.sources.files import describe
from coverindex.sources.recordings import FileRecording, name_of

MAX_STREAM_BYTES = 32 << 30

_CHUNK_BYTES = 1 << 20
_WRITER_SECONDS = 3


class LocalFile:
    """A recording as a regular file at `path`, which messages call `name`.

    Anything but a regular file is copied to a temporary one. That lasts until the end of a `with`
    block, or else for as long as this object. Errors in the block get the recording's own name.
    """

    def __init__(self, recording: FileRecording) -> None:
        self.name = name_of(recording)
        self._remove: weakref.finalize | None = None
        if isinstance(recording, bytes | bytearray | memoryview):
            self._copy(iter([bytes(recording)]))
        elif not isinstance(recording, str | PathLike):
            self._copy(read_chunks(recording, self.name, MAX_STREAM_BYTES))
        elif is_pipe(self.name):
            self._copy(pipe_chunks(self.name, MAX_STREAM_BYTES))
        else:
            self.path = Path(openable(self.name))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._remove:
            self._remove()
            if isinstance(error, InputError) and error.source == str(self.path):
                raise type(error)(self.name, error.cause) from error.__cause__

    def _copy(self, chunks: Iterator[bytes]) -> None:
        head = b""
        while len(head) < _CHUNK_BYTES and (chunk := next(chunks, b"")):
            head += chunk
        if not head:
            raise InputError(self.name, "is empty, or was already read to its end")
        try:
            descriptor, path = tempfile.mkstemp(feature_suffix(head), "coverindex-")
            self.path, self._remove = Path(path), weakref.finalize(self, remove_quietly, path)
            with open(descriptor, "wb") as copy:
                copy.writelines(chain([head], chunks))
        except BaseException as error:
            if self._remove:
                self._remove()
            if isinstance(error, OSError):
                cause = f"cannot be copied to the temporary folder ({describe(error)})"
                raise InputError(self.name, cause) from error
            raise


def remove_quietly(path: str) -> None:
    """Delete a temporary file, if that can be done."""
    with suppress(OSError):
        os.unlink(path)


def read_chunks(stream: IO[bytes], name: str, limit: int) -> Iterator[bytes]:
    """The rest of a binary stream of at most `limit` bytes."""
    if isinstance(stream, io.TextIOBase):
        raise UsageError(f"{name}: is open as text; open it with 'rb'")
    size = 0
    while True:
        try:
            chunk = stream.read(_CHUNK_BYTES)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(name, f"cannot be read ({describe(error)})") from error
        if not isinstance(chunk, bytes | bytearray):
            raise UsageError(f"{name}: must be a binary file that waits for its data")
        if not chunk:
            return
        if (size := size + len(chunk)) > limit:
            raise InputError(name, f"is larger than the limit of {limit >> 20:,} MB")
        yield chunk


def pipe_chunks(path: str, limit: int) -> Iterator[bytes]:
    """All that a pipe gives. Unlike `open`, this gives up if nothing is there to write to it."""
    try:
        opened = open_pipe(path, _WRITER_SECONDS)
    except OSError as error:
        raise InputError(path, describe(error)) from error
    if opened is None:
        raise InputError(path, "is not a regular file, but a pipe that nothing writes to")
    pipe, first = opened
    with pipe:
        yield from filter(None, chain([first], read_chunks(pipe, path, limit)))
