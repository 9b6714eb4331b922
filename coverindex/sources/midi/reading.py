"""Reads the notes and the title of a Standard MIDI File, bare or in a RIFF (`.rmi`) wrapper."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from coverindex.errors import InputError
from coverindex.sources.files import (
    MIDI_SUFFIXES,
    describe_content,
    has_audio_signature,
    open_input,
    parsing,
    read_head,
    suffix_of,
)
from coverindex.sources.legacy_text import decode_tags
from coverindex.sources.midi.events import DAMAGED, LYRIC, TEXT, TRACK_NAME, Event, read_events
from coverindex.sources.midi.notes import Notes
from coverindex.sources.midi.playing import in_time, play

MAX_BYTES = 2 << 20

_MAX_FILE_BYTES = 64 << 20  # A RIFF file may also hold the sounds of its instruments.
_MACBINARY_BYTES = 128
_CAPTION = re.compile(rb"(?i)^\s*((song )?title|artist)\s*:")
_NO_TITLE = re.compile(rb"(?i)untitled|soft karaoke|words|(tempo|conductor|track)[ \d]*(track)?|")


class MidiFile(NamedTuple):
    """The notes of a file, with its `title` and `artist` and any warning about those."""

    notes: Notes
    tags: dict[str, str]
    warnings: list[str]


def is_midi(path: Path) -> bool:
    """Whether a file starts as a MIDI file does, or is named like one and is not plainly audio."""
    head = read_head(path, _MACBINARY_BYTES + 8)
    is_named = suffix_of(path) in MIDI_SUFFIXES and not has_audio_signature(head)
    return is_named or _header_offset(head) is not None


def read_midi(path: Path, name: str, encoding: str | None = None) -> MidiFile:
    """Read a file of type 0 or 1, which messages call `name`; `encoding` is that of its text.

    Raises `InputError` if it is damaged or too large, or has no pitched notes.
    """
    with parsing(name, DAMAGED):
        tracks, division, tags = _read_tracks(path, name)
        notes = play(tracks, division, name)
        return MidiFile(notes, *decode_tags(_titles(tracks) | tags, encoding))


def read_texts(path: Path, name: str) -> list[list[tuple[float, bytes]]]:
    """Return each track's text events and, apart, its lyric events, as seconds and bytes."""
    texts: dict[tuple[int, int], list[tuple[float, bytes]]] = {}
    with parsing(name, DAMAGED):
        tracks, division, _ = _read_tracks(path, name)
        for time, track, event in in_time(tracks, division):
            if event.kind in (TEXT, LYRIC) and event.data:
                texts.setdefault((track, event.kind), []).append((time, event.data))
    return list(texts.values())


def _read_tracks(path: Path, name: str) -> tuple[list[list[Event]], int, dict[str, bytes]]:
    """The events of each track, the division of time, and the tags of a RIFF wrapper."""
    with open_input(path, name) as file:
        data = file.read(_MAX_FILE_BYTES)
    if (offset := _header_offset(data)) is None:
        kind = describe_content(data[:512])
        cause = f": it is {kind}" if kind else ", or its header is damaged"
        raise InputError(name, f"is not a MIDI file{cause}")
    data, tags = _unwrapped(data) if data.startswith(b"RIFF") else (data[offset:], {})
    if len(data) > MAX_BYTES:
        raise InputError(name, f"is larger than the limit of {MAX_BYTES >> 20} MB for MIDI")
    division, chunks = _split(data, name)
    return [read_events(chunk, name) for chunk in chunks], division, tags


def _header_offset(head: bytes) -> int | None:
    if head.startswith(b"MThd") or (head[:4], head[8:12]) == (b"RIFF", b"RMID"):
        return 0
    is_from_a_mac = head[:1] == b"\0" and head.startswith(b"MThd\0\0\0\6", _MACBINARY_BYTES)
    return _MACBINARY_BYTES if is_from_a_mac else None


def _chunks(data: bytes, order: str) -> Iterator[tuple[bytes, bytes, bool]]:
    """The name and content of each chunk, and whether all of it is there."""
    position = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(order + "4sI", data, position)
        if not kind.strip(b"\0"):  # Padding.
            return
        position += 8 + size
        yield kind, data[position - size : position], position <= len(data)
        position += size % 2 if order == "<" else 0


def _unwrapped(riff: bytes) -> tuple[bytes, dict[str, bytes]]:
    """The MIDI file inside a RIFF file, and the tags beside it."""
    midi, tags = b"", {}
    for kind, content, _ in _chunks(riff[12:], "<"):
        if kind == b"data":
            midi = content
        elif kind == b"LIST" and content.startswith(b"INFO"):
            info = {key: text[:500].rstrip(b"\0") for key, text, _ in _chunks(content[4:], "<")}
            named = {"title": info.get(b"INAM"), "artist": info.get(b"IART")}
            tags = {tag: text for tag, text in named.items() if text}
    return midi, tags


def _split(data: bytes, name: str) -> tuple[int, list[bytes]]:
    """The division of time and the tracks. Chunks of other kinds are skipped."""
    chunks = list(_chunks(data, ">"))
    if not chunks or chunks[0][0] != b"MThd" or len(chunks[0][1]) < 6:
        raise InputError(name, f"{DAMAGED}: its header is cut short")
    form, count, division = struct.unpack_from(">HHh", chunks[0][1])
    if form == 2 and count > 1:
        raise InputError(name, "is a MIDI file of type 2, a set of patterns; save it as type 1")
    if form > 2 or division == 0 or (division < 0 and not division & 0xFF):
        raise InputError(name, f"{DAMAGED}: its header has no valid type or division of time")
    tracks = [content for kind, content, whole in chunks if kind == b"MTrk" and whole]
    if len(tracks) < count:
        raise InputError(name, f"{DAMAGED}: only {len(tracks)} of its {count} tracks are whole")
    return division, tracks[:count]


def _titles(tracks: list[list[Event]]) -> dict[str, bytes]:
    """The title and artist in a karaoke file's `@T` lines, or else the first track's name."""
    texts = (event.data for track in tracks for event in track if event.kind == TEXT)
    names = [_CAPTION.sub(b"", text[2:]) for text in texts if re.match(rb"@T\s*\S", text)]
    names = names or [e.data for track in tracks[:1] for e in track if e.kind == TRACK_NAME][:1]
    raw = (text[:500].strip(b"\0 ") for text in names)
    found = zip(("title", "artist"), raw, strict=False)
    return {tag: text for tag, text in found if not _NO_TITLE.fullmatch(text)}
