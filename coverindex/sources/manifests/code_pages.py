"""Decoding a manifest, which may be in a code page that it does not name."""

import os
import re
from contextlib import suppress
from itertools import islice
from pathlib import Path

from coverindex.errors import InputError, UsageError
from coverindex.sources.files import suffix_of
from coverindex.sources.legacy_text import (
    WESTERN,
    checked_encoding,
    guess_code_page,
    looks_western,
)
from coverindex.sources.manifests.formats import parse_rows
from coverindex.sources.manifests.paths import PathError, PathResolver
from coverindex.sources.manifests.rows import warn
from coverindex.sources.text import split_lines, unicode_encoding

# "utf-8" stands for the raw bytes of file names, as `find` lists them.
_CANDIDATES = (
    *("cp1252", "utf-8", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp874", "cp932", "cp936", "cp949", "cp950", "cp850", "cp437", "cp866", "mac_roman"),
)
_PROBED_PATHS = 50
_STRAY = re.compile(r"[\udc80-\udcff]")
# Programs write these in the system's code page, and they hold no labels that must be exact.
_GUESSABLE = frozenset({".cue", ".m3u", ".pls"})
_DECLARATION = re.compile(rb"""\s*(?:<\?xml[^>]*encoding=["']|#EXTM3U\s+#EXTENC: *)([\w-]+)""")


def decode_manifest(data: bytes, manifest: Path, encoding: str | None = None) -> list[str]:
    """The lines of a manifest.

    If it is not Unicode, its code page is the one that it declares, or else `encoding`, or else
    the one under which its files exist.
    """
    unicode = unicode_encoding(data)
    declared = _declared(data)
    try:
        return split_lines(data.decode(unicode))
    except UnicodeDecodeError as error:
        line = _line_of(error, unicode)
    if unicode != "utf-8":
        raise InputError(manifest, f"line {line}: is damaged, or not all in one encoding")
    if named := declared or encoding:
        try:
            return split_lines(data.decode(named))
        except UnicodeDecodeError as error:
            raise InputError(manifest, f"line {_line_of(error, named)}: is not {named}") from None

    guess = guess_code_page(data) if suffix_of(manifest) in _GUESSABLE else WESTERN
    found = {name: _files_found(data, name, manifest) for name in (guess, *_CANDIDATES)}
    best = max(found, key=found.__getitem__)
    lines = split_lines(data.decode(best, "surrogateescape" if found[best] else "replace"))
    if found[best] and best == "utf-8":
        # Unless the stray bytes belong to file names, they were pasted in from an older file.
        mended = _STRAY.sub(lambda byte: _as_western(byte[0]), "\n".join(lines))
        if _files_found(mended.encode(), best, manifest) >= found[best]:
            warn(manifest, f"line {line} has bytes that are not UTF-8, read as Windows-1252")
            return split_lines(mended)
    if found[best]:
        return lines
    for number, text in enumerate(lines, 1):
        if suffix_of(manifest) not in _GUESSABLE and not looks_western(text):
            cause = "is in a code page that cannot be told; save the file as UTF-8"
            raise InputError(manifest, f"line {number}: {cause}, or add it with --encoding")
    read_as = "Windows-1252" if best == WESTERN else best
    message = f"line {line} is not UTF-8, so the file was read as {read_as}"
    warn(manifest, f"{message}; if that is wrong, add it with --encoding")
    return lines


def _as_western(stray: str) -> str:
    return stray.encode("ascii", "surrogateescape").decode(WESTERN, "replace")


def _declared(data: bytes) -> str | None:
    """The code page that XML or M3U names. Editors leave a claim of Unicode when it is untrue."""
    with suppress(UsageError):
        if (found := _DECLARATION.match(data[:256])) and b"utf" not in found[1].lower():
            return checked_encoding(found[1].decode())
    return None


def _line_of(error: UnicodeDecodeError, encoding: str) -> int:
    return len(split_lines(error.object[: error.start].decode(encoding, "replace")))


def _files_found(data: bytes, encoding: str, manifest: Path) -> int:
    """How many of the first paths with accents exist, if the text is in `encoding`."""
    resolve = PathResolver(manifest)
    found = 0
    with suppress(InputError, UnicodeDecodeError):
        lines = split_lines(data.decode(encoding, "surrogateescape"))
        if suffix_of(manifest) == ".cue":  # Its reader finds a file even by a garbled name.
            stems = re.findall(r'(?im)^\s*FILE\s+"?(?:.*[\\/])?(.*)\.\w', "\n".join(lines))
            return sum(bool(resolve.audio_by_stem(stem)) for stem in stems if not stem.isascii())
        # The header and a sample are enough, and a manifest may have a million rows.
        accented = (line for line in islice(lines, 100, None) if not line.isascii())
        for row in parse_rows([*lines[:100], *islice(accented, _PROBED_PATHS)], manifest):
            if not row.fields.get("path", "").isascii():
                with suppress(PathError):
                    found += os.path.exists(resolve(row.fields["path"]))
    return found
