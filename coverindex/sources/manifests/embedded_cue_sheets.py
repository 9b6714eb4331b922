"""Finds the CUE sheet inside an album that was ripped to one file.

FLAC holds it as a `CUESHEET` Vorbis comment, or as a metadata block with times only (RFC 9639,
section 8.7). Monkey's Audio, WavPack, TAK and TTA hold it as an item of their APE tag.
"""

import os
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from coverindex.errors import InputError
from coverindex.sources.files import open_input, suffix_of
from coverindex.sources.legacy_text import guess_code_page
from coverindex.sources.manifests.cue_sheets import CueTrack, parse_cue_sheet, track_rows
from coverindex.sources.manifests.rows import Row, warn
from coverindex.sources.text import split_lines

_SUFFIXES = frozenset({".flac", ".ape", ".wv", ".tak", ".tta"})
_STREAMINFO, _VORBIS_COMMENT, _CUESHEET = 0, 4, 5
_MAX_BLOCKS = 1000
_MAX_TAG_BYTES = 64 << 20


def embedded_rows(audio: Path, encoding: str | None = None) -> list[Row]:
    """A row for each track of the file's own CUE sheet; none unless it divides the file.

    `encoding` is that of a sheet which is not in UTF-8. A faulty sheet gives a warning.
    """
    if suffix_of(audio) not in _SUFFIXES:
        return []
    try:
        with open_input(audio, audio) as file:
            blocks = dict(_flac_blocks(file))
            tags = dict(_comments(blocks.get(_VORBIS_COMMENT, b"")) if blocks else _ape_items(file))
    except (InputError, OSError, struct.error):
        return []  # The decoder reports what is wrong with the file.
    if "cuesheet" not in tags and _CUESHEET not in blocks:
        return []
    stream = int.from_bytes(blocks.get(_STREAMINFO, b"")[10:18])
    rate, samples = stream >> 44, stream & (1 << 36) - 1
    texts = _decoded(tags, audio, encoding)
    album: dict[str, str] = {}
    tracks: list[CueTrack] = []
    fault = None
    try:
        album, tracks = parse_cue_sheet(split_lines(texts.get("cuesheet", "")), audio, audio.name)
    except InputError as error:
        fault = error.cause
    if not tracks and rate and _CUESHEET in blocks:
        with suppress(struct.error):
            tracks, fault = list(_block_tracks(blocks[_CUESHEET], rate)), None
    if fault:
        warn(audio, f"is one track, since its CUE sheet is faulty ({fault})")
    starts = [track.start or 0 for track in tracks if track.is_audio]
    # Splitters may leave the album's sheet in the file of each track.
    is_stale = rate and samples and max(starts, default=0) >= samples / rate
    if len(starts) < 2 or is_stale or len({t.file for t in tracks if t.is_audio}) > 1:
        return []
    for track in tracks:  # foobar2000 keeps a track's tags beside the sheet.
        for label in "title", "artist":
            if text := texts.get(f"cue_track{track.number:02}_{label}"):
                track.labels[label] = text
    labels = {"title": texts.get("album"), "artist": texts.get("artist")}
    album = {label: text for label, text in labels.items() if text} | album
    return list(track_rows(album, tracks, {track.file: str(audio) for track in tracks}))


def _decoded(tags: dict[str, bytes], audio: Path, encoding: str | None) -> dict[str, str]:
    """The tags that describe the tracks, as text. A sheet is often pasted in unconverted."""
    texts = {}
    for key, data in tags.items():
        if re.fullmatch(r"cuesheet|album|artist|cue_track.*", key):
            try:
                texts[key] = data.decode().strip()
            except UnicodeDecodeError:
                code_page = encoding or guess_code_page(data)
                texts[key] = data.decode(code_page, "replace").strip()
                if not encoding:
                    advice = "if that is wrong, add it with --encoding"
                    warn(audio, f"its {key} tag was read as {code_page}; {advice}")
    return texts


def _flac_blocks(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """The type and content of the metadata blocks that matter here; none for another format."""
    head = file.read(10)
    id3_bytes = 10 + sum(byte << 7 * n for n, byte in enumerate(head[:5:-1]))
    file.seek(id3_bytes if head.startswith(b"ID3") else 0)
    if file.read(4) != b"fLaC":
        return
    for _ in range(_MAX_BLOCKS):
        (header,) = struct.unpack(">I", file.read(4))
        is_last, kind, size = header >> 31, header >> 24 & 0x7F, header & 0xFFFFFF
        if kind in (_STREAMINFO, _VORBIS_COMMENT, _CUESHEET):
            yield kind, file.read(size)
        else:
            file.seek(size, os.SEEK_CUR)
        if is_last:
            return


def _comments(block: bytes) -> Iterator[tuple[str, bytes]]:
    """The lower-case key and the value of each Vorbis comment."""
    position = 8 + int.from_bytes(block[:4], "little")  # After the vendor and the count.
    while position + 4 < len(block):
        end = position + 4 + struct.unpack_from("<I", block, position)[0]
        key, _, value = block[position + 4 : end].partition(b"=")
        yield key.decode("latin-1").lower(), value
        position = end


def _ape_items(file: BinaryIO) -> Iterator[tuple[str, bytes]]:
    """The lower-case key and the value of each item of an APE tag, which ID3v1 may follow."""
    tail_start = file.seek(max(0, file.seek(0, os.SEEK_END) - 160))
    if (footer := (tail := file.read()).rfind(b"APETAGEX")) < 0:
        return
    (size,) = struct.unpack_from("<I", tail, footer + 12)  # Of the items and the 32-byte footer.
    if not 32 <= size <= min(_MAX_TAG_BYTES, tail_start + footer + 32):
        return
    file.seek(tail_start + footer + 32 - size)
    items, position = file.read(size - 32), 0
    while (value := items.find(b"\0", position + 8) + 1) > 0:
        end = value + struct.unpack_from("<I", items, position)[0]
        yield items[position + 8 : value - 1].decode("latin-1").lower(), items[value:end]
        position = end


def _block_tracks(block: bytes, rate: int) -> Iterator[CueTrack]:
    """The tracks of FLAC's CUESHEET block, in which times count samples."""
    (count,) = struct.unpack_from("B", block, 395)
    position = 396
    for _ in range(count):
        offset, number, isrc, flags, points = struct.unpack_from(">QB12sB13xB", block, position)
        position += 36
        indexes = [struct.unpack_from(">QB3x", block, position + 12 * n) for n in range(points)]
        position += 12 * points
        if indexes:  # The lead-out has none.
            start = offset + next((at for at, index in indexes if index == 1), indexes[0][0])
            labels = {"isrc": isrc.decode()} if isrc.isalnum() else {}
            yield CueTrack(0, number, not flags & 0x80, labels, start=start / rate)
