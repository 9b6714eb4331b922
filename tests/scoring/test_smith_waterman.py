import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coverindex.scoring.smith_waterman import smith_waterman, trim_path


def transposed(chroma, shift):
    return np.roll(chroma.reshape(-1, 12, chroma.shape[1]), shift, axis=1).reshape(chroma.shape)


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
    score, _ = smith_waterman(a, b, shift, stack, 1.3)
    assert score == pytest.approx(plain_alignment(a, b, shift, stack), abs=0.01)


def test_the_path_follows_a_planted_passage():
    a, b = np.random.default_rng(0).normal(0, 0.3, (2, 36, 120)).astype(np.float32)
    b[:, 70:110] = transposed(a, 4)[:, 10:50]
    score, path = smith_waterman(a, b, 4, 5, 1.3)
    assert score == pytest.approx(plain_alignment(a, b, 4, 5), abs=0.01)
    assert {(row, row + 60) for row in range(10, 50)} <= set(map(tuple, path.tolist()))
    assert {tuple(step) for step in np.diff(path, axis=0).tolist()} <= {(1, 1), (1, 2), (2, 1)}


def test_a_constant_chroma_aligns_with_nothing():
    flat = np.full((36, 50), 0.1, np.float32)
    score, path = smith_waterman(flat, flat, 0, 5, 1.3)
    assert (score, len(path)) == (0, 0)


def test_trimming_leaves_out_the_weak_ends():
    a, b = np.random.default_rng(0).normal(0, 0.3, (2, 36, 60)).astype(np.float32)
    b[:, 10:50] = transposed(a, 4)[:, 10:50]
    path = np.arange(60).repeat(2).reshape(60, 2)
    assert trim_path(a, b, 4, path, 0.7).tolist() == path[10:50].tolist()
