"""Distance matrices, computed in blocks that are cached as they finish."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.errors import CoverIndexError, WorkerError
from coverindex.evaluation.cache import DISTANCE_CODE, code_version, key_of
from coverindex.evaluation.corpus import Corpus, Resources
from coverindex.evaluation.metrics import standardise_targets
from coverindex.methods.front_ends.kinds import NamedArrays
from coverindex.methods.recipes import Recipe
from coverindex.methods.registry import Method, resolve
from coverindex.parallel.threads import Progress

_SIDE = 32
_LARGE_SET, _LARGE_SIDE = 2000, 128  # Fewer files in the cache, and less to send for each pair.
_resolve = lru_cache(4)(resolve)


@dataclass
class Matrix:
    """Distances of queries by targets, infinite where not computed. `seconds` is CPU time."""

    distances: NDArray[np.float64]
    seconds: float = 0.0
    pairs: int = 0
    # Each target's position in stage one's shortlist, if there was one.
    shortlisted: NDArray[np.float64] | None = None


@dataclass(frozen=True)
class _Input:
    key: str
    arrays: NamedArrays = field(compare=False)


class _Block(NamedTuple):
    """`pairs` is `(count, 2)` positions in the list of tracks, and `inputs` holds those tracks."""

    number: int
    name: str
    key: str
    pairs: NDArray[np.intp]
    inputs: dict[int, _Input]


def compute_matrices(
    corpus: Corpus,
    methods: Sequence[Method],
    wanted: NDArray[np.bool_],
    resources: Resources,
    progress: Progress | None = None,
) -> list[Matrix]:
    """A matrix for each method, filled in where `wanted` says."""
    plan = _Plan(corpus, wanted)
    matrices = [Matrix(np.full(wanted.shape, np.inf)) for _ in methods]
    done, total = 0, len(methods) * int(wanted.sum())

    def enter(block: _Block, result: NamedArrays) -> None:
        nonlocal done
        done += plan.enter(matrices[block.number], block.pairs, result)
        if progress:
            progress(done, total)

    def missing(own: bool) -> Iterator[_Block]:
        for number, method in enumerate(methods):
            for block in plan.blocks(number, method) if own == (method.key is None) else ():
                if not own and (result := resources.cache.get(block.key)):
                    enter(block, result)
                else:
                    yield block

    if progress:
        progress(0, total)
    if resources.workers == 1 and resources.scheduler is None:
        outcomes = ((block, _compute_block(block)) for block in missing(False))
    else:
        outcomes = resources.run(_compute_block, missing(False))
    with closing(outcomes):
        for block, outcome in outcomes:
            if isinstance(outcome, CoverIndexError):
                raise WorkerError(f"{block.name}: {outcome}")
            resources.cache.put(block.key, outcome)
            enter(block, outcome)
    for block in missing(True):
        recipe = methods[block.number].recipe
        states = {position: recipe.prepare(one.arrays) for position, one in block.inputs.items()}
        enter(block, _compare(recipe, states, block.pairs))
    for method, matrix in zip(methods, matrices, strict=True):
        if method.normalise:
            matrix.distances = standardise_targets(matrix.distances)
    return matrices


class _Plan:
    """Cuts the wanted cells into blocks, and puts their results in place."""

    def __init__(self, corpus: Corpus, wanted: NDArray[np.bool_]) -> None:
        self._tracks = corpus.tracks
        count = len(self._tracks)
        self._rows, self._columns = np.full(count, -1), np.full(count, -1)
        self._rows[corpus.queries] = np.arange(len(corpus.queries))
        self._columns[corpus.targets] = np.arange(len(corpus.targets))
        # Position -1, for a track that is no query or no target, is never wanted.
        self._wanted = np.pad(wanted, ((0, 1), (0, 1)))
        side = _SIDE if count < _LARGE_SET else _LARGE_SIDE
        self._chunks = np.split(np.arange(count), range(side, count, side))

    def _wants(self, a: NDArray[np.intp], b: NDArray[np.intp]) -> NDArray[np.bool_]:
        return np.asarray(self._wanted[self._rows[a], self._columns[b]])

    def blocks(self, number: int, method: Method) -> Iterator[_Block]:
        mirrored = method.recipe.mirror is not None
        for rows in self._chunks:
            for columns in self._chunks if mirrored or self._rows[rows].max() >= 0 else ():
                a, b = rows[:, None], columns[None]
                cells = self._wants(a, b)
                if mirrored:
                    cells = (cells | self._wants(b, a)) & (a < b)
                if not cells.any():
                    continue
                pairs = np.argwhere(cells) + np.array([rows[0], columns[0]])
                used, relative = np.unique(pairs, return_inverse=True)
                inputs = {
                    position: _Input(track.key, track.arrays[method.recipe.front_end])
                    for position in used.tolist()
                    for track in [self._tracks[position]]
                }
                keys = [one.key for one in inputs.values()]
                key = key_of(method.key, code_version(DISTANCE_CODE), keys, relative.tobytes())
                yield _Block(number, method.name, key, pairs, inputs)

    def enter(self, matrix: Matrix, pairs: NDArray[np.intp], result: NamedArrays) -> int:
        """Put a block's result into `matrix`, and return the number of cells filled."""
        matrix.seconds += float(result["seconds"])
        matrix.pairs += len(pairs)
        filled = 0
        for (a, b), values in zip((pairs.T, pairs.T[::-1]), result["distances"], strict=False):
            cells = self._wants(a, b)
            matrix.distances[self._rows[a[cells]], self._columns[b[cells]]] = values[cells]
            filled += int(cells.sum())
        return filled


@lru_cache(3 * _LARGE_SIDE)
def _prepared(name: str, one: _Input) -> Any:
    return _resolve(name).recipe.prepare(one.arrays)


def _compute_block(block: _Block) -> NamedArrays:
    recipe = _resolve(block.name).recipe
    states = {position: _prepared(block.name, one) for position, one in block.inputs.items()}
    a, b = block.pairs[0]
    recipe.distance(states[a], states[b])  # Loading a kernel is no part of a pair's cost.
    return _compare(recipe, states, block.pairs)


def _compare(recipe: Recipe, states: dict[int, Any], pairs: NDArray[np.intp]) -> NamedArrays:
    """A row of distances, and a second one for the other direction if the method mirrors."""
    both = [(states[a], states[b]) for a, b in pairs.tolist()]
    started = time.thread_time()
    rows = [[recipe.distance(a, b) for a, b in both]]
    seconds = time.thread_time() - started
    if recipe.mirror:
        rows.append([recipe.mirror(d, a, b) for d, (a, b) in zip(rows[0], both, strict=True)])
    return {"distances": np.array(rows, np.float64), "seconds": np.array(seconds)}
