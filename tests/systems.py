"""What not every system has. `needs` skips a test where one of these is missing, and says which."""

import ctypes
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

WINDOWS = sys.platform == "win32"
WINE = WINDOWS and hasattr(ctypes.windll.ntdll, "wine_get_version")


def _can_link():
    """Windows lets few users make links, and Wine only pretends to."""
    with tempfile.TemporaryDirectory() as folder, suppress(OSError):
        Path(folder, "link").symlink_to("target")
        return Path(folder, "link").is_symlink()
    return False


HAS = {
    "Linux": sys.platform == "linux",
    "Windows": WINDOWS,
    "POSIX": not WINDOWS,  # Signals, forks, FIFOs, terminals, file modes and `fcntl`.
    "ulimit": bool(shutil.which("prlimit")),
    "symbolic links": _can_link(),
    "bash": not WINDOWS and bool(shutil.which("bash")),
    "Dask": not WINE,  # It waits for ever for a clock as coarse as that of Windows.
    "names that are not UTF-8": sys.platform == "linux",
}


def needs(*facilities):
    missing = [name for name in facilities if not HAS[name]]
    return pytest.mark.skipif(bool(missing), reason=f"needs {' and '.join(missing)}")


def odd_name(suffix=""):
    """A file name that is not ASCII, and not UTF-8 either where a name can be so."""
    stem = os.fsdecode(b"caf\xe9") if HAS["names that are not UTF-8"] else "café歌"
    return stem + suffix
