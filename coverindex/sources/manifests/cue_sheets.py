"""The tracks of a CUE sheet. Each lasts from its `INDEX 01` to the next one in the same file."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path

from coverindex.errors import InputError
from coverindex.sources.manifests.paths import PathError, PathResolver
from coverindex.sources.manifests.rows import Row

_FRAMES_A_SECOND = 75
_LABELS = {"TITLE": "title", "PERFORMER": "artist", "SONGWRITER": "songwriter", "ISRC": "isrc"}
_FILE = re.compile(r"(.*?)(?:\s(WAVE?|MP3|AIFF|FLAC|APE|BINARY|MOTOROLA)|(?<=\")\s+\w+)?", re.I)
_TRACK = re.compile(r"(\d{1,4})(?:\s+(\S+))?")
_INDEX = re.compile(r"(\d{1,2})\s+(\d{1,5}):([0-5]?\d)(?::([0-6]?\d|7[0-5])|(\.\d+))?")


@dataclass
class CueTrack:
    """A `TRACK` at `line` of a sheet. It begins `start` seconds into `file`, as that is named."""

    line: int
    number: int
    is_audio: bool
    labels: dict[str, str] = field(default_factory=dict)
    file: str = ""
    is_raw: bool = False
    start: float | None = None


def is_cue_sheet(head: Iterable[str]) -> bool:
    """Whether these first lines are those of a CUE sheet."""
    return any(re.fullmatch(r"(?i)\s*TRACK\s+\d+\s+AUDIO\s*", line) for line in head)


def cue_rows(lines: list[str], sheet: Path) -> Iterator[Row]:
    """A row for each audio track, with its file, times and labels."""
    album, tracks = parse_cue_sheet(lines, sheet)
    names = {track.file for track in tracks if track.is_audio}
    resolve = PathResolver(sheet)
    files = {name: _find_file(name, sheet, resolve, alone=len(names) == 1) for name in names}
    return track_rows(album, tracks, files)


def track_rows(
    album: dict[str, str], tracks: list[CueTrack], files: dict[str, str]
) -> Iterator[Row]:
    """The rows of the audio tracks. `files` has the path for each name that the sheet uses."""
    shared = {"album" if label == "title" else label: text for label, text in album.items()}
    for track, following in zip_longest(tracks, tracks[1:]):
        if not track.is_audio:
            continue
        place = f"line {track.line}"
        if track.is_raw and os.path.splitext(files[track.file])[1].lower() in (".bin", ".img"):
            yield Row(place, problem=f"{track.file} is a raw disc image; convert it to WAV or FLAC")
            continue
        fields = {"path": files[track.file], "track": str(track.number)}
        fields |= shared | track.labels
        end = following.start if following and following.file == track.file else None
        if track.start or end is not None:
            times = {"start": track.start, "end": end}
            fields |= {key: str(round(time, 3)) for key, time in times.items() if time is not None}
        yield Row(place, fields, part=f"{track.number:02}")


def parse_cue_sheet(
    lines: list[str], sheet: Path, file: str = ""
) -> tuple[dict[str, str], list[CueTrack]]:
    """The labels of the whole sheet, and its tracks. A wrong time would spoil two, so it raises.

    `file` is the audio of the tracks that come before any `FILE` line.
    """
    album: dict[str, str] = {}
    tracks: list[CueTrack] = []
    is_raw = False
    for number, line in enumerate(lines, 1):
        command, rest = [*line.split(None, 1), "", ""][:2]
        command, rest = command.upper(), rest.strip()
        if command == "FILE" and (named := _FILE.fullmatch(rest)):
            file, is_raw = _value(named[1]), (named[2] or "").upper() in ("BINARY", "MOTOROLA")
        elif command == "TRACK":
            if not (found := _TRACK.fullmatch(rest)):
                raise InputError(sheet, f"line {number}: expected a line such as TRACK 01 AUDIO")
            is_audio = not (found[2] or "").upper().startswith(("MODE", "CDI"))
            tracks.append(CueTrack(number, int(found[1]), is_audio))
        elif command == "INDEX":
            if not (time := _INDEX.fullmatch(rest)) or not tracks or not file:
                cause = "expected INDEX 01 minutes:seconds:frames, after a FILE and a TRACK"
                raise InputError(sheet, f"line {number}: {cause}")
            # A track's gap, INDEX 00, may lie at the end of the file before.
            if int(time[1]) == 1 or (int(time[1]) == 0 and tracks[-1].start is None):
                fraction = int(time[4] or 0) / _FRAMES_A_SECOND + float(time[5] or 0)
                tracks[-1].start = 60 * int(time[2]) + int(time[3]) + fraction
                tracks[-1].file, tracks[-1].is_raw = file, is_raw
        elif command in _LABELS and _value(rest):
            (tracks[-1].labels if tracks else album)[_LABELS[command]] = _value(rest)
    for track in tracks:
        if track.start is None and track.is_audio:
            raise InputError(sheet, f"line {track.line}: track {track.number} has no INDEX 01")
    return album, [track for track in tracks if track.start is not None]


def _value(text: str) -> str:
    """Quotes inside a value are not escaped."""
    text = text.strip()
    is_quoted = len(text) > 1 and text[0] + text[-1] in ('""', "“”", "''")
    return text[1:-1].strip() if is_quoted else text


def _find_file(name: str, sheet: Path, resolve: PathResolver, *, alone: bool) -> str:
    """The file as it is called today: rips get compressed, moved and renamed after their sheet."""
    base = re.split(r"[\\/]", name)[-1]
    stems = [os.path.splitext(name)[0], os.path.splitext(base)[0]]
    if alone:
        stems += [sheet.stem, os.path.splitext(sheet.stem)[0]]
    try:
        exact = (path for path in map(resolve, (name, base)) if os.path.isfile(path))
        return next(exact, "") or next(filter(None, map(resolve.audio_by_stem, stems)), name)
    except PathError:
        return name
