"""Keeps the readers of inputs away from the files of the indexes that this process has open.

LMDB's locks belong to the process, and closing any descriptor of the lock file drops them all.
Two writers could then enter one transaction. Files are known by device and inode, so no name
or link gets past.
"""

import io
import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from coverindex.forks import after_fork

Identity = tuple[int, int]

# For each held file, the descriptors whose closing must wait until it is let go.
_held: dict[Identity, list[int]] = {}
_lock = threading.RLock()


def identity(status: os.stat_result) -> Identity:
    """What stays the same under all the names of a file."""
    return status.st_dev, status.st_ino


@contextmanager
def holding(paths: Iterable[Path]) -> Iterator[list[Identity]]:
    """Hold the files that the body opens or creates. No input is closed meanwhile."""
    with _lock:
        held: list[Identity] = []
        yield held
        for path in paths:
            with suppress(FileNotFoundError):
                held.append(identity(path.stat()))
                _held.setdefault(held[-1], [])


def let_go(held: Iterable[Identity]) -> None:
    """End what `holding` began, once the files are closed."""
    with _lock:
        for one in held:
            for descriptor in _held.pop(one, ()):
                os.close(descriptor)


def is_held(path: str | Path) -> bool:
    """Whether the file belongs to an open index. Raises `OSError` if there is no such file."""
    return identity(os.stat(path)) in _held


def open_unheld(path: str | Path) -> BinaryIO:
    """Open a file for reading. Raises `PermissionError` if it belongs to an open index."""
    if is_held(path):
        raise PermissionError("is part of an open index, and no input")
    return io.BufferedReader(_CarefulFile(path))


class _CarefulFile(io.FileIO):
    """A file that stays open if another thread has opened its index in the meantime."""

    def __init__(self, path: str | Path) -> None:
        descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        super().__init__(descriptor, closefd=False)

    def close(self) -> None:
        with _lock:
            if self.closed:
                return
            descriptor = self.fileno()
            super().close()
            waiting = _held.get(identity(os.fstat(descriptor)))
            if waiting is None:
                os.close(descriptor)
            else:
                waiting.append(descriptor)


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


after_fork(_renew_lock)
