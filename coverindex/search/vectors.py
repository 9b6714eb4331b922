"""Vectors in FAISS, each under its track's serial, and their form on disk."""

import hashlib
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import faiss
import numpy as np
from numpy.typing import NDArray

from coverindex.features.embedding import VECTOR_SIZE
from coverindex.features.frames import Floats
from coverindex.parallel.threads import cores, map_on_threads

Serials = NDArray[np.int64]

EXACT = "Flat"
COMPRESSED = f"PQ{VECTOR_SIZE // 2}x4fs"  # 96 bytes a track, scanned in SIMD registers.
COMPRESS_FROM = 20_000
TRAINING_VECTORS = 4096
_HEAD = struct.Struct("<qq")  # The last serial covered, and the number of vectors.


def structure_for(tracks: int) -> str:
    return COMPRESSED if tracks >= COMPRESS_FROM else EXACT


@dataclass(frozen=True)
class VectorSet:
    """Covers the tracks up to serial `upto`. It never changes, so any thread may search it."""

    index: faiss.Index
    serials: Serials
    upto: int

    @classmethod
    def empty(cls, upto: int = 0, training: Floats | None = None) -> "VectorSet":
        """Compressed if there are vectors to train on, and otherwise exact."""
        structure = EXACT if training is None else COMPRESSED
        index = faiss.index_factory(VECTOR_SIZE, structure, faiss.METRIC_INNER_PRODUCT)
        if training is not None:
            index.train(training)
        return cls(index, np.zeros(0, np.int64), upto)

    @classmethod
    def load(cls, path: Path, digest: str) -> "VectorSet | None":
        """None unless the file is exactly what was saved: FAISS trusts whatever it reads."""
        try:
            with open(path, "rb") as file:
                if hashlib.file_digest(file, "sha256").hexdigest() != digest:
                    return None
                file.seek(0)
                upto, count = _HEAD.unpack(file.read(_HEAD.size))
                serials = np.frombuffer(file.read(8 * count), "<i8")
                reader = faiss.PyCallbackIOReader(file.read)  # type: ignore[attr-defined]
                return cls(faiss.read_index(reader), serials, upto)
        except (OSError, RuntimeError):  # RuntimeError: a FAISS that cannot read another's file.
            return None

    @property
    def structure(self) -> str:
        return EXACT if isinstance(self.index, faiss.IndexFlat) else COMPRESSED

    def serialise(self) -> list[bytes | memoryview]:
        head = _HEAD.pack(self.upto, len(self.serials)) + self.serials.astype("<i8").tobytes()
        return [head, faiss.serialize_index(self.index).data]

    def extended(self, batches: Iterable[tuple[Serials, Floats]], upto: int) -> "VectorSet":
        index = faiss.deserialize_index(faiss.serialize_index(self.index))
        serials = [self.serials]
        for more, vectors in batches:
            index.add(vectors)
            serials.append(more)
        return VectorSet(index, np.concatenate(serials), upto)

    def search(self, probes: Floats, count: int) -> tuple[Serials, Floats]:
        """The best `count` of each probe, all together and in no order."""
        count = min(count, len(self.serials))
        if not count:
            return np.zeros(0, np.int64), np.zeros(0, np.float32)

        def search_some(some: Floats) -> tuple[Floats, Serials]:
            faiss.omp_set_num_threads(1)  # For this thread: OpenMP's would spin through stage two.
            return self.index.search(some, count)  # type: ignore[no-any-return, unused-ignore]

        parts = np.array_split(probes, min(len(probes), max(2, cores())))
        found = map_on_threads(search_some, parts)
        scores, rows = (np.concatenate(side).ravel() for side in zip(*found, strict=True))
        return self.serials[rows[rows >= 0]], scores[rows >= 0]
