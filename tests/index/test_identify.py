"""`identify`: its rows, its statuses, its sheet, and going on after a kill."""

import csv
import json
import shutil
from dataclasses import asdict

import pytest
from openpyxl import load_workbook
from typer.testing import CliRunner

from coverindex import Index, InputError, StoreError, write_sheet
from coverindex.cli.app import app
from coverindex.index import identifying
from coverindex.options import IdentifyOptions
from coverindex.sources.sheets import TABLE_WRITERS
from coverindex.storage.records import TrackRecord
from coverindex.storage.store import StoredTrack
from tests.music import run_command, sketch, sketch_index, write_sketch


def label(index, tracks):
    """Store `{id: (work, features)}`."""
    index._catalogue.put(
        [
            StoredTrack(TrackRecord(name, metadata={"work": work, "title": f"={work}"}), found)
            for name, (work, found) in tracks.items()
        ]
    )


def identified(index, features, **options):
    return identifying.identify(index._catalogue, features, "query", IdentifyOptions(**options))


def catalogue(path, **options):
    index = sketch_index(path, 6, **options)
    label(index, {f"w{n}": ("W", sketch(50, n, n)) for n in range(3)})
    return index


@pytest.fixture
def delivery(tmp_path):
    write_sketch(tmp_path / "cover.npz", 50, 7, 9)
    write_sketch(tmp_path / "absent.npz", 99)
    (tmp_path / "broken.wav").write_bytes(b"RIFF" + bytes(40))
    rows = ["cover.npz,,x,", "broken.wav,=1+1,x,", "absent.npz,c,,", ",no file,,", "cover.npz,d,,5"]
    (tmp_path / "delivery.csv").write_text("\n".join(["path,note,status,start", *rows]))
    return tmp_path / "delivery.csv"


def test_each_input_gets_a_row_in_order(tmp_path, delivery):
    with catalogue(tmp_path / "index") as index:
        rows = list(index.identify([delivery, tmp_path / "gone.csv"], workers=1))
    assert [row.status for row in rows] == ["match", "error", "none", "error", "match", "error"]
    assert [row.metadata.get("note") for row in rows] == [None, "=1+1", "c", "no file", "d", None]
    assert "has no path" in rows[3].error
    best, runner_up = rows[0].works
    assert (best.work, best.same_work, runner_up.same_work) == ("W", True, False)
    assert sorted(match.id for match in best.matches) == ["w0", "w1", "w2"]

    for suffix in "csv", "xlsx", "json":
        write_sheet(tmp_path / f"sheet.{suffix}", rows)
    with open(tmp_path / "sheet.csv", encoding="utf-8-sig", newline="") as file:
        sheet = list(csv.DictReader(file))
    assert {"note", "input_status", "start"} == {*list(sheet[0])[2:5]}
    assert [row["work"] for row in sheet] == ["W", "", "", "", "W", ""]
    assert (sheet[0]["work_title"], sheet[1]["note"]) == ("'=W", "'=1+1")
    header, first, *_ = load_workbook(tmp_path / "sheet.xlsx").active.rows
    cell = first[[cell.value for cell in header].index("work_title")]
    assert (cell.value, cell.data_type) == ("=W", "s")
    assert json.loads((tmp_path / "sheet.json").read_text()) == list(map(asdict, rows))


def test_a_journal_spares_the_finished_rows_until_something_changes(tmp_path, delivery):
    def run():
        totals = []
        follow = lambda _, total: totals.append(total)  # noqa: E731
        return list(index.identify(delivery, journal=journal, workers=1, progress=follow)), totals[
            0
        ]

    journal = tmp_path / "journal"
    with catalogue(tmp_path / "index") as index:
        whole, analysed = run()
        assert analysed == 4
        journal.write_bytes(journal.read_bytes()[:-20])  # As a kill would leave it.
        assert run() == (whole, 2)  # The row that was cut, and the file that failed.
        index.merge_works("0", "W")
        rows, analysed = run()
        assert (rows[0].works[0].work, analysed) == ("0", 4)
        kept = shutil.copy(delivery, tmp_path / "notes.txt")
        with pytest.raises(InputError, match="is not a journal"):
            index.identify(delivery, journal=kept)
        assert kept.read_text() == delivery.read_text()


def test_shards_give_the_same_answer(tmp_path):
    with catalogue(tmp_path / "one") as one, catalogue(tmp_path / "three", shards=3) as three:
        assert identified(one, sketch(50, 7, 9)) == identified(three, sketch(50, 7, 9))


@pytest.mark.parametrize("lost", ["shard-000", "shard-001"])
def test_a_lost_shard_is_an_error_unless_it_is_allowed(tmp_path, lost):
    catalogue(tmp_path, shards=3).close()
    shutil.rmtree(tmp_path / lost)
    with Index(tmp_path) as index:
        with pytest.raises(StoreError, match="missing"):
            identified(index, sketch(50, 7, 9))
        row = identified(index, sketch(50, 7, 9), allow_partial=True)
    assert (row.status, row.works[0].work, row.partial) == ("match", "W", True)


def test_copies_are_no_more_evidence_and_leave_room_for_other_works(tmp_path):
    query = sketch(50, 7, 9)
    with sketch_index(tmp_path, 8) as index:
        label(index, {"first": ("W", sketch(50)), "other": ("V", sketch(50, 2, 2))})
        before = {work.work: work for work in identified(index, query).works}
        label(index, {f"copy {n}": ("W", sketch(50)) for n in range(40)})
        after = identified(index, query, shortlist=6)
        assert {work.work for work in after.works} == {"W", "V"}
        for work in after.works:
            assert work.e_value == pytest.approx(before[work.work].e_value)


def test_a_recording_that_is_listed_under_two_works_needs_a_person(tmp_path):
    with sketch_index(tmp_path, 4) as index:
        label(index, {"first": ("W", sketch(50)), "again": ("V", sketch(50))})
        assert identified(index, sketch(50, 7, 9)).status == "review"
        index.merge_works("W", "V")
        assert identified(index, sketch(50, 7, 9)).status == "match"


def test_a_work_that_is_far_ahead_is_reviewed_whatever_its_e_value(tmp_path, monkeypatch):
    rule = identifying.REVIEW_RULE._replace(max_e_value=1e-99)  # As strict as in a vast catalogue.
    monkeypatch.setattr(identifying, "REVIEW_RULE", rule)

    def status(**options):
        return identified(index, sketch(50, 7, 9), threshold=1e-99, **options).status

    with sketch_index(tmp_path, 4) as index:
        assert status() == "none"
        label(index, {"first": ("W", sketch(50))})
        assert (status(), status(review_threshold=1e-98)) == ("review", "none")
        label(index, {"again": ("V", sketch(50))})
        assert status() == "none"


def test_the_command_writes_the_sheet_and_removes_its_journal(tmp_path, delivery):
    catalogue(tmp_path / "index").close()
    done = run_command("identify", "index", delivery, "--csv", "out.csv", "--json", cwd=tmp_path)
    assert done.returncode == 1
    assert "5 rows: 2 match, 1 none, 2 error" in done.stderr
    assert json.loads(done.stdout.splitlines()[0])["works"][0]["work"] == "W"
    assert [path.name for path in tmp_path.glob("out*")] == ["out.csv"]


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx"])
@pytest.mark.parametrize("meanwhile", [False, True])
def test_typed_decisions_are_not_written_over(tmp_path, delivery, monkeypatch, name, meanwhile):
    catalogue(tmp_path / "index").close()
    sheet, typed = tmp_path / name, []

    def run():
        arguments = "identify", tmp_path / "index", delivery, "--workers", 1, "-o", sheet
        return CliRunner().invoke(app, list(map(str, arguments)))

    def type_in_it(*_):
        table = [["query", "decision", "reference"], ["a", "", "w1"], ["b", "same", "w1"]]
        TABLE_WRITERS[sheet.suffix[1:]](sheet, table)
        typed.append(sheet.read_bytes())

    assert "5 rows" in run().output and "5 rows" in run().output
    if meanwhile:
        monkeypatch.setattr("coverindex.cli.identify._tell_of", type_in_it)
    else:
        type_in_it()
    assert "3: holds a decision" in str(run().exception)
    assert sheet.read_bytes() == typed[-1]


def test_a_mistyped_delivery_leaves_the_last_sheet(tmp_path):
    catalogue(tmp_path / "index").close()
    arguments = "identify", tmp_path / "index", tmp_path / "no.csv", "--csv", tmp_path / "out.csv"
    assert CliRunner().invoke(app, list(map(str, arguments))).exit_code == 1
    assert "no such file" in (tmp_path / "out.csv").read_text("utf-8")
    (tmp_path / "out.csv").write_text("the last sheet")
    done = CliRunner().invoke(app, list(map(str, arguments)))
    assert done.exit_code == 1 and "is left as it was" in done.output
    assert [path.read_text() for path in tmp_path.glob("out*")] == ["the last sheet"]


def test_a_decision_confirms_a_work_or_rules_it_out(tmp_path, delivery):
    with catalogue(tmp_path / "index") as index:
        index.decide(tmp_path / "cover.npz", "w1", "different")
        index.decide(tmp_path / "absent.npz", "w1", "same")
        cover, absent = identified(index, sketch(50, 7, 9)), identified(index, sketch(99))
    assert cover.status == "none"
    assert "W" not in [work.work for work in cover.works]
    best = absent.works[0]
    assert (absent.status, best.work, best.matches[0].id) == ("confirmed", "W", "w1")
    assert len(best.matches) == 3


def test_where_answers_as_an_index_of_those_tracks_does(tmp_path):
    kept = {"w0": ("W", sketch(50)), "w1": ("W", sketch(50, 1, 1)), "v": ("V", sketch(51))}
    with catalogue(tmp_path / "all") as whole, sketch_index(tmp_path / "part", 0) as part:
        label(part, kept)
        label(whole, kept)
        whole._catalogue.put([StoredTrack(TrackRecord("w2", metadata={"work": "W"}), None)])
        query = sketch(50, 7, 9)
        assert identified(whole, query, where={"title": ["=W", "=V"]}) == identified(part, query)
