"""Flushes, replaces and identifies files, and tells what the system allows for them.

Windows lets a program, such as Excel, keep all others from writing or replacing a file that it has
open. That is a `FileInUseError` here.
"""

import ctypes
import errno
import math
import os
import sys
import time
from collections.abc import Hashable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import IO, Any

if sys.platform != "win32":
    import fcntl
    import resource

_PATIENCE_SECONDS = 2.0  # A virus scanner or another reader lets go within this.
# Error codes of Windows.
_SHARING_VIOLATION = 32
_ERRNOS = {2: errno.ENOENT} | dict.fromkeys((39, 112, 1295), errno.ENOSPC)


class FileInUseError(PermissionError):
    """Another program has the file open, and does not share it."""

    def __init__(self, path: Path) -> None:
        cause = "it is open in another program, such as Excel; close it there"
        super().__init__(errno.EACCES, cause, str(path))


def identity(path: str | PathLike[str]) -> Hashable:
    """Return what stays the same under all the names of a file. Raises `OSError`."""
    status = os.stat(path)
    if not status.st_ino:  # Cloud drives and some servers on Windows number no files.
        return os.path.normcase(os.path.realpath(path))
    return status.st_dev, status.st_ino


def flush(file: IO[Any]) -> None:
    """Wait until all that was written to an open file is on the disk."""
    file.flush()
    if sys.platform == "darwin":  # Its `fsync` leaves the data in the drive's own cache.
        with suppress(OSError):  # Network drives have only that.
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)
            return
    os.fsync(file.fileno())


def flush_path(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    if not path.is_dir():
        with open(path, "ab" if sys.platform == "win32" else "rb") as file:
            flush(file)
        return
    with suppress(OSError):  # Not every system can flush a folder.
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def replace(source: Path, target: Path) -> None:
    """Rename a file over another, or a folder over an empty one. Raises `OSError`."""
    if sys.platform == "win32":
        if target.is_dir():
            target.rmdir()
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while time.monotonic() < deadline:
            with suppress(PermissionError):
                return os.replace(source, target)
            time.sleep(_PATIENCE_SECONDS / 50)
        if target.is_file() and is_writable(target):
            raise FileInUseError(target)
    os.replace(source, target)


def is_writable(path: Path) -> bool:
    """Return whether this user may write to a file, or make files in a folder."""
    if sys.platform == "win32":  # `os.access` knows neither access lists nor read-only shares.
        return _error_on_opening(path) in (0, _SHARING_VIOLATION)
    else:
        return os.access(path, os.W_OK)


def check_not_in_use(path: Path) -> None:
    """Raise `FileInUseError` if another program keeps this file from being written."""
    if sys.platform == "win32" and _error_on_opening(path) == _SHARING_VIOLATION:
        raise FileInUseError(path)


if sys.platform == "win32":
    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    _kernel.CreateFileW.restype = ctypes.c_ssize_t

    def _error_on_opening(path: Path) -> int:
        """Open a file or a folder for writing, which changes nothing. Returns Windows's code."""
        write_data, share_all, existing, folders_too = 2, 7, 3, 0x02000000
        handle = _kernel.CreateFileW(
            str(path), write_data, share_all, None, existing, folders_too, None
        )
        if handle == -1:
            return ctypes.get_last_error()
        _kernel.CloseHandle(ctypes.c_ssize_t(handle))
        return 0


def errno_of(code: int) -> int:
    """Return the `errno` for an error code that a C library had from the system."""
    if sys.platform == "win32":
        return _ERRNOS.get(code, 0)
    else:
        return code


def room_for_files(wanted: int, spare: int) -> int:
    """Raise the limit on open files so that `wanted` more fit, with `spare` ones left over.

    Returns how many of them then fit.
    """
    if sys.platform == "win32":  # LMDB's files are handles, of which there may be millions.
        return wanted
    else:
        taken = spare
        with suppress(OSError):
            taken += len(os.listdir("/dev/fd"))
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if soft == resource.RLIM_INFINITY or soft >= taken + wanted:
            return wanted
        with suppress(ValueError, OSError):
            limit = max(soft, taken) + wanted
            limit = limit if hard == resource.RLIM_INFINITY else min(limit, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
            soft = limit
        return min(wanted, soft - taken)


def file_size_limit() -> float:
    """Return the most bytes that this process may write to a file."""
    if sys.platform == "win32":
        return math.inf
    else:
        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        return math.inf if limit == resource.RLIM_INFINITY else limit


def cache_folder() -> Path:
    """Return coverindex's folder in the user's cache. `XDG_CACHE_HOME` moves it on any system."""
    base = os.environ.get("XDG_CACHE_HOME")
    if sys.platform == "win32":
        base = base or os.environ.get("LOCALAPPDATA")
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return Path(base or Path.home() / usual, "coverindex")
