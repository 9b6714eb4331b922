import numpy as np
import pytest

from coverindex.methods.delays import delay_embedding
from coverindex.methods.registry import resolve
from coverindex.methods.serra import cross_recurrence, qmax


def slow_qmax(plot, opening, extension):
    plot = np.pad(plot, ((2, 0), (2, 0)))
    scores = np.zeros(plot.shape)
    for i in range(2, plot.shape[0]):
        for j in range(2, plot.shape[1]):
            before = (i - 1, j - 1), (i - 2, j - 1), (i - 1, j - 2)
            if plot[i, j]:
                scores[i, j] = max(scores[cell] for cell in before) + 1
            else:
                scores[i, j] = max(
                    0, *(scores[c] - (opening if plot[c] else extension) for c in before)
                )
    return scores.max()


def test_a_gap_costs_its_opening():
    assert qmax(np.diag([True] * 10 + [False] + [True] * 10), 5.0, 0.5) == 15
    assert qmax(np.eye(7, dtype=bool), 5.0, 0.5) == 7


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (1, 1), (40, 53), (70, 17)])
def test_qmax_equals_the_plain_recursion(shape):
    plot = np.random.default_rng(0).random(shape) < 0.3
    assert qmax(plot, 2.0, 0.5) == slow_qmax(plot, 2, 0.5)


def test_recurrence_needs_both_to_be_neighbours():
    a, b = np.float32([[0], [1], [10]]), np.float32([[0.1], [9], [20]])
    assert np.argwhere(cross_recurrence(a, b, 0.34)).tolist() == [[0, 0], [2, 1]]


def test_silence_does_not_recur_with_everything():
    assert not cross_recurrence(np.zeros((30, 2), "f"), np.zeros((30, 2), "f"), 0.1).any()


def test_delay_embedding():
    assert delay_embedding(np.arange(6)[:, None], 3, 2).tolist() == [[0, 2, 4], [1, 3, 5]]
    assert delay_embedding(np.zeros((3, 12)), 10).shape == (0, 120)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ssa", 1 / 91),
        ("sza", 10 / 91),
        ("ssa:feature=chords", 1 / 100),
        ("sza:feature=chords", 0.1),
    ],
)
def test_a_transposed_copy_is_one_whole_diagonal(name, expected):
    random, recipe = np.random.default_rng(0), resolve(name).recipe
    chroma = random.integers(256, size=(3, 100, 12)).astype(np.uint8)
    chords = random.integers(12, size=(4, 100))
    a = recipe.prepare({"chroma": chroma, "sequences": chords})
    b = recipe.prepare({"chroma": np.roll(chroma, 5, axis=2), "sequences": (chords + 5) % 12})
    assert recipe.distance(a, b) == pytest.approx(expected)
