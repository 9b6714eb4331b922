"""Reads the notes and the title of a Standard MIDI File, bare or in a RIFF (`.rmi`) wrapper."""

import io
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from coverindex.errors import InputError
from coverindex.sources.files import (
    SCORE_SUFFIXES,
    has_audio_signature,
    open_input,
    parsing,
    read_head,
    refusing,
    suffix_of,
)
from coverindex.sources.legacy_text import decode_tags
from coverindex.sources.scores.notes import Score
from coverindex.sources.scores.playing import play

MAX_BYTES = 2 << 20

_MAX_FILE_BYTES = 64 << 20  # A RIFF file may also hold the sounds of its instruments.
_DAMAGED = "is a damaged MIDI file"
_MACBINARY_BYTES = 128
# A key signature or an SMPTE offset. We use neither, and mido refuses the odd ones.
_NEEDLESS = re.compile(rb"\xff(?:\x59(?=\x02)|\x54(?=\x05))")
_IGNORED = b"\xff\x7f"  # An event for another sequencer.
_CAPTION = re.compile(r"(?i)^\s*((song )?title|artist)\s*:")
_NO_TITLE = re.compile(rb"(?i)untitled|soft karaoke|words|(tempo|conductor|track)[ \d]*(track)?|")


class MidiFile(NamedTuple):
    """The notes of a file, with its `title` and `artist` and any warning about those."""

    score: Score
    tags: dict[str, str]
    warnings: list[str]


def is_score(path: Path) -> bool:
    """Whether a file starts as a MIDI file does, or is named like one and is not plainly audio."""
    head = read_head(path, _MACBINARY_BYTES + 8)
    is_named = suffix_of(path) in SCORE_SUFFIXES and not has_audio_signature(head)
    return is_named or _header_offset(head) is not None


def read_midi(path: Path, name: str, encoding: str | None = None) -> MidiFile:
    """Read a file of type 0 or 1, which messages call `name`; `encoding` is that of its text.

    Raises `InputError` if it is damaged or too large, or has no pitched notes.
    """
    with open_input(path, name) as file, parsing(name, _DAMAGED):
        data = file.read(_MAX_FILE_BYTES)
        if (offset := _header_offset(data)) is None:
            raise InputError(name, "is not a MIDI file: it does not start with MThd")
        data, tags = _unwrapped(data) if data.startswith(b"RIFF") else (data[offset:], {})
        if len(data) > MAX_BYTES:
            raise InputError(name, f"is larger than the limit of {MAX_BYTES >> 20} MB for a score")
        division, chunks = _split(data, name)
        tracks = [_messages(chunk, name) for chunk in chunks]
        score = play(tracks, division, name)
        return MidiFile(score, *decode_tags(_titles(tracks) | tags, encoding))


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
    """The division of time and the tracks. mido would stop at a chunk of another kind."""
    chunks = list(_chunks(data, ">"))
    if not chunks or chunks[0][0] != b"MThd" or len(chunks[0][1]) < 6:
        raise InputError(name, f"{_DAMAGED}: its header is cut short")
    form, count, division = struct.unpack_from(">HHh", chunks[0][1])
    if form == 2 and count > 1:
        raise InputError(name, "is a MIDI file of type 2, a set of patterns; save it as type 1")
    if form > 2 or division == 0 or (division < 0 and not division & 0xFF):
        raise InputError(name, f"{_DAMAGED}: its header has no valid type or division of time")
    tracks = [content for kind, content, whole in chunks if kind == b"MTrk" and whole]
    if len(tracks) < count:
        raise InputError(name, f"{_DAMAGED}: only {len(tracks)} of its {count} tracks are whole")
    return division, tracks[:count]


def _messages(track: bytes, name: str) -> list[Any]:
    import mido  # Most runs never need it.
    from mido.midifiles.meta import encode_variable_int

    def parse(events: bytes) -> list[Any]:
        head = struct.pack(">4sIHHH4sI", b"MThd", 6, 0, 1, 96, b"MTrk", len(events))
        with refusing(name, _DAMAGED):
            try:
                return list(mido.MidiFile(file=io.BytesIO(head + events), clip=True).tracks[0])
            except EOFError:
                raise InputError(name, f"{_DAMAGED}: a track ends inside an event") from None

    if re.search(rb"[\x80-\xff]{2048}", track):  # mido would take minutes to read it as a number.
        raise InputError(name, f"{_DAMAGED}: a time or a length does not end")
    try:
        messages = parse(track)
    except InputError:
        ending = track.rfind(b"\xff\x2f\0")  # Some writers pad a track after its end.
        track = _NEEDLESS.sub(_IGNORED, track[: ending + 3] if ending >= 0 else track)
        messages = parse(track)
    # mido drops the time before an event that it does not know, which would shift the track.
    unknown = {(m.type_byte, bytes(m.data)) for m in messages if m.type == "unknown_meta"}
    for kind, content in sorted(unknown)[:1000]:
        event = bytes(encode_variable_int(len(content))) + content
        track = track.replace(bytes([0xFF, kind]) + event, _IGNORED + event)
    return parse(track) if unknown else messages


def _titles(tracks: list[list[Any]]) -> dict[str, bytes]:
    """The title and artist in a karaoke file's `@T` lines, or else the first track's name."""
    texts = (m.text for track in tracks for m in track if m.type == "text")
    names = [
        _CAPTION.sub("", text[2:]) for text in texts if text.startswith("@T") and text[2:].strip()
    ]
    names = names or [m.name for track in tracks[:1] for m in track if m.type == "track_name"][:1]
    raw = (text[:500].encode("latin-1").strip(b"\0 ") for text in names)
    found = zip(("title", "artist"), raw, strict=False)
    return {tag: text for tag, text in found if not _NO_TITLE.fullmatch(text)}
