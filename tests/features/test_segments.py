import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coverindex.features import layers, segments
from coverindex.features.frames import unit_length
from coverindex.features.model import shipped_model
from coverindex.features.products import as_columns, pack_rows, window_products
from coverindex.features.repeats import _repeating, find_repeats
from tests.music import ROOT, sketch, version


def random_vectors(count, seed=0):
    return unit_length(np.random.default_rng(seed).normal(size=(count, segments.SIZE)))


@pytest.mark.parametrize(("name", "error"), [("segment_network", 2e-5), ("query_network", 3e-3)])
def test_the_network_gives_what_the_trained_one_did(name, error):
    with np.load(ROOT / "tests" / "fixtures" / "segments.npz") as stored:
        found = segments.segment_vectors(stored["chroma"], getattr(shipped_model(), name))
        np.testing.assert_allclose(found, stored["vectors"], atol=error)
    assert found.dtype == np.float32


def test_transposing_rotates_the_vectors():
    chroma, network = version(0).analysis.chroma, shipped_model().segment_network
    plain, moved = (segments.segment_vectors(np.roll(chroma, up, axis=2), network) for up in (0, 5))
    np.testing.assert_allclose(segments.transposed(plain, np.full(len(plain), 5)), moved, atol=1e-5)


@given(st.integers(1, 30), st.sampled_from([(1, 1), (3, 1), (4, 2), (4, 4)]), st.booleans())
def test_a_convolution_equals_the_plain_sum(frames, shape, exact):
    (size, stride), random = shape, np.random.default_rng(frames)
    values, weights = (random.normal(size=s).astype("f") for s in ((frames, 6), (6 * size + 1, 32)))
    weights /= 4
    padded = np.pad(values, [((size - stride) // 2,) * 2, (0, 0)])
    windows = [padded[at * stride :][:size].ravel() for at in range(frames // stride)]
    expected = np.reshape(windows, (-1, 6 * size)) @ weights[:-1] + weights[-1]
    found = layers.convolve(values, layers.Layer.of(weights, stride, exact=exact))
    np.testing.assert_allclose(found, expected, atol=1e-4 if exact else 5e-3)


@given(st.integers(1, 30), st.integers(1, 8))
def test_the_running_mean_equals_the_plain_one(frames, reach):
    values = np.random.default_rng(frames).normal(size=(frames, 24)).astype("f")
    means = [values[max(0, at - reach) : at + reach + 1].mean(axis=0) for at in range(frames)]
    found = layers.less_running_mean(values, reach, 0.5)
    np.testing.assert_allclose(found, values - 0.5 * np.array(means), atol=1e-5)


def test_packed_vectors_multiply_as_the_plain_ones():
    a, b = random_vectors(3), random_vectors(20, 1)
    moved = segments.all_transpositions(pack_rows(a))
    found = window_products(moved, as_columns(pack_rows(b)), segments.CODE_BYTES)
    expected = [segments.transposed(a, np.full(3, key)) @ b.T for key in range(12)]
    np.testing.assert_allclose(found[:, :20], np.vstack(expected), atol=1e-3)


def test_representatives_are_the_greedy_choice():
    vectors = unit_length(random_vectors(40) + np.tile(random_vectors(5, 1), (8, 1)))
    chosen = segments.representatives(vectors, 9).tolist()
    assert len(set(chosen)) == 9
    for number, choice in enumerate(chosen):
        gains = [
            np.maximum(vectors[[*chosen[:number], row]] @ vectors.T, 0).max(axis=0).sum()
            for row in range(40)
        ]
        assert gains[choice] == pytest.approx(max(gains), abs=1e-3)  # Two may tie.


def test_the_nearest_centroids_are_those_of_a_plain_search():
    vectors, centroids = random_vectors(40), unit_length(shipped_model().centroids)
    nearness, found, keys = segments.nearest_centroids(vectors, shipped_model())
    cosines = np.stack(
        [segments.transposed(vectors, np.full(40, t)) @ centroids.T for t in range(12)], 1
    )
    np.testing.assert_allclose(nearness, -np.sort(-cosines.reshape(40, -1))[:, :8], atol=1e-3)
    np.testing.assert_allclose(nearness, cosines[np.arange(40)[:, None], keys, found], atol=1e-3)


@pytest.mark.parametrize(("count", "kept"), [(1, 1), (80, 24), (141, 48), (1000, 192)])
def test_stored_segments_come_back_nearly_whole(count, kept):
    vectors = random_vectors(count)
    stored = segments.keep_segments(vectors, shipped_model())
    assert len(set(stored["place"])) == kept
    assert (segments.decoded(stored) * vectors[stored["place"]]).sum(axis=1).min() > 0.95
    packed, _ = segments.unpack(np.frombuffer(stored.tobytes(), np.uint8).reshape(kept, -1))
    np.testing.assert_array_equal(packed, pack_rows(segments.decoded(stored)))


@pytest.mark.parametrize("period", [1, 7, 20])
def test_a_held_chord_or_a_short_loop_is_a_repeat_and_a_song_is_not(period):
    song = sketch(0).analysis.chroma
    assert not len(find_repeats(song))
    loop = np.tile(song[:, 30 : 30 + period], (1, 140 // period, 1))
    [(first, stop)] = find_repeats(np.hstack([song[:, :60], loop, song[:, 60:]])).tolist()
    assert 60 + period <= first <= 86 and stop == pytest.approx(200, abs=6)


@pytest.mark.parametrize("frames", [1, 11, 12, 14, 23, 24, 25])
def test_the_search_for_repeats_stays_within_a_short_recording(frames):
    # As plain Python, which checks the bounds that the compiled kernel does not.
    assert not _repeating.py_func(np.ones((frames, 36), np.float32)).any()
