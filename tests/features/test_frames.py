import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from coverindex.features.frames import resample_frames, scale_to_peak, unit_length


def test_fractional_spans_are_weighted_by_their_overlap():
    frames = np.array([[3.0], [6.0], [0.0], [9.0]])
    np.testing.assert_allclose(resample_frames(frames, 1.5), [[4], [2]])
    np.testing.assert_allclose(resample_frames(frames[:2], 0.5), [[3], [3], [6], [6]])
    assert resample_frames(frames, 5).shape == (0, 1)


@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 99))
def test_resampling_equals_repeating_then_averaging(up, down, seed):
    frames = np.random.default_rng(seed).random((30, 2))
    repeated = frames.repeat(up, axis=0)
    expected = repeated[: len(repeated) // down * down].reshape(-1, down, 2).mean(axis=1)
    np.testing.assert_allclose(resample_frames(frames, down / up), expected, atol=1e-6)


def test_silence_after_loud_frames_stays_exactly_zero():
    frames = np.vstack([np.random.default_rng(0).random((999, 2)) * 1e6, np.zeros((50, 2))])
    assert not resample_frames(frames, 1.37)[-30:].any()


def test_scaling_leaves_silent_frames_alone():
    frames = np.array([[3.0, 4.0], [0, 0]])
    np.testing.assert_allclose(scale_to_peak(frames), [[0.75, 1], [0, 0]])
    np.testing.assert_allclose(unit_length(frames), [[0.6, 0.8], [0, 0]])
