"""Reads from a file's bytes what FFmpeg does not tell, or gets wrong: joins, cuts, stale sizes."""

import os
import re
from collections.abc import Iterator
from itertools import chain, islice, pairwise
from typing import BinaryIO, Literal

MAX_MP3_FRAME_BYTES = 1729

_MAX_ID3_TAGS = 16
_MAX_CHUNKS = 256
_MAX_LINKS = 10_000
_MAX_OGG_PAGE_BYTES = 65307
_SCAN_BYTES = 1 << 20
_PADDING_BYTES = 4096
_SMALL_TAG_BYTES = 1024  # Streams put smaller ones between the frames of one recording.
_ID3 = re.compile(rb"ID3[^\xff]{2}.[\0-\x7f]{4}", re.DOTALL)
_MP3 = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]")
_FLAC = re.compile(rb"fLaC[\0\x80]\0\0\x22")
_WAV = re.compile(rb"RIFF....WAVE", re.DOTALL)
_FIRST_OGG_PAGE = re.compile(rb"OggS\0\x02\0{8}....\0{4}", re.DOTALL)
_BYTE_ORDERS: dict[bytes, Literal["little", "big"]] = {
    b"RIFF": "little",
    b"RF64": "little",
    b"FORM": "big",
}
_MPEG1_KBPS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
_MPEG2_KBPS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)

# Finding the links reads the whole file, and an album is opened once for each of its tracks.
_CACHED_FROM_BYTES = 32 << 20
_last_starts: dict[tuple[int, ...], list[int]] = {}


def read_at(file: BinaryIO, offset: int, size: int) -> bytes:
    """Up to `size` bytes from `offset` on."""
    file.seek(offset)
    return file.read(size)


def file_size(file: BinaryIO) -> int:
    return os.fstat(file.fileno()).st_size


def syncsafe(data: bytes) -> int:
    """A number as ID3v2 writes it, with seven bits in each byte."""
    return sum(byte << 7 * n for n, byte in enumerate(reversed(data)))


def skip_id3(file: BinaryIO, offset: int = 0) -> int:
    """Where the file goes on after any ID3v2 tags at `offset`."""
    for _ in range(_MAX_ID3_TAGS):
        if not _ID3.fullmatch(head := read_at(file, offset, 10)):
            break
        has_footer = head[3] == 4 and head[5] & 0x10
        offset += syncsafe(head[6:]) + (20 if has_footer else 10)
    return offset


def link_spans(file: BinaryIO) -> list[range]:
    """The bytes of each link of a chained Ogg file, or of each of joined WAV, FLAC or MP3 files.

    Any other file is one link.
    """
    status = os.fstat(file.fileno())
    signature = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
    if (starts := _last_starts.get(signature)) is None:
        starts = list(islice(_link_starts(file), _MAX_LINKS)) or [0]
        if status.st_ino and status.st_size > _CACHED_FROM_BYTES:
            _last_starts.clear()
            _last_starts[signature] = starts
    return [range(start, end) for start, end in pairwise([*starts, status.st_size])]


def _link_starts(file: BinaryIO) -> Iterator[int]:
    head = read_at(file, sound := skip_id3(file), 8)
    if head.startswith(b"OggS") and not sound:
        return _ogg_starts(file)
    if _FLAC.match(head):
        return chain([0], _find(file, _FLAC, sound + 1))
    return _mp3_starts(file) if _MP3.match(head) else _wav_starts(file)


def _find(file: BinaryIO, pattern: re.Pattern[bytes], start: int) -> Iterator[int]:
    """The offsets from `start` on of a pattern of up to 32 bytes."""
    for offset in range(start, file_size(file), _SCAN_BYTES):
        matches = pattern.finditer(read_at(file, offset, _SCAN_BYTES + 32))
        yield from (offset + match.start() for match in matches if match.start() < _SCAN_BYTES)


def _mp3_starts(file: BinaryIO) -> Iterator[int]:
    """Where a large tag comes before more sound. FFmpeg would look for frames in its picture."""
    yield 0
    sound = skip_id3(file)
    for start in _find(file, _ID3, sound + _stated_mp3_bytes(file, sound) * 15 // 16):
        if start >= sound and (end := skip_id3(file, start)) - start > _SMALL_TAG_BYTES:
            has_frames = re.match(rb"[A-Z][A-Z0-9]{2}", read_at(file, start + 10, 3))
            if has_frames and _MP3.match(read_at(file, end, 2)):
                sound = end
                yield start


def _ogg_starts(file: BinaryIO) -> Iterator[int]:
    page_end = -1
    for start in _find(file, _FIRST_OGG_PAGE, 0):
        if start != page_end:  # The streams of one link begin on consecutive pages.
            yield start
        page_end = start + _ogg_page_size(read_at(file, start, 27 + 255))


def _ogg_page_size(page: bytes) -> int:
    segments = page[26] if len(page) > 26 else 0
    return 27 + segments + sum(page[27 : 27 + segments])


def _wav_starts(file: BinaryIO) -> Iterator[int]:
    start = 0
    while _WAV.match(head := read_at(file, start, 12)):
        yield start
        start += 8 + int.from_bytes(head[4:8], "little")


def chunks(file: BinaryIO, span: range) -> Iterator[tuple[bytes, int, int]]:
    """The name, content's offset and size of each chunk of a WAV or AIFF file, until a bad one."""
    head, offset = read_at(file, span.start, 36), span.start + 12
    if not (order := _BYTE_ORDERS.get(head[:4])):
        return
    for _ in range(_MAX_CHUNKS):
        header = read_at(file, offset, 8)
        size = int.from_bytes(header[4:], order)
        if head[:4] == b"RF64" and header[:4] == b"data":
            size = int.from_bytes(head[28:], "little")
        if offset + 8 + size > span.stop or not re.match(rb"\w[\w ]{3}", header):
            return
        yield header[:4], offset + 8, size
        offset += 8 + size
        offset += size % 2 and read_at(file, offset, 1) == b"\0"  # Some writers do not pad.


def corrected_sizes(file: BinaryIO, span: range) -> dict[int, bytes]:
    """The true bytes of size fields by their offsets, if sound follows where a WAV or AIFF ends.

    A recorder that crashes leaves the size that it last wrote, and past 4 GB the size wraps.
    """
    name, offset, size = ([(b"", 0, 0), *chunks(file, span)])[-1]
    end = offset + size
    if name not in (b"data", b"SSND") or span.stop - end < _PADDING_BYTES:
        return {}
    if re.match(rb"\0?(ID3|id3 |TAG|APETAGEX|LIST)", read_at(file, end, 9)):
        return {}
    if name == b"SSND":
        starts = span.start + 8, offset  # Of the content of the whole file, and of the sound.
        return {at - 4: min(span.stop - at, 0xFFFFFFFE).to_bytes(4, "big") for at in starts}
    if read_at(file, span.start, 4) == b"RF64":
        return {span.start + 28: (span.stop - offset).to_bytes(8, "little")}
    return {offset - 4: b"\xff" * 4}  # As in a stream of unknown length.


def is_cut_short(file: BinaryIO, span: range) -> bool:
    """Whether a WAV or Ogg file stops early. FFmpeg measures these by what is left of them."""
    head = read_at(file, span.start, 12)
    if head.startswith(b"RIFF"):
        stated = int.from_bytes(head[4:8], "little")
        # Writers to a pipe leave a placeholder near 2 or 4 GB; others miscount the header.
        return len(span) + 64 < stated < 0x7FFF0000
    if head.startswith(b"OggS"):
        last = span[-2 * _MAX_OGG_PAGE_BYTES :]
        tail = read_at(file, last.start, len(last))
        page = tail[max(0, tail.rfind(b"OggS\0")) :]
        return len(page) < _ogg_page_size(page) or not page[5] & 4  # The end-of-stream flag.
    return False


def _stated_mp3_bytes(file: BinaryIO, start: int) -> int:
    header = re.search(rb"(?:(?:Xing|Info).{8}|VBRI.{6})(.{4})", read_at(file, start, 64), re.S)
    return int.from_bytes(header[1], "big") if header else 0


def mp3_states_length(file: BinaryIO, span: range) -> bool:
    """Whether an MP3 file has a Xing or VBRI header that FFmpeg believes."""
    start = skip_id3(file, span.start)
    # FFmpeg distrusts a header whose byte count falls a sixteenth short of the file's.
    return span.stop - start <= _stated_mp3_bytes(file, start) * 17 / 16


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
