"""Presents any recording as a WAV file whose bytes are made only when they are asked for.

Every format takes this way, not only those that a browser lacks. A byte then stands for an exact
time on the clock of the analysis, where a browser's own seek in an MP3 may be an estimate; and
nothing of a file leaves the server but the sound of the track.
"""

import re
import struct
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import soxr

from coverindex.errors import InputError
from coverindex.sources.audio.decoding import AudioFile
from coverindex.sources.audio.mixing import Mixer
from coverindex.sources.audio.synthesis import Samples, tone
from coverindex.sources.excerpts import Excerpt
from coverindex.sources.feature_files.reading import is_feature_file
from coverindex.sources.files import LATEST_SECONDS
from coverindex.sources.midi.notes import Notes
from coverindex.sources.midi.reading import is_midi, read_midi

_HEADER = struct.Struct("<4sI8sIHHIIHH4sI")
_FRAME_BYTES = 4  # Two channels of 16 bits.
_FULL_RATE, _HALF_RATE = 44100, 22050
_MAX_BYTES = 1 << 31  # Some players read a WAV file's lengths as signed.
_CHUNK_BYTES = 1 << 18
_MAX_NOTES = 400  # In a second of MIDI; beyond that, the loudest are played.
_NOTE_SECONDS = 4  # A note has died away by then.


@dataclass(frozen=True)
class Sound:
    """The file at `path` from `start` to `end`, in seconds. Messages call it `name`."""

    path: Path
    name: str
    start: float
    end: float
    is_midi: bool

    @property
    def rate(self) -> int:
        fits = (self.end - self.start) * _FULL_RATE * _FRAME_BYTES < _MAX_BYTES
        return _FULL_RATE if fits and not self.is_midi else _HALF_RATE

    @property
    def size(self) -> int:
        """The length of the WAV file in bytes."""
        return _HEADER.size + _FRAME_BYTES * max(0, round((self.end - self.start) * self.rate))

    def read(self, first: int, stop: int) -> Generator[bytes, None, None]:
        """The bytes from `first` up to `stop`. Whatever cannot be decoded is silence."""
        size, rate = self.size, self.rate
        form = b"WAVEfmt ", 16, 1, 2, rate, rate * _FRAME_BYTES, _FRAME_BYTES, 16
        header = _HEADER.pack(b"RIFF", size - 8, *form, b"data", size - _HEADER.size)
        if first < len(header):
            yield header[first:stop]
            first = len(header)
        frame, skip = divmod(first - len(header), _FRAME_BYTES)
        left = stop - first
        with closing(self._blocks(self.start + frame / rate)) as blocks:
            while left > 0:
                pcm = (np.clip(next(blocks), -1, 1) * 32767).astype("<i2").tobytes()[skip:][:left]
                skip, left = 0, left - len(pcm)
                yield from (pcm[at : at + _CHUNK_BYTES] for at in range(0, len(pcm), _CHUNK_BYTES))

    def _blocks(self, start: float) -> Generator[Samples, None, None]:
        """Blocks `(frames, 2)` from `start` on, without end."""
        with suppress(InputError):
            if self.is_midi:
                yield from _played(read_midi(self.path, self.name).notes, start, self.rate)
            else:
                yield from self._decoded(start)
        while True:
            yield np.zeros((self.rate, 2), np.float32)

    def _decoded(self, start: float) -> Iterator[Samples]:
        part = Excerpt(start, self.end)
        with AudioFile(
            self.path, rate=self.rate, name=self.name, excerpt=part, mixer=_Stereo
        ) as audio:
            late = round((audio.start - start) * self.rate)  # As in a video with a silent opening.
            for done in range(0, late, self.rate):
                yield np.zeros((min(self.rate, late - done), 2), np.float32)
            yield from audio.blocks()


def open_sound(path: str | Path | None, name: str, start: float, end: float) -> Sound:
    """The sound of a part of a file. Raises `InputError`, with why, if there is none to play."""
    if path is None:
        raise InputError(name, "the index holds only its analysis")
    path = Path(path)
    if is_feature_file(path):
        raise InputError(name, "it came from a file of features, not of sound")
    if not path.exists():
        raise InputError(name, "its file has been moved or deleted, or its drive is not connected")
    try:
        if has_notes := is_midi(path):
            read_midi(path, name)
        else:
            AudioFile(path, name=name, max_seconds=LATEST_SECONDS).close()
    except InputError as error:
        raise InputError(name, f"its file cannot be played: {error.cause}") from None
    return Sound(path, name, start, end, has_notes)


def byte_range(header: str, size: int) -> range | None:
    """The bytes that a `Range` header asks for, which may be none; or None to send them all."""
    match = re.fullmatch(r"bytes=(\d{0,18})-(\d{0,18})", header.strip(), re.ASCII)
    if not match or not any(match.groups()):
        return None
    if not match[1]:
        return range(max(0, size - int(match[2])), size)
    return range(int(match[1]), min(size, int(match[2] or size) + 1))


class _Stereo(Mixer):
    """Keeps two channels apart. Any other number is mixed, and sent to both."""

    def __init__(self, channels: int, source_rate: float, rate: int) -> None:
        super().__init__(channels, rate, rate)
        self._stream = soxr.ResampleStream(source_rate, rate, 2, "float32", "HQ")

    def push(self, block: Samples) -> Samples:
        both = block if len(block) == 2 else np.tile(super().push(block), (2, 1))
        return self._stream.resample_chunk(np.ascontiguousarray(both.T))

    def finish(self) -> Samples:
        return self._stream.resample_chunk(np.empty((0, 2), np.float32), last=True)


def _played(score: Notes, start: float, rate: int) -> Iterator[Samples]:
    """MIDI notes on one plain instrument, a second at a time."""
    starts = np.rint(score.starts.astype(np.float64) * rate).astype(np.int64)
    # Lengths in twentieths of a second, so that most notes are ones that were made before.
    lengths = np.ceil(np.minimum(score.lengths, _NOTE_SECONDS) * 20).astype(np.int64) * rate // 20
    for first in range(round(start * rate), int((starts + lengths).max()), rate):
        block = np.zeros(rate, np.float32)
        sounding = np.flatnonzero((starts < first + rate) & (starts + lengths > first))
        for note in sounding[np.argsort(score.velocities[sounding], kind="stable")][-_MAX_NOTES:]:
            offset = int(starts[note]) - first
            target = block[max(0, offset) :]
            samples = _note(int(score.pitches[note]), int(lengths[note]), rate)
            samples = samples[max(0, -offset) :][: len(target)]
            target[: len(samples)] += samples * np.float32(score.velocities[note] / 1000)
        yield np.tanh(block)[:, None].repeat(2, axis=1)


@lru_cache(256)
def _note(pitch: int, length: int, rate: int) -> Samples:
    return tone(pitch, length, "piano", rate)
