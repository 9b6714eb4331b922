"""Learned vectors for passages of about 20 s, by which a cover is found from any part of it.

A *segment vector* is 12 pitch classes by 16 channels, flat and of unit length. Transposing the
music up by a semitone *turns* it: each pitch class takes the channels of the one below.

A track keeps the few that best stand for all of its own, as rows of `SEGMENT` (100 bytes):

- `code`: the vector in 4 bits a value. Byte `n` holds value `n` and, above it, value `96 + n`.
- `place`: its number among the track's vectors, which are `STRIDE` frames apart.
- `turn`: the turn that brings it nearest to one of the model's cells, as FAISS files it.
- `commonness`: its mean cosine with the nearest cells, in 255ths. Stock phrases are near many.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.features.frames import Bytes, Floats, resample_frames, unit_length
from coverindex.features.layers import activate, chroma_inputs, convolve, from_pitch, standardise
from coverindex.features.model import Model, shipped_network
from coverindex.features.products import UNIT, Packed, pack_rows, window_products
from coverindex.kernels import kernel

STRIDE = 8  # Stored frames from one vector to the next: 3 s.
CHANNELS = 16
SIZE = 12 * CHANNELS
CODE_BYTES = SIZE // 2
SEGMENT = np.dtype(
    [("code", "u1", CODE_BYTES), ("place", "<u2"), ("turn", "u1"), ("commonness", "u1")]
)
SEGMENT_BYTES = SEGMENT.itemsize
Segments = NDArray[np.void]

KEY_REACH = 32
_STRIDES = 2, 2, 2, 1, 1
LEVEL = 212 / UNIT  # The step of the 16 levels: about a third of the deviation of the values.
# A song's segments and the rest of its summary fill one page of LMDB.
KEPT = 24
_SPAN = 140  # Vectors, or 7 minutes. A longer track keeps as many from each part.
_NEAREST_CELLS = 8
PROBE_TEMPI = 1.0, 0.8, 1.25, 0.58, 1.72
_PROBES = 16, 16, 16, 8, 8  # At each tempo.


class Probes(NamedTuple):
    """The vectors that a query searches with, a row for each in every array.

    `frames` says where each lies in the query, and `tempi` which of `PROBE_TEMPI` it is at.
    `cells` is `(probes, 8)`, nearest first, and `turns` says how a probe is turned to be near them.
    """

    vectors: Floats
    frames: Floats
    tempi: NDArray[np.intp]
    commonness: Floats
    cells: NDArray[np.intp]
    turns: NDArray[np.intp]


def segment_vectors(chroma: Bytes, tempo: float = 1.0) -> Floats:
    """A vector for every `STRIDE` frames of stored chroma that is played `tempo` times as fast."""
    frames: Floats = chroma.transpose(1, 0, 2).reshape(-1, 36).astype(np.float32)
    frames /= 255
    if tempo != 1:
        frames = resample_frames(frames, tempo)
    frames = np.pad(frames, ((0, max(0, STRIDE - len(frames))), (0, 0)))
    outputs = _run_network(chroma_inputs(frames, KEY_REACH), shipped_network("segments"))
    return unit_length((outputs - outputs.mean(axis=1, keepdims=True)).reshape(-1, SIZE))


def _run_network(inputs: Floats, weights: tuple[Floats, ...]) -> Floats:
    """The same layers read the chroma from each pitch class up."""
    outputs = np.empty((len(inputs) // STRIDE, 12, CHANNELS), np.float32)
    for first in range(12):
        values = from_pitch(inputs, first)
        for layer, stride in enumerate(_STRIDES):
            active = activate(convolve(values, weights[layer], stride))
            values = standardise(active + values if stride == 1 else active)
        outputs[:, first] = convolve(values, weights[-1], 1)
    return outputs


def representatives(vectors: Floats, count: int) -> NDArray[np.intp]:
    """The rows that best stand for all, most telling first, by greedy facility location.

    Each choice most raises the sum, over all rows, of the best cosine with a chosen one.
    """
    rows = pack_rows(vectors)
    return _greedy(window_products(rows, as_columns(rows), CODE_BYTES), min(count, len(vectors)))


@kernel
def _greedy(cosines: Floats, count: int) -> NDArray[np.intp]:
    covered, taken = np.zeros(cosines.shape[1], np.float32), np.zeros(len(cosines), np.bool_)
    chosen = np.empty(count, np.intp)
    for number in range(len(chosen)):
        most = np.float32(-1)
        for row in range(len(cosines)):
            gain, line = np.float32(0), cosines[row]
            for column in range(len(line)):
                gain += max(np.float32(0), line[column] - covered[column])
            if gain > most and not taken[row]:
                most, chosen[number] = gain, row
        taken[chosen[number]] = True
        for column in range(len(covered)):
            covered[column] = max(covered[column], cosines[chosen[number], column])
    return chosen


@kernel
def as_columns(rows: Packed) -> Packed:
    """Transposed, with zero columns up to a multiple of 16, as `window_products` needs."""
    columns = np.zeros((rows.shape[1], -(-len(rows) // 16) * 16), np.int32)
    for row in range(len(rows)):
        for place in range(rows.shape[1]):
            columns[place, row] = rows[row, place]
    return columns


@kernel
def every_turn(rows: Packed) -> Packed:
    """Packed vectors turned up by 0 to 11: row `turn * len(rows) + n` is vector `n`."""
    turned = np.empty((12 * len(rows), CODE_BYTES), np.int32)
    for turn in range(12):
        moved = turn * CHANNELS // 2
        for row in range(len(rows)):
            source, target = rows[row], turned[turn * len(rows) + row]
            for place in range(moved):
                target[place] = source[CODE_BYTES - moved + place]
            for place in range(CODE_BYTES - moved):
                target[moved + place] = source[place]
    return turned


def turned(vectors: Floats, turns: NDArray[np.integer]) -> Floats:
    """Each vector turned up by its own number of semitones."""
    order = (np.arange(12) - turns[:, None].astype(np.intp)) % 12
    rows = np.arange(len(vectors))[:, None]
    return vectors.reshape(-1, 12, CHANNELS)[rows, order].reshape(-1, SIZE)


@lru_cache(1)
def _cell_columns(model: Model) -> Packed:
    return as_columns(pack_rows(unit_length(model.cells)))


def nearest_cells(
    vectors: Floats, model: Model
) -> tuple[Floats, NDArray[np.intp], NDArray[np.intp]]:
    """For each vector, `(vectors, 8)`: its best cosines with cells, those cells, and the turns."""
    columns, found = _cell_columns(model), []
    for row in range(0, len(vectors), KEPT):
        cosines = window_products(
            every_turn(pack_rows(vectors[row : row + KEPT])), columns, CODE_BYTES
        )
        found.append(_highest(cosines.reshape(12, -1, columns.shape[1])))
    nearness, places = (np.concatenate(side) for side in zip(*found, strict=True))
    return nearness, places % columns.shape[1], places // columns.shape[1]


@kernel
def _highest(cosines: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """For each vector of `(turns, vectors, cells)`, its highest values and their flat places."""
    nearness = np.full((cosines.shape[1], _NEAREST_CELLS), -2, np.float32)
    places = np.zeros(nearness.shape, np.intp)
    for vector in range(len(nearness)):
        best, where, floor = nearness[vector], places[vector], np.float32(-2)
        for turn in range(12):
            line = cosines[turn, vector]
            for cell in range(len(line)):
                if line[cell] > floor:
                    rank = _NEAREST_CELLS - 1
                    while rank and line[cell] > best[rank - 1]:
                        best[rank], where[rank] = best[rank - 1], where[rank - 1]
                        rank -= 1
                    best[rank], where[rank] = line[cell], turn * len(line) + cell
                    floor = best[_NEAREST_CELLS - 1]
    return nearness, places


def keep_segments(vectors: Floats, model: Model) -> Segments:
    """What a track stores of its vectors. The most telling of every part come first."""
    parts = np.array_split(np.arange(len(vectors)), -(-len(vectors) // _SPAN))
    chosen = [part[representatives(vectors[part], KEPT)] for part in parts]
    places = np.stack(chosen, axis=1).ravel()
    levels = np.clip(np.floor(vectors[places] / LEVEL) + 8, 0, 15).astype(np.uint8)
    nearness, _, turns = nearest_cells(vectors[places], model)
    segments = np.empty(len(places), SEGMENT)
    segments["code"] = levels[:, :CODE_BYTES] | levels[:, CODE_BYTES:] << 4
    segments["place"], segments["turn"] = places, turns[:, 0]
    segments["commonness"] = np.rint(255 * nearness.mean(axis=1).clip(0, 1))
    return segments


def decoded(segments: Segments) -> Floats:
    """The vectors of stored segments."""
    levels = np.hstack([segments["code"] & 15, segments["code"] >> 4])
    return (levels - np.float32(7.5)) * np.float32(LEVEL)


@kernel
def unpack(segments: Bytes) -> tuple[Packed, Floats]:
    """The packed vectors and the commonness of stored segments, given as rows of bytes."""
    values = np.empty((len(segments), SIZE), np.int16)
    commonness, half_level = np.empty(len(segments), np.float32), np.int16(round(LEVEL * UNIT / 2))
    for row in range(len(segments)):
        code, low, high = segments[row], values[row], values[row, CODE_BYTES:]
        for place in range(CODE_BYTES):
            low[place] = (np.int16(code[place] & 15) * np.int16(2) - np.int16(15)) * half_level
        for place in range(CODE_BYTES):
            high[place] = (np.int16(code[place] >> 4) * np.int16(2) - np.int16(15)) * half_level
        commonness[row] = code[SEGMENT_BYTES - 1] / np.float32(255)
    return values.view(np.int32), commonness


def probes_of(
    vectors: Floats, frames: NDArray[np.floating], tempi: NDArray[np.intp], model: Model
) -> Probes:
    """Probes from vectors, their places in frames, and their tempi."""
    nearness, cells, turns = nearest_cells(vectors, model)
    return Probes(vectors, frames.astype(np.float32), tempi, nearness.mean(axis=1), cells, turns)


def query_probes(chroma: Bytes, tempo: int, model: Model) -> Probes:
    """The most telling vectors of stored chroma at number `tempo` of `PROBE_TEMPI`."""
    vectors = segment_vectors(chroma, PROBE_TEMPI[tempo])
    places = representatives(vectors, _PROBES[tempo])
    frames = (places + 0.5) * STRIDE * PROBE_TEMPI[tempo]
    return probes_of(vectors[places], frames, np.full(len(places), tempo, np.intp), model)


def joined_probes(parts: Sequence[Probes]) -> Probes:
    return Probes(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
