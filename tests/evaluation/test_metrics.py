import numpy as np
import pytest
from scipy import stats

from coverindex.evaluation import metrics
from coverindex.evaluation.statistics import bootstrap_interval, friedman

INF, NAN = np.inf, np.nan


@pytest.mark.parametrize(
    ("covers", "unrelated", "ranks"),
    [
        ([0.5, 0.1], [0.3, 0.9], [1, 3]),
        ([0.5, 0.5], [0.5, 0.5], [3, 4]),
        ([0.1], [NAN, 0.9], [2]),
        ([NAN, 0.1, INF], [INF, 0.9], [1, INF, INF]),
        ([0.1], [], [1]),
    ],
)
def test_doubt_never_favours_a_cover(covers, unrelated, ranks):
    assert metrics.cover_ranks(np.array(covers), np.array(unrelated)).tolist() == ranks


def test_measures_by_hand():
    ranks = [np.array([1, 4, INF]), np.array([3.0, 4])]
    assert metrics.average_precision(ranks[0]) == pytest.approx((1 + 2 / 4) / 3)
    assert metrics.recall_at(ranks, np.array([1, 3, 100])).tolist() == [0.2, 0.4, 0.8]
    assert metrics.precision_at(ranks[0], np.array([0, 0.5, 1])).tolist() == [1, 0.5, 0]
    assert metrics.precision_at(ranks[1], np.array([0.5])).tolist() == [0.5]


def test_normalisation_takes_away_a_hubs_advantage():
    distances = np.array([[1, 10, INF], [2, 20, INF], [3, 30, INF], [INF, NAN, INF]])
    found = metrics.standardise_targets(distances)
    assert found[:3, 0] == pytest.approx([-(1.5**0.5), 0, 1.5**0.5])
    assert found[:3, 1] == pytest.approx(found[:3, 0])
    assert found[3, 0] == INF
    assert np.isnan(found[3, 1])


def test_the_bootstrap_draws_works_not_queries():
    values = np.tile([0.0, 1.0], 50)
    low, high = bootstrap_interval(values, np.arange(100))
    assert (low, high) == pytest.approx((0.5 - 0.098, 0.5 + 0.098), abs=0.015)
    assert bootstrap_interval(values.repeat(9), np.arange(100).repeat(9)) == (low, high)


def test_friedman_equals_scipys_and_nemenyis_table():
    values = np.random.default_rng(0).integers(4, size=(3, 20)) + np.array([[3], [0], [0]])
    test = friedman(values, np.arange(20))
    assert (test.statistic, test.p_value) == pytest.approx(tuple(stats.friedmanchisquare(*values)))
    assert test.critical_difference == pytest.approx(2.343 * (3 * 4 / (6 * 20)) ** 0.5, abs=1e-3)
    assert test.mean_ranks[0] < 1.3
    assert [test.differing(n) for n in range(3)] == [[1, 2], [0], [0]]


def test_equal_methods_do_not_differ():
    test = friedman(np.ones((2, 5)), np.arange(5))
    assert (test.p_value, test.mean_ranks, test.differing(0)) == (1, [1.5, 1.5], [])
