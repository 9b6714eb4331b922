from collections import Counter

import numpy as np
import pytest

from coverindex.features.model import shipped_model
from coverindex.retrieval.inverted_file import add_segments, new_inverted_file, search_lists, tally
from coverindex.retrieval.vectors import choose_proposals
from tests.music import prepared, sketch


def vote(index, window, hits):
    return tally(*search_lists(index, window, hits, slice(None)))


def test_a_version_in_any_key_gets_the_most_votes():
    index = new_inverted_file(shipped_model())
    add_segments(index, 0, [sketch(seed).summary.segments for seed in range(30)])
    add_segments(index, 30, [sketch(seed).summary.segments for seed in range(30, 60)])
    for seed in range(0, 60, 5):
        voted, votes = vote(index, prepared(sketch(seed, seed // 5, 1)), 80)
        rows, keys = np.divmod(voted, 12)
        assert (rows[votes.argmax()], keys[votes.argmax()]) == (seed, -(seed // 5) % 12)
        assert votes.max() > 2 * votes[rows != seed].max()
    assert not np.size(vote(new_inverted_file(shipped_model()), prepared(sketch(0)), 80))


def test_the_tally_equals_the_plain_reference():
    random = np.random.default_rng(0)
    rows, stored, usual = (random.integers(most, size=(30, 20)) for most in (9, 12, 256))
    ids = np.where(random.random(rows.shape) < 0.1, -1, (rows * 12 + stored) * 256 + usual)
    cosines, hubness = random.random(rows.shape, np.float32), random.random(30, np.float32)
    moved, expected = random.integers(12, size=30), Counter()
    for at in np.ndindex(ids.shape):
        similarity = cosines[at] - (usual[at] / 255 + hubness[at[0]]) / 2 + 0.28
        if ids[at] >= 0 and similarity > 0:
            expected[12 * rows[at] + (moved[at[0]] - stored[at]) % 12] += similarity**2
    found = dict(zip(*tally(cosines, ids, moved, 0.28 - hubness / 2), strict=True))
    assert found == pytest.approx(dict(expected), abs=1e-5)


def test_proposals_are_shared_between_the_searches_and_keep_every_voted_key():
    voted, keys = np.array([7, 3, 7, 5, 9, 3]), np.array([1, 2, 4, 8, 16, 32])
    chosen = choose_proposals(voted, keys, np.array([3, 9, 4, 9]), 2, 5)
    assert chosen.tolist() == [[7, 3, 9, 4, 5], [5, 34, 16, 0, 8]]
    assert choose_proposals(voted, keys, voted, 9, 12)[0].tolist() == [7, 3, 5, 9]
