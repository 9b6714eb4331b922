import numpy as np

from coverindex.scoring.transposition import (
    global_chroma,
    ranked_transpositions,
    rotation_scores,
    transpose_symbols,
)


def test_optimal_transposition_index_by_hand():
    c_major, d_major = np.zeros((2, 2, 12))
    c_major[0, [0, 4, 7]], c_major[1, 0] = 1, 1
    d_major[0, [2, 6, 9]], d_major[1, 2] = 1, 1
    a, b = global_chroma(c_major), global_chroma(d_major)
    assert a.tolist() == [1, 0, 0, 0, 0.5, 0, 0, 0.5, 0, 0, 0, 0]
    assert ranked_transpositions(a, b)[0] == 2
    assert ranked_transpositions(b, a)[0] == 10


def test_minor_chords_stay_minor():
    assert transpose_symbols(np.array([0, 11, 12, 23], np.uint8), -10).tolist() == [2, 1, 14, 13]


def test_rotation_scores_equal_the_plain_reference():
    a, b = np.random.default_rng(0).normal(size=(2, 9, 12)).astype(np.float32)
    expected = [(np.roll(a, turn, axis=1) * b).sum() for turn in range(12)]
    np.testing.assert_allclose(rotation_scores(a, b), expected, atol=1e-4)
