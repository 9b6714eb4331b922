"""A new kind of record follows its track everywhere, once its table is named."""

import shutil

import lmdb
import pytest

from coverindex import Index
from coverindex.storage import layout
from tests.music import ROOT, run_command, write_sketch


@pytest.fixture(autouse=True)
def _table_of_notes(monkeypatch):
    monkeypatch.setattr(layout, "TRACK_TABLES", (*layout.TRACK_TABLES, "notes"))
    monkeypatch.setattr(layout, "TABLES", (*layout.TABLES, "notes"))


def note(index, track_id):
    def store(change):
        track, stored = change.whole_track(change.serial_of(track_id))
        change.insert(track, stored | {"notes": track_id[-5:].encode()})

    index._catalogue.shard_of(track_id).store.write(store)


def notes(index):
    found = {}
    for shard in index._catalogue.shards():
        with shard.store.read() as snapshot:
            for track, stored in map(snapshot.whole_track, snapshot.serials()):
                if "notes" in stored:
                    found[track.metadata.get("work")] = stored["notes"].decode()
    return found


EXPECTED = {f"w{seed}": f"{seed}.npz" for seed in range(5)} | {"w5": "five"}


def test_through_moves_the_trash_and_merges(index, music, tmp_path):
    with Index(tmp_path / "merged", create=True, shards=2) as merged:
        merged.merge(tmp_path / "index")
        for track in list(index.tracks()):
            note(index, track.id)
        assert (merged.merge(tmp_path / "index").updated, notes(merged)) == (6, EXPECTED)
    moved = music.rename(tmp_path / "moved")
    assert (index.sync(moved).moved, notes(index)) == (6, EXPECTED)
    moved.rename(music)
    assert (index.sync(moved, force=True).removed, notes(index)) == (6, {})
    assert (index.sync(music).restored, notes(index)) == (6, EXPECTED)
    (music / "0.npz").touch()
    write_sketch(music / "1.npz", 9)  # Only another sound ends a record.
    assert index.sync(music).updated == 2
    assert notes(index) == {work: text for work, text in EXPECTED.items() if work != "w1"}


@pytest.mark.parametrize("noted", ["music", "moved"])
def test_merged_duplicates_keep_the_records_of_either(index, music, noted):
    index.add(moved := music.rename(music.with_name("moved")))
    for track in list(index.tracks()):
        if track.path.startswith(str(music.with_name(noted))):
            note(index, track.id)
    index.sync(moved)
    assert (len(index), notes(index).keys()) == (6, EXPECTED.keys())


def test_an_index_without_the_optional_tables_gains_them_only_when_written(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(layout, "TABLES", layout.REQUIRED_TABLES)
        patch.setattr(layout, "TRACK_TABLES", layout.TRACK_TABLES[:3])
        path = shutil.copytree(ROOT / "tests" / "fixtures" / "format-1", tmp_path / "index")
        Index(path).close()  # Brings its summaries up to date.
    before = (path / "data.mdb").read_bytes()
    with Index(path) as index:
        assert (len(index), index.trash(), notes(index)) == (3, [], {})
        assert (path / "data.mdb").read_bytes() == before
        note(index, "other")
        assert notes(index) == {None: "other"}
    with lmdb.open(str(path), max_dbs=len(layout.REQUIRED_TABLES)) as released:
        assert all(released.open_db(name.encode()) for name in layout.REQUIRED_TABLES)


def test_a_table_that_another_process_creates_is_seen(tmp_path, music, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(layout, "TABLES", layout.REQUIRED_TABLES)
        patch.setattr(layout, "TRACK_TABLES", layout.TRACK_TABLES[:3])
        with Index(tmp_path / "index", create=True) as index:
            index.add(tmp_path / "list.csv")
    (music / "5.npz").unlink()
    with Index(tmp_path / "index") as index:
        assert index.trash() == []
        assert run_command("sync", tmp_path / "index", music).returncode == 0
        assert [track.id for track in index.trash()] == ["five"]
