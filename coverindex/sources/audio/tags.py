"""Reads the title, artist, composer, work, ISRC and ISWC of an audio file from all of its tags.

FFmpeg parses them all, but each of its demuxers looks for only some kinds. So ID3v2 and APE tags
are cut out and shown to one that knows both. It drops all but the first of several values,
which are therefore read here, and joined by semicolons as FFmpeg joins those of FLAC.
"""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import av
from av.audio.stream import AudioStream
from av.container import InputContainer

from coverindex.sources.audio.container import OPEN_OPTIONS, RAW_TAGS, open_container
from coverindex.sources.audio.headers import chunks, file_size, read_at, skip_id3, syncsafe
from coverindex.sources.files import open_input, refusing
from coverindex.sources.legacy_text import decode_tags

# FFmpeg's keys for each tag, best first, in lower case and without a prefix such as "WM/".
_NAMES = {
    "title": ("title",),
    "artist": ("artist", "author", "performer", "album_artist"),
    "composer": ("composer", "tcm", "imus"),
    "work": ("work", "wrk"),
    "isrc": ("isrc", "tsrc", "trc"),
    "iswc": ("iswc",),
}
_KEY_PREFIX = re.compile(r"^(wm/|[^\0-\x7f]|\[169\])")
_LYRICS = re.compile(r"(?i)(wm/|unsynced ?)?lyrics(-|$)")
_ISRC = re.compile(r"(?i)[a-z]{2}[- ]?[a-z\d]{3}[- ]?\d\d[- ]?\d{5}")
_ID3_FRAMES = {"title": b"TIT2", "artist": b"TPE1", "composer": b"TCOM", "isrc": b"TSRC"}
_MP4_ITEMS = {"artist": b"\xa9ART", "composer": b"\xa9wrt"}
_ID3_ENCODINGS = ("latin-1", "utf-16", "utf-16-be", "utf-8")
_MAX_CHARACTERS = 500
_MAX_TAG_BYTES = 64 << 20
_MAX_BOXES = 16
_TAIL_BYTES = 1 << 14  # Lyrics3 and ID3v1 tags may follow an APE tag.
_SILENT_AAC = bytes.fromhex("fff15040017ffc01182007") * 4
_HOLDING_APE = ("mp3", "aac", "ape", "mpc", "mpc8", "tak", "tta", "wv")
_HOLDING_ID3 = ("wav", "aiff", "dsf", "iff")


def read_tags(
    file: BinaryIO, container: InputContainer, stream: AudioStream, encoding: str | None
) -> tuple[dict[str, str], list[str]]:
    """The tags that are present, and a warning if their code page had to be guessed.

    `encoding` is that of tags which are not in Unicode.
    """
    form = container.format.name
    id3 = read_at(file, 0, min(skip_id3(file), _MAX_TAG_BYTES))
    # Ogg keeps tags on the stream; elsewhere a stream's title is a label such as "Stereo".
    own = _named({**(stream.metadata if form == "ogg" else {}), **container.metadata})
    own |= _mp4_lists(file) if form.startswith("mov") else _id3_lists(_id3_chunk(file))
    own = {tag: _as_bytes(text) if form in _HOLDING_ID3 else text for tag, text in own.items()}
    leading = _parsed(id3, b"") | _id3_lists(id3)
    for tag, text in leading.items():
        # Taggers wrote their own code page where the standard asks for Latin-1.
        if (raw := _as_bytes(text)) != text and _encoded(raw) in id3.replace(b"\xff\0", b"\xff"):
            leading[tag] = raw
    ape = _ape_tag(file)
    trailing = _parsed(b"", ape) | _ape_lists(ape)
    # In these, the file's own tag is ID3v1, which cuts text at 30 bytes, or the APE tag again.
    found = own | trailing | leading if form in _HOLDING_APE else trailing | leading | own
    return decode_tags({tag: _encoded(text) for tag, text in found.items()}, encoding)


def read_lyrics_tag(path: Path) -> str:
    """The text of an audio file's lyrics tag, or "" if it has none."""
    with open_input(path, path) as file, refusing(path, "its tags cannot be read"):
        id3 = read_at(file, 0, min(skip_id3(file), _MAX_TAG_BYTES))
        tags = _raw_tags(id3, _ape_tag(file))
        with open_container(file, range(file_size(file))) as container:
            tags |= container.metadata
            for stream in container.streams.audio:
                tags |= stream.metadata
    text = max((text for key, text in tags.items() if _LYRICS.match(key)), key=len, default="")
    return _encoded(text).decode("utf-8", "replace")


def _named(metadata: Mapping[str, str]) -> dict[str, str]:
    found = {
        _KEY_PREFIX.sub("", key.lower()): text[:_MAX_CHARACTERS]
        for key, text in metadata.items()
        # In a WAV's own tags, ISRC stands for the source.
        if text.strip() and (key != "ISRC" or _ISRC.search(text))
    }
    tags = {tag: next(filter(None, map(found.get, names)), "") for tag, names in _NAMES.items()}
    return {tag: text for tag, text in tags.items() if text}


def _id3_lists(id3: bytes) -> dict[str, str]:
    """The frames of an ID3v2.4 tag that hold several values. Earlier versions allow only one."""
    texts = {}
    for tag, frame in _ID3_FRAMES.items() if id3.startswith(b"ID3\4") else ():
        # The flags may ask for a length before the text (1), and for a zero after each 0xFF (2).
        if header := re.search(frame + rb"\0\0([\0-\x7f]{2}).([\0-\3])", id3, re.DOTALL):
            data, flags = id3[header.end() : header.end() + syncsafe(header[1])], ord(header[2])
            data = data.replace(b"\xff\0", b"\xff") if flags & 2 or id3[5] & 0x80 else data
            if (data := data[4 * (flags & 1) :]) and data[0] < len(_ID3_ENCODINGS):
                texts[tag] = data[1:].decode(_ID3_ENCODINGS[data[0]], "replace")
    return _joined(texts)


def _ape_lists(ape: bytes) -> dict[str, str]:
    """The items of an APE tag that hold several values."""
    texts = {}
    for tag in _NAMES:
        if item := re.search(rb"(?is)(..)\0{6}" + tag.encode() + rb"\0", ape):
            data = ape[item.end() : item.end() + int.from_bytes(item[1], "little")]
            texts[tag] = data.decode("utf-8", "surrogateescape")
    return _joined(texts)


def _mp4_lists(file: BinaryIO) -> dict[str, str]:
    """The items of an MP4 file's tag that hold several values, each in a `data` box."""
    offset, texts = 0, {}
    for _ in range(_MAX_BOXES):
        head = read_at(file, offset, 16)
        size = int.from_bytes(head[8:] if head[:4] == b"\0\0\0\1" else head[:4], "big")
        if head[4:8] == b"moov" or not 8 <= size < file_size(file) - offset:
            break
        offset += size
    moov = read_at(file, offset, min(size, _MAX_TAG_BYTES)) if head[4:8] == b"moov" else b""
    for tag, name in _MP4_ITEMS.items():
        if item := re.search(rb"(?s)\0\0(..)" + name + rb"(?=\0\0..data\0\0\0\x01)", moov):
            boxes = moov[item.end() : item.start() + int.from_bytes(item[1], "big")]
            values = re.sub(rb"(?s)\0\0..data\0\0\0\x01....", b"\0", boxes)
            texts[tag] = values.decode("utf-8", "replace")
    return _joined(texts)


def _joined(texts: dict[str, str]) -> dict[str, str]:
    lists = {tag: re.findall("[^\0\ufeff]+", text) for tag, text in texts.items()}
    return {tag: ";".join(values)[:_MAX_CHARACTERS] for tag, values in lists.items() if values[1:]}


def _id3_chunk(file: BinaryIO) -> bytes:
    """The ID3v2 tag inside a WAV, AIFF or DSF file."""
    if (head := read_at(file, 0, 28)).startswith(b"DSD "):
        offset = min(int.from_bytes(head[20:], "little"), file_size(file))
        return read_at(file, offset, skip_id3(file, offset) - offset)
    for name, offset, size in chunks(file, range(file_size(file))):
        if name.lower() == b"id3 ":
            return read_at(file, offset, min(size, _MAX_TAG_BYTES))
    return b""


def _parsed(before: bytes, after: bytes) -> dict[str, str]:
    return _named(_raw_tags(before, after))


def _raw_tags(before: bytes, after: bytes) -> dict[str, str]:
    if not before and not after:
        return {}
    carrier = io.BytesIO(before + _SILENT_AAC + after)
    try:
        with av.open(carrier, "r", "aac", options=OPEN_OPTIONS, **RAW_TAGS) as container:
            return dict(container.metadata)
    except av.FFmpegError:  # A broken tag is no reason to refuse the sound.
        return {}


def _ape_tag(file: BinaryIO) -> bytes:
    tail_start = max(0, file_size(file) - _TAIL_BYTES)
    tail = read_at(file, tail_start, _TAIL_BYTES)
    if (footer := tail.rfind(b"APETAGEX")) < 0:
        return b""
    end = tail_start + footer + 32
    size = int.from_bytes(tail[footer + 12 : footer + 16], "little")
    return read_at(file, end - size, size) if size <= min(end, _MAX_TAG_BYTES) else b""


def _as_bytes(text: str) -> str:
    """Text that was read as Latin-1, back as undecoded bytes; any other text as it is."""
    if max(text) > "\xff":
        return text
    return text.encode("latin-1").decode("ascii", "surrogateescape")


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")
