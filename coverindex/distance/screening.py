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
from coverindex.distance.similarity import ALLOWANCE, SPARE_SEGMENTS, embedding_match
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
    unpack,
)
from coverindex.features.summary import EMBEDDING_AT, HEAD, SEGMENTS_AT
from coverindex.features.views import harmonic_view
from coverindex.features.windows import Features, Window
from coverindex.kernels import kernel, ordered_kernel

# A *sighting* is a row: where and how a track's segments best match the query's.
SIMILARITY, KEY, TEMPO, QUERY_FRAME, TRACK_FRAME = range(5)

# In a *key set*, bit `n` stands for a transposition by `n`. The chord profile's is always tried.
KeySets = NDArray[np.intp]
EVERY_KEY = (1 << 12) - 1

_EMBEDDING_WEIGHT = 0.12
_ALL_TEMPI, _BEST_TEMPO, _BEST_PAIR = 0.4, 0.4, 0.2  # Their weights in the fit of the segments.
_PART_PENALTY = 0.015  # For each factor e in the chances of a long track.
_TEMPO_WEIGHTS = np.array([1, 0.97, 0.97, 0.93, 0.93], np.float32)  # Of `PROBE_TEMPI`.
_COUNTS_AT = HEAD.size - 4
_COARSE_STEP = 4.0  # Frames of 1.5 s.
# Five minutes of each, around the place that the segments found. Less loses many hard covers.
_COARSE_FRAMES = 200
_SIMILARITY_WEIGHT = 8.0  # High, as coarse frames blur a fast riff that the segments are sure of.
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
            self.probes = joined_probes(list(run(window.probes, range(tempi))))
        else:
            own = np.zeros(len(window.segments), np.intp)
            self.probes = probes_of(decoded(window.segments), window.segment_frames, own, model)
        turns = every_turn(pack_rows(self.probes.vectors)).reshape(12, -1, CODE_BYTES)
        self._columns = np.array([as_columns(rows) for rows in turns])
        self._embedding = window.embedding
        views = [harmonic_view(chroma, _COARSE_STEP * t) for t in PROBE_TEMPI[: max(1, tempi)]]
        # Always as many, since a kernel is compiled again for each length of tuple.
        self._views = (*views, *views[:1] * (len(PROBE_TEMPI) - len(views)))

    def sight(self, summaries: Sequence[Any], keys: KeySets | None = None) -> Floats:
        """A sighting for the bytes of each summary, in the best of its `keys` or else of all."""
        probes = self.probes
        return _sight(
            *_joined(summaries),
            np.full(len(summaries), EVERY_KEY, np.intp) if keys is None else keys,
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
    keys: KeySets,
    query: embedding.Embedding,
    columns: Packed,
    commonness: Floats,
    tempi: NDArray[np.intp],
    frames: Floats,
) -> Floats:
    sightings = np.zeros((len(edges) - 1, 5), np.float32)
    allowances = np.float32(ALLOWANCE) - commonness * np.float32(0.5)
    for track in range(len(sightings)):
        summary, sighting = summaries[edges[track] : edges[track + 1]], sightings[track]
        stored = summary[EMBEDDING_AT:SEGMENTS_AT].view(np.int8).reshape(embedding.SHAPE)
        overall, profile_key = embedding_match(query, stored)
        count = _number_at(summary, _COUNTS_AT, 2)
        segments = summary[SEGMENTS_AT:][: count * SEGMENT_BYTES].reshape(count, SEGMENT_BYTES)
        parts, sighting[SIMILARITY] = -(-count // KEPT), -1
        for part in range(parts):
            some = segments[part::parts]
            key, margins = _best_key(some, keys[track] | 1 << profile_key, columns, allowances)
            fit, tempo, probe, row = _fit(margins, tempi)
            if fit > sighting[SIMILARITY]:
                sighting[SIMILARITY], sighting[KEY], sighting[TEMPO] = fit, key, tempo
                sighting[QUERY_FRAME] = frames[probe]
                sighting[TRACK_FRAME] = (_number_at(some[row], CODE_BYTES, 2) + 0.5) * STRIDE
        sighting[SIMILARITY] += _EMBEDDING_WEIGHT * overall - _PART_PENALTY * np.log(parts)
    return sightings


@ordered_kernel
def _best_key(
    segments: Bytes, keys: int, columns: Packed, allowances: Floats
) -> tuple[int, Floats]:
    """The key in which the probes' best margins have the most squares, and all the margins there.

    These are `(segments, probes)`, with spare columns, and may be negative.
    """
    rows, commonness = unpack(segments)
    key, most, margins = 0, np.float32(-1), np.empty((0, 0), np.float32)
    for turn in range(12):
        if keys >> turn & 1:
            cosines, total = window_products(rows, columns[turn], CODE_BYTES), np.float32(0)
            for row in range(len(rows)):
                line, half = cosines[row], commonness[row] * np.float32(0.5)
                for probe in range(len(allowances)):
                    line[probe] += allowances[probe] - half
            for best in _column_maxima(cosines)[: len(allowances)]:
                total += best * best
            if total > most:
                key, most, margins = turn, total, cosines
    return key, margins


@ordered_kernel
def _column_maxima(values: Floats) -> Floats:
    """At least 0."""
    # Two arrays in turn, as a maximum taken in place compiles to a slow masked store.
    best, next_best = np.zeros((2, values.shape[1]), np.float32)
    for row in range(len(values)):
        line = values[row]
        for column in range(len(line)):
            next_best[column] = max(best[column], line[column])
        best, next_best = next_best, best
    return best


@ordered_kernel
def _fit(margins: Floats, tempi: NDArray[np.intp]) -> tuple[float, int, int, int]:
    """How well segments fit the probes, at which tempo, and the probe and segment that fit best.

    The fit is a weighted sum of `key_fits` over all the probes, the same over those of the best
    tempo, and the margin of the best pair. Probes of one tempo are consecutive.
    """
    by_probe, by_segment = _column_maxima(margins)[: len(tempi)], np.zeros(len(margins), np.float32)
    spread, tempo, at_tempo, first = len(margins) + SPARE_SEGMENTS, 0, 0.0, 0
    for stop in range(1, len(tempi) + 1):
        if stop == len(tempi) or tempi[stop] != tempi[first]:
            squares = np.float32(0)
            for row in range(len(margins)):
                top = np.float32(0)
                for probe in range(np.uint64(first), np.uint64(stop)):
                    top = max(top, margins[row, probe])
                by_segment[row], squares = max(by_segment[row], top), squares + top * top
            sides = np.sqrt(_squares(by_probe[first:stop]) / (stop - first))
            sides = _TEMPO_WEIGHTS[tempi[first]] * (sides + np.sqrt(squares / spread)) / 2
            if sides > at_tempo:
                tempo, at_tempo = tempi[first], sides
            first = stop
    overall = np.sqrt(_squares(by_probe) / len(tempi)) + np.sqrt(_squares(by_segment) / spread)
    fit = _ALL_TEMPI * overall / 2 + _BEST_TEMPO * at_tempo + _BEST_PAIR * by_probe.max()
    return float(fit), tempo, int(by_probe.argmax()), int(by_segment.argmax())


@ordered_kernel
def _squares(values: Floats) -> np.float32:
    total = np.float32(0)
    for value in values:
        total += value * value
    return total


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
