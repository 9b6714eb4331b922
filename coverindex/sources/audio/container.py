"""Opening a media container safely, and what its headers say about tags and length."""

import os
import re
from typing import BinaryIO

import av
from av.audio.stream import AudioStream
from av.container import InputContainer

# Self-contained formats only: playlists, concat scripts and image sequences name other files.
_DEMUXERS = (
    "aac,ac3,aiff,ape,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpc,mpc8,mpeg,mpegts,"
    "ogg,tta,w64,wav,wv"
)
# With no length in a header, FFmpeg extrapolates one from the bit rate of the first frames.
_ESTIMATED = frozenset({"aac", "ac3", "eac3", "mp3", "mpeg", "mpegts"})
_TAG_NAMES = {"title": ("title",), "artist": ("artist", "author", "performer", "album_artist")}
_LONGEST_TAG = 500
_LARGEST_OGG_PAGE = 65307
LARGEST_MP3_FRAME = 1729
_MPEG1_KBPS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
_MPEG2_KBPS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)


class _Bytes:
    """A file as FFmpeg sees it: nameless, so that content alone picks the demuxer."""

    def __init__(self, file: BinaryIO) -> None:
        self.read = file.read
        self.tell = file.tell
        self._file = file

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError, OverflowError):
            return -1  # Damaged headers point anywhere, and demuxers recover from a failed seek.


def open_container(file: BinaryIO) -> InputContainer:
    """Open `file` from its start, so that FFmpeg can reach no other file or URL."""
    file.seek(0)
    container = av.open(
        _Bytes(file),
        "r",
        container_options={"format_whitelist": _DEMUXERS, "protocol_whitelist": "none"},
        options={"max_pixels": str(1 << 24)},  # Probing decodes cover art, whatever its size.
        metadata_errors="surrogateescape",
        buffer_size=1 << 17,
    )
    assert isinstance(container, InputContainer)
    return container


def main_stream(container: InputContainer) -> AudioStream | None:
    """The audio stream that a player would pick."""
    best = container.streams.best("audio")
    return best if isinstance(best, AudioStream) else next(iter(container.streams.audio), None)


def read_tags(container: InputContainer, stream: AudioStream) -> dict[str, str]:
    """Title and artist, where present."""
    # Ogg keeps tags on the stream; elsewhere a stream's title is a label such as "Stereo".
    own = stream.metadata if container.format.name == "ogg" else {}
    found = {key.lower(): _tidy(value) for key, value in {**own, **container.metadata}.items()}
    tags = {tag: next(filter(None, map(found.get, names)), "") for tag, names in _TAG_NAMES.items()}
    return {tag: value for tag, value in tags.items() if value}


def _tidy(value: str) -> str:
    raw = value[:_LONGEST_TAG].encode("utf-8", "surrogateescape")
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", text).strip()


def stated_seconds(container: InputContainer, stream: AudioStream) -> float | None:
    """The length of the sound according to the headers."""
    # Matroska states no length for a stream, and FFmpeg may fill in that of the picture.
    if stream.duration and stream.time_base and "matroska" not in container.format.name:
        return float(stream.duration * stream.time_base)
    if clock := re.fullmatch(r"(\d{1,4}):(\d\d):(\d\d\.?\d*)", stream.metadata.get("DURATION", "")):
        return int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3])
    # The container's length is that of its longest stream, which may be the picture.
    if container.duration and len(container.streams) == 1:
        return container.duration / av.time_base
    return None


def length_is_estimated(container: InputContainer, file: BinaryIO) -> bool:
    """Whether `stated_seconds` is a guess from the bit rate, and may be far off."""
    if container.format.name != "mp3":
        return container.format.name in _ESTIMATED
    head = _read_at(file, 0, 10)
    start = 0
    if head.startswith(b"ID3"):
        start = 10 + sum((byte & 0x7F) << 7 * n for n, byte in enumerate(head[:5:-1]))
    frame = _read_at(file, start, 64)
    header = re.search(rb"(?:(?:Xing|Info).{8}|VBRI.{6})(.{4})", frame, re.DOTALL)
    # FFmpeg distrusts a header whose byte count falls a sixteenth short of the file's.
    size = os.fstat(file.fileno()).st_size - start
    return not header or size > int.from_bytes(header[1], "big") * 17 / 16


def packets_exceed(container: InputContainer, stream: AudioStream, seconds: float) -> bool:
    """Whether the packets last longer than `seconds`. Uses them up, but decodes nothing."""
    left = seconds / float(stream.time_base or 1)
    for packet in container.demux(stream):
        left -= packet.duration or 0
        if left < 0:
            return True
    return False


def is_cut_short(file: BinaryIO) -> bool:
    """Whether a WAV or Ogg file stops early. FFmpeg measures these by what is left of them."""
    size = os.fstat(file.fileno()).st_size
    head = _read_at(file, 0, 12)
    if head.startswith(b"RIFF"):
        stated = int.from_bytes(head[4:8], "little")
        # Writers to a pipe leave a placeholder near 2 or 4 GB; others miscount the header.
        return size + 64 < stated < 0x7FFF0000
    if head.startswith(b"OggS"):
        tail = _read_at(file, max(0, size - 2 * _LARGEST_OGG_PAGE), 2 * _LARGEST_OGG_PAGE)
        page = tail[max(0, tail.rfind(b"OggS\0")) :]
        if len(page) < 27 or not page[5] & 4:  # The end-of-stream flag.
            return True
        return len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])
    return False


def is_partial_mp3_frame(frame: bytes) -> bool:
    """Whether a layer III frame is shorter than its header says.

    In a file with no length header, a partial last frame is the only trace of a cut.
    """
    if len(frame) < 4 or frame[0] != 0xFF or frame[1] & 0xE6 != 0xE2 or frame[2] & 0x0C == 0x0C:
        return False
    version, index = frame[1] >> 3 & 3, frame[2] >> 4
    rate = (44100, 48000, 32000)[frame[2] >> 2 & 3] >> {3: 0, 2: 1}.get(version, 2)
    samples, kbps = (1152, _MPEG1_KBPS[index]) if version == 3 else (576, _MPEG2_KBPS[index])
    return len(frame) < samples * kbps * 125 // rate


def _read_at(file: BinaryIO, offset: int, size: int) -> bytes:
    position = file.tell()
    file.seek(offset)
    data = file.read(size)
    file.seek(position)
    return data
