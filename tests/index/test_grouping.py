import numpy as np
import pytest

from coverindex import Chroma, Index
from coverindex.index.grouping import NEIGHBOURS, join_by_majority, versions_of
from coverindex.options import QueryOptions
from tests.music import progression, put, sketch


def test_one_false_link_does_not_chain_two_works():
    links = [("a1", "a2"), ("b1", "b2"), ("a2", "b1"), ("a2", "a3"), ("c", "a1")]

    def alike(one, other):
        return one[0] == other[0] or (one, other) in links or (other, one) in links

    assert join_by_majority(links, alike) == [["a1", "a2", "a3"], ["b1", "b2"]]


def test_groups_are_the_works_and_a_medley_joins_only_one(tmp_path):
    with Index(tmp_path, create=True) as index:
        put(index, {f"a{take}": sketch(0, take, take) for take in range(3)})
        put(index, {f"b{take}": sketch(1, 3 * take, take) for take in range(2)})
        put(index, {f"single{seed}": sketch(seed) for seed in range(2, 10)})
        groups = [[track.id for track in group] for group in index.group()]
        assert groups == [["a0", "a1", "a2"], ["b0", "b1"]]

        medley = np.vstack([progression(seed, take=9).chroma for seed in (0, 1)])
        index.add_recording("medley", Chroma(medley, 2))
        assert sum(match.same_work for match in index.query_id("medley").matches) == 6
        with_medley = [[track.id for track in group] for group in index.group()]
        assert (
            sorted([name for name in group if name != "medley"] for group in with_medley) == groups
        )


@pytest.mark.parametrize("singles", [9, 30])
def test_rounds_find_the_versions_that_a_whole_shortlist_does(tmp_path, singles):
    with Index(tmp_path, create=True) as index:
        put(index, {f"single{seed}": sketch(seed) for seed in range(1, 1 + singles)})
        put(index, {f"a{take}": sketch(0, take, take) for take in range(10)})
        for shortlist in None, 20:
            options = QueryOptions(NEIGHBOURS, shortlist=shortlist)
            hits = versions_of(index._catalogue, "a0", len(index), options)
            assert sorted(hit.id for hit in hits) == [f"a{take}" for take in range(1, 10)]


def test_a_track_removed_meanwhile_does_not_lose_the_run(tmp_path):
    with Index(tmp_path, create=True) as index:
        put(index, {f"a{take}": sketch(0, take, take) for take in range(3)})
        [group] = index.group(progress=lambda done, total: done == total and index.remove("a1"))
        assert {"a0", "a2"} <= {track.id for track in group}


def test_a_group_shows_which_members_are_copies(tmp_path):
    whole = progression(0).chroma
    with Index(tmp_path, create=True) as index:
        put(index, {"cover": sketch(0, 2, 1)})
        index.add_recording("original", progression(0))
        index.add_recording("excerpt", Chroma(whole[20:100], 2))
        [group] = index.group()
        assert {track.id: track.copy_of for track in group} == {
            "cover": None,
            "excerpt": "original",
            "original": None,
        }
        assert group[0] == index.get("cover") == group[0] != index.get("excerpt")
