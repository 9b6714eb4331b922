"""From what a user names (files, folders, manifests) to a list of tracks with ids."""

import os
import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path

from coverindex.errors import InputError, UsageError
from coverindex.platform.pipes import is_pipe
from coverindex.results import Failure, Work
from coverindex.sources.columns import named_columns
from coverindex.sources.feature_files.reading import (
    is_feature_file,
)
from coverindex.sources.files import (
    AUDIO_SUFFIXES,
    EXPORT_FOLDER,
    EXPORT_MANIFEST,
    EXPORT_WORDS,
    EXPORT_WORKS,
    MIDI_SUFFIXES,
    TRACK_SUFFIXES,
    open_input,
    parsing,
    read_head,
    read_whole,
    suffix_of,
)
from coverindex.sources.legacy_text import checked_encoding
from coverindex.sources.manifests.code_pages import decode_manifest
from coverindex.sources.manifests.entries import Entry, Found, as_sheet, entry_of, failure_of
from coverindex.sources.manifests.folders import scan_folder
from coverindex.sources.manifests.formats import parse_rows
from coverindex.sources.manifests.paths import PathResolver, absolute
from coverindex.sources.manifests.spreadsheet_repairs import repair_rows
from coverindex.sources.manifests.spreadsheets import SPREADSHEET_SUFFIXES, spreadsheet_rows
from coverindex.sources.manifests.works import work_of_row
from coverindex.sources.streams import pipe_chunks, read_chunks
from coverindex.sources.text import is_text

Sources = str | PathLike[str] | Iterable[str | PathLike[str]]
_MAX_MANIFEST_BYTES = 2048 << 20
_UNREAD_SPREADSHEETS = frozenset({".xlsb", ".numbers"})


def paths_of(sources: Sources) -> list[str]:
    """One path or several, as a list."""
    several = (
        sources if isinstance(sources, Iterable) and not isinstance(sources, str) else [sources]
    )
    try:
        return [fspath(source) for source in several]
    except TypeError:
        raise UsageError("sources are paths; to add an array, use add_recording") from None


def list_entries(
    sources: Sources,
    *,
    scores: bool = False,
    encoding: str | None = None,
    skipped: Counter[str] | None = None,
    columns: Mapping[str, str] | None = None,
    works: list[Work] | None = None,
) -> tuple[list[Entry], list[Failure]]:
    """As `expand_sources`, for one source or several, with the problems as failures."""
    entries, problems = expand_sources(
        paths_of(sources),
        scores=scores,
        encoding=encoding,
        skipped=skipped,
        columns=columns,
        works=works,
    )
    return entries, [failure_of(problem.source, problem) for problem in problems]


def expand_sources(
    sources: Iterable[str | Path],
    *,
    scores: bool = False,
    encoding: str | None = None,
    skipped: Counter[str] | None = None,
    columns: Mapping[str, str] | None = None,
    works: list[Work] | None = None,
) -> tuple[list[Entry], list[InputError]]:
    """The tracks of recordings, folders and manifests, and the problems met.

    The files that a manifest lists are not opened, so a missing one is still an entry. Repeats
    of a file under one id become one entry; of two files with one id, the second is a problem.
    The other arguments are those of `each_input`.
    """
    entries: dict[str, Entry] = {}
    problems: list[InputError] = []
    for source, item in each_input(
        sources, scores=scores, encoding=encoding, skipped=skipped, columns=columns, works=works
    ):
        if isinstance(item, InputError):
            problems.append(item)
            continue
        entry, place = item
        first = entries.setdefault(entry.id, entry)
        if first is not entry and (cause := _merge(first, entry)):
            problems.append(InputError(source, f"{place}: {cause}" if place else cause))
    return list(entries.values()), problems


def each_input(
    sources: Iterable[str | Path],
    *,
    scores: bool = False,
    encoding: str | None = None,
    skipped: Counter[str] | None = None,
    columns: Mapping[str, str] | None = None,
    works: list[Work] | None = None,
) -> list[tuple[str | Path, Found]]:
    """Return each source with each thing that it lists, in order: an entry, or a problem.

    `scores` and `skipped` are those of `scan_folder`, `columns` that of `named_columns`, and
    `encoding` is that of manifests and tags which name none. Tables of works are read only if there
    is a list of `works` to add them to.
    """
    encoding = checked_encoding(encoding)
    listed: list[tuple[str | Path, Found]] = []
    with named_columns(columns):
        for source in sources:
            try:
                with parsing(source, "cannot be read"):
                    # Gathered first, so that a manifest refused halfway contributes nothing.
                    if source and os.path.isdir(source):
                        found = _expand_folder(source, scores, skipped, works)
                    else:
                        found = _expand_file(source, encoding, works)
            except InputError as error:
                found = [error]
            for item in found:
                if encoding and not isinstance(item, InputError):
                    item = replace(item[0], encoding=encoding), item[1]
                listed.append((source, item))
    return listed


def _expand_folder(
    source: str | Path, scores: bool, skipped: Counter[str] | None, works: list[Work] | None
) -> list[Found]:
    others: Counter[str] = Counter()
    exports: dict[str, dict[Path, Entry]] = {}
    found: list[Found] = []
    for item in scan_folder(absolute(source), scores=scores, skipped=others):
        if isinstance(item, InputError):
            found.append(item)
            continue
        entry = Entry(item, Path(item))
        if entry.path.parts[-3:-2] == (EXPORT_FOLDER,):
            manifest = str(entry.path.parents[2] / EXPORT_MANIFEST)
            if manifest not in exports:
                exports[manifest] = _exported(Path(manifest), found)
                others[suffix_of(manifest)] -= bool(exports[manifest])
                table = Path(manifest).with_name(EXPORT_WORKS)
                if exports[manifest] and works is not None and table.is_file():
                    found += _expand_file(table, None, works)
                    others[suffix_of(table)] -= 1
            entry = exports[manifest].get(entry.path, entry)
        found.append((entry, ""))
    if works is not None and others[EXPORT_WORDS]:  # No scan finds an export's lyric sheets.
        if (manifest := os.path.join(absolute(source), EXPORT_MANIFEST)) not in exports:
            exports[manifest] = _exported(Path(manifest), found)
        exported = [entry for some in exports.values() for entry in some.values() if entry.lyrics]
        found += ((entry, "") for entry in exported if entry.is_sheet)
        others[EXPORT_WORDS] -= len(exported)
    if skipped is not None:
        skipped += others
    if not found:
        hint = "; --scores takes its MIDI files" if MIDI_SUFFIXES & others.keys() else ""
        raise InputError(source, f"holds no audio or feature files{hint}")
    return found


def _exported(manifest: Path, problems: list[Found]) -> dict[Path, Entry]:
    """The tracks of an export by their files. No other manifest in a folder is read unasked."""
    if f'"{EXPORT_FOLDER}/'.encode() not in read_head(manifest, 1 << 16):
        return {}
    try:
        found = _expand_file(manifest, None)
    except InputError as error:
        found = [error]
    problems += (item for item in found if isinstance(item, InputError))
    return {item[0].path: item[0] for item in found if not isinstance(item, InputError)}


def _expand_file(
    source: str | Path, encoding: str | None, works: list[Work] | None = None
) -> list[Found]:
    if source == "":
        raise InputError("''", "no such file")
    path, suffix = Path(source), suffix_of(source)
    base = path
    if (data := _piped(source)) is not None:
        base = Path.cwd() / path.name
    elif not _is_manifest(path):
        return [(Entry(absolute(source), Path(absolute(source))), "")]
    # Web sites export text under the extension of a spreadsheet.
    if data is None and suffix in SPREADSHEET_SUFFIXES and not is_text(read_head(path, 512)):
        rows = spreadsheet_rows(path, works=works is not None)
    else:
        data = data or read_whole(path, _MAX_MANIFEST_BYTES)
        rows = parse_rows(decode_manifest(data, base, encoding), base, works=works is not None)
    # As for `evaluate`, the paths of a `.list` may start from the current folder.
    bases = [base, Path.cwd() / path.name] if suffix == ".list" else [base]
    resolvers = list(map(PathResolver, bases))
    if not (repaired := repair_rows(list(rows), path)):
        raise InputError(source, "lists no files")
    if works is not None:  # Only an index takes lyric sheets, as it does works.
        repaired = list(map(as_sheet, repaired))
    found = [entry_of(row, resolvers, path) for row in repaired if not row.is_work]
    for work in [work_of_row(row, path) for row in repaired if row.is_work]:
        if isinstance(work, InputError):
            found.append(work)
        elif works is not None:
            works.append(work)
    return found


def _piped(source: str | Path) -> bytes | None:
    """The manifest that standard input or a pipe gives, if the source is one of those."""
    if source == "-" and not os.path.lexists(source) and sys.stdin and not sys.stdin.isatty():
        chunks = read_chunks(sys.stdin.buffer, "-", _MAX_MANIFEST_BYTES)
    elif is_pipe(source) and suffix_of(source) not in TRACK_SUFFIXES:
        chunks = pipe_chunks(fspath(source), _MAX_MANIFEST_BYTES)
    else:
        return None
    if not (data := b"".join(chunks)):
        raise InputError(source, "is empty")
    if not is_text(data[:512]):
        raise InputError(source, "is not a manifest; a recording must be a file to be added")
    return data


def _is_manifest(path: Path) -> bool:
    suffix = suffix_of(path)
    is_played = suffix in AUDIO_SUFFIXES or suffix in MIDI_SUFFIXES
    if os.path.isfile(path) and (is_played or is_feature_file(path)):
        return False
    open_input(path, path).close()
    if suffix in _UNREAD_SPREADSHEETS:
        raise InputError(
            path, "is a spreadsheet of a kind that is not read; save it as xlsx or CSV"
        )
    return suffix in SPREADSHEET_SUFFIXES or is_text(read_head(path, 512))


def _merge(first: Entry, repeat: Entry) -> str | None:
    """Add a repeat's metadata to the first entry with its id, or say why the two conflict."""
    if first.path != repeat.path and os.path.realpath(first.path) != os.path.realpath(repeat.path):
        return f"two files have the id {first.id!r}: {first.path} and {repeat.path}"
    if first.excerpt != repeat.excerpt:
        return f"two parts of {first.path} have the id {first.id!r}"
    works = first.metadata.get("work"), repeat.metadata.get("work")
    if all(works) and works[0] != works[1]:
        return f"{first.path} is listed under two works, {works[0]!r} and {works[1]!r}"
    for key, value in repeat.metadata.items():
        first.metadata.setdefault(key, value)
    if not first.fallback:
        first.fallback.update(repeat.fallback)
    return None
