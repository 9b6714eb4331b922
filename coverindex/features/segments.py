"""Learned vectors for passages of about 20 s, by which a cover is found from any part of it.

A *segment vector* is 12 pitch classes by 16 channels, flat and of unit length. Transposing the
music only rotates its pitch classes, so one vector serves for all twelve keys.

A track keeps the few that best stand for all of its own, as rows of `SEGMENT` (100 bytes):

- `code`: the vector in 4 bits a value. Byte `n` holds value `n` and, above it, value `96 + n`.
- `place`: its number among the track's vectors, which are `STRIDE` frames apart.
- `transposition`: the one that brings it nearest to a centroid, and in which FAISS holds it.
- `hubness`: its mean cosine with the nearest centroids, in 255ths. Stock phrases are near many.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex import simd
from coverindex.features.frames import Bytes, Floats, resample_frames, unit_length
from coverindex.features.layers import (
    Network,
    activate,
    chroma_inputs,
    convolve,
    from_pitch,
    standardise,
)
from coverindex.features.model import Model
from coverindex.features.products import UNIT, Packed, as_columns, pack_rows, window_products
from coverindex.kernels import as_int, kernel, ordered_kernel
from coverindex.simd import LANES

STRIDE = 8  # Stored frames from one vector to the next: 3 s.
CHANNELS = 16
SIZE = 12 * CHANNELS
CODE_BYTES = SIZE // 2
SEGMENT = np.dtype(
    [("code", "u1", CODE_BYTES), ("place", "<u2"), ("transposition", "u1"), ("hubness", "u1")]
)
SEGMENT_BYTES = SEGMENT.itemsize
Segments = NDArray[np.void]

KEY_REACH = 32
LEVEL = 212 / UNIT  # The step of the 16 levels: about a third of the deviation of the values.
KEPT = 24  # A song's segments and the rest of its summary then fill one page of LMDB.
_SPAN = 140  # Vectors, or 7 minutes. A longer track keeps as many from each part.
_NEAREST = 8


class Nearest(NamedTuple):
    """For each vector, `(vectors, 8)`: its nearest centroids in any transposition, best first."""

    cosines: Floats
    centroids: NDArray[np.intp]
    transpositions: NDArray[np.intp]


def segment_vectors(chroma: Bytes, network: Network, tempo: float = 1.0) -> Floats:
    """Return a vector for every `STRIDE` frames of stored chroma, played `tempo` times as fast."""
    frames: Floats = chroma.transpose(1, 0, 2).reshape(-1, 36).astype(np.float32)
    frames /= 255
    if tempo != 1:
        frames = resample_frames(frames, tempo)
    if len(frames) < STRIDE:
        frames = np.pad(frames, ((0, STRIDE - len(frames)), (0, 0)))
    outputs = _run_network(chroma_inputs(frames, KEY_REACH), network)
    return unit_length((outputs - outputs.mean(axis=1, keepdims=True)).reshape(-1, SIZE))


@ordered_kernel
def _run_network(inputs: Floats, network: Network) -> Floats:
    """Return `(vectors, 12, 16)`. The same layers read the chroma from each pitch class up."""
    outputs = np.empty((len(inputs) // STRIDE, 12, CHANNELS), np.float32)
    for first in range(12):
        values = from_pitch(inputs, first)
        for layer in network[:-1]:
            active = activate(convolve(values, layer))
            for at in range(0, active.size if layer.stride == 1 else 0, LANES):  # A residual layer.
                simd.store(active, at, simd.load(active, at) + simd.load(values, at))
            values = standardise(active)
        values = convolve(values, network[-1])
        for row in range(len(outputs)):
            simd.store(outputs, (12 * row + first) * CHANNELS, simd.load(values, row * CHANNELS))
    return outputs


def representatives(vectors: Floats, count: int) -> NDArray[np.intp]:
    """Return the rows that best stand for all, best first, by greedy facility location.

    Each choice most raises the sum, over all rows, of the best cosine with a chosen one.
    """
    rows = pack_rows(vectors)
    return _greedy(window_products(rows, as_columns(rows), CODE_BYTES), min(count, len(vectors)))


@kernel
def _greedy(cosines: Floats, count: int) -> NDArray[np.intp]:
    covered, taken = np.zeros(cosines.shape[1], np.float32), np.zeros(len(cosines), np.bool_)
    chosen = np.empty(count, np.intp)
    for number in range(len(chosen)):
        best = np.float32(-1)
        for row in range(len(cosines)):
            gain, line = np.float32(0), cosines[row]
            for column in range(len(line)):
                gain += max(np.float32(0), line[column] - covered[column])
            if gain > best and not taken[row]:
                best, chosen[number] = gain, row
        taken[chosen[number]] = True
        for column in range(len(covered)):
            covered[column] = max(covered[column], cosines[chosen[number], column])
    return chosen


@kernel
def all_transpositions(rows: Packed) -> Packed:
    """Return packed vectors in every key: row `t * len(rows) + n` is vector `n`, `t` steps up."""
    result = np.empty((12 * len(rows), CODE_BYTES), np.int32)
    for transposition in range(12):
        moved = transposition * CHANNELS // 2
        for row in range(len(rows)):
            source, target = rows[row], result[transposition * len(rows) + row]
            for place in range(moved):
                target[place] = source[CODE_BYTES - moved + place]
            for place in range(CODE_BYTES - moved):
                target[moved + place] = source[place]
    return result


def transposed(vectors: Floats, semitones: NDArray[np.integer]) -> Floats:
    """Return each vector transposed up by its own number of semitones."""
    order = (np.arange(12) - semitones[:, None].astype(np.intp)) % 12
    rows = np.arange(len(vectors))[:, None]
    return vectors.reshape(-1, 12, CHANNELS)[rows, order].reshape(-1, SIZE)


@lru_cache(1)
def _centroid_columns(model: Model) -> Packed:
    return as_columns(pack_rows(unit_length(model.centroids)))


def nearest_centroids(vectors: Floats, model: Model) -> Nearest:
    """Compare each vector, in all twelve keys, with the centroids of the inverted file."""
    columns = _centroid_columns(model)
    cosines, places = _highest_cosines(pack_rows(vectors), columns)
    return Nearest(cosines, places % columns.shape[1], places // columns.shape[1])


@kernel
def _highest_cosines(rows: Packed, columns: Packed) -> tuple[Floats, NDArray[np.intp]]:
    """Return each row's highest cosines, and their places in `(12 transpositions, columns)`."""
    highest = np.full((len(rows), _NEAREST), -2, np.float32)
    places = np.zeros(highest.shape, np.intp)
    for first in range(0, len(rows), 8):
        some = rows[first : first + 8]
        cosines = window_products(all_transpositions(some), columns, as_int(CODE_BYTES))
        for row in range(len(cosines)):
            transposition, vector = divmod(row, len(some))
            line, best, where = cosines[row], highest[first + vector], places[first + vector]
            for start in range(0, len(line), LANES):
                if simd.lane_max(simd.load(line, start)) > best[-1]:
                    for column in range(start, start + LANES):
                        _insert(best, where, line[column], transposition * len(line) + column)
    return highest, places


@kernel
def _insert(best: Floats, places: NDArray[np.intp], value: float, place: int) -> None:
    """Put a value into the descending `best`, and its place beside it, if it beats the last."""
    rank = len(best) - 1
    if value > best[rank]:
        while rank and value > best[rank - 1]:
            best[rank], places[rank] = best[rank - 1], places[rank - 1]
            rank -= 1
        best[rank], places[rank] = value, place


def keep_segments(vectors: Floats, model: Model) -> Segments:
    """Return what a track stores of its vectors. The best representatives of each part lead."""
    parts = np.array_split(np.arange(len(vectors)), -(-len(vectors) // _SPAN))
    chosen = [part[representatives(vectors[part], KEPT)] for part in parts]
    places = np.stack(chosen, axis=1).ravel()
    levels = np.clip(np.floor(vectors[places] / LEVEL) + 8, 0, 15).astype(np.uint8)
    nearest = nearest_centroids(vectors[places], model)
    segments = np.empty(len(places), SEGMENT)
    segments["code"] = levels[:, :CODE_BYTES] | levels[:, CODE_BYTES:] << 4
    segments["place"], segments["transposition"] = places, nearest.transpositions[:, 0]
    segments["hubness"] = np.rint(255 * nearest.cosines.mean(axis=1).clip(0, 1))
    return segments


def decoded(segments: Segments) -> Floats:
    """Return the vectors of stored segments."""
    levels = np.hstack([segments["code"] & 15, segments["code"] >> 4])
    return (levels - np.float32(7.5)) * np.float32(LEVEL)


def as_bytes(segments: Segments) -> Bytes:
    """Return stored segments as kernels take them: `(segments, SEGMENT_BYTES)`."""
    return np.frombuffer(segments.tobytes(), np.uint8).reshape(-1, SEGMENT_BYTES)


@kernel
def unpack(segments: Bytes) -> tuple[Packed, Floats]:
    """Return the packed vectors and the hubness of stored segments, given as rows of bytes."""
    values = np.empty((len(segments), SIZE), np.int16)
    hubness, half_level = np.empty(len(segments), np.float32), np.int16(round(LEVEL * UNIT / 2))
    for row in range(len(segments)):
        code, low, high = segments[row], values[row], values[row, CODE_BYTES:]
        for place in range(CODE_BYTES):
            low[place] = (np.int16(code[place] & 15) * np.int16(2) - np.int16(15)) * half_level
        for place in range(CODE_BYTES):
            high[place] = (np.int16(code[place] >> 4) * np.int16(2) - np.int16(15)) * half_level
        hubness[row] = code[SEGMENT_BYTES - 1] / np.float32(255)
    return values.view(np.int32), hubness
