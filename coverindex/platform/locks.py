"""Locks between processes on an index's folder. The system frees them when their holder dies."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

if sys.platform == "win32":
    import filelock
else:
    import fcntl

# Windows cannot lock a folder, so these files stand for it while they are held.
LOCK_FILES = _FOLDER_LOCK, _SIZE_LOCK = "folder.lock", "size.lock"


@contextmanager
def folder_lock(path: Path, *, wait: bool = True) -> Iterator[bool]:
    """Hold a folder against others who ask for it. Yields False if taken and `wait` is off."""
    with ExitStack() as stack:
        try:
            if sys.platform == "win32":
                stack.enter_context(filelock.FileLock(path / _FOLDER_LOCK, -1 if wait else 0))
            else:
                folder = os.open(path, os.O_RDONLY)
                stack.callback(os.close, folder)
                fcntl.flock(folder, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                stack.callback(_unlock, folder)
            is_held = True
        except (BlockingIOError, TimeoutError):
            is_held = False
        yield is_held


if sys.platform != "win32":

    def _unlock(descriptor: int) -> None:
        with suppress(OSError):  # Closing is not enough if a child was forked.
            fcntl.flock(descriptor, fcntl.LOCK_UN)


@contextmanager
def size_lock(path: Path) -> Iterator[None]:
    """Hold this while mapping the LMDB file in a folder for writing.

    On Windows that sets the file's length, and must not undo what another process has just added.
    """
    with ExitStack() as stack:
        if sys.platform == "win32":
            stack.enter_context(filelock.FileLock(path / _SIZE_LOCK))
        yield


@contextmanager
def excluding_users(lock_file: Path) -> Iterator[None]:
    """Keep others from opening an LMDB environment. Raises `OSError` if one has it open.

    This process must not have it open.
    """
    if sys.platform == "win32":
        with size_lock(lock_file.parent):
            lock_file.unlink(missing_ok=True)  # An open file cannot be deleted.
            yield
    else:
        with open(lock_file, "r+b") as file:  # Each user holds a shared lock on this byte.
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)
            yield
