"""From what a user names (files, folders, manifests) to a list of tracks with ids."""

import os
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike, fspath
from pathlib import Path

from coverindex.errors import CoverIndexError, InputError, UsageError
from coverindex.platform.pipes import is_pipe
from coverindex.results import Failure, Work
from coverindex.sources.columns import named_columns
from coverindex.sources.excerpts import WHOLE, Excerpt, checked_excerpt
from coverindex.sources.feature_files.reading import (
    FeatureOptions,
    is_feature_file,
)
from coverindex.sources.files import (
    AUDIO_SUFFIXES,
    EXPORT_FOLDER,
    EXPORT_MANIFEST,
    EXPORT_WORDS,
    EXPORT_WORKS,
    LYRICS_SUFFIXES,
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
from coverindex.sources.manifests.embedded_cue_sheets import embedded_rows
from coverindex.sources.manifests.folders import scan_folder
from coverindex.sources.manifests.formats import parse_rows
from coverindex.sources.manifests.paths import PathError, PathResolver, absolute
from coverindex.sources.manifests.rows import Row, warn
from coverindex.sources.manifests.signatures import file_facts, signature_of
from coverindex.sources.manifests.spreadsheet_repairs import repair_rows
from coverindex.sources.manifests.spreadsheets import SPREADSHEET_SUFFIXES, spreadsheet_rows
from coverindex.sources.manifests.works import work_of_row
from coverindex.sources.streams import pipe_chunks, read_chunks
from coverindex.sources.text import is_text

Sources = str | PathLike[str] | Iterable[str | PathLike[str]]

_DATE = re.compile(r"\d{4}[-/]\d\d?\b|\d\d?[-/. ]\w{1,9}[-/. ]\d{2}|[A-Za-z]{3,9}\.? \d.*\d{3}")
_MAX_MANIFEST_BYTES = 2048 << 20
_UNREAD_SPREADSHEETS = frozenset({".xlsb", ".numbers"})


@dataclass(frozen=True, slots=True)
class Entry:
    """A track to read: its id, its absolute path, and the manifest's other non-empty cells.

    The track is `excerpt` of the file. `fallback` is a playlist's title and artist, for a file
    whose tags lack them, and `encoding` is that of tags which name none.
    """

    id: str
    path: Path
    metadata: dict[str, str] = field(default_factory=dict)
    excerpt: Excerpt = WHOLE
    fallback: dict[str, str] = field(default_factory=dict)
    encoding: str | None = None
    lyrics: Path | None = None

    @property
    def is_sheet(self) -> bool:
        """Whether it is a lyric sheet, the file `lyrics`, with no recording."""
        return self.path == self.lyrics and suffix_of(self.path) not in MIDI_SUFFIXES


class RowError(InputError):
    """A row of a manifest that names no recording, with its `fields`."""

    def __init__(
        self, manifest: object, cause: str, fields: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(manifest, cause)
        self.fields = fields or {}


# An entry with its place in a manifest (empty if it has none), or a problem.
_Found = tuple[Entry, str] | InputError


def default_id(path: str | Path) -> str:
    """The id of a track that no manifest names: its absolute path."""
    return absolute(path)


def excerpt_id(path: str, excerpt: Excerpt, part: str | None = None) -> str:
    """The id of a part of a file: its path, then its name or its times as a URL would give them."""
    if excerpt == WHOLE:
        return path
    times = ",".join(f"{time:.10g}" for time in excerpt if time is not None)
    return f"{path}#{part or f't={times}'}"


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


def album_tracks(entry: Entry) -> list[Entry]:
    """The tracks of a file that has an embedded CUE sheet.

    There are none for any other file, or for one that a manifest names or labels as one track.
    """
    if entry.id != str(entry.path) or entry.metadata:
        return []
    tracks = []
    for row in embedded_rows(entry.path, entry.encoding):
        item = _entry_of(row, [PathResolver(entry.path)], entry.path)
        if isinstance(item, InputError):
            warn(entry.path, f"is one track, since its CUE sheet is faulty ({item.cause})")
            return []
        tracks.append(replace(item[0], encoding=entry.encoding))
    return tracks


def split_albums(entries: list[Entry], is_stored: Callable[[str], bool]) -> list[Entry]:
    """Replace each file that has an embedded CUE sheet by its tracks.

    `is_stored` tells whether the index has an id. A file that it has as one track stays so, and a
    stored track keeps its metadata. A track that is already among `entries` is not repeated.
    """
    ids = {entry.id for entry in entries}
    split: list[Entry] = []
    kept_whole = []
    for entry in entries:
        tracks = album_tracks(entry)
        if tracks and not is_stored(entry.id):
            new = (track for track in tracks if track.id not in ids)
            split += (replace(t, metadata={}) if is_stored(t.id) else t for t in new)
        else:
            split.append(entry)
            kept_whole += [entry.id] * bool(tracks)
    if kept_whole:
        more = f" (and {len(kept_whole) - 1:,} more)" if kept_whole[1:] else ""
        advice = "to get its tracks, `remove` it and add it again"
        warn(kept_whole[0] + more, f"has a CUE sheet, but is in the index as one track; {advice}")
    return split


def failure_of(source: object, error: CoverIndexError) -> Failure:
    return Failure(str(source), error.cause if isinstance(error, InputError) else str(error))


def file_signature(entry: Entry, options: FeatureOptions) -> str | None:
    """Changes with the file's path, size or time, or the way to read it. None if it is missing.

    It is a digest, and then `;start;end;encoding` if the entry has an excerpt or an encoding.
    """
    try:
        facts = file_facts(entry.path, options)
    except (OSError, ValueError):
        return None
    return signature_of(str(entry.path), facts, entry.excerpt, entry.encoding)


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
) -> list[tuple[str | Path, _Found]]:
    """Return each source with each thing that it lists, in order: an entry, or a problem.

    `scores` and `skipped` are those of `scan_folder`, `columns` that of `named_columns`, and
    `encoding` is that of manifests and tags which name none. Tables of works are read only if there
    is a list of `works` to add them to.
    """
    encoding = checked_encoding(encoding)
    listed: list[tuple[str | Path, _Found]] = []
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
) -> list[_Found]:
    others: Counter[str] = Counter()
    exports: dict[str, dict[Path, Entry]] = {}
    found: list[_Found] = []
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


def _exported(manifest: Path, problems: list[_Found]) -> dict[Path, Entry]:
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
) -> list[_Found]:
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
        repaired = list(map(_as_sheet, repaired))
    found = [_entry_of(row, resolvers, path) for row in repaired if not row.is_work]
    for work in [work_of_row(row, path) for row in repaired if row.is_work]:
        if isinstance(work, InputError):
            found.append(work)
        elif works is not None:
            works.append(work)
    return found


def _lyrics_of(row: Row) -> str | None:
    """The file that a row's `lyrics` names. Any other text there is only metadata."""
    cell = row.fields.get("lyrics", "")
    return cell if suffix_of(cell) in LYRICS_SUFFIXES and "://" not in cell else None


def _as_sheet(row: Row) -> Row:
    """Give a row that has lyrics and no recording the lyrics' path."""
    if "path" in row.fields or not (lyrics := _lyrics_of(row)):
        return row
    return row._replace(fields={**row.fields, "path": lyrics}, is_work=False)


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


def _entry_of(row: Row, resolvers: list[PathResolver], manifest: Path) -> _Found:
    fields = dict(row.fields)
    if row.problem or "path" not in fields:
        return RowError(manifest, f"{row.place}: {row.problem or 'has no path'}", row.fields)
    try:
        text = fields.pop("path")
        name = fields.get("filename") or fields.get("file name")
        if name and (text.endswith(("/", "\\")) or os.path.isdir(resolvers[0](text))):
            text += "/" + name  # Mp3tag exports the folder as the path.
        paths = [resolve(text) for resolve in resolvers]
        lyrics = Path(resolvers[0](sheet)) if (sheet := _lyrics_of(row)) else None
        times = fields.get("start"), fields.get("end")
        dated = any(_DATE.match(time or "") for time in times)  # Such as the term of a licence.
        excerpt = WHOLE if dated else checked_excerpt(*times)
    except (PathError, UsageError) as error:
        return RowError(manifest, f"{row.place}: {error}", row.fields)
    path = next(filter(os.path.exists, paths), paths[0]) if paths[1:] else paths[0]
    track_id = fields.pop("id", None) or excerpt_id(path, excerpt, row.part)
    if not fields.get("work", "").isascii():  # Labels that look the same must be the same.
        fields["work"] = unicodedata.normalize("NFC", fields["work"]).replace("\xa0", " ")
    metadata = fields if row.verbatim is None else dict(row.verbatim)
    entry = Entry(track_id, Path(path), metadata, excerpt, dict(row.fallback), lyrics=lyrics)
    return entry, row.place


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
