import numpy as np
import pytest

from coverindex.distance.fusion import pair_terms
from coverindex.distance.measures import measure, stored_places
from coverindex.features.model import shipped_model
from coverindex.features.traits import STYLE_TRAITS
from tests.music import version


def test_pair_terms_equal_the_plain_reference():
    low, high = shipped_model().trait_range
    shares = np.random.default_rng(0).uniform(-0.2, 1.2, (5, 2, len(low)))
    a, b = (2 * shares.clip(0, 1) - 1).transpose(1, 0, 2)
    i, j = np.triu_indices(STYLE_TRAITS)
    plain = np.ones((5, 1)), a + b, a[:, i] * b[:, j] + a[:, j] * b[:, i], abs(a - b)[:, :1]
    found = pair_terms(low + shares * (high - low), shipped_model())
    np.testing.assert_allclose(found, np.hstack(plain), atol=1e-4)


def test_the_tempo_ratio_is_that_of_the_places_deviations():
    measures = measure(version(0), version(0, "b"))
    a, b = measures.places.std(axis=0)
    assert measures.tempo_ratio == pytest.approx(a / b, rel=1e-4)


def test_stored_places_skip_the_frames_that_were_left_out():
    places = np.array([[0.5, 0.25], [2.5, 1.75]], np.float32)
    stored = stored_places(places, np.array([0, 1, 9]), np.array([4, 5]))
    assert stored.tolist() == [[0.5, 4.25], [9.5, 5.75]]
