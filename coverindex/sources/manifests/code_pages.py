"""Decoding a manifest, which may be in a code page that it does not name."""

import os
import re
import warnings
from contextlib import suppress
from itertools import islice
from pathlib import Path

from coverindex.errors import CoverIndexWarning, InputError
from coverindex.sources.manifests.formats import parse_rows
from coverindex.sources.manifests.paths import PathResolver
from coverindex.sources.text import split_lines, unicode_encoding

# "utf-8" stands for the raw bytes of file names, as `find` lists them.
_CANDIDATES = (
    *("cp1252", "utf-8", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp874", "cp932", "cp936", "cp949", "cp950", "cp850", "cp437", "cp866", "mac_roman"),
)
_PROBED_PATHS = 50
# What other code pages look like when read as Windows-1252: undefined bytes, long runs of
# accents, capitals or symbols within a word, and UTF-8 pasted into the same file.
_GARBLED = re.compile(
    r"[\udc80-\udcff]|[À-ÿ]{4}|[^\x00-\x7f]{5}|[a-z][À-ÞŠŒŽŸ]|[ÂÃ][\x80-¿]"
    r"|[A-Za-zÀ-ÿ][‚ƒ„†‡ˆ‰˜¡-¬¯±³µ¶¸¹¼-¿][A-Za-zÀ-ÿ]|[£¥¯ƒ][a-zà-ÿ]"
)


def decode_manifest(data: bytes, manifest: Path) -> list[str]:
    """The lines of a manifest. Its code page is the one under which its files exist."""
    encoding = unicode_encoding(data)
    try:
        return split_lines(data.decode(encoding))
    except UnicodeDecodeError as error:
        line = len(split_lines(data[: error.start].decode(encoding, "replace")))
    if encoding != "utf-8":
        raise InputError(manifest, f"line {line}: is damaged, or not all in one encoding")

    best = max(_CANDIDATES, key=lambda candidate: _files_found(data, candidate, manifest))
    lines = split_lines(data.decode(best, "surrogateescape"))
    if _files_found(data, best, manifest):
        return lines
    for number, text in enumerate(lines, 1):
        if not text.isascii() and _GARBLED.search(text):
            cause = "is in a code page that cannot be told; save the file as UTF-8"
            raise InputError(manifest, f"line {number}: {cause}")
    message = f"{manifest}: line {line} is not UTF-8, so the file was read as Windows-1252"
    warnings.warn(message, CoverIndexWarning, stacklevel=2)
    return lines


def _files_found(data: bytes, encoding: str, manifest: Path) -> int:
    """How many of the first paths with accents exist, if the text is in `encoding`."""
    resolve = PathResolver(manifest)
    found = 0
    with suppress(InputError, ValueError):
        lines = split_lines(data.decode(encoding, "surrogateescape"))
        # The header and a sample are enough, and a manifest may have a million rows.
        accented = (line for line in islice(lines, 100, None) if not line.isascii())
        for _, row in parse_rows([*lines[:100], *islice(accented, _PROBED_PATHS)], manifest):
            if isinstance(row, dict) and not row.get("path", "").isascii():
                with suppress(ValueError):
                    found += os.path.exists(resolve(row["path"]))
    return found
