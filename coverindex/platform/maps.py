"""Chooses the size of LMDB's memory map, and gives its pages back to the system.

On Linux and macOS a map is only address space, and growing it has to wait for every transaction,
so it starts out large. On Windows the file is as long as its map, so the map follows the data.
"""

import ctypes
import mmap
import os
import sys
from contextlib import suppress
from pathlib import Path

LARGE_MAP_BYTES = 1 << 36
_SMALL_MAP_BYTES = 1 << 26  # Where address space is short.
_STEP_BYTES = 1 << 16  # A whole number of pages, on whichever system the file is opened next.


def first_map_size(file_size: int) -> int:
    """Return the bytes to map on opening a file, which is new if `file_size` is 0."""
    if sys.platform == "win32":
        return file_size or _STEP_BYTES
    else:
        wanted = max(LARGE_MAP_BYTES, 4 * file_size)
        try:
            mmap.mmap(-1, 4 * wanted, mmap.MAP_PRIVATE, prot=0).close()
        except (OSError, OverflowError):
            return file_size + _SMALL_MAP_BYTES
        return wanted


def next_map_size(file_size: int, outgrown: int) -> int:
    """Return the bytes to map once a map of `outgrown` bytes is too small."""
    if sys.platform == "win32":
        if file_size > outgrown:  # Another process has made room.
            return file_size
        return (outgrown * 3 // 2 // _STEP_BYTES + 1) * _STEP_BYTES
    else:
        return 2 * max(file_size, outgrown)


def release_pages(file: Path) -> None:
    """Take a mapped file's pages out of this process's resident memory. The system keeps them.

    It does nothing but on Linux. The map must not move meanwhile.
    """
    if sys.platform == "linux":
        name = b" " + os.fsencode(os.path.realpath(file))
        advise = ctypes.CDLL(None).madvise
        advise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
        with suppress(OSError):
            for line in Path("/proc/self/maps").read_bytes().split(b"\n"):
                if line.endswith(name):
                    start, end = (int(edge, 16) for edge in line.split()[0].split(b"-"))
                    advise(start, end - start, mmap.MADV_DONTNEED)
