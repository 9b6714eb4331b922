"""The title and artist of an audio file, from every kind of tag that it has.

FFmpeg parses them all, but each of its demuxers looks for only some kinds. So ID3v2 and APE tags
are cut out and shown to one that knows both.
"""

import io
import os
from collections.abc import Mapping
from typing import BinaryIO

import av
from av.audio.stream import AudioStream
from av.container import InputContainer

from coverindex.sources.audio.container import OPEN_OPTIONS, RAW_TAGS
from coverindex.sources.audio.headers import read_at, skip_id3
from coverindex.sources.legacy_text import decode_tags

_NAMES = {"title": ("title",), "artist": ("artist", "author", "performer", "album_artist")}
_LONGEST = 500
_LARGEST_TAG_BYTES = 64 << 20
_TAIL_BYTES = 1 << 14  # Lyrics3 and ID3v1 tags may follow an APE tag.
_SILENT_AAC = bytes.fromhex("fff15040017ffc01182007") * 4
_HOLDING_ID3 = ("wav", "aiff", "dsf", "iff")


def read_tags(
    file: BinaryIO, container: InputContainer, stream: AudioStream, encoding: str | None
) -> tuple[dict[str, str], list[str]]:
    """Title and artist, where present, and a warning if their code page had to be guessed.

    `encoding` is that of tags which are not in Unicode.
    """
    form = container.format.name
    id3 = read_at(file, 0, min(skip_id3(file), _LARGEST_TAG_BYTES))
    # Ogg keeps tags on the stream; elsewhere a stream's title is a label such as "Stereo".
    own = _named({**(stream.metadata if form == "ogg" else {}), **container.metadata})
    own = {tag: _as_bytes(text) if form in _HOLDING_ID3 else text for tag, text in own.items()}
    leading = _parsed(id3, b"")
    for tag, text in leading.items():
        # Taggers wrote their own code page where the standard asks for Latin-1.
        if (raw := _as_bytes(text)) != text and _encoded(raw) in id3.replace(b"\xff\0", b"\xff"):
            leading[tag] = raw
    trailing = _parsed(b"", _ape_tag(file))
    # In these two, a file's own tag is ID3v1, which cuts text at 30 bytes.
    found = own | trailing | leading if form in ("mp3", "aac") else trailing | leading | own
    return decode_tags({tag: _encoded(text) for tag, text in found.items()}, encoding)


def _named(metadata: Mapping[str, str]) -> dict[str, str]:
    found = {key.lower(): text[:_LONGEST] for key, text in metadata.items() if text.strip()}
    tags = {tag: next(filter(None, map(found.get, names)), "") for tag, names in _NAMES.items()}
    return {tag: text for tag, text in tags.items() if text}


def _parsed(before: bytes, after: bytes) -> dict[str, str]:
    if not before and not after:
        return {}
    carrier = io.BytesIO(before + _SILENT_AAC + after)
    try:
        with av.open(carrier, "r", "aac", options=OPEN_OPTIONS, **RAW_TAGS) as container:
            return _named(container.metadata)
    except av.FFmpegError:  # A broken tag is no reason to refuse the sound.
        return {}


def _ape_tag(file: BinaryIO) -> bytes:
    tail_start = max(0, os.fstat(file.fileno()).st_size - _TAIL_BYTES)
    tail = read_at(file, tail_start, _TAIL_BYTES)
    if (footer := tail.rfind(b"APETAGEX")) < 0:
        return b""
    end = tail_start + footer + 32
    size = int.from_bytes(tail[footer + 12 : footer + 16], "little")
    return read_at(file, end - size, size) if size <= min(end, _LARGEST_TAG_BYTES) else b""


def _as_bytes(text: str) -> str:
    """Text that was read as Latin-1, back as undecoded bytes; any other text as it is."""
    if max(text) > "\xff":
        return text
    return text.encode("latin-1").decode("ascii", "surrogateescape")


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")
