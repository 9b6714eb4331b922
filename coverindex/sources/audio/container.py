"""Opens a media container so that it can reach no other file, and reads its stated length."""

import os
import re
from contextlib import suppress
from typing import Any, BinaryIO

import av
from av.audio.stream import AudioStream
from av.container import InputContainer

from coverindex.sources.audio.headers import corrected_sizes, read_at, skip_id3

# Self-contained formats only: playlists, concat scripts and image sequences name other files.
_DEMUXERS = (
    "aac,ac3,aiff,ape,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpc,mpc8,mpeg,mpegts,"
    "ogg,tta,w64,wav,wv,amr,dsf,dts,dtshd,dv,iff,mlp,mxf,nistsphere,nut,oma,rm,shn,tak,truehd,"
    "voc,wtv"
)
OPEN_OPTIONS = {"max_pixels": str(1 << 24)}  # Probing decodes cover art, whatever its size.
# Tags that are not UTF-8 must keep their bytes. From 19 on, PyAV does that and has no such option.
RAW_TAGS: dict[str, Any] = (
    {"metadata_errors": "surrogateescape"} if int(av.__version__.partition(".")[0]) < 19 else {}
)


class _Bytes:
    """A span of a file as FFmpeg sees it: nameless, so that the content picks the demuxer."""

    def __init__(self, file: BinaryIO, span: range) -> None:
        self._file, self._span, self._position = file, span, 0
        self._corrections = corrected_sizes(file, span)

    def read(self, size: int) -> bytes:
        part = self._span[self._position : self._position + size]
        data = read_at(self._file, part.start, len(part))
        self._position += len(data)
        for offset, field in self._corrections.items():
            at = offset - part.start
            if -len(field) < at < len(data):
                patched = data[: max(0, at)] + field[max(0, -at) :] + data[at + len(field) :]
                data = patched[: len(data)]
        return data

    def tell(self) -> int:
        return self._position

    def seek(self, position: int, whence: int = os.SEEK_SET) -> int:
        position += {os.SEEK_CUR: self._position, os.SEEK_END: len(self._span)}.get(whence, 0)
        if not 0 <= position < 1 << 62:
            return -1  # Damaged headers point anywhere, and demuxers recover from a failed seek.
        self._position = position
        return position


def open_container(file: BinaryIO, span: range) -> InputContainer:
    """Open the bytes `span` of `file`.

    An ID3v2 tag is skipped first: behind a large one, FFmpeg takes every format for MP3.
    """
    if (offset := skip_id3(file, span.start)) > span.start:
        with suppress(av.FFmpegError):
            return _open(file, range(offset, span.stop))
    return _open(file, span)


def open_stream(reader: Any) -> InputContainer:
    """Open what `reader.read` gives. A WAV header's length is ignored, as the sound may grow."""
    return _open_with(reader, {"ignore_length": "1"})


def _open(file: BinaryIO, span: range) -> InputContainer:
    options = {}
    head = read_at(file, span.start, 12)
    if head[8:] == b"WAVE":  # FFmpeg would find DTS and drop its pauses, which `unwrap_dts` keeps.
        options["max_probe_packets"] = "1"
    elif head[4:8] == b"ftyp":  # Or else MP4's tag for the work is left out.
        options["export_all"] = "1"
    return _open_with(_Bytes(file, span), options)


def _open_with(reader: Any, options: dict[str, str]) -> InputContainer:
    container = av.open(
        reader,
        "r",
        container_options={"format_whitelist": _DEMUXERS, "protocol_whitelist": "none", **options},
        options=OPEN_OPTIONS,
        buffer_size=1 << 17,
        **RAW_TAGS,
    )
    assert isinstance(container, InputContainer)
    return container


def format_of(container: InputContainer) -> str:
    """The demuxer's first name, such as "mov" for MP4."""
    return container.format.name.partition(",")[0]


def has_video(container: InputContainer) -> bool:
    """Whether there is a moving picture, as opposed to cover art."""
    cover = av.stream.Disposition.attached_pic
    return any(not stream.disposition & cover for stream in container.streams.video)


def to_seconds(stream: AudioStream, ticks: int | None) -> float:
    """A time or a length on the stream's clock; 0 if it is unknown."""
    return float((ticks or 0) * (stream.time_base or 0))


def stated_seconds(container: InputContainer, stream: AudioStream, first: float) -> float | None:
    """The length, according to the headers, of sound that begins at `first` on its clock."""
    # Matroska states no length for a stream, and FFmpeg may fill in that of the picture.
    if stream.duration and stream.time_base and format_of(container) != "matroska":
        seconds = to_seconds(stream, stream.duration + (stream.start_time or 0)) - first
        return seconds - (_pre_skip(stream) if format_of(container) == "ogg" else 0)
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
