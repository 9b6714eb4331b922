import numpy as np
import pytest

from coverindex.methods import quantisation
from coverindex.methods.prediction import Series, entropy, prediction_distance


def test_k_means_finds_the_means():
    frames = np.float32([[0, 0], [0, 2], [10, 0], [10, 4], [30, 1]])
    assert sorted(quantisation.k_means(frames, 3).tolist()) == [[0, 1], [10, 2], [30, 1]]


def test_jensen_shannon():
    assert quantisation.jensen_shannon(np.array([0]), np.array([1, 1]), 2) == pytest.approx(2)
    # log2(4/3) for the first, and (log2(2/3) + 1) / 2 for the second.
    found = quantisation.jensen_shannon(np.array([0, 0]), np.array([0, 1]), 2)
    assert found == pytest.approx(0.62256, abs=1e-5)


def test_ncd_takes_the_worse_order():
    sizes = {b"AB": 4, b"C": 5, b"ABC": 7, b"CAB": 6}
    assert quantisation.joined_ncd(np.array([0, 1]), np.array([2]), 3, sizes.get) == 3 / 5


def test_ncda_pads_with_the_mode_rotates_and_interleaves():
    x, y = np.array([0, 1, 2, 3, 3, 3]), np.array([3, 0, 1, 2, 3])
    sizes = {b"ABCDDD": 4, b"DABCDD": 5, b"AABBCCDDDDDD": 6}
    assert quantisation.aligned_ncd(x, y, np.eye(4), sizes.get) == 2 / 5


def test_entropy_is_that_of_a_normal_law():
    errors = np.array([[100.0, 0], [-100, 0], [0, 200], [0, -200]])
    expected = np.log((2 * np.pi * np.e) ** 2 * 5000 * 20000) / 2
    assert entropy(errors) == pytest.approx(expected, abs=1e-4)


def slow_errors(series, pool, own):
    """Equations 15 and 18, for states of 3 frames 2 apart and a horizon of 2, causally."""

    def state(frames, now):
        return frames[now - 4 : now + 1 : 2].ravel()

    errors = []
    for now in range(4, len(series) - 2):
        choices = [
            (np.corrcoef(state(series, now), state(frames, then))[0, 1], frames[then + 2].tolist())
            for frames in [*pool, *[series] * own]
            for then in range(4, len(frames) - 2)
            if frames is not series or then + 2 <= now
        ]
        errors.append((max(choices)[1] if choices else series[now]) - series[now + 2])
    return np.array(errors) / series.var(axis=0)


def test_the_three_distances_equal_the_equations():
    random = np.random.default_rng(0)
    x, y = random.random((36, 12), np.float32), random.random((42, 12), np.float32)
    a, b = Series(x, 3, 2, 2), Series(np.roll(y, -5, axis=1), 3, 2, 2)
    own = [entropy(slow_errors(one, [], True)) for one in (x, y)]
    crossed = [slow_errors(x, [y], False), slow_errors(y, [x], False)]
    joint = [entropy(slow_errors(x, [y], True)), entropy(slow_errors(y, [x], True))]
    expected = {
        "dplus": sum(map(entropy, crossed)) / sum(own),
        "ncd": max(30 * joint[0], 36 * joint[1]) / max(30 * own[0], 36 * own[1]),
        "mse": np.mean(
            [(e**2 * s.var(axis=0)).mean() for e, s in zip(crossed, (x, y), strict=True)]
        ),
    }
    for measure, value in expected.items():
        assert prediction_distance(measure, a, b, 5) == pytest.approx(value, rel=1e-4)
        assert prediction_distance(measure, a, a, 0) == pytest.approx(0, abs=1e-6)


def test_what_comes_later_does_not_help_a_series_to_predict_itself():
    frames = np.random.default_rng(0).random((40, 12), np.float32)
    once, twice = Series(frames, 3, 2, 2), Series(np.vstack([frames, frames]), 3, 2, 2)
    assert np.array_equal(twice.own.frames[:34], once.own.frames)
    assert np.array_equal(twice.own.frames[40:], twice.futures[40:])
