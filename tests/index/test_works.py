"""Which tracks are one work, and that works last."""

import shutil

import pytest
from openpyxl import Workbook

from coverindex import Index, UsageError
from coverindex.index.identifying import identify
from coverindex.options import IdentifyOptions
from coverindex.storage import environment
from coverindex.storage.records import TrackRecord
from coverindex.storage.store import StoredTrack
from tests.music import ROOT, put, sketch, sketch_index, write_sketch

ISWC = "T-034.524.680-1"


def members(index):
    return {work.work: work.tracks for work in index.works()}


@pytest.fixture
def manifest(tmp_path):
    rows = ["path,id,work,title"]
    for seed, (name, work) in enumerate([("a1", "A"), ("a2", "A"), ("b1", "B"), ("alone", "")]):
        write_sketch(tmp_path / f"{name}.npz", seed)
        rows.append(f"{name}.npz,{name},{work},Song {name[0]}")
    (tmp_path / "tracks.csv").write_text("\n".join(rows))
    return tmp_path / "tracks.csv"


def test_an_id_or_an_iswc_joins_tracks_and_a_work_tag_does_not(tmp_path):
    tracks = [
        TrackRecord("allegro", tags={"work": "Symphony", "title": "I", "composer": "Farrenc"}),
        TrackRecord("adagio", tags={"work": "Symphony"}),
        TrackRecord("own id", metadata={"work": "7", "iswc code": ISWC, "composer(s)": "X"}),
        TrackRecord("tagged", tags={"iswc": "t0345246801"}),
        TrackRecord("one", metadata={"iswc no.": "T-111.111.111-1"}),
        TrackRecord("two", metadata={"work": "T1111111111"}),
        TrackRecord("filler 1", metadata={"iswc": "T-000.000.000-0"}),
        TrackRecord("filler 2", metadata={"iswc": "T-000.000.000-0"}),
    ]
    with Index(tmp_path / "index", create=True) as index:
        index._catalogue.put([StoredTrack(track, sketch(0)) for track in tracks])
        alone = {name: [name] for name in ("allegro", "adagio", "filler 1", "filler 2")}
        joined = {"7": ["own id", "tagged"], "T-111.111.111-1": ["one", "two"]}
        assert members(index) == joined | alone
        assert next(index.works("tagged")).metadata == {"iswc": ISWC, "writers": "X"}
        assert next(index.works("allegro")).metadata == {"title": "Symphony", "writers": "Farrenc"}
        index.export(tmp_path / "export")
        assert index.split_work("one", "8").tracks == ["one"]
    with Index(tmp_path / "again", create=True) as again:
        again.add(tmp_path / "export", workers=1)
        assert members(again) == joined | alone


@pytest.mark.filterwarnings("ignore:.*read-only")
@pytest.mark.parametrize("writable", [True, False])
@pytest.mark.parametrize("fixture", ["format-1", "format-1-reviewed"])
def test_a_released_index_has_its_works(tmp_path, monkeypatch, fixture, writable):
    path = shutil.copytree(ROOT / "tests" / "fixtures" / fixture, tmp_path / "index")
    monkeypatch.setattr(environment, "is_writable", lambda _: writable)
    with Index(path) as index:
        # In the reviewed one, a decision joins "second" to the work, once it has been migrated.
        joined = ["second"] * (writable or fixture == "format-1")
        assert members(index)["007"] == ["first", *joined]
        first = next(index.tracks()).id
        row = identify(index._catalogue, index._catalogue.features(first), "", IdentifyOptions())
        assert first in [match.id for work in row.works for match in work.matches]


TABLES = {
    "works.csv": "Our works\nWork ID;Work Title;Composer(s);Publisher\nA;Één;Ann;P\nC;Three;Cy;\n",
    "works.jsonl": '{"work": "A", "title": "Één", "writers": "Ann", "publisher": "P"}\n'
    '{"work": "C", "title": "Three", "writers": "Cy"}',
    "by id.tsv": "id\ttitle\tsongwriters\tpublisher\nA\tÉén\tAnn\tP\nC\tThree\tCy\t\n",
}


@pytest.mark.parametrize("name", [*TABLES, "works.xlsx"])
def test_a_table_of_works_is_stored(tmp_path, name):
    if name in TABLES:
        (tmp_path / name).write_text(TABLES[name])
    else:
        book = Workbook()
        for line in TABLES["works.csv"].splitlines():
            book.active.append(line.split(";"))
        book.save(tmp_path / name)
    with Index(tmp_path / "index", create=True) as index:
        report = index.add(tmp_path / name)
        assert (report.works, report.failures) == (2, [])
        assert index.add(tmp_path / name).works == 0
        assert {work.work: work.metadata for work in index.works()} == {
            "A": {"title": "Één", "writers": "Ann", "publisher": "P"},
            "C": {"title": "Three", "writers": "Cy"},
        }


def test_a_column_is_named(tmp_path):
    write_sketch(tmp_path / "a.npz", 0)
    (tmp_path / "m.csv").write_text("Take,Work,Song No.\na.npz,Sonata,12\n")
    with Index(tmp_path / "index", create=True) as index:
        assert "no column is called 'path'" in index.add(tmp_path / "m.csv").failures[0].cause
        with pytest.raises(UsageError, match="no manifest has a column 'Number'"):
            index.add(tmp_path / "m.csv", columns={"path": "take", "work": "Number"})
        index.add(tmp_path / "m.csv", columns={"path": "take", "work": "song no"}, workers=1)
        assert [track.metadata for track in index.tracks()] == [{"work": "12", "work 2": "Sonata"}]


def test_merges_and_splits_last(tmp_path, manifest):
    (tmp_path / "works.csv").write_text("work,writers,year\nA,Ann,\nB,Bo,1950\nC,Cy,\n")
    with Index(tmp_path / "index", create=True, shards=2) as index:
        index.add([manifest, tmp_path / "works.csv"], workers=1)
        merged = index.merge_works("A", ["B", "alone"])
        assert merged.metadata == {"title": "Song a", "writers": "Ann", "year": "1950"}
        assert index.split_work("a2", "D").tracks == ["a2"]
        assert index.get("b1").metadata["work"] == "A"
        expected = list(index.works())
        assert members(index) == {"A": ["a1", "alone", "b1"], "C": [], "D": ["a2"]}
        index.add([manifest, tmp_path / "works.csv"])
        index.sync(tmp_path)
        assert list(index.works()) == expected
        index.backup(tmp_path / "backup")
        index.export(tmp_path / "export")
        with pytest.raises(UsageError, match="no work or track"):
            index.merge_works("A", "Z")
    with Index(tmp_path / "merged", create=True) as one:
        one.merge(tmp_path / "backup")
        assert list(one.works()) == expected
    with Index(tmp_path / "added", create=True) as other:
        assert other.add(tmp_path / "export", workers=1).passed_over == {}
        assert list(other.works()) == expected
        assert next(other.works("B")).work == "A"
        restored = other.split_work("b1", "B")
        assert restored.tracks == ["b1"]
        assert restored.metadata["writers"] == "Bo"


def test_decisions_join_the_tracks_that_have_no_label(tmp_path):
    with sketch_index(tmp_path, 6) as index:
        index.split_work("0", "A")
        index.split_work("1", "B")
        for a, b in "01", "02", "43", "45":
            index.decide(a, b, "same")
        index.decide("3", "5", "different")
        assert members(index) == {"A": ["0", "2"], "B": ["1"], "3": ["3"], "4": ["4", "5"]}
        index.decide("3", "5", "same")
        assert members(index)["3"] == ["3", "4", "5"]


def test_another_sound_under_a_moved_id_is_not_in_the_work(tmp_path):
    with sketch_index(tmp_path, 1) as index:
        index.split_work("0", "A")
        put(index, {"0": sketch(1)})
        assert members(index) == {"A": [], "0": ["0"]}
