"""Opens named pipes without waiting for ever for a writer."""

import os
import stat
import sys
import time
from contextlib import suppress
from os import PathLike
from typing import BinaryIO

_POLL_SECONDS = 0.01


def is_pipe(path: str | PathLike[str]) -> bool:
    """Return whether `path` is a named pipe, or what a shell gives for `<(command)`."""
    if sys.platform == "win32":  # Looking at one would use up its connection.
        return os.fspath(path).lower().startswith("\\\\.\\pipe\\")
    try:
        return stat.S_ISFIFO(os.stat(path).st_mode)
    except (OSError, ValueError):
        return False


def open_pipe(path: str, seconds: float) -> tuple[BinaryIO, bytes] | None:
    """Return a pipe and what has been read of it, or None if for `seconds` it has no writer."""
    if sys.platform == "win32":  # There, a pipe exists only while its writer does.
        return open(path, "rb"), b""
    else:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        pipe, first = open(descriptor, "rb"), b""  # noqa: SIM115
        deadline = time.monotonic() + seconds
        # A pipe with a writer would block, and one with none is at its end. On macOS, `poll`
        # cannot tell them apart.
        with suppress(BlockingIOError):
            while not (first := os.read(descriptor, 1)):
                if time.monotonic() > deadline:
                    pipe.close()
                    return None
                time.sleep(_POLL_SECONDS)
        os.set_blocking(descriptor, True)
        return pipe, first
