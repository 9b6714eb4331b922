"""Keeps the readers of inputs away from the files of the indexes that this process has open.

LMDB's locks belong to the process, and closing any descriptor of the lock file drops them all.
Two writers could then enter one transaction. Files are known by device and inode, so no name
or link gets past.
"""

import io
import os
import threading
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from coverindex.platform.files import identity
from coverindex.platform.processes import after_fork

# For each held file, the descriptors whose closing must wait until it is let go.
_held: dict[Hashable, list[int]] = {}
_lock = threading.RLock()


@contextmanager
def holding(paths: Iterable[Path]) -> Iterator[list[Hashable]]:
    """Hold the files that the body opens or creates. No input is closed meanwhile."""
    with _lock:
        held: list[Hashable] = []
        yield held
        for path in paths:
            with suppress(FileNotFoundError):
                held.append(identity(path))
                _held.setdefault(held[-1], [])


def let_go(held: Iterable[Hashable]) -> None:
    """End what `holding` began, once the files are closed."""
    with _lock:
        for one in held:
            for descriptor in _held.pop(one, ()):
                os.close(descriptor)


def is_held(path: str | Path) -> bool:
    """Whether the file belongs to an open index. Raises `OSError` if there is no such file."""
    return identity(path) in _held


def open_unheld(path: str | Path) -> BinaryIO:
    """Open a file for reading. Raises `PermissionError` if it belongs to an open index."""
    if is_held(path):
        raise PermissionError("is part of an open index, and no input")
    return io.BufferedReader(_CarefulFile(path))


class _CarefulFile(io.FileIO):
    """A file that stays open if another thread has opened its index in the meantime."""

    def __init__(self, path: str | Path) -> None:
        self._identity = identity(path)
        descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        super().__init__(descriptor, closefd=False)

    def close(self) -> None:
        with _lock:
            if self.closed:
                return
            descriptor = self.fileno()
            super().close()
            waiting = _held.get(self._identity)
            if waiting is None:
                os.close(descriptor)
            else:
                waiting.append(descriptor)


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


after_fork(_renew_lock)
