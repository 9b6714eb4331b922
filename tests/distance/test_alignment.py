import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coverindex.distance.alignment import align, best_path, strong_part
from coverindex.distance.similarity import embedding_match
from tests.music import version


def transposed(view, shift):
    return np.roll(view.reshape(-1, 12, view.shape[1]), shift, axis=1).reshape(view.shape)


def plain_alignment(a, b, shift, stack):
    frames = transposed(a, shift).T.astype(float) @ b
    rows, columns = len(frames) - stack + 1, frames.shape[1] - stack + 1
    if min(rows, columns) < 1:
        return 0
    cells = sum(frames[at : at + rows, at : at + columns] for at in range(stack))
    gains = -1.3 + sum(
        (cells - cells.mean(axis, keepdims=True))
        / np.sqrt(cells.var(axis, keepdims=True) + 0.01)
        / 2
        for axis in (0, 1)
    )
    scores = np.zeros((rows + 2, columns + 2))
    for i, j in np.ndindex(rows, columns):
        before = max(scores[i + 1, j + 1], scores[i + 1, j], scores[i, j + 1])
        scores[i + 2, j + 2] = max(0, before + gains[i, j])
    return scores.max()


@settings(max_examples=60)
@given(st.integers(1, 60), st.integers(1, 60), st.integers(0, 11), st.sampled_from([3, 5]))
def test_alignment_equals_the_plain_reference(rows, columns, shift, stack):
    random = np.random.default_rng([rows, columns])
    a, b = (random.normal(0, 0.3, (24, size)).astype(np.float32) for size in (rows, columns))
    assert align(a, b, shift, stack) == pytest.approx(plain_alignment(a, b, shift, stack), abs=0.01)


def test_the_path_follows_a_planted_passage():
    a, b = np.random.default_rng(0).normal(0, 0.3, (2, 36, 120)).astype(np.float32)
    b[:, 70:110] = transposed(a, 4)[:, 10:50]
    score, path = best_path(a, b, 4, 5)
    assert score == pytest.approx(plain_alignment(a, b, 4, 5), abs=0.01)
    assert {(row, row + 60) for row in range(10, 50)} <= set(map(tuple, path.tolist()))
    assert {tuple(step) for step in np.diff(path, axis=0).tolist()} <= {(1, 1), (1, 2), (2, 1)}


def test_a_constant_view_aligns_with_nothing():
    flat = np.full((36, 50), 0.1, np.float32)
    assert align(flat, flat, 0, 5) == 0
    assert not len(best_path(flat, flat, 0, 5)[1])


def test_the_strong_part_leaves_out_the_weak_ends():
    a, b = np.random.default_rng(0).normal(0, 0.3, (2, 36, 60)).astype(np.float32)
    b[:, 10:50] = transposed(a, 4)[:, 10:50]
    assert strong_part(a, b, 4, np.arange(60).repeat(2).reshape(60, 2)) == (10, 50)


def test_embedding_match_equals_the_plain_reference():
    first, second = version(0, "a").summary.embedding, version(0, "b").summary.embedding
    a, b = first / 254, second / 254
    tempo = ((a[:7] @ b[3]).max() + (b[:7] @ a[3]).max()) / 2
    key = max(np.roll(a[7].reshape(16, 12), turn, 1).ravel() @ b[7] for turn in range(12))
    assert embedding_match(first, second)[0] == pytest.approx(0.65 * tempo + 0.35 * key, abs=1e-5)
