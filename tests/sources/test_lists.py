"""Playlists, CUE sheets and workbooks, and paths as other systems spell them."""

import datetime
import zipfile

import openpyxl
import pytest

from coverindex.errors import CoverIndexWarning
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.manifests.entries import expand_sources
from tests.sources.test_entries import touch


@pytest.fixture
def read(tmp_path):
    def run(name, text=None, saved_as="utf-8", **options):
        if text is not None:
            (tmp_path / name).write_bytes(text.encode(saved_as))
        entries, problems = expand_sources([tmp_path / name], **options)
        return entries, [problem.cause for problem in problems]

    return run


PLAYLISTS = {
    "a.m3u8": '#EXTM3U\n#EXTINF:4 logo="a,b",Me & You - Été\nA%20B/%C3%A9.mp3\n',
    "a.m3u": "#EXTINF:4,Me & You - Été\na b\\É.MP3\n",
    "a.pls": "[playlist]\nTitle1=Me & You - Été\nFile1=A B/é.mp3\nNumberOfEntries=1\n",
    "a.xspf": '<?xml version="1.0"?>\n<playlist xmlns="http://xspf.org/ns/0/"><title>Mine</title>'
    "<trackList><track><location>A%20B/%C3%A9.mp3</location><creator>Me &amp; You</creator>"
    "<title><![CDATA[Été]]></title><extension><title>No</title></extension></track>"
    "</trackList></playlist>",
    "a.wpl": '<?wpl version="1.0"?><smil><body><seq>'
    '<media src="A B\\é.mp3" trackTitle="Été" trackArtist="Me &amp; You"/></seq></body></smil>',
    "a.asx": '<ASX><ENTRY><TITLE>Été</TITLE><AUTHOR>Me & You</AUTHOR><REF HREF="A B/é.mp3"/>'
    "</ENTRY></ASX>",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", PLAYLISTS)
def test_playlists(tmp_path, read, name, encoding):
    touch(tmp_path, "A B/é.mp3")
    (entry,), problems = read(name, PLAYLISTS[name], encoding)
    assert (entry.id, entry.metadata, problems) == (str(tmp_path / "A B/é.mp3"), {}, [])
    assert entry.fallback == {"artist": "Me & You", "title": "Été"}


def test_a_path_as_written_wins_and_a_doubtful_one_stays_missing(tmp_path, read):
    touch(tmp_path, "a%20b.mp3", "a b.mp3", "Song.mp3", "SONG.mp3")
    entries, _ = read("a.m3u", f"a%20b.mp3\nsong.mp3\nfile:{tmp_path}/SONG.mp3")
    assert [entry.path.name for entry in entries] == ["a%20b.mp3", "song.mp3", "SONG.mp3"]


def test_a_list_without_extensions(tmp_path, read):
    touch(tmp_path, "Work/a+01-Mr._X.mp3")
    (entry,), _ = read("list1.list", "Work/a+01-Mr._X\n")
    assert entry.path == tmp_path / "Work/a+01-Mr._X.mp3"


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.xspf", "<playlist><trackList>\n<track>", "line 2: is not well-formed XML"),
        ("a.xspf", '<!DOCTYPE a [<!ENTITY b "c">]><playlist/>', "declares XML entities"),
        ("a.xml", '<?xml version="1.0"?><plist/>', "not an XSPF, WPL or ASX playlist"),
        ("a.pls", "[playlist]\nFile1=http://radio.invalid/a", "line 2: http://radio.invalid/a is"),
        ("a.cue", 'FILE "a.wav" WAVE\nTRACK 01 AUDIO\nINDEX 01 soon', "line 3: expected INDEX"),
        ("a.cue", 'FILE "a.wav" WAVE\nTRACK 01 AUDIO\n', "line 2: track 1 has no INDEX 01"),
        ("a.cue", 'FILE "a.bin" BINARY\nTRACK 01 AUDIO\nINDEX 01 0:00:00', "raw disc image"),
        ("a.xlsx", "PK\3\4\0\0\1\2\3\4\5\6", "is damaged, protected by a password"),
    ],
)
def test_faults_name_the_cause(read, name, text, cause):
    entries, (problem,) = read(name, text)
    assert not entries and cause in problem


CUE = """REM GENRE Rock
PERFORMER "Кино"
TITLE "Группа крови"
FILE "{}" WAVE
  TRACK 01 AUDIO
    TITLE "Песня "без" слов"
    INDEX 01 00:00:00
  TRACK 02 AUDIO
    TITLE Война
    PERFORMER "Цой"
    INDEX 00 03:18:00
    INDEX 01 103:20:15
"""


@pytest.mark.filterwarnings("ignore::coverindex.errors.CoverIndexWarning")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1251"])
@pytest.mark.parametrize(
    ("stated", "actual"),
    [
        ("CDImage.wav", "cdimage.FLAC"),
        ("C:\\Rips\\Альбом.wav", "Альбом.ape"),
        ("Range.wav", "live.flac"),
    ],
)
def test_a_cue_sheet_gives_its_tracks(tmp_path, read, encoding, stated, actual):
    touch(tmp_path, actual)
    (first, second), problems = read("live.flac.cue", CUE.format(stated), encoding)
    assert (first.id, second.id, problems) == (f"{tmp_path / actual}#01", f"{first.path}#02", [])
    assert (first.excerpt, second.excerpt) == (Excerpt(0, 6200.2), Excerpt(6200.2))
    assert (first.metadata["title"], first.metadata["artist"]) == ('Песня "без" слов', "Кино")
    labels = {"title": "Война", "artist": "Цой", "album": "Группа крови"}
    assert second.metadata == labels | {"track": "2", "start": "6200.2"}


def test_a_guessed_code_page_is_said_and_can_be_set(read):
    with pytest.warns(CoverIndexWarning, match="read as cp1251; .* --encoding"):
        read("a.cue", CUE.format("a.wav"), "cp1251")
    entries, _ = read("a.cue", CUE.format("a.wav"), "cp866", encoding="cp866")
    assert entries[1].metadata["title"] == "Война"


def test_a_cue_sheet_with_a_file_for_each_track(tmp_path, read):
    lines = ["FILE 1.wav WAVE", "TRACK 01 AUDIO", "INDEX 01 00:00:00", "TRACK 02 AUDIO"]
    lines += ["INDEX 00 03:00:00", "FILE 2.wav WAVE", "INDEX 01 00:00:00"]
    lines += ["FILE 3.iso BINARY", "TRACK 03 MODE1/2352", "INDEX 01 00:00:00"]
    entries, problems = read("sheet.txt", "\n".join(lines))
    expected = [(f"{tmp_path}/{number}.wav", WHOLE) for number in (1, 2)]
    assert ([(entry.id, entry.excerpt) for entry in entries], problems) == (expected, [])


@pytest.mark.parametrize(
    "date", ["2019-03-01", "1/3/2019", "01.03.19", "1 Mar 2019", "March 1 2019"]
)
def test_dates_under_start_and_end_are_only_metadata(tmp_path, date):
    (tmp_path / "list.csv").write_text(f"path,start,end\na.mp3,{date},for ever\n")
    [entry], problems = expand_sources([tmp_path / "list.csv"])
    assert not problems and entry.excerpt == (0, None)
    assert entry.metadata == {"start": date, "end": "for ever"}


def test_start_and_end_in_a_manifest(tmp_path, read):
    entries, _ = read("a.csv", "path;Start;End\na.mp3;;90,5\na.mp3;1:30.5;1:00:00\na.mp3;0;\n")
    assert [(entry.id.removeprefix(f"{tmp_path}/"), entry.excerpt) for entry in entries] == [
        ("a.mp3#t=0,90.5", Excerpt(0, 90.5)),
        ("a.mp3#t=90.5,3600", Excerpt(90.5, 3600)),
        ("a.mp3", WHOLE),
    ]


def test_a_workbook_is_read_as_it_is_shown(tmp_path, read):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the files"])
    sheet = book.create_sheet("Songs")
    sheet.append(["My covers"])
    sheet.append(["File", "ID", "Work", "Start", "Released"])
    sheet.append(["a.mp3", 7, 1.1, datetime.time(3, 20), datetime.date(1999, 1, 2)])
    sheet.append([" b.mp3 ", 1e15, None, 12.5])
    sheet.merge_cells("C3:C4")
    for cell, form in {"B3": "000", "C3": "0.00", "D3": "h:mm"}.items():
        sheet[cell].number_format = form
    book.copy_worksheet(sheet).sheet_state = "hidden"
    more = book.create_sheet("More")
    for row in ["path", "work"], ["c.mp3"], [None, "x"]:
        more.append(row)
    book.save(tmp_path / "a.xlsx")
    entries, problems = read("a.xlsx")
    assert [(entry.id, entry.excerpt.start, entry.metadata) for entry in entries] == [
        ("007", 200, {"work": "1.10", "start": "3:20", "released": "1999-01-02"}),
        ("1000000000000000", 12.5, {"work": "1.10", "start": "12.5"}),
        (str(tmp_path / "c.mp3"), 0, {}),
    ]
    assert problems == ["sheet 'More', row 3: has no path"]

    more["B2"] = "=UPPER(A2)"
    book.save(tmp_path / "a.xlsx")
    assert "cell B2 holds a formula with no value" in read("a.xlsx")[1][0]


def test_an_opendocument_workbook(tmp_path, read):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    number = '<table:table-cell office:value-type="float" office:value="7"/>'
    rows = cell.format("path") + cell.format("work"), cell.format("é.mp3") + number
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest/>")
        file.writestr("content.xml", f'<a><table:table table:name="A">{table}</table:table></a>')
    (entry,), _ = read("a.ods")
    assert (entry.path.name, entry.metadata) == ("é.mp3", {"work": "7"})
