"""The two cheap scores that thin out a catalogue: vector similarity, and a coarse alignment.

Each kernel takes a batch of stored records, joined end to end, since a call from Python would cost
as much as the work. Both scores depend on the query and the track alone.
"""

import numpy as np
from numpy.typing import NDArray

from coverindex import simd
from coverindex.features import embedding
from coverindex.features.frames import Bytes, Floats
from coverindex.features.normalised import normalise_chroma
from coverindex.features.products import window_products
from coverindex.features.repeats import active_frames
from coverindex.features.segments import CODE_BYTES, KEPT, SEGMENT_BYTES, STRIDE, unpack
from coverindex.features.summary import COUNTS_AT, EMBEDDING_AT, SEGMENTS_AT
from coverindex.kernels import as_int, ordered_kernel
from coverindex.parameters import QUERY_TEMPI, AlignmentParameters, RescoringParameters
from coverindex.retrieval.query import PreparedQuery
from coverindex.scoring.similarity import embedding_cosine, root_mean_square
from coverindex.scoring.smith_waterman import smith_waterman
from coverindex.simd import LANES
from coverindex.storage.records import Joined

# The columns of what `rescore` returns: how well, and where, a track's segments match the query's.
SIMILARITY, TRANSPOSITION, TEMPO, QUERY_FRAME, TRACK_FRAME = range(5)

# Sets of transpositions, in which bit `n` stands for `n` semitones.
KeySets = NDArray[np.int64]
EVERY_KEY = (1 << 12) - 1


def prefilter_distance(similarity: float) -> float:
    """Map a vector similarity to between 0 and 1; a recording and itself have about 0.2."""
    return min(1.0, max(0.0, 1 - similarity))


@ordered_kernel
def _record(records: Joined, number: int) -> Bytes:
    return records.data[records.starts[number] : records.stops[number]]


@ordered_kernel
def _short_at(data: Bytes, at: int) -> int:
    return int(np.int64(data[at])) + 256 * int(np.int64(data[at + 1]))


@ordered_kernel
def rescore(
    query: PreparedQuery,
    summaries: Joined,
    keys: KeySets,
    weights: RescoringParameters,
    padding: int,
) -> Floats:
    """Return `(tracks, 5)`: each summary's vector similarity, and where it was found.

    A track is tried in its `keys` and in the one that the chord profile suggests. A long track
    scores by its best part.
    """
    found = np.zeros((len(keys), 5), np.float32)
    for track in range(len(found)):
        summary, best = _record(summaries, track), found[track]
        stored = summary[EMBEDDING_AT:SEGMENTS_AT].view(np.int8).reshape(embedding.SHAPE)
        cosine, profile_key = embedding_cosine(query.variants, stored)
        count = _short_at(summary, as_int(COUNTS_AT))
        segments = summary[SEGMENTS_AT:][: count * SEGMENT_BYTES].reshape(count, SEGMENT_BYTES)
        parts, best[SIMILARITY] = -(-count // KEPT), -1
        for part in range(parts):
            some = segments if parts == 1 else segments[part::parts].copy()
            key, cells, maxima = _best_transposition(query, some, keys[track] | 1 << profile_key)
            similarity, tempo, row = _segment_similarity(query, cells, maxima, weights, padding)
            if similarity > best[SIMILARITY]:
                best[SIMILARITY], best[TRANSPOSITION], best[TEMPO] = similarity, key, tempo
                best[QUERY_FRAME] = query.segments.frames[maxima.argmax()]
                best[TRACK_FRAME] = (_short_at(some[row], as_int(CODE_BYTES)) + 0.5) * STRIDE
        length = weights.length_penalty * np.log(parts)
        best[SIMILARITY] += weights.embedding_weight * cosine - length
    return found


@ordered_kernel
def _best_transposition(
    query: PreparedQuery, segments: Bytes, keys: int
) -> tuple[int, Floats, Floats]:
    """Return the transposition with the highest MaxSim score, among `keys`.

    With it come the similarities there, `(segments, columns)`, and each column's highest.
    """
    rows, hubness = unpack(segments)
    best, highest = (0, np.empty((0, 0), np.float32), np.empty(0, np.float32)), np.float32(-1)
    for key in range(12):
        if keys >> key & 1:
            cells = window_products(rows, query.columns[key], as_int(CODE_BYTES))
            maxima, squares = np.empty(cells.shape[1], np.float32), simd.broadcast(0)
            for column in range(0, len(maxima), LANES):
                offsets, top = simd.load(query.offsets, column), simd.broadcast(0)
                for row in range(len(rows)):
                    at = row * len(maxima) + column
                    similarity = simd.load(cells, at) + (offsets - hubness[row] * np.float32(0.5))
                    simd.store(cells, at, similarity)
                    top = simd.maximum(top, similarity)
                simd.store(maxima, column, top)
                squares = simd.multiply_add(top, top, squares)
            if simd.lane_sum(squares) > highest:
                best, highest = (key, cells, maxima), simd.lane_sum(squares)
    return best


@ordered_kernel
def _segment_similarity(
    query: PreparedQuery, cells: Floats, maxima: Floats, weights: RescoringParameters, padding: int
) -> tuple[float, int, int]:
    """Weigh MaxSim over all tempi, MaxSim at the best one, and the best single pair.

    Returns that sum, the best tempo, and the segment of the best pair.
    """
    overall, at_one = np.zeros(len(cells), np.float32), np.empty(len(cells), np.float32)
    best_tempo, best, stop, tempi = 0, 0.0, 0, query.segments.tempi
    for tempo in range(len(query.at_tempo)):
        first, mask = stop, query.at_tempo[tempo]
        while stop < len(tempi) and tempi[stop] == tempo:
            stop += 1
        for row in range(len(cells)):
            top = simd.broadcast(0)
            for column in range(first // LANES * LANES, stop, LANES):
                some = simd.load(cells, row * len(mask) + column) * simd.load(mask, column)
                top = simd.maximum(top, some)
            at_one[row] = simd.lane_max(top)
            overall[row] = max(overall[row], at_one[row])
        sides = root_mean_square(maxima[first:stop], as_int(0)) + root_mean_square(at_one, padding)
        if sides > best:
            best_tempo, best = tempo, sides
    sides = root_mean_square(maxima[:stop], as_int(0)) + root_mean_square(overall, padding)
    maxsims = (weights.all_tempi_weight * sides + weights.best_tempo_weight * best) / 2
    return (
        float(maxsims + weights.best_pair_weight * overall.max()),
        best_tempo,
        int(overall.argmax()),
    )


@ordered_kernel
def align_coarsely(
    query: PreparedQuery,
    summaries: Joined,
    chromas: Joined,
    rescored: Floats,
    weights: RescoringParameters,
    alignment: AlignmentParameters,
) -> Floats:
    """Return a rough score for each track, by aligning it where `rescore` found it."""
    scores, step, length = (
        np.empty(len(rescored), np.float32),
        weights.coarse_step,
        weights.coarse_frames,
    )
    for track, found in enumerate(rescored):
        chroma, summary = _record(chromas, track).reshape(3, -1, 12), _record(summaries, track)
        around = _active_around(chroma, summary, int(found[TRACK_FRAME]), int(length * step))
        other, tempo = normalise_chroma(around, step), int(found[TEMPO])
        start, stop = query.chroma_edges[tempo], query.chroma_edges[tempo + 1]
        middle = start + int(found[QUERY_FRAME] / (step * QUERY_TEMPI[tempo]))
        first = max(start, min(middle - length // 2, stop - length))
        own = query.chroma[:, first : min(stop, first + length)].copy()
        key, stack = int(found[TRANSPOSITION]), alignment.coarse_stack
        score = np.log1p(smith_waterman(own, other, key, stack, alignment.bias)[0])
        penalty = weights.coarse_length_penalty * np.log(other.shape[1])
        scores[track] = score + weights.similarity_weight * found[SIMILARITY] - penalty
    return scores


@ordered_kernel
def _active_around(chroma: Bytes, summary: Bytes, middle: int, length: int) -> Bytes:
    """Return the `length` active frames of `chroma` that lie around active frame `middle`."""
    count = _short_at(summary, as_int(COUNTS_AT + 2))
    if chroma.shape[1] <= length and not count:
        return chroma
    repeats = summary[len(summary) - 8 * count :].copy().view(np.uint32).reshape(count, 2)
    frames = active_frames(chroma.shape[1], repeats)
    frames = frames[max(0, min(middle - length // 2, len(frames) - length)) :][:length]
    around = np.empty((3, len(frames), 12), np.uint8)
    for register in range(3):
        sources, targets = chroma[register].ravel(), around[register].ravel()
        for number, frame in enumerate(frames):
            source, target = sources[12 * frame :], targets[12 * number :]
            for pitch in range(12):
                target[pitch] = source[pitch]
    return around
