"""An index of each released format opens, whole. These fixtures are never made again."""

import shutil

import pytest

from coverindex import Index
from coverindex.storage import layout
from tests.music import ROOT, progression


def test_format_1(tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "format-1", tmp_path / "index")
    with Index(tmp_path / "index") as index:
        assert [(track.id, track.metadata) for track in index.tracks()] == [
            ("first", {"work": "007", "title": "Déjà"}),
            ("second", {"work": "007"}),
            ("other", {}),
        ]
        assert index.verify().damaged == []
        matches = index.query_id("first").matches
        assert [(match.id, match.same_work) for match in matches] == [
            ("first", True),
            ("second", True),
            ("other", False),
        ]
        assert matches[1].transposition == 5
        assert index.add_recording("new", progression(9)).added == 1
        assert index.query(progression(9)).matches[0].id == "new"


@pytest.mark.parametrize("table", layout.FORMAT_2_TABLES)
def test_format_1_becomes_2_with_the_first_record_that_it_has_no_table_for(tmp_path, table):
    shutil.copytree(ROOT / "tests" / "fixtures" / "format-1", tmp_path / "index")
    with Index(tmp_path / "index") as index:
        index.remove("other")
        assert index.info().format_version == 1
        store = index._catalogue.shard(0).store
        store.write(lambda change: change.put_record(table, b"key", b"record"))
        index.backup(tmp_path / "copy")
    with Index(tmp_path / "copy") as copy, copy._catalogue.shard(0).store.read() as snapshot:
        assert (snapshot.keys(table), snapshot.record(table, b"key")) == ([b"key"], b"record")
    assert layout.read_marker(tmp_path / "copy") == (2, 1)
