"""Writes a timeline for players and editors: as a CUE sheet, or as Audacity's labels."""

import os
from collections.abc import Iterator
from pathlib import Path

from coverindex.escaping import printable
from coverindex.outputs import is_stream
from coverindex.results import Occurrence, ScanResult
from coverindex.sources.files import suffix_of

_CUE_FRAMES_A_SECOND = 75
_CUE_TYPES = {".mp3": "MP3", ".aif": "AIFF", ".aiff": "AIFF"}  # Players take any other as WAVE.
_MIN_PREGAP_SECONDS = 1.0


def label_of(occurrence: Occurrence) -> str:
    """Return its artist and title, or its id if it has no title, as one line of text."""
    artist, title = (occurrence.metadata.get(key) for key in ("artist", "title"))
    return printable(" - ".join(filter(None, (artist, title))) if title else occurrence.id)


def as_labels(result: ScanResult) -> str:
    """Return a region for each occurrence, as Audacity imports them."""
    return "".join(f"{o.start:.6f}\t{o.end:.6f}\t{label_of(o)}\n" for o in result.occurrences)


def as_cue_sheet(result: ScanResult, folder: Path) -> str:
    """Return a sheet for `folder`, with a track for each occurrence. A gap is an `INDEX 00`."""
    name, _ = cue_file_name(result.query, folder)
    lines = [f'FILE "{name}" {_CUE_TYPES.get(suffix_of(name), "WAVE")}']
    ended = 0.0
    for number, occurrence in enumerate(result.occurrences, 1):
        lines.append(f"  TRACK {number:02} AUDIO")
        lines += [f"    {line}" for line in _cue_track(occurrence, ended)]
        ended = occurrence.end
    return "".join(f"{line}\n" for line in lines)


def cue_file_name(query: str, folder: Path) -> tuple[str, bool]:
    """Return what a sheet in `folder` calls the recording, and whether that name leads to it.

    It does not for a pipe, or for a name with a quote or a control character, which a sheet has no
    way to escape. The name is then one that the user can give to the audio, beside the sheet.
    """
    if query == "-" or is_stream(Path(query)):
        return "recording.wav", False
    try:
        name = os.path.relpath(query, folder) if os.path.exists(query) else query
    except ValueError:  # They are on different drives.
        name = os.path.abspath(query)
    if '"' not in name and printable(name) == name:
        return name, True
    letters = (c if c != '"' and printable(c) == c else "_" for c in os.path.basename(name))
    return "".join(letters), False


def _cue_track(occurrence: Occurrence, ended: float) -> Iterator[str]:
    yield f"TITLE {_quoted(occurrence.metadata.get('title') or occurrence.id)}"
    if artist := occurrence.metadata.get("artist"):
        yield f"PERFORMER {_quoted(artist)}"
    yield f"REM ID {_quoted(occurrence.id)}"
    yield f"REM END {_cue_time(occurrence.end)}"
    if occurrence.start - ended >= _MIN_PREGAP_SECONDS:
        yield f"INDEX 00 {_cue_time(ended)}"
    yield f"INDEX 01 {_cue_time(occurrence.start)}"


def _quoted(text: str) -> str:
    """Quote text for a CUE sheet, which has no way to escape a quote."""
    return '"{}"'.format(printable(text).replace('"', "'"))


def _cue_time(seconds: float) -> str:
    whole, frames = divmod(round(seconds * _CUE_FRAMES_A_SECOND), _CUE_FRAMES_A_SECOND)
    return "{:02}:{:02}:{:02}".format(*divmod(whole, 60), frames)
