"""From what a user names (files, folders, manifests) to a list of tracks with ids."""

import hashlib
import os
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass, field
from os import PathLike, fspath
from pathlib import Path

from coverindex.errors import CoverIndexError, InputError, UsageError
from coverindex.results import Failure
from coverindex.sources.feature_files.reading import (
    FeatureOptions,
    is_feature_file,
    may_hold_analysis,
)
from coverindex.sources.files import (
    AUDIO_SUFFIXES,
    open_input,
    parsing,
    read_head,
    read_whole,
    suffix_of,
)
from coverindex.sources.manifests.code_pages import decode_manifest
from coverindex.sources.manifests.folders import scan_folder
from coverindex.sources.manifests.formats import parse_rows
from coverindex.sources.manifests.paths import PathResolver, absolute
from coverindex.sources.text import is_text

Sources = str | PathLike[str] | Iterable[str | PathLike[str]]

_MAX_MANIFEST_BYTES = 2048 << 20
_SPREADSHEETS = frozenset({".xlsx", ".xls", ".ods", ".numbers"})


@dataclass(frozen=True, slots=True)
class Entry:
    """A track to read: its id, its absolute path, and the manifest's other non-empty cells."""

    id: str
    path: Path
    metadata: dict[str, str] = field(default_factory=dict)


# An entry with its line in a manifest (0 if it has none), or a problem.
_Found = tuple[Entry, int] | InputError


def default_id(path: str | Path) -> str:
    """The id of a track that no manifest names: its absolute path."""
    return absolute(path)


def paths_of(sources: Sources) -> list[str]:
    """One path or several, as a list."""
    several = (
        sources if isinstance(sources, Iterable) and not isinstance(sources, str) else [sources]
    )
    try:
        return [fspath(source) for source in several]
    except TypeError:
        raise UsageError("sources are paths; to add an array, use add_recording") from None


def list_entries(sources: Sources) -> tuple[list[Entry], list[Failure]]:
    """The tracks of the sources, and the problems met."""
    entries, problems = expand_sources(paths_of(sources))
    return entries, [failure_of(problem.source, problem) for problem in problems]


def failure_of(source: object, error: CoverIndexError) -> Failure:
    return Failure(str(source), error.cause if isinstance(error, InputError) else str(error))


def file_stamp(entry: Entry, options: FeatureOptions) -> str | None:
    """Changes with the file's path, size or time, or the way to read it. None if it is missing."""
    try:
        status = os.stat(entry.path)
    except (OSError, ValueError):
        return None
    reading = astuple(options) if is_feature_file(entry.path) else ()
    settings = [f"{value:g}" if isinstance(value, int | float) else value for value in reading]
    if reading and may_hold_analysis(entry.path):
        settings.append("analysis")  # Version 0.1 read only part of one, under the plain stamp.
    facts = str(entry.path), status.st_size, status.st_mtime_ns, settings
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:32]


def expand_sources(sources: Iterable[str | Path]) -> tuple[list[Entry], list[InputError]]:
    """The tracks of audio files, feature files, folders and manifests, and the problems met.

    The files that a manifest lists are not opened, so a missing one is still an entry. Repeats
    of a file under one id become one entry; of two files with one id, the second is a problem.
    """
    entries: dict[str, Entry] = {}
    problems: list[InputError] = []
    for source in sources:
        try:
            with parsing(source, "cannot be read"):
                # Gathered first, so that a manifest refused halfway contributes nothing.
                found = list(_expand(source))
        except InputError as error:
            problems.append(error)
            continue
        for item in found:
            if isinstance(item, InputError):
                problems.append(item)
                continue
            entry, line = item
            first = entries.setdefault(entry.id, entry)
            if first is not entry and (cause := _merge(first, entry)):
                problems.append(InputError(source, f"line {line}: {cause}" if line else cause))
    return list(entries.values()), problems


def _expand(source: str | Path) -> Iterator[_Found]:
    if source == "":
        raise InputError("''", "no such file")
    path = absolute(source)
    if os.path.isdir(path):
        found: Iterator[_Found] = (
            item if isinstance(item, InputError) else (Entry(item, Path(item)), 0)
            for item in scan_folder(path)
        )
        nothing = "holds no audio or feature files"
    elif _is_manifest(Path(source)):
        found, nothing = _read_manifest(Path(source)), "lists no files"
    else:
        yield Entry(path, Path(path)), 0
        return
    first = next(found, None)
    if first is None:
        raise InputError(source, nothing)
    yield first
    yield from found


def _is_manifest(path: Path) -> bool:
    suffix = suffix_of(path)
    if os.path.isfile(path) and (suffix in AUDIO_SUFFIXES or is_feature_file(path)):
        return False
    open_input(path, path).close()
    if suffix in _SPREADSHEETS:
        raise InputError(path, "is a spreadsheet; save it as CSV to use it as a manifest")
    return is_text(read_head(path, 512))


def _read_manifest(manifest: Path) -> Iterator[_Found]:
    lines = decode_manifest(read_whole(manifest, _MAX_MANIFEST_BYTES), manifest)
    resolve = PathResolver(manifest)
    for number, row in parse_rows(lines, manifest):
        try:
            if isinstance(row, str):
                raise ValueError(row)
            if "path" not in row:
                raise ValueError("has no path")
            path = resolve(row.pop("path"))
        except ValueError as error:
            yield InputError(manifest, f"line {number}: {error}")
            continue
        if not row.get("work", "").isascii():  # Labels that look the same must be the same.
            row["work"] = unicodedata.normalize("NFC", row["work"]).replace("\xa0", " ")
        yield Entry(row.pop("id", path), Path(path), row), number


def _merge(first: Entry, repeat: Entry) -> str | None:
    """Add a repeat's metadata to the first entry with its id, or say why the two conflict."""
    if first.path != repeat.path and os.path.realpath(first.path) != os.path.realpath(repeat.path):
        return f"two files have the id {first.id!r}: {first.path} and {repeat.path}"
    works = first.metadata.get("work"), repeat.metadata.get("work")
    if all(works) and works[0] != works[1]:
        return f"{first.path} is listed under two works, {works[0]!r} and {works[1]!r}"
    for key, value in repeat.metadata.items():
        first.metadata.setdefault(key, value)
    return None
