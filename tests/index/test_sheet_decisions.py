"""A sheet of `identify` is read back in, as people leave it."""

import csv
import shutil

import openpyxl
import pytest

from coverindex import Index, InputError, write_sheet
from tests.music import put, sketch, sketch_index, write_sketch

pytestmark = pytest.mark.filterwarnings("ignore::coverindex.CoverIndexWarning")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """An index, and the `sheet.csv` of a delivery that has a version of each of its tracks."""
    folder = tmp_path_factory.mktemp("run")
    with sketch_index(folder / "index", 0) as index:
        put(index, {name: sketch(seed) for seed, name in enumerate(["007", "=Déjà", "c"])})
        files = [write_sketch(folder / f"{seed}.npz", seed, 2, 1) for seed in range(3)]
        write_sheet(folder / "sheet.csv", index.identify(files, workers=1))
    return folder


@pytest.fixture
def index(run, tmp_path):
    with Index(shutil.copytree(run / "index", tmp_path / "index")) as opened:
        yield opened


def typed(run, *changes):
    """The sheet's table, with each row's cells changed."""
    with open(run / "sheet.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    rows = [rows[change.pop("row", n)] | change for n, change in enumerate(changes)]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def saved(path, table, encoding="utf-8", delimiter=","):
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in table:
            book.active.append(row)
        book.save(path)
    else:
        with open(path, "w", encoding=encoding, newline="") as file:
            csv.writer(file, delimiter=delimiter).writerows(table)
    return path


def standing(index):
    return [(one.b.name, one.decision, one.by) for one in index.decisions()]


@pytest.mark.parametrize(
    "form", [("a.csv",), ("a.csv", "cp1252", ";"), ("a.txt", "utf-16", "\t"), ("a.xlsx",)]
)
def test_a_sheet_is_recorded_once_and_the_next_run_follows_it(run, index, tmp_path, form):
    header, *rows = typed(
        run,
        {"decision": " Yes ", "reference": 7},  # As a spreadsheet leaves 007.
        {"decision": "Not the same", "decided_by": "Zoë"},
        {},
    )
    table = [["Checked in May"], [], [name.upper() for name in header], *rows, []]
    sheet = saved(tmp_path / form[0], table, *form[1:])
    first, again = (index.decide_sheet(sheet, by="Ada") for _ in range(2))
    assert (first.added, first.failures, again.added, again.unchanged) == (2, [], 0, 2)
    assert standing(index) == [("007", "same", "Ada"), ("=Déjà", "different", "Zoë")]
    if form == ("a.csv",):
        rows = index.identify(sorted(run.glob("*.npz")), workers=1)
        assert [row.status for row in rows] == ["confirmed", "none", "match"]


def test_a_row_without_digests_goes_by_its_file_and_the_id(run, index, tmp_path):
    change = {"decision": "same", "digest": "1.2E+31", "reference": "c", "reference_digest": ""}
    assert index.decide_sheet(saved(tmp_path / "a.csv", typed(run, change))).added == 1
    assert [m.id for m in index.query(run / "0.npz").matches if m.confirmed] == ["c"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ([{"decision": "x"}], "write same, different or unsure, not 'x'"),
        ([{"decision": "y"}, {"row": 0, "decision": "n"}], "line 3 says otherwise"),
        ([{"decision": "y", "reference": "c"}], "c is not the recording that identify found"),
        ([{"decision": "y", "reference": ""}], "has no reference"),
        ([{"decision": "y", "reference": "z", "reference_digest": ""}], "no track has this id"),
        ([{"decision": "y", "digest": "", "path": "gone.wav"}], "has no digest"),
        ([{"decision": "y", "work": "W"}], "no track of the work W"),
    ],
)
def test_a_doubtful_row_fails_and_the_others_are_recorded(run, index, tmp_path, changes, cause):
    index.split_work(["c"], "W")
    sheet = saved(tmp_path / "a.csv", typed(run, *changes, {"row": 2, "decision": "?"}))
    [failure] = index.decide_sheet(sheet, by="Ada").failures
    assert failure.source == f"{sheet}, line 2" and cause in failure.cause
    assert standing(index) == [("c", "unsure", "Ada")]


def test_an_old_download_does_not_overrule_a_correction_but_a_typed_row_does(run, index, tmp_path):
    made = index.decide(run / "0.npz", "007", "same", by="Ada")
    index.decide(run / "0.npz", "007", "different", by="Bo")
    old = saved(tmp_path / "a.csv", typed(run, {"decision": "same", "decided_at": made.time}))
    assert index.decide_sheet(old).unchanged == 1 and standing(index)[0][1] == "different"
    report = index.decide_sheet(saved(tmp_path / "b.csv", typed(run, {"decision": "same"})))
    assert report.updated == 1 and "'different' by Bo" in report.warnings[0]


@pytest.mark.parametrize(
    "content", [b"", b"path,work\na.wav,1\n", b"\x89PNG\0\1\2\3", b'{"a": 1}', b"PK\3\4"]
)
def test_what_is_no_sheet_is_refused_by_name(index, tmp_path, content):
    (tmp_path / "other.csv").write_bytes(content)
    with pytest.raises(InputError, match=r"other\.csv: "):
        index.decide_sheet(tmp_path / "other.csv")
