"""Spells each path in one way, where the system takes several, and in a way that it can open."""

import os
import sys
import unicodedata
from contextlib import suppress
from functools import lru_cache
from os import PathLike

# Whether `\\server\share` is a path, which a `file:` URL can then name too.
HAS_UNC_PATHS = sys.platform == "win32"
_IGNORES_CASE = sys.platform in ("win32", "darwin")
_MAX_PLAIN = 247  # Characters. Windows opens a longer path only after a prefix, unless set up to.
_PREFIX, _UNC_PREFIX = "\\\\?\\", "\\\\?\\UNC\\"


def openable(path: str | PathLike[str], room: int = 0) -> str:
    r"""Return the path as it is, or after `\\?\` if it is too long for Windows.

    With `room`, that also holds once so many characters have been added to it.
    """
    text = os.fspath(path)
    if sys.platform == "win32" and not text.startswith((_PREFIX, "\\\\.\\")):
        whole = os.path.abspath(text)
        if len(whole.encode("utf-16-le", "surrogatepass")) // 2 + room > _MAX_PLAIN:
            return _UNC_PREFIX + whole[2:] if whole.startswith("\\\\") else _PREFIX + whole
    return text


def unprefixed(path: str) -> str:
    """Undo `openable`, so that paths can be compared whatever their lengths."""
    if sys.platform == "win32" and path.startswith(_PREFIX):
        return "\\\\" + path[8:] if path.startswith(_UNC_PREFIX) else path[4:]
    return path


def resolved(path: str | PathLike[str]) -> str:
    """Return the path without its links, as far as the drive can tell them, and `unprefixed`."""
    try:
        return unprefixed(os.path.realpath(openable(path)))
    except OSError:
        return unprefixed(os.path.abspath(path))


def canonical(path: str) -> str:
    """Return an absolute path `openable`, and in the letter case and accents that the disk has.

    Links stay links. On Linux, a file has only one spelling.
    """
    return openable(_as_on_disk(unprefixed(path))) if _IGNORES_CASE else path


def child(folder: str, name: str) -> str:
    """As `canonical`, for a name in a folder that already is. `folder` ends with a separator."""
    if not _IGNORES_CASE:
        return folder + name
    return openable(unprefixed(folder) + _name_on_disk(unprefixed(folder), name))


def _as_on_disk(path: str) -> str:
    folder, name = os.path.split(path)
    if not name:  # No listing says how a drive or a share is spelt.
        return path.lower() if path.startswith("\\\\") else path.upper()
    folder = _as_on_disk(folder)
    return os.path.join(folder, _name_on_disk(folder, name))


def _name_on_disk(folder: str, name: str) -> str:
    with suppress(OSError, ValueError):
        listed = openable(folder)
        names = _listing(listed, os.stat(listed).st_mtime_ns).get(folded(name), [name])
        # A drive may tell cases apart after all.
        if name not in names and os.path.lexists(openable(os.path.join(folder, name))):
            return names[0]
    return name


@lru_cache(256)
def _listing(folder: str, changed: int) -> dict[str, list[str]]:
    """Return a folder's names by their folded forms. `changed` keeps the cache fresh."""
    names: dict[str, list[str]] = {}
    for name in os.listdir(folder):
        names.setdefault(folded(name), []).append(name)
    return names


def folded(name: str) -> str:
    """Return a name without its letter case, and with its accents composed, as macOS's are not."""
    return unicodedata.normalize("NFC", name).casefold()
