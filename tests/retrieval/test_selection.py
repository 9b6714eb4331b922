import json

import pytest

from coverindex import Index, UsageError
from coverindex.filters import Filter, checked_where
from coverindex.options import IdentifyOptions
from coverindex.parameters import SearchParameters
from coverindex.retrieval import vectors
from coverindex.storage.records import TrackRecord
from coverindex.storage.store import StoredTrack
from tests.music import progression, run_command, sketch


def fill(index, tracks):
    """`tracks` maps an id to its features and its metadata."""
    index._catalogue.put(
        [StoredTrack(TrackRecord(id, metadata=data), one) for id, (one, data) in tracks.items()]
    )


def labelled(count):
    return {str(n): (sketch(n), {"label": "abc"[n % 3], "odd": str(n % 2)}) for n in range(count)}


@pytest.mark.parametrize(
    ("where", "passes"),
    [
        ({"genre": "folk rock"}, True),
        ([" GENRE = Folk Rock "], True),
        ({"genre": "folk"}, False),
        ({"genre": ["jazz", "folk rock"], "note": "a=b"}, True),
        (["genre=folk rock", "note=c"], False),
        ("artist=Zoe\u0308", True),
        ("year=", True),
        ("genre=", False),
        (None, True),
    ],
)
def test_values_of_one_key_are_alternatives_and_all_keys_must_hold(tmp_path, where, passes):
    metadata = {"Genre": "Folk Rock", "note": "a=b", "artist": "ZOË"}
    assert Filter(checked_where(where)).passes(metadata) == passes
    with Index(tmp_path, create=True) as index:
        fill(index, {"song": (sketch(0), metadata)})
        assert len(list(index.tracks(where=where))) == passes
        assert index.query_id("song", where=where).tracks == passes


@pytest.mark.parametrize("where", ["genre", "=folk", {"year": 1970}, {"year": []}, {"a=b": "c"}, 5])
def test_a_malformed_condition_is_refused(where):
    with pytest.raises(UsageError, match="where"):
        checked_where(where)


@pytest.mark.parametrize("shards", [1, 2])
def test_a_filter_answers_as_an_index_of_only_those_tracks(tmp_path, shards):
    tracks = labelled(90)
    with (
        Index(tmp_path / "all", create=True, shards=shards) as whole,
        Index(tmp_path / "part", create=True, shards=shards) as part,
    ):
        fill(whole, tracks)
        fill(part, {id: one for id, one in tracks.items() if one[1]["label"] == "a"})
        for seed in 30, 31:
            asked = progression(seed, 2, 1)
            found = whole.query(asked, top=5, shortlist=5, where={"label": "a"})
            expected = part.query(asked, top=5, shortlist=5)
            assert (found.matches, found.tracks) == (expected.matches, 30)
            assert found.matches[0].same_work == (seed == 30)


def test_the_filter_acts_before_faiss_fills_its_places(tmp_path, monkeypatch):
    monkeypatch.setattr(vectors, "COMPRESS_FROM", 300)
    with Index(tmp_path, create=True) as index:
        fill(index, {f"other {n}": (sketch(1 + n % 40), {"set": "in"}) for n in range(280)})
        fill(index, {f"twin {n}": (sketch(0), {"set": "out"}) for n in range(60)})
        fill(index, {"cover": (sketch(0, 4, 1), {"set": "in"})})
        index._catalogue.shard(0).prefilter._rebuild()  # So that FAISS holds them all.
        index._catalogue.search_parameters = SearchParameters(rescored=10)
        found = index.query_id("twin 0", top=2, shortlist=2, where="set=in")
    assert (found.matches[0].id, found.matches[0].same_work, found.tracks) == ("cover", True, 281)


def test_the_filter_follows_changes_of_metadata(tmp_path):
    with Index(tmp_path, create=True) as index:
        fill(index, labelled(6))
        assert index.query_id("0", where="label=a").tracks == 2
        fill(index, {"1": (None, {"label": "a"})})
        index.remove("0")
        assert {match.id for match in index.query_id("1", where="label=a").matches} == {"1", "3"}


def test_group_scan_and_the_commands_take_it(tmp_path):
    with Index(tmp_path, create=True) as index:
        fill(index, {f"{s}{n}": (sketch(0, n, n), {"set": s}) for s in "ab" for n in (1, 2)})
        index.decide("a1", "b2", "same")
        assert {match.id for match in index.query_id("a1", where="set=a").matches} == {"a1", "a2"}
        [group] = index.group(where="set=b")
        assert [track.id for track in group] == ["b1", "b2"]
        [played] = index.scan(progression(0), where="set=a").occurrences
        assert {played.id, *(match.id for match in played.other_versions)} == {"a1", "a2"}
    listed = run_command("list", tmp_path, "--where", "set=a", "--json").stdout.splitlines()
    assert [json.loads(line)["id"] for line in listed] == ["a1", "a2"]
    done = run_command("query", tmp_path, "--id", "a1", "--where", "set=c")
    assert "in 0 tracks" in done.stdout and "no track has set=c" in done.stderr


def test_the_query_that_identify_makes_keeps_its_filter():
    assert IdentifyOptions(where=("set=a",)).for_tracks(1).where == ("set=a",)
