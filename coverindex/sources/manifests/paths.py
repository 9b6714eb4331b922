"""From a path as a manifest spells it to the file that it means."""

import os
import re
import unicodedata
from pathlib import Path
from urllib.parse import unquote

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")


def absolute(path: str | Path) -> str:
    """An absolute path without `..`, that keeps symbolic links wherever it can."""
    text = os.fspath(path)
    plain = os.path.abspath(text)
    if ".." in text:
        # After a link, ".." leads to the parent of the link's target.
        folder, name = os.path.split(text)
        if name == "..":
            folder, name = text, ""
        if (real := os.path.realpath(folder)) != os.path.realpath(os.path.abspath(folder)):
            return os.path.normpath(os.path.join(real, name))
    return plain


class PathResolver:
    """Resolves the paths of one manifest. A plain ASCII path costs no system call."""

    def __init__(self, manifest: Path) -> None:
        self._base = os.path.dirname(absolute(manifest))
        self._folders: dict[str, str] = {}

    def __call__(self, text: str) -> str:
        """The absolute path; raises `ValueError` for what cannot name a file."""
        if "\0" in text or "\n" in text:
            raise ValueError("the path holds a line break or a zero byte")
        if "://" in text and _URL.match(text):
            local = re.match(r"(?i)file://(?:localhost)?(?:/(?=[a-z]:)|(?=/))", text)
            if not local:
                raise ValueError(f"{text} is a URL; only local files are read")
            return self(unquote(text[local.end() :], errors="surrogateescape"))
        if text.isascii() and "\\" not in text:
            return self._join(text)
        os.fsencode(text)
        forward = text.replace("\\", "/")
        # macOS decomposes accents in file names, and most editors compose them.
        forms = (unicodedata.normalize("NFC", forward), unicodedata.normalize("NFD", forward))
        spellings = dict.fromkeys((forward, text, *forms))
        return next(filter(os.path.exists, map(self._join, spellings)), self._join(forward))

    def _join(self, text: str) -> str:
        head, slash, name = text.rpartition("/")
        key = head + slash
        if key not in self._folders:
            spelled = os.path.expanduser(key) if key.startswith("~/") else key
            self._folders[key] = os.path.join(absolute(os.path.join(self._base, spelled)), "")
        return self._folders[key] + name
