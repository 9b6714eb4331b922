"""The two cheap scores that thin out a catalogue: the vectors', and a coarse alignment.

Each kernel takes a batch of stored records, joined end to end, since a call from Python would cost
as much as the work. Both scores depend on the query and the track alone.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coverindex.distance.alignment import align
from coverindex.distance.measures import COARSE_STACK
from coverindex.distance.similarity import ALLOWANCE, SPARE_SEGMENTS, embedding_similarity
from coverindex.features import embedding
from coverindex.features.frames import Bytes, Floats
from coverindex.features.model import shipped_model
from coverindex.features.products import Packed, pack_rows, window_products
from coverindex.features.segments import (
    CODE_BYTES,
    KEPT,
    PROBE_TEMPI,
    SEGMENT_BYTES,
    STRIDE,
    Probes,
    as_columns,
    decoded,
    every_turn,
    joined_probes,
    probes_of,
    query_probes,
    unpack,
)
from coverindex.features.summary import EMBEDDING_AT, HEAD, SEGMENTS_AT
from coverindex.features.views import harmonic_view
from coverindex.features.windows import Features, Window
from coverindex.kernels import kernel, ordered_kernel

# A *sighting* is a row: where and how a track's segments best match the query's.
SIMILARITY, KEY, TEMPO, QUERY_FRAME, TRACK_FRAME = range(5)

_EMBEDDING_WEIGHT = 0.12
_ALL_TEMPI, _BEST_TEMPO, _BEST_PAIR = 0.4, 0.4, 0.2  # Their weights in the fit of the segments.
_PART_PENALTY = 0.015  # For each factor e in the chances of a long track.
_TEMPO_WEIGHTS = np.array([1, 0.97, 0.97, 0.93, 0.93], np.float32)  # Of `PROBE_TEMPI`.
_COUNTS_AT = HEAD.size - 4
_COARSE_STEP = 4.0  # Frames of 1.5 s.
# Five minutes of each, around the place that the segments found. Less loses many hard covers.
_COARSE_FRAMES = 200
_SIMILARITY_WEIGHT = 4.5
_LENGTH_WEIGHT = 0.25

_Map = Callable[[Callable[[int], Probes], range], Iterable[Probes]]


class Screen:
    """One window of a query, made ready to score many tracks.

    The network runs at the first `tempi` of `PROBE_TEMPI`, through `run`. With none, the window's
    stored segments serve.
    """

    def __init__(self, window: Window, tempi: int, run: _Map) -> None:
        self.window, model, chroma = window, shipped_model(), window.analysis.chroma
        if tempi:
            found = run(lambda tempo: query_probes(chroma, tempo, model), range(tempi))
            self.probes = joined_probes(list(found))
        else:
            own = np.zeros(len(window.segments), np.intp)
            self.probes = probes_of(decoded(window.segments), window.segment_frames, own, model)
        self._columns = as_columns(every_turn(pack_rows(self.probes.vectors)))
        self._embedding = window.embedding
        self._views = tuple(harmonic_view(chroma, _COARSE_STEP * t) for t in PROBE_TEMPI)

    def sight(self, summaries: Sequence[Any]) -> Floats:
        """A sighting for the bytes of each summary."""
        probes = self.probes
        return _sight(
            *_joined(summaries),
            self._embedding,
            self._columns,
            probes.commonness,
            probes.tempi,
            probes.frames,
        )

    def align(self, summaries: Sequence[Any], chromas: Sequence[Any], sightings: Floats) -> Floats:
        """A rough `fused` score for each track, by aligning it where it was sighted."""
        return _align_sighted(*_joined(summaries), *_joined(chromas), sightings, self._views)


def screens_of(query: Features, tempi: int = len(PROBE_TEMPI), run: _Map = map) -> list[Screen]:
    """One for a song, and for a long recording as many as cover it with some overlap."""
    windows = query.windows()
    return [Screen(window, tempi, run) for window in [*windows[:-1:3], windows[-1]]]


def prefilter_distance(similarity: float) -> float:
    """Between 0 and 1, and about 0.2 for a recording and itself."""
    return min(1.0, max(0.0, 1 - similarity))


def _joined(records: Sequence[Any]) -> tuple[Bytes, NDArray[np.intp]]:
    return np.frombuffer(b"".join(records), np.uint8), np.cumsum([0, *map(len, records)])


@kernel
def _number_at(data: Bytes, at: int, size: int) -> int:
    number = 0
    for place in range(size):
        number |= int(np.int64(data[at + place])) << 8 * place
    return number


@ordered_kernel
def _sight(
    summaries: Bytes,
    edges: NDArray[np.intp],
    query: embedding.Embedding,
    columns: Packed,
    commonness: Floats,
    tempi: NDArray[np.intp],
    frames: Floats,
) -> Floats:
    sightings = np.zeros((len(edges) - 1, 5), np.float32)
    for track in range(len(sightings)):
        summary, sighting = summaries[edges[track] : edges[track + 1]], sightings[track]
        count = _number_at(summary, _COUNTS_AT, 2)
        segments = summary[SEGMENTS_AT:][: count * SEGMENT_BYTES].reshape(count, SEGMENT_BYTES)
        parts, sighting[SIMILARITY] = -(-count // KEPT), -1
        for part in range(parts):
            some = segments[part::parts]
            fit, key, tempo, probe, row = _fit_part(some, columns, commonness, tempi)
            if fit > sighting[SIMILARITY]:
                sighting[SIMILARITY], sighting[KEY], sighting[TEMPO] = fit, key, tempo
                sighting[QUERY_FRAME] = frames[probe]
                sighting[TRACK_FRAME] = (_number_at(some[row], CODE_BYTES, 2) + 0.5) * STRIDE
        stored = summary[EMBEDDING_AT:SEGMENTS_AT].view(np.int8).reshape(embedding.SHAPE)
        overall = _EMBEDDING_WEIGHT * embedding_similarity(query, stored)
        sighting[SIMILARITY] += overall - _PART_PENALTY * np.log(parts)
    return sightings


@ordered_kernel
def _fit_part(
    segments: Bytes, columns: Packed, commonness: Floats, tempi: NDArray[np.intp]
) -> tuple[float, int, int, int, int]:
    """How well segments fit the probes, in which key and tempo, and their best pair.

    In the key that the probes favour, the fit is a weighted sum of `key_fits` over all the probes,
    the same over those of the best tempo, and the margin of the best pair.
    """
    rows, own = unpack(segments)
    cosines, probes = window_products(rows, columns, CODE_BYTES), len(commonness)
    # Two arrays in turn, as a maximum taken in place compiles to a slow masked store.
    best, next_best = np.full((2, cosines.shape[1]), -1, np.float32)
    for row in range(len(rows)):
        line, half = cosines[row], own[row] * np.float32(0.5)
        for column in range(len(line)):
            next_best[column] = max(best[column], line[column] - half)
        best, next_best = next_best, best
    allowances = np.float32(ALLOWANCE) - commonness * np.float32(0.5)
    key, most = 0, np.float32(-1)
    for turn in range(12):
        total, line = np.float32(0), best[turn * probes :]
        for probe in range(probes):
            total += max(np.float32(0), line[probe] + allowances[probe]) ** 2
        if total > most:
            key, most = turn, total
    by_probe, by_segment, counts, tops = np.zeros((4, len(PROBE_TEMPI)), np.float32)
    for probe in range(probes):
        by_probe[tempi[probe]] += max(0, best[key * probes + probe] + allowances[probe]) ** 2
        counts[tempi[probe]] += 1
    highest, pair, pooled = np.float32(-1), (0, 0), np.float32(0)
    for row in range(len(rows)):
        line, half = cosines[row, key * probes :], own[row] * np.float32(0.5)
        top = np.float32(0)
        for probe in range(probes):
            margin = line[probe] + allowances[probe] - half
            top = max(top, margin)
            if margin > highest:
                highest, pair = margin, (probe, row)
            if probe + 1 == probes or tempi[probe + 1] != tempi[probe]:
                tops[tempi[probe]], top = top, np.float32(0)
        for tempo in range(len(tops)):
            by_segment[tempo] += tops[tempo] ** 2
            top = max(top, tops[tempo])
        pooled += top * top
    spread = len(rows) + SPARE_SEGMENTS
    fit = _ALL_TEMPI * (np.sqrt(most / probes) + np.sqrt(pooled / spread)) / 2
    tempo, at_tempo = 0, 0.0
    for other in range(len(tops)):
        sides = np.sqrt(by_probe[other] / max(1, counts[other])) + np.sqrt(
            by_segment[other] / spread
        )
        if _TEMPO_WEIGHTS[other] * sides / 2 > at_tempo:
            tempo, at_tempo = other, _TEMPO_WEIGHTS[other] * sides / 2
    fit += _BEST_TEMPO * at_tempo + _BEST_PAIR * max(0.0, float(highest))
    return float(fit), key, tempo, pair[0], pair[1]


@ordered_kernel
def _align_sighted(
    summaries: Bytes,
    summary_edges: NDArray[np.intp],
    chromas: Bytes,
    chroma_edges: NDArray[np.intp],
    sightings: Floats,
    views: tuple[Floats, ...],
) -> Floats:
    scores = np.empty(len(sightings), np.float32)
    for track, sighting in enumerate(sightings):
        summary = summaries[summary_edges[track] : summary_edges[track + 1]]
        chroma = chromas[chroma_edges[track] : chroma_edges[track + 1]].reshape(3, -1, 12)
        other = harmonic_view(_heard_around(chroma, summary, sighting[TRACK_FRAME]), _COARSE_STEP)
        tempo = int(sighting[TEMPO])
        view, middle = views[tempo], sighting[QUERY_FRAME] / (_COARSE_STEP * PROBE_TEMPI[tempo])
        first = max(0, min(int(middle) - _COARSE_FRAMES // 2, view.shape[1] - _COARSE_FRAMES))
        own = np.ascontiguousarray(view[:, first : first + _COARSE_FRAMES])
        aligned = np.log1p(align(own, other, int(sighting[KEY]), int(np.intp(COARSE_STACK))))
        chances = _LENGTH_WEIGHT * np.log(other.shape[1])
        scores[track] = aligned + _SIMILARITY_WEIGHT * sighting[SIMILARITY] - chances
    return scores


@kernel
def _heard_around(chroma: Bytes, summary: Bytes, middle: float) -> Bytes:
    """The frames outside the summary's repeats that lie around heard frame `middle`."""
    length, repeats = int(_COARSE_FRAMES * _COARSE_STEP), _number_at(summary, _COUNTS_AT + 2, 2)
    if chroma.shape[1] <= length and not repeats:
        return chroma
    heard = np.ones(chroma.shape[1], np.bool_)
    for at in range(len(summary) - 8 * repeats, len(summary), 8):
        heard[_number_at(summary, at, 4) : _number_at(summary, at + 4, 4)] = False
    frames = np.flatnonzero(heard)
    frames = frames[max(0, min(int(middle) - length // 2, len(frames) - length)) :][:length]
    around = np.zeros((3, max(1, len(frames)), 12), np.uint8)
    for register in range(3):
        sources, targets = chroma[register].ravel(), around[register].ravel()
        for number, frame in enumerate(frames):
            source, target = sources[12 * frame :], targets[12 * number :]
            for pitch in range(12):
                target[pitch] = source[pitch]
    return around
