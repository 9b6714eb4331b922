import numpy as np

from coverindex.distance.screening import screens_of
from coverindex.search.inverted_file import file_segments, new_inverted_file, vote
from tests.music import sketch


def test_a_version_in_any_key_gets_the_most_votes():
    index = new_inverted_file()
    file_segments(index, 0, [sketch(seed).summary.segments for seed in range(30)])
    file_segments(index, 30, [sketch(seed).summary.segments for seed in range(30, 60)])
    for seed in range(0, 60, 5):
        rows, votes = vote(index, screens_of(sketch(seed, seed // 5, 1))[0].probes)
        assert rows[votes.argmax()] == seed
        assert votes.max() > 2 * votes[rows != seed].max()
    assert not np.size(vote(new_inverted_file(), screens_of(sketch(0))[0].probes))
