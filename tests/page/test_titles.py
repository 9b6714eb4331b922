"""Finding tracks by their words, a page at a time."""

from contextlib import closing

import pytest

from coverindex.index.catalogue import Catalogue
from coverindex.page import titles
from coverindex.storage.records import TrackRecord
from coverindex.storage.store import StoredTrack
from tests.music import sketch

NAMED = {
    "a": {"title": "Jóga", "artist": "BJÖRK"},
    "b": {"title": "Große Straße", "artist": "Łódź\tTrio"},
    "c": {"title": "川の流れのように", "work": "W-17"},
    "/music/Odd Ones/01 - don’t_stop.mp3": {},
    "/music/Odd Ones/02.mp3": {"title": "It's Tricky", "artist": "Run-D.M.C."},
    "d": {"title": "Stop (Mr. Lantern’s mix)", "artist": "Tricky"},
    "e": {"title": "Tricky—Again", "artist": "AC/DC"},
}


@pytest.fixture
def catalogue(tmp_path, monkeypatch):
    monkeypatch.setattr(titles, "_BLOCK", 8)
    with closing(Catalogue(tmp_path / "index", create=True, shards=2)) as catalogue:
        texts = {f"n{n}": {"title": f"Take {('even', 'odd')[n % 2]}"} for n in range(60)} | NAMED
        catalogue.put(
            [StoredTrack(TrackRecord(k, metadata=v), sketch(0)) for k, v in texts.items()]
        )
        yield catalogue


def every(finder, text):
    found, after = [], titles.Cursor()
    while after:
        tracks, after, _ = finder.find(text, after, 7)
        assert len(tracks) <= 7
        found += [track.id for track in tracks]
    return found


@pytest.mark.parametrize("turn", [0, 100])
def test_pages_hold_each_match_once(catalogue, monkeypatch, turn):
    monkeypatch.setattr(titles, "_TURN_SECONDS", turn)
    finder = titles.Titles(catalogue)
    assert every(finder, " ") == [track.id for _, track in catalogue.tracks()]
    assert sorted(every(finder, "ODD take")) == sorted(f"n{n}" for n in range(1, 60, 2))
    assert every(finder, "odd even") == []


def test_case_accents_and_the_order_of_words_do_not_matter(catalogue):
    finder = titles.Titles(catalogue)
    wanted = {"bjork joga": "a", "STRASSE lodz": "b", "trio": "b", "流れ": "c", "w-17": "c"}
    assert {text: every(finder, text) for text in wanted} == {k: [v] for k, v in wanted.items()}
    assert sorted(every(finder, "17")) == ["c", "n17"]


def test_punctuation_does_not_matter(catalogue):
    finder = titles.Titles(catalogue)
    for text in "its tricky", "it’s tricky", "it´s", "IT`S", "“it's”", "run dmc", "Run–D.M.C":
        assert every(finder, text) == ["/music/Odd Ones/02.mp3"], text
    for text in "acdc", "ac/dc", "AC DC", "tricky, again!":
        assert every(finder, text) == ["e"], text
    assert every(finder, "mr.lantern's") == ["d"]
    assert every(finder, "don't stop") == ["/music/Odd Ones/01 - don’t_stop.mp3"]


@pytest.mark.parametrize("turn", [0, 100])
def test_titles_come_first_and_folders_only_with_a_slash(catalogue, monkeypatch, turn):
    monkeypatch.setattr(titles, "_TURN_SECONDS", turn)
    finder = titles.Titles(catalogue)
    *by_title, by_artist = every(finder, "tricky")
    assert (sorted(by_title), by_artist) == (["/music/Odd Ones/02.mp3", "e"], "d")
    assert every(finder, "music") == []
    assert [name[0] for name in every(finder, "odd/")] == ["n"] * 30 + ["/"] * 2
    assert every(finder, "/music/Odd Ones/02.mp3") == ["/music/Odd Ones/02.mp3"]


def test_a_search_follows_changes(catalogue):
    finder = titles.Titles(catalogue)
    assert every(finder, "joga") == ["a"]
    retitled = StoredTrack(TrackRecord("b", metadata={"title": "Joga"}), None)
    catalogue.put([retitled, StoredTrack(TrackRecord("joga-2"), sketch(0))])
    catalogue.remove(["a"])
    assert sorted(every(finder, "joga")) == ["b", "joga-2"]
