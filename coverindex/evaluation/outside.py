"""Outside models: their files matched to a test by id, their functions, and fusion with ours."""

import importlib
import runpy
import sys
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike, fspath
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from coverindex.errors import CoverIndexError, InputError, UsageError
from coverindex.evaluation.corpus import Corpus
from coverindex.evaluation.matrices import Matrix
from coverindex.evaluation.metrics import Doubles
from coverindex.evaluation.model_files import LabelledArray, read_distances, read_embeddings
from coverindex.methods.registry import Method, resolve
from coverindex.sources.manifests.entries import Entry
from coverindex.sources.recordings import Chroma


@dataclass(frozen=True)
class ModelFile:
    """An outside model's distances or embeddings, under the `name` of their file."""

    name: str
    content: LabelledArray

    @classmethod
    def of_distances(cls, path: str | PathLike[str]) -> "ModelFile":
        return cls(fspath(path), read_distances(Path(path)))

    @classmethod
    def of_embeddings(cls, path: str | PathLike[str]) -> "ModelFile":
        return cls(fspath(path), read_embeddings(Path(path)))

    def distances(self, corpus: Corpus) -> Doubles:
        """Return the distances of the test's queries by its targets; for embeddings, by cosine.

        Raises `InputError`, with the id, if the file and the test do not hold the same tracks.
        """
        values, rows, columns = self.content
        queries = self._positions(rows, corpus, corpus.queries, "row")
        if columns is not None:
            return values[
                np.ix_(queries, self._positions(columns, corpus, corpus.targets, "column"))
            ]
        scaled = values / np.abs(values).max(axis=1, keepdims=True)  # Or a square could overflow.
        unit = scaled / np.linalg.norm(scaled, axis=1, keepdims=True)
        return 1 - unit[queries] @ unit[self._positions(rows, corpus, corpus.targets, "row")].T

    def _positions(
        self, names: list[str], corpus: Corpus, wanted: NDArray[np.intp], what: str
    ) -> list[int]:
        """Return where in `names` each of the `wanted` tracks is."""
        entries = [track.labelled.entry for track in corpus.tracks] + corpus.unusable
        known, found = _by_name(entries), dict[int, int]()
        for position, name in enumerate(names):
            match known.get(_plain(name), []):
                case []:
                    cause = f"is not in the test, whose ids are like {entries[0].id!r}"
                case [track] if found.setdefault(track, position) == position:
                    continue
                case [track]:
                    cause = f"is the second one for {entries[track].id!r}"
                case [one, other, *_]:
                    cause = f"could be {entries[one].id!r} or {entries[other].id!r}"
            raise InputError(self.name, f"the {what} {name!r} {cause}")
        if missing := [entries[track].id for track in wanted if track not in found]:
            more = f", nor for {len(missing) - 1:,} more" * (len(missing) > 1)
            raise InputError(self.name, f"has no {what} for {missing[0]!r}{more}")
        return [found[track] for track in wanted]


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\\", "/").removeprefix("./")


def _by_name(entries: Sequence[Entry]) -> dict[str, list[int]]:
    """Map each id to its track. An id that is a path also goes by its ends, suffix or no."""
    ends = defaultdict(list)
    for number, entry in enumerate(entries):
        if entry.id == str(entry.path):
            for path in {entry.path, entry.path.with_suffix("")}:
                for start in range(len(path.parts)):
                    ends[_plain(str(Path(*path.parts[start:])))].append(number)
    return ends | {_plain(entry.id): [number] for number, entry in enumerate(entries)}


def load_function(text: str) -> Method:
    """Make a method of `FILE.py:NAME` or `MODULE:NAME`, a function of two `Chroma`."""
    source, _, name = text.rpartition(":")
    if not (source and name.isidentifier()):
        raise UsageError(f"{text}: name a function as FILE.py:NAME or MODULE:NAME")
    is_file = source.endswith(".py")
    # As for a script, so that it finds the modules beside it.
    sys.path.append(str(Path(source).resolve().parent if is_file else Path.cwd()))
    try:
        names = runpy.run_path(source) if is_file else vars(importlib.import_module(source))
    except Exception as error:
        raise InputError(source, f"cannot be loaded: {type(error).__name__}: {error}") from None
    if not callable(function := names.get(name)):
        raise InputError(source, f"has no function {name!r}")

    def distance(query: Chroma, target: Chroma) -> float:
        try:
            return function(query, target)
        except Exception as error:
            raise CoverIndexError(f"{text} raised {type(error).__name__}: {error}") from error

    distance.__name__ = text
    return resolve(distance)


def fuse_matrices(ours: Matrix, theirs: Matrix) -> Matrix:
    """Return the mean of two matrices, once each query's distances are standard scores.

    The weights are equal and nothing is fitted, so no label gets into the result.
    """
    mean = (_standardised(ours.distances) + _standardised(theirs.distances)) / 2
    seconds = sum(one.seconds / max(1, one.pairs) for one in (ours, theirs))
    return replace(ours, distances=mean, seconds=seconds, pairs=1)


def _standardised(distances: Doubles) -> Doubles:
    known = np.ma.masked_invalid(distances)
    mean, spread = (x.filled(0)[:, None] for x in (known.mean(axis=1), known.std(axis=1)))
    return np.asarray((distances - mean) / np.where(spread > 0, spread, 1))
