"""Workbooks in each format, and tables that a spreadsheet has saved as text."""

import datetime
import warnings
import zipfile
from pathlib import Path

import openpyxl
import pytest

from coverindex.sources.manifests.expansion import expand_sources
from coverindex.sources.manifests.workbooks import read_sheets

SAVED = Path(__file__).with_name("workbooks")


def read(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        entries, problems = expand_sources([path])
    notes = [str(one.message).removeprefix(f"{path}: ") for one in caught]
    return entries, [problem.cause for problem in problems], notes


def typed(hours, minutes):
    """What a spreadsheet stores when `hours:minutes` is typed."""
    return datetime.timedelta(hours=hours, minutes=minutes)


def write_songs(path):
    """The files in `SAVED` are this one after `soffice --convert-to xls`, and `ods`."""
    book = openpyxl.Workbook()
    book.active.title = "Notes"
    book.active.append(["Notes on the files"])
    sheet = book.create_sheet("Songs")
    sheet.append(["My covers"])
    sheet.append(["File", "ID", "Work", "Start", "End", "Released"])
    sheet.append(["é.mp3", 7, 1.1, typed(3, 20), typed(20, 0), datetime.date(1999, 1, 2)])
    sheet.append([" b  c.mp3 ", 1e15, None, 12.5])
    sheet.append(["c.mp3", 42, "#N/A", typed(20, 0), typed(25, 10)])
    sheet.append(["d.mp3", 43, "#REF!", typed(25, 10), typed(28, 30)])
    sheet.append(["e.mp3", 1234, 1234, typed(0, 3.5), typed(1, 5)])
    sheet.merge_cells("C3:C4")
    formats = {"B3": "000", "C3": "0.00", "D3": "h:mm", "E3": "h:mm", "B4": "0"}
    formats |= {"B5": "00000;@", "D5": "h:mm", "E5": "[h]:mm:ss"}
    formats |= {"B6": '[Blue]"CAT-"0000_)', "D6": "h:mm", "E6": "[h]:mm"}
    formats |= {"B7": r"000\-000", "C7": "#,##0", "D7": "mm:ss", "E7": "h:mm:ss"}
    for cell, form in formats.items():
        sheet[cell].number_format = form
    for name, rows in ("Old", [["path"], ["x.mp3"]]), ("Lookup", [["code"], [1]]):
        hidden = book.create_sheet(name)
        hidden.sheet_state = "hidden"
        for row in rows:
            hidden.append(row)
    more = book.create_sheet("More")
    for row in ["path", "work"], ["f.mp3"], [], [], [None, "x"]:
        more.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_a_workbook_is_read_as_it_is_shown(tmp_path, suffix):
    path = write_songs(tmp_path / "a.xlsx") if suffix == "xlsx" else SAVED / f"songs.{suffix}"
    entries, problems, notes = read(path)
    assert [(e.path.name, e.id, e.metadata.get("work"), *e.excerpt) for e in entries] == [
        ("é.mp3", "007", "1.10", 200, 1200),
        ("b  c.mp3", "1000000000000000", "1.10", 12.5, None),
        ("c.mp3", "00042", None, 1200, 1510),
        ("d.mp3", "CAT-0043", None, 1510, 1710),
        ("e.mp3", "001-234", "1234", 210, 3900),
        ("f.mp3", str(path.with_name("f.mp3")), None, 0, None),
    ]
    assert entries[0].metadata["released"] == "1999-01-02"
    assert entries[3].metadata == {"start": "25:10", "end": "28:30"}
    assert problems == ["sheet 'More', row 5: has no path"]
    assert notes == [
        "skipped the sheet 'Notes', which has no column called 'path'",
        "skipped the sheet 'Old', which is hidden",
        "sheet 'Songs', row 5: the work is an error value, and was read as empty (and 1 more)",
        "sheet 'Songs', row 5: the end 25:10:00 was read as minutes and seconds",
    ]


def test_a_formula_without_a_value_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in ["path", "work"], ["a.mp3", "=UPPER(A2)"]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert "cell B2 holds a formula with no value" in read(tmp_path / "a.xlsx")[1][0]


def test_an_opendocument_file_that_a_program_wrote(tmp_path):
    text = "<table-cell><p>{}</p></table-cell>".format
    number = '<table-cell value-type="float" value="7"/>'
    duration = '<table-cell value-type="time" time-value="PT25H10M"/>'
    rows = text("path") + text("work") + text("end"), text("é.mp3") + number + duration
    table = "".join(f"<table-row>{row}</table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as file:
        file.writestr("content.xml", f'<a><table name="A">{table}</table></a>')
    (entry,), _, _ = read(tmp_path / "a.ods")
    assert (entry.path.name, entry.metadata) == ("é.mp3", {"work": "7", "end": "25:10:00"})


@pytest.mark.parametrize("error", ["#N/A", "#NV", "#¡REF!", "#NAME?", "Err:502"])
def test_error_values_in_text_are_empty_too(tmp_path, error):
    rows = f"{error},a.mp3,\n#1,b.mp3,\n1,c.mp3,{error}\n{error},{error},\n"
    (tmp_path / "a.csv").write_text("work,path,start\n" + rows, "utf-8")
    entries, problems, notes = read(tmp_path / "a.csv")
    assert [entry.metadata for entry in entries] == [{}, {"work": "#1"}]
    assert [problem[:17] for problem in problems] == ["line 4: start mus", "line 5: has no pa"]
    assert notes == ["line 2: the work is an error value, and was read as empty (and 2 more)"]


@pytest.mark.parametrize(("first", "expected"), [("20:00", 1510), ("20:00:00", 90600)])
def test_times_past_a_day_take_the_unit_of_their_table(tmp_path, first, expected):
    (tmp_path / "a.csv").write_text(f"path,start\na.mp3,25:10:00\na.mp3,{first}\n")
    entries, _, notes = read(tmp_path / "a.csv")
    assert entries[0].excerpt.start == expected
    (note,) = notes
    assert ("as minutes and seconds" if expected == 1510 else "as hours and minutes") in note


def test_true_hours_give_no_warning(tmp_path):
    (tmp_path / "a.csv").write_text("path,start,end\na.mp3,1:00:00,1:03:20\n")
    (entry,), _, notes = read(tmp_path / "a.csv")
    assert (entry.excerpt, notes) == ((3600, 3800), [])


def test_missing_values_as_r_writes_them(tmp_path):
    rows = '"","path","work","start","end"', '"1","a.mp3",NA,NA,NA', '"2","b.mp3",NA,3,NA'
    (tmp_path / "a.csv").write_text("\n".join(rows))
    entries, problems, (note,) = read(tmp_path / "a.csv")
    assert ([entry.excerpt for entry in entries], problems) == ([(0, None), (3, None)], [])
    assert note.startswith("2 rows have the work 'NA', so they are one work")


def test_a_rounded_barcode_gives_a_warning(tmp_path):
    (tmp_path / "a.csv").write_text("path;work\na.mp3;1,23457E+11\n")
    assert "line 2: the work 1,23457E+11 may have lost digits" in read(tmp_path / "a.csv")[2][0]


@pytest.mark.parametrize(
    "start", ["<!DOCTYPE html>\n<html>", "<table>", '<?xml version="1.0"?><Workbook>']
)
def test_a_web_export_named_xls_is_refused_with_advice(tmp_path, start):
    (tmp_path / "a.xls").write_text(start + "<tr><td>path<br>")
    assert "save it as xlsx or CSV" in read(tmp_path / "a.xls")[1][0]


@pytest.mark.parametrize(
    ("value", "shown", "expected"),
    [
        (8, "A1-008", "A1-008"),
        (1234, "1,234", "1234"),
        (1234, "1.234", "1234"),
        (1234, "1 234", "1234"),
        (-5, "-5", "-5"),
        (2.25, "2,3", "2.25"),
        (None, 'a<tab/>b<line-break/>c<s c="2"/>d', "a\tb\nc  d"),
    ],
)
def test_cells_of_an_opendocument_file(tmp_path, value, shown, expected):
    kind = f'value-type="float" value="{value}"' if value else ""
    row = f"<table-row><table-cell {kind}><p>{shown}</p></table-cell></table-row>"
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as file:
        file.writestr("content.xml", f"<a><table>{row}</table></a>")
    assert read_sheets(tmp_path / "a.ods")[0].rows == {1: [expected]}
