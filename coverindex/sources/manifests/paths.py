"""From a path as a manifest spells it to the file that it means."""

import os
import re
import sys
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from coverindex.platform.paths import HAS_UNC_PATHS, canonical, child, folded, openable
from coverindex.sources.files import AUDIO_SUFFIXES, TRACK_SUFFIXES, suffix_of

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_LOCAL_URL = re.compile(r"(?i)file:(?://(?:localhost)?|(?!//))(?:/(?=[a-z]:)|(?=/))")
_UNC_URL = re.compile(r"(?i)file:(?=//[^/]+/[^/]+/)")
_LOSSLESS = frozenset({".flac", ".wav", ".ape", ".wv", ".tta", ".tak", ".aiff"})


class PathError(ValueError):
    """Text that cannot name a local file."""


def absolute(path: str | Path) -> str:
    """An absolute path without `..`, as the disk spells it. It keeps links wherever it can."""
    text = os.fspath(path)
    plain = os.path.abspath(text)
    if ".." in text:
        # After a link, ".." leads to the parent of the link's target.
        folder, name = os.path.split(text)
        if name == "..":
            folder, name = text, ""
        if (real := os.path.realpath(folder)) != os.path.realpath(os.path.abspath(folder)):
            plain = os.path.normpath(os.path.join(real, name))
    return canonical(plain)


class PathResolver:
    """Resolves the paths of one manifest, which may have been written on another system."""

    def __init__(self, manifest: Path) -> None:
        self._base = os.path.dirname(absolute(manifest))
        self._folders: dict[str, str] = {}
        self._listings: dict[str, dict[str, list[str]]] = {}

    def __call__(self, text: str) -> str:
        """The absolute path; raises `PathError` for what cannot name a file.

        If there is no such file, the one is taken that differs only in its slashes, `%20`
        escapes, letter case, no-break spaces or form of accents, or by a missing extension.
        """
        if "\0" in text or "\n" in text:
            raise PathError("the path holds a line break or a zero byte")
        if ":/" in text and (_URL.match(text) or text[:6].lower() == "file:/"):
            if not (local := _LOCAL_URL.match(text) or (HAS_UNC_PATHS and _UNC_URL.match(text))):
                raise PathError(f"{text} is a URL; only local files are read")
            return self(unquote(text[local.end() :], errors="surrogateescape"))
        try:
            os.fsencode(text)
        except UnicodeEncodeError:
            cause = f"the path cannot be a file name in this locale's {sys.getfilesystemencoding()}"
            raise PathError(cause) from None
        forward = text.replace("\\", "/")
        if os.path.lexists(plain := self._join(forward)):
            return plain
        if forward != text and os.path.lexists(self._join(text)):
            return self._join(text)
        unescaped = unquote(forward, errors="surrogateescape").replace("\\", "/")
        for spelling in dict.fromkeys((forward, unescaped.replace("\0", "%00"))):
            path = self._join(spelling)
            if found := self._existing(path):
                return found
            if suffix_of(path) not in TRACK_SUFFIXES and len(files := self._by_stem(path)) == 1:
                return files[0]
        return plain

    def first_usable(self, spellings: Iterable[str]) -> str:
        """The first spelling whose file exists, or else the first local one, or else the first."""

        def rank(text: str) -> int:
            try:
                return 0 if os.path.isfile(self(text)) else 1
            except PathError:
                return 2

        given = list(filter(None, spellings))
        return min(given, key=rank) if given[1:] else "".join(given)

    def audio_by_stem(self, stem: str) -> str | None:
        """The audio file whose path is `stem` and an extension; a lossless one if there are two."""
        files = self._by_stem(self._join(stem.replace("\\", "/").replace("\0", "")))
        audio = (file for file in files if suffix_of(file) in AUDIO_SUFFIXES)
        return min(audio, key=lambda file: suffix_of(file) not in _LOSSLESS, default=None)

    def _existing(self, path: str) -> str | None:
        """`path` as the disk spells it, if only one file can be meant."""
        folder, names = path, []
        while not os.path.lexists(folder):
            folder, name = os.path.split(folder)
            if not name:  # A drive or a share that is not there.
                return None
            names.append(name)
        for name in reversed(names):
            found = self._listing(folder).get(_folded(name), [])
            if len(found) > 1:
                found = [one for one in found if _composed(one) == _composed(name)]
            if len(found) != 1:
                return None
            folder = openable(os.path.join(folder, found[0]))
        return folder

    def _by_stem(self, path: str) -> list[str]:
        folder, stem = os.path.split(path)
        if (real := self._existing(folder)) is None:
            return []
        names = self._listing(real).get(_folded(stem) + "/", [])
        return [openable(os.path.join(real, name)) for name in names]

    def _listing(self, folder: str) -> dict[str, list[str]]:
        """A folder's names by their folded form, and its recordings by folded stem and a slash."""
        if folder not in self._listings:
            listing = self._listings[folder] = defaultdict(list)
            with suppress(OSError):
                for name in sorted(os.listdir(folder)):
                    listing[_folded(name)].append(name)
                    if suffix_of(name) in TRACK_SUFFIXES:
                        listing[_folded(os.path.splitext(name)[0]) + "/"].append(name)
        return self._listings[folder]

    def _join(self, text: str) -> str:
        head, slash, name = text.rpartition("/")
        key = head + slash
        if key not in self._folders:
            spelled = os.path.expanduser(key) if key.startswith("~/") else key
            self._folders[key] = os.path.join(absolute(os.path.join(self._base, spelled)), "")
        return child(self._folders[key], name)


def _composed(name: str) -> str:
    """macOS decomposes accents in file names, and most editors compose them."""
    return unicodedata.normalize("NFC", name)


def _folded(name: str) -> str:
    return folded(name).replace("\xa0", " ")
