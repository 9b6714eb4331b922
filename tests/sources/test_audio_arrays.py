import numpy as np
import pytest

from coverindex.errors import InputError
from coverindex.sources.audio.decoding import array_blocks
from coverindex.sources.recordings import SAMPLE_RATE

RATE = 22050


def test_ordinary_stereo_is_the_plain_mean():
    shared, left, right = np.random.default_rng(0).normal(0, 0.1, (3, 25 * SAMPLE_RATE))
    stereo = np.stack([shared + left, shared + right])
    mono = np.concatenate(list(array_blocks(stereo, SAMPLE_RATE)))
    np.testing.assert_allclose(mono, stereo.mean(axis=0), atol=1e-6)


def test_resampling_neither_aliases_nor_clicks_between_blocks():
    time = np.arange(21 * 44100) / 44100
    both = np.sin(2 * np.pi * 440 * time) + np.sin(2 * np.pi * 9000 * time)
    mono = np.concatenate(list(array_blocks(both, 44100)))
    expected = np.sin(2 * np.pi * 440 * time[::4])
    np.testing.assert_allclose(mono[500:-500], expected[500:-500], atol=2e-3)


@pytest.mark.parametrize(
    ("samples", "rate", "cause"),
    [
        ([], RATE, "empty"),
        (["a"], RATE, "integers or floats"),
        ([[1], [1, 2]], RATE, "not an array"),
        (np.zeros((2, 2, 2)), RATE, "dimensions"),
        (np.zeros((100, 100)), RATE, "channels"),
        ([0.0, np.nan], RATE, "NaN"),
        ([0.0], 0, "sample rate"),
        ([0.0], np.nan, "sample rate"),
        (np.broadcast_to(0.0, 5 * 3600 * RATE), RATE, "4 hours"),
    ],
)
def test_bad_arrays(samples, rate, cause):
    with pytest.raises(InputError, match=cause):
        list(array_blocks(samples, rate))
