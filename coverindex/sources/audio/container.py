"""Opening a media container safely, and what its headers say about time and length."""

import os
import re
from contextlib import suppress
from typing import Any, BinaryIO

import av
from av.audio.stream import AudioStream
from av.container import InputContainer

from coverindex.sources.files import LATEST_SECONDS

# Self-contained formats only: playlists, concat scripts and image sequences name other files.
_DEMUXERS = (
    "aac,ac3,aiff,ape,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpc,mpc8,mpeg,mpegts,"
    "ogg,tta,w64,wav,wv,amr,dsf,dts,dtshd,dv,iff,mlp,mxf,nistsphere,nut,oma,rm,shn,tak,truehd,"
    "voc,wtv"
)
# With no length in a header, FFmpeg extrapolates one from the bit rate of the first frames.
_ESTIMATED = frozenset({"aac", "ac3", "amr", "dts", "eac3", "mp3", "mpeg", "mpegts", "oma"})
# Their packets carry exact times, and a seek finds them.
_SEEKABLE = frozenset(
    {"aac", "ac3", "aiff", "ape", "au", "caf", "flac", "matroska", "mov", "mp3", "ogg", "tta"}
    | {"w64", "wav", "wv"}
)
_LEAST_DELAY = 0.2  # Sound that starts later is late, and not just after an encoder's delay.
_MOST_ID3_TAGS = 16
OPEN_OPTIONS = {"max_pixels": str(1 << 24)}  # Probing decodes cover art, whatever its size.
# Tags that are not UTF-8 must keep their bytes. From 19 on, PyAV does that and has no such option.
RAW_TAGS: dict[str, Any] = (
    {"metadata_errors": "surrogateescape"} if int(av.__version__.partition(".")[0]) < 19 else {}
)
_LARGEST_OGG_PAGE = 65307
LARGEST_MP3_FRAME = 1729
_MPEG1_KBPS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
_MPEG2_KBPS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)


class _Bytes:
    """A file from `offset` on, as FFmpeg sees it: nameless, so that content picks the demuxer."""

    def __init__(self, file: BinaryIO, offset: int) -> None:
        self.read = file.read
        self._file, self._offset = file, offset
        file.seek(offset)

    def tell(self) -> int:
        return self._file.tell() - self._offset

    def seek(self, position: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_SET and position >= 0:
            position += self._offset
        try:
            return self._file.seek(position, whence) - self._offset
        except (OSError, ValueError, OverflowError):
            return -1  # Damaged headers point anywhere, and demuxers recover from a failed seek.


def open_container(file: BinaryIO) -> InputContainer:
    """Open `file` so that FFmpeg can reach no other file or URL.

    An ID3v2 tag is passed over first: behind a large one, FFmpeg takes every format for MP3.
    """
    if offset := sound_offset(file):
        with suppress(av.FFmpegError):
            return _open_from(file, offset)
    return _open_from(file, 0)


def _open_from(file: BinaryIO, offset: int) -> InputContainer:
    container = av.open(
        _Bytes(file, offset),
        "r",
        container_options={"format_whitelist": _DEMUXERS, "protocol_whitelist": "none"},
        options=OPEN_OPTIONS,
        buffer_size=1 << 17,
        **RAW_TAGS,
    )
    assert isinstance(container, InputContainer)
    return container


def sound_offset(file: BinaryIO) -> int:
    """Where the file goes on after the ID3v2 tags at its start."""
    offset = 0
    for _ in range(_MOST_ID3_TAGS):
        head = read_at(file, offset, 10)
        if not re.fullmatch(rb"ID3[^\xff]{2}.[\0-\x7f]{4}", head, re.DOTALL):
            break
        has_footer = head[3] == 4 and head[5] & 0x10
        offset += sum(byte << 7 * n for n, byte in enumerate(head[:5:-1])) + (
            20 if has_footer else 10
        )
    return offset


def main_stream(container: InputContainer) -> AudioStream | None:
    """The audio stream that a player would pick."""
    best = container.streams.best("audio")
    return best if isinstance(best, AudioStream) else next(iter(container.streams.audio), None)


def has_video(container: InputContainer) -> bool:
    """Whether there is a moving picture, as opposed to cover art."""
    cover = av.stream.Disposition.attached_pic
    return any(not stream.disposition & cover for stream in container.streams.video)


def stated_start(stream: AudioStream) -> float:
    """The time of the first sample on the stream's own clock, if probing came that far."""
    return float((stream.start_time or 0) * (stream.time_base or 0))


def first_packet_time(container: InputContainer, stream: AudioStream) -> float:
    """As `stated_start`, however long the picture runs before the sound. Uses packets up."""
    with suppress(av.FFmpegError, IndexError):
        for packet in container.demux(stream):
            if packet.size:
                return max(stated_start(stream), float((packet.pts or 0) * (stream.time_base or 0)))
    return stated_start(stream)


def delay_seconds(container: InputContainer, first: float) -> float:
    """The time that a player shows when the sound begins, at `first` on its stream's clock."""
    # Matroska counts from 0; elsewhere, as in a broadcast, the clock may start anywhere.
    origin = 0 if _is_matroska(container) else (container.start_time or 0) / av.time_base
    return first - origin if _LEAST_DELAY < first - origin < LATEST_SECONDS else 0.0


def seeks_exactly(container: InputContainer) -> bool:
    """Whether the times of frames can be trusted after a seek."""
    return container.format.name.partition(",")[0] in _SEEKABLE


def _is_matroska(container: InputContainer) -> bool:
    return "matroska" in container.format.name


def stated_seconds(container: InputContainer, stream: AudioStream, first: float) -> float | None:
    """The length, according to the headers, of sound that begins at `first` on its clock."""
    # Matroska states no length for a stream, and FFmpeg may fill in that of the picture.
    if stream.duration and stream.time_base and not _is_matroska(container):
        seconds = float(stream.duration * stream.time_base) - (first - stated_start(stream))
        return seconds - (_pre_skip(stream) if container.format.name == "ogg" else 0)
    if clock := re.fullmatch(r"(\d{1,4}):(\d\d):(\d\d\.?\d*)", stream.metadata.get("DURATION", "")):
        seconds = int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3])
    # The container's length is that of its longest stream, which may be the picture.
    elif container.duration and len(container.streams) == 1:
        seconds = container.duration / av.time_base
    else:
        return None
    # These containers state when the sound ends, and not how long it lasts.
    return max(0.0, seconds - max(0.0, first) - _pre_skip(stream))


def _pre_skip(stream: AudioStream) -> float:
    """The seconds at the start of an Opus stream that are counted, but never played."""
    head = bytes(stream.codec_context.extradata or b"")
    return int.from_bytes(head[10:12], "little") / 48000 if head.startswith(b"OpusHead") else 0.0


def length_is_estimated(container: InputContainer, file: BinaryIO) -> bool:
    """Whether `stated_seconds` is a guess from the bit rate, and may be far off."""
    if container.format.name != "mp3":
        return container.format.name in _ESTIMATED
    start = sound_offset(file)
    frame = read_at(file, start, 64)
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
    head = read_at(file, 0, 12)
    if head.startswith(b"RIFF"):
        stated = int.from_bytes(head[4:8], "little")
        # Writers to a pipe leave a placeholder near 2 or 4 GB; others miscount the header.
        return size + 64 < stated < 0x7FFF0000
    if head.startswith(b"OggS"):
        tail = read_at(file, max(0, size - 2 * _LARGEST_OGG_PAGE), 2 * _LARGEST_OGG_PAGE)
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


def read_at(file: BinaryIO, offset: int, size: int) -> bytes:
    """Bytes from anywhere in a file, without moving FFmpeg's place in it."""
    position = file.tell()
    file.seek(offset)
    data = file.read(size)
    file.seek(position)
    return data
