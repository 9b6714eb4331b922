"""Plain lists of paths, as in MIREX and covers80. Unlike in a manifest, every line counts."""

import os
from pathlib import Path

from coverindex.errors import InputError
from coverindex.sources.files import read_head, read_whole
from coverindex.sources.manifests.code_pages import decode_manifest
from coverindex.sources.manifests.paths import PathError, PathResolver
from coverindex.sources.manifests.playlists import unquoted
from coverindex.sources.text import is_text

_MAX_LIST_BYTES = 256 << 20


def read_list(name: str, implied: str = "") -> list[tuple[str, str]]:
    """Each line as written, and its file: relative to the current folder, or else to the list.

    `implied` is an extension that the lines may leave off.
    """
    path = Path(name)
    data = read_whole(path, _MAX_LIST_BYTES)
    if data and not is_text(read_head(path, 512)):
        raise InputError(name, "is not a list of paths, one a line")
    resolvers = PathResolver(Path.cwd() / path.name), PathResolver(path)
    files = []
    for number, line in enumerate(decode_manifest(data, path), 1):
        text = unquoted(line.strip())
        try:
            if "\t" in text:
                raise PathError("holds a tab; a list has only a path on each line")
            places = [find(text + end) for find in resolvers for end in ("", implied) if text]
        except PathError as error:
            raise InputError(name, f"line {number}: {error}") from None
        if places:
            file = next(filter(os.path.isfile, places), places[0] + implied)
            files.append((text, os.path.realpath(file)))
    if not files:
        raise InputError(name, "lists no files")
    return files
