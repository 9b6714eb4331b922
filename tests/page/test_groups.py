"""Stored groups follow the catalogue."""

from contextlib import closing

import pytest

from coverindex import Index
from coverindex.index import grouping
from coverindex.index.catalogue import Catalogue
from coverindex.index.transcribing import store_words
from coverindex.page.groups import Groups
from coverindex.page.review import Review
from coverindex.storage.records import TrackRecord
from coverindex.storage.store import StoredTrack
from tests.music import sketch
from tests.words.texts import LANTERN, timed


def add(catalogue, *names):
    """A name is a work's number and a take's."""
    takes = {name: sketch(int(name[0]), int(name[1]), int(name[1])) for name in names}
    catalogue.put([StoredTrack(TrackRecord(name), found) for name, found in takes.items()])


def listed(groups):
    return [[one["id"] for one in group["members"]] for group in groups.page(0, 20)["groups"]]


@pytest.fixture
def update(monkeypatch):
    """Brings groups up to date, and returns the ids that were searched for."""
    searched, find_links = [], grouping.find_links

    def spy(catalogue, ids, *rest, **options):
        searched[:] = sorted(ids)
        return find_links(catalogue, ids, *rest, **options)

    def run(groups):
        groups.update(lambda done, total: None, from_scratch=False)
        assert not groups.page(0, 20)["outdated"]
        return searched

    monkeypatch.setattr(grouping, "find_links", spy)
    return run


@pytest.mark.parametrize("shards", [1, 2])
def test_only_new_tracks_are_searched_for(tmp_path, update, shards):
    with closing(Catalogue(tmp_path / "index", create=True, shards=shards)) as catalogue:
        groups = Groups(catalogue, Review(catalogue))
        add(catalogue, "10", "11", "20", "21", "30", "31", "32", "40", "50", "51")
        assert len(update(groups)) == 10
        catalogue.remove(["21", "30"])
        add(catalogue, "12", "41")
        assert groups.page(0, 20)["outdated"]
        assert listed(groups) == [["31", "32"], ["10", "11"], ["50", "51"]]
        assert update(groups) == ["12", "41"]
        assert listed(groups) == [["10", "11", "12"], ["31", "32"], ["40", "41"], ["50", "51"]]


def test_a_renamed_track_keeps_its_group_without_a_search(tmp_path, update):
    with closing(Catalogue(tmp_path / "index", create=True)) as catalogue:
        groups = Groups(catalogue, Review(catalogue))
        add(catalogue, "10", "11", "20")
        update(groups)
        moved = TrackRecord("moved", metadata={"title": "Moved"})
        catalogue.shard(0).store.write(lambda change: change.rename(change.serial_of("10"), moved))
        assert update(groups) == []
        assert listed(groups) == [["11", "moved"]]
        assert groups.page(0, 20)["groups"][0]["members"][1]["title"] == "Moved"


def test_groups_follow_the_decisions_without_a_search(tmp_path, update):
    with Index(tmp_path / "index", create=True) as index:
        groups = Groups(index._catalogue, Review(index._catalogue))
        add(index._catalogue, "10", "11", "20", "30")
        update(groups)
        for pair, mark, expected in (
            (("20", "30"), "same", [["10", "11"], ["20", "30"]]),
            (("10", "11"), "different", [["20", "30"]]),
            (("10", "11"), None, [["10", "11"], ["20", "30"]]),
            (("20", "30"), None, [["10", "11"]]),
        ):
            index.decide(*pair, mark)
            assert update(groups) == [] and listed(groups) == expected


def test_links_that_are_missing_damaged_or_another_indexs_are_found_again(tmp_path, update):
    for name, ids in ("one", ["10", "11", "20"]), ("other", ["20", "10", "21"]):
        with closing(Catalogue(tmp_path / name, create=True)) as catalogue:
            add(catalogue, *ids)
            with closing(Review(catalogue, tmp_path / "review")) as review:
                assert update(Groups(catalogue, review)) == sorted(ids)
    with (
        closing(Catalogue(tmp_path / "other")) as catalogue,
        closing(Review(catalogue, tmp_path / "review")) as review,
    ):
        groups, cache = Groups(catalogue, review), review.folder / "links.jsonl"
        for spoil in lambda: cache.write_text("[[3,"), cache.unlink:
            spoil()
            assert groups.page(0, 20)["outdated"] and listed(groups) == [["20", "21"]]
            assert len(update(groups)) == 3


def test_stored_words_count_only_where_they_are_on(tmp_path, update):
    pytest.importorskip("anyascii", reason="the words extra is not installed")
    with closing(Catalogue(tmp_path / "index", create=True)) as catalogue:
        add(catalogue, "10", "20", "30")
        store_words(catalogue, [(TrackRecord(name), timed(LANTERN)) for name in ("10", "20")])
        for words, expected in (False, []), (True, [["10", "20"]]), (False, []):
            groups = Groups(catalogue, Review(catalogue), words=words)
            assert len(update(groups)) == 3
            assert listed(groups) == expected
