import numpy as np
import pytest

from coverindex.methods.engelmayer import cross_correlation, to_key_of, warp
from coverindex.methods.registry import resolve


def test_cross_correlation_finds_the_lag():
    a, b = np.float32([[0], [3], [4]]), np.float32([[3], [4], [0], [12]])
    assert cross_correlation(a, a, False) == pytest.approx(1)
    assert cross_correlation(a, b, False) == pytest.approx(48 / (5 * 13))
    assert cross_correlation(a[2:], a[2:], True) == pytest.approx(1 - 1 / 9)


@pytest.mark.parametrize("rule", ["peak", "oti"])
def test_a_transposition_is_undone(rule):
    a = np.random.default_rng(0).random((5, 36))
    assert np.array_equal(to_key_of(a, np.roll(a, 7, axis=1), rule), a)


def test_warping_by_hand():
    costs = np.abs(np.subtract.outer([1, 2, 5], [1, 1, 2, 4])).astype(np.float32)
    assert warp(costs) == (1, 4)


def test_warping_equals_the_plain_recursion():
    costs = np.random.default_rng(0).random((23, 37), np.float32)
    best = {(-1, -1): (0, 0)}
    for i, j in np.ndindex(costs.shape):
        total, cells = min(best[c] for c in ((i - 1, j), (i, j - 1), (i - 1, j - 1)) if c in best)
        best[i, j] = total + costs[i, j], cells + 1
    assert warp(costs) == pytest.approx(best[22, 36])


def test_the_two_scores_of_a_warping_path():
    a, b = (
        np.outer(levels, np.eye(36)[0]).astype(np.float32) for levels in ([1, 2, 5], [1, 1, 2, 4])
    )
    assert resolve("hpcp-dtw").recipe.distance(a, a) == 1
    assert resolve("hpcp-dtw").recipe.distance(a, b) == 4 / 3.5
    assert resolve("hpcp-dtw:score=cost").recipe.distance(a, b) == 1 / 4
