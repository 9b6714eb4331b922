"""A track to read, with its id and metadata, and how a manifest's row or an album gives one."""

import os
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from coverindex.errors import CoverIndexError, InputError, UsageError
from coverindex.results import Failure
from coverindex.sources.excerpts import WHOLE, Excerpt, checked_excerpt
from coverindex.sources.feature_files.reading import (
    FeatureOptions,
)
from coverindex.sources.files import (
    LYRICS_SUFFIXES,
    MIDI_SUFFIXES,
    suffix_of,
)
from coverindex.sources.manifests.embedded_cue_sheets import embedded_rows
from coverindex.sources.manifests.paths import PathError, PathResolver, absolute
from coverindex.sources.manifests.rows import Row, warn
from coverindex.sources.manifests.signatures import file_facts, signature_of

_DATE = re.compile(r"\d{4}[-/]\d\d?\b|\d\d?[-/. ]\w{1,9}[-/. ]\d{2}|[A-Za-z]{3,9}\.? \d.*\d{3}")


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
Found = tuple[Entry, str] | InputError


def default_id(path: str | Path) -> str:
    """The id of a track that no manifest names: its absolute path."""
    return absolute(path)


def excerpt_id(path: str, excerpt: Excerpt, part: str | None = None) -> str:
    """The id of a part of a file: its path, then its name or its times as a URL would give them."""
    if excerpt == WHOLE:
        return path
    times = ",".join(f"{time:.10g}" for time in excerpt if time is not None)
    return f"{path}#{part or f't={times}'}"


def album_tracks(entry: Entry) -> list[Entry]:
    """The tracks of a file that has an embedded CUE sheet.

    There are none for any other file, or for one that a manifest names or labels as one track.
    """
    if entry.id != str(entry.path) or entry.metadata:
        return []
    tracks = []
    for row in embedded_rows(entry.path, entry.encoding):
        item = entry_of(row, [PathResolver(entry.path)], entry.path)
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


def _lyrics_of(row: Row) -> str | None:
    """The file that a row's `lyrics` names. Any other text there is only metadata."""
    cell = row.fields.get("lyrics", "")
    return cell if suffix_of(cell) in LYRICS_SUFFIXES and "://" not in cell else None


def as_sheet(row: Row) -> Row:
    """Give a row that has lyrics and no recording the lyrics' path."""
    if "path" in row.fields or not (lyrics := _lyrics_of(row)):
        return row
    return row._replace(fields={**row.fields, "path": lyrics}, is_work=False)


def entry_of(row: Row, resolvers: list[PathResolver], manifest: Path) -> Found:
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
