"""The vectors of many tracks in FAISS, their form on disk, and the tracks that they propose."""

import hashlib
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np
from numpy.typing import NDArray

from coverindex.distance.screening import EVERY_KEY, KeySets
from coverindex.features.embedding import VECTOR_SIZE, stored_vector
from coverindex.features.frames import Floats
from coverindex.features.segments import Probes
from coverindex.features.summary import Summary
from coverindex.kernels import ordered_kernel
from coverindex.parallel.threads import map_on_threads
from coverindex.search.inverted_file import SUBVECTORS, file_segments, new_inverted_file, vote

Serials = NDArray[np.int64]

_OVERALL = f"PQ{VECTOR_SIZE // 2}x4fs"  # 96 bytes a track, scanned in SIMD registers.
EXACT = "Flat"
COMPRESSED = f"{_OVERALL} + IVF,PQ{SUBVECTORS}x4fsr"
COMPRESS_FROM = 2000  # A query scores more tracks than this exactly in any case.
TRAINING_VECTORS = 4096
_BY_VOTES = 0.75  # The share of the proposals that segments make.
_HEAD = struct.Struct("<qq?")  # The last serial covered, the number of tracks, compressed or not.


class _Scored(NamedTuple):
    serials: Serials
    keys: KeySets
    scores: NDArray[np.floating]


def structure_for(tracks: int) -> str:
    return COMPRESSED if tracks >= COMPRESS_FROM else EXACT


def overall_vectors(summaries: dict[int, Summary]) -> Floats:
    """Each track's chord profile and 2D-FFT vector."""
    return np.array([stored_vector(one.embedding, one.keys) for one in summaries.values()])


@dataclass(frozen=True)
class VectorSet:
    """Covers the tracks up to serial `upto`, a row for each. Any thread may search it.

    `indexes` holds their overall vectors and their segments. A small set has neither, and proposes
    all its tracks.
    """

    indexes: tuple[faiss.Index, ...]
    serials: Serials
    digests: NDArray[np.uint32]
    upto: int

    @classmethod
    def empty(cls, training: Floats | None = None) -> "VectorSet":
        """Compressed if there are overall vectors to train on, and otherwise exact."""
        indexes: tuple[faiss.Index, ...] = ()
        if training is not None:
            overall = faiss.index_factory(VECTOR_SIZE, _OVERALL, faiss.METRIC_INNER_PRODUCT)
            overall.train(training)
            indexes = overall, new_inverted_file()
        return cls(indexes, np.zeros(0, np.int64), np.zeros(0, np.uint32), 0)

    def empty_tail(self) -> "VectorSet":
        """A set for the tracks that come after these."""
        indexes = (faiss.IndexFlatIP(VECTOR_SIZE), new_inverted_file()) if self.indexes else ()
        return replace(VectorSet.empty(), indexes=indexes, upto=self.upto)

    @classmethod
    def load(cls, path: Path, digest: str) -> "VectorSet | None":
        """None unless the file is exactly what was saved: FAISS trusts whatever it reads."""
        try:
            with open(path, "rb") as file:
                if hashlib.file_digest(file, "sha256").hexdigest() != digest:
                    return None
                file.seek(0)
                upto, count, compressed = _HEAD.unpack(file.read(_HEAD.size))
                serials = np.frombuffer(file.read(8 * count), "<i8")
                digests = np.frombuffer(file.read(4 * count), "<u4")
                reader = faiss.PyCallbackIOReader(file.read)  # type: ignore[attr-defined]
                indexes = tuple(faiss.read_index(reader) for _ in range(2 * compressed))
                return cls(indexes, serials, digests, upto)
        except (OSError, RuntimeError):  # RuntimeError: a FAISS that cannot read another's file.
            return None

    @property
    def structure(self) -> str:
        return COMPRESSED if self.indexes else EXACT

    def serialise(self) -> list[bytes]:
        parts = [_HEAD.pack(self.upto, len(self.serials), bool(self.indexes))]
        parts += [self.serials.astype("<i8").tobytes(), self.digests.astype("<u4").tobytes()]
        for index in self.indexes:
            faiss.write_index(index, faiss.PyCallbackIOWriter(parts.append))  # type: ignore[attr-defined]
        return parts

    def copy(self) -> "VectorSet":
        copies = (faiss.deserialize_index(faiss.serialize_index(one)) for one in self.indexes)
        return replace(self, indexes=tuple(copies))

    def extended(self, batches: Iterable[dict[int, Summary]], upto: int) -> "VectorSet":
        """With more tracks, by serial. It takes over this set's indexes, so nobody may use them."""
        serials, digests = [self.serials], [self.digests]
        for batch in batches:
            if self.indexes:
                overall, segments = self.indexes
                file_segments(segments, overall.ntotal, [one.segments for one in batch.values()])
                overall.add(overall_vectors(batch))
            serials.append(np.array(list(batch), np.int64))
            digests.append(np.array([one.digest for one in batch.values()], np.uint32))
        return VectorSet(self.indexes, np.concatenate(serials), np.concatenate(digests), upto)

    def by_overall(self, vectors: Floats, count: int) -> _Scored:
        """The best `count` of each vector, all together and in no order."""
        scores, rows = self.indexes[0].search(vectors, min(count, len(self.serials)))
        serials = self.serials[rows[rows >= 0]]
        return _Scored(serials, np.zeros(len(serials), np.intp), scores[rows >= 0])

    def by_segments(self, probes: Probes) -> _Scored:
        """Each track once for every key that got votes."""
        votes = vote(self.indexes[1], probes)
        return _Scored(self.serials[votes.rows], 1 << votes.keys, votes.sums)


def propose(
    sets: Sequence[VectorSet], overall: Floats | None, probes: Probes, count: int
) -> dict[int, int]:
    """About `count` serials that deserve an exact look, or all, each with the key set to try.

    Some may have been removed. Without `overall` vectors, the segments propose them all.
    """
    sets = [one for one in sets if len(one.serials)]
    if sum(len(one.serials) for one in sets) <= count or not sets[0].indexes:
        return {serial: EVERY_KEY for one in sets for serial in one.serials.tolist()}
    searches: list[Callable[[], _Scored]] = [partial(one.by_segments, probes) for one in sets]
    if overall is not None:  # Of one query at several tempi and keys, so their answers overlap.
        searches += [partial(one.by_overall, overall, count // 4 + 1) for one in sets]
    found = map_on_threads(_alone, searches)
    voted = _best_first(found[: len(sets)])
    near = voted if overall is None else _best_first(found[len(sets) :])
    chosen = choose_proposals(
        voted.serials, voted.keys, near.serials, int(_BY_VOTES * count), count
    )
    return dict(zip(*chosen.tolist(), strict=True))


def _best_first(found: list[_Scored]) -> _Scored:
    serials, keys, scores = (np.concatenate(side) for side in zip(*found, strict=True))
    order = np.argsort(-scores)
    return _Scored(serials[order], keys[order], scores[order])


@ordered_kernel
def choose_proposals(
    voted: Serials, keys: KeySets, near: Serials, share: int, count: int
) -> Serials:
    """`(2, chosen)`: `count` different serials, and all the `keys` in which each was voted for.

    The first `share` are of `voted`. The rest are of `near`, as far as that goes.
    """
    chosen, places = np.zeros((2, count), np.int64), {np.int64(-1): 0}
    for serials, most in (voted, share), (near, count), (voted, count):
        for serial in serials:
            if len(places) > most:
                break
            if serial not in places:
                chosen[0, len(places) - 1], places[serial] = serial, len(places) - 1
    for ballot in range(len(voted)):
        if voted[ballot] in places:
            chosen[1, places[voted[ballot]]] |= keys[ballot]
    return chosen[:, : len(places) - 1]


def in_digest_order(sets: Sequence[VectorSet]) -> Iterator[tuple[int, int]]:
    """Each track's digest and serial, lowest digest first. The first few cost no sorting of all."""
    above, limit = -1, (256 << 32) // max(256, sum(len(one.serials) for one in sets))
    while above < 1 << 32:
        pairs: list[tuple[int, int]] = []
        for one in sets:
            rows = np.flatnonzero(one.digests <= min(limit, (1 << 32) - 1))
            pairs += zip(one.digests[rows].tolist(), one.serials[rows].tolist(), strict=True)
        yield from sorted(pair for pair in pairs if pair[0] > above)
        above, limit = limit, 4 * limit


def _alone(search: Callable[[], Any]) -> Any:
    faiss.omp_set_num_threads(1)  # For this thread: OpenMP's would spin through stage two.
    return search()
