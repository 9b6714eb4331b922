from collections import Counter

import numpy as np
import pytest

from coverindex.distance.screening import screens_of
from coverindex.search.inverted_file import file_segments, new_inverted_file, tally, vote
from coverindex.search.vectors import choose_proposals
from tests.music import sketch


def test_a_version_in_any_key_gets_the_most_votes():
    index = new_inverted_file()
    file_segments(index, 0, [sketch(seed).summary.segments for seed in range(30)])
    file_segments(index, 30, [sketch(seed).summary.segments for seed in range(30, 60)])
    for seed in range(0, 60, 5):
        rows, keys, votes = vote(index, screens_of(sketch(seed, seed // 5, 1))[0].probes)
        assert (rows[votes.argmax()], keys[votes.argmax()]) == (seed, -(seed // 5) % 12)
        assert votes.max() > 2 * votes[rows != seed].max()
    assert not np.size(vote(new_inverted_file(), screens_of(sketch(0))[0].probes))


def test_the_tally_equals_the_plain_reference():
    random = np.random.default_rng(0)
    rows, filed, usual = (random.integers(most, size=(30, 20)) for most in (9, 12, 256))
    ids = np.where(random.random(rows.shape) < 0.1, -1, (rows * 12 + filed) * 256 + usual)
    cosines, commonness = random.random(rows.shape, np.float32), random.random(30, np.float32)
    turns, expected = random.integers(12, size=30), Counter()
    for at in np.ndindex(ids.shape):
        margin = cosines[at] - (usual[at] / 255 + commonness[at[0]]) / 2 + 0.28
        if ids[at] >= 0 and margin > 0:
            expected[12 * rows[at] + (turns[at[0]] - filed[at]) % 12] += margin**2
    found = dict(zip(*tally(cosines, ids, turns, commonness), strict=True))
    assert found == pytest.approx(dict(expected), abs=1e-5)


def test_proposals_are_shared_between_the_searches_and_keep_every_voted_key():
    voted, keys = np.array([7, 3, 7, 5, 9, 3]), np.array([1, 2, 4, 8, 16, 32])
    chosen = choose_proposals(voted, keys, np.array([3, 9, 4, 9]), 2, 5)
    assert chosen.tolist() == [[7, 3, 9, 4, 5], [5, 34, 16, 0, 8]]
    assert choose_proposals(voted, keys, voted, 9, 12)[0].tolist() == [7, 3, 5, 9]
