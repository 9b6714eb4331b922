"""A recording as the pieces that a client sends. Audio and MIDI files are read by the server."""

import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from coverindex.errors import InputError
from coverindex.rpc import wire
from coverindex.service import coverindex_pb2 as pb
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.feature_files.reading import (
    FeatureData,
    FeatureOptions,
    checked_options,
    feature_data,
    is_feature_file,
    read_feature_file,
)
from coverindex.sources.files import MAX_SECONDS, describe, open_input
from coverindex.sources.recordings import SAMPLE_RATE, Audio, Chroma, Recording, name_of
from coverindex.sources.streams import LocalFile

_PIECE_FRAMES = wire.PIECE_BYTES // (2 * 12 * 4)


class Outgoing(NamedTuple):
    """`contents` starts afresh on each call, so that a refused request can be sent again."""

    name: str
    contents: Callable[[], Iterator[pb.Recording]]
    excerpt: Excerpt = WHOLE
    encoding: str | None = None
    audio_track: int | None = None

    def pieces(self) -> Iterator[pb.Recording]:
        for number, piece in enumerate(self.contents()):
            if not number:
                reading = {"encoding": self.encoding, "audio_track": self.audio_track}
                piece.MergeFrom(wire.encode(pb.Recording, self.excerpt, name=self.name, **reading))
            yield piece


def stored(track_id: str) -> Outgoing:
    return Outgoing(track_id, lambda: iter([pb.Recording(id=wire.escape(track_id))]))


def outgoing(
    recording: Recording,
    options: FeatureOptions | None,
    excerpt: Excerpt = WHOLE,
    encoding: str | None = None,
    max_seconds: float = MAX_SECONDS,
) -> Outgoing:
    """Raises `InputError` for what is plainly unusable, before anything is sent."""
    name = name_of(recording)
    if isinstance(recording, Audio):
        return Outgoing(name, partial(_wav_pieces, _as_wav(recording, max_seconds)), excerpt)
    if isinstance(recording, Chroma):
        rate, bass = recording.frame_rate, recording.bass
        data = feature_data(recording.chroma, rate, bass=bass, max_seconds=max_seconds)
    elif is_feature_file((file := LocalFile(recording)).path):
        with file:
            data = read_feature_file(file.path, checked_options(options), max_seconds)
    else:
        open_input(file.path, name).close()
        track = checked_options(options).audio_track
        return Outgoing(name, partial(_file_pieces, file), excerpt, encoding, track)
    return Outgoing(name, partial(_chroma_pieces, data), excerpt)


def _file_pieces(file: LocalFile) -> Iterator[pb.Recording]:
    try:
        with open_input(file.path, file.name) as opened:
            while data := opened.read(wire.PIECE_BYTES):
                yield pb.Recording(audio=data)
    except OSError as error:
        raise InputError(file.name, f"cannot be read ({describe(error)})") from None


def _chroma_pieces(data: FeatureData) -> Iterator[pb.Recording]:
    arrays = {key: getattr(data, key) for key in ("bass", "high", "melody", "bass_line")}
    arrays = {key: array for key, array in arrays.items() if array is not None}
    arrays["values"] = data.chroma
    for first in range(0, len(data.chroma), _PIECE_FRAMES):
        span = slice(first, first + _PIECE_FRAMES)
        tags = None if first else data.metadata
        piece = wire.encode(
            pb.Chroma,
            frame_rate=data.frame_rate,
            tags=tags,
            start=data.start,
            duration=data.duration,
        )
        for key, array in arrays.items():
            getattr(piece, key).extend(array[span].ravel().tolist())
        yield pb.Recording(chroma=piece)


def _as_wav(audio: Audio, max_seconds: float) -> bytes:
    """Mixed and resampled as the analysis would, and kept as floats: the answer is the same."""
    from scipy.io import wavfile  # Both are slow to import.

    from coverindex.sources.audio.decoding import array_blocks

    blocks = array_blocks(audio.samples, audio.sample_rate, max_seconds=max_seconds)
    wavfile.write(wav := io.BytesIO(), SAMPLE_RATE, np.concatenate([[], *blocks], dtype="<f4"))
    return wav.getvalue()


def _wav_pieces(wav: bytes) -> Iterator[pb.Recording]:
    for start in range(0, len(wav), wire.PIECE_BYTES):
        yield pb.Recording(audio=wav[start : start + wire.PIECE_BYTES])
