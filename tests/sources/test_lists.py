"""Playlists, music libraries and CUE sheets, and paths as other systems spell them."""

import os
import plistlib

import pytest

from coverindex.errors import CoverIndexWarning
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.manifests.expansion import expand_sources
from tests.sources.test_entries import touch
from tests.systems import HAS, needs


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


@needs("Linux")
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
        ("a.xspf", "\n\n<playlist><trackList>\n<track>", "line 4: is not well-formed XML"),
        ("a.asx", '<asx><entryref href="http://a.invalid/b.asx"/></asx>', "is a URL"),
        ("a.xspf", '<!DOCTYPE a [<!ENTITY b "c">]><playlist/>', "declares XML entities"),
        ("a.xml", '<?xml version="1.0"?><feed/>', "not an XSPF, WPL or ASX playlist"),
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


@pytest.mark.parametrize(
    ("outer", "inner", "location", "expected"),
    [
        ("../music/", "", "a.mp3", "music/a.mp3"),
        ("..", "music/", "a.mp3", "music/a.mp3"),
        ("../music/list.xspf", "", "a.mp3", "music/a.mp3"),
        ("{root}/", "A%20B/", "a.mp3", "A B/a.mp3"),
        ("http://radio.invalid/", "{root}/music/", "../A%20B/a.mp3", "A B/a.mp3"),
        ("../music/", "", "{root}/lists/a.mp3", "lists/a.mp3"),
        ("../gone/", "", "a.mp3", "gone/a.mp3"),
    ],
)
def test_xspf_locations_follow_xml_base(tmp_path, read, outer, inner, location, expected):
    touch(tmp_path, "lists/a.mp3", "music/a.mp3", "A B/a.mp3")
    text = f"""<playlist xml:base="{outer}"><trackList>
        <track xml:base="{inner}"><location>{location}</location></track></trackList></playlist>"""
    (entry,), _ = read("lists/a.xspf", text.format(root=tmp_path.as_uri()))
    assert entry.path == tmp_path / expected


def test_xspf_takes_the_first_usable_location_and_ignores_extensions(tmp_path, read):
    touch(tmp_path, "a.mp3", "b.mp3")
    places = "http://radio.invalid/a.mp3", "gone.mp3", "a.mp3", "b.mp3"
    extension = "<extension><track><location>b.mp3</location></track><x:track/></extension>"
    track = "".join(f"<location>{place}</location>" for place in places) + extension
    text = f"<playlist><trackList><track>{track}</track></trackList>{extension}</playlist>"
    entries, problems = read("a.xspf", text)
    assert ([entry.path.name for entry in entries], problems) == (["a.mp3"], [])


def test_asx_in_mixed_case_and_with_a_base(tmp_path, read):
    touch(tmp_path, "music/a.mp3", "live/a.mp3", "b.mp3")
    text = """<Asx Version="3.0"><BASE HREF="music"/>
        <Entry><Title>One</TITLE><Ref href="mms://radio.invalid/a"/><REF Href="a.mp3"></ref></ENTRY>
        <entry><ref href="a.mp3"/><Base href="live\\"/></Entry>
        <entry><base href="http://radio.invalid/"/><ref href="b.mp3"/></entry></ASX>"""
    entries, problems = read("a.asx", text)
    paths = [tmp_path / name for name in ("music/a.mp3", "live/a.mp3", "b.mp3")]
    assert ([entry.path for entry in entries], problems) == (paths, [])
    assert entries[0].fallback == {"title": "One"}


@pytest.mark.parametrize("disk", ["", *["Macintosh HD", "Macintosh HD:"] * HAS["POSIX"]])
def test_an_itunes_text_export(tmp_path, read, disk):
    touch(tmp_path, "a.m4a", "b.m4a", "c.m4a")
    rows = [("Name", "Artist", "Composer", "Work", "Movement Name", "Location")]
    for name, movement, file in ('"Til Dawn', "", "a"), ("I", "Largo", "b"), ('Mix 12"', "", "c"):
        path = f"{tmp_path}/{file}.m4a"
        path = disk + (path[1:].replace("/", ":") if ":" in disk else path)
        rows.append((name, "Me", "", movement and "Suite", movement, path))
    entries, problems = read("Library.txt", "\r".join(map("\t".join, rows)), "utf-16")
    assert [(e.path, e.metadata["title"], e.metadata.get("work")) for e in entries] == [
        (tmp_path / "a.m4a", '"Til Dawn', None),
        (tmp_path / "b.m4a", "I", "Suite: Largo"),
        (tmp_path / "c.m4a", 'Mix 12"', None),
    ]
    assert not problems


def test_the_libraries_of_itunes_and_rekordbox(tmp_path, read):
    touch(tmp_path, "A B/é.mp3")
    url = (tmp_path / "A B/é.mp3").as_uri().replace("file://", "file://localhost")
    track = {"Track ID": 7, "Name": "Été", "Artist": "Me & You", "Loved": True, "Location": url}
    playlists = [{"Name": "All", "Playlist Items": [{"Track ID": 7}]}]
    itunes = plistlib.dumps({"Tracks": {"7": track}, "Playlists": playlists}).decode()
    rekordbox = f"""<?xml version="1.0" encoding="UTF-8"?><DJ_PLAYLISTS Version="1.0.0">
        <COLLECTION><TRACK TrackID="7" Name="Été" Artist="Me &amp; You" Album="" Year="0"
        Location="{url}"><POSITION_MARK Name="Drop" Start="3.5"/></TRACK></COLLECTION>
        <PLAYLISTS><NODE Name="ROOT"><TRACK Key="7"/></NODE></PLAYLISTS></DJ_PLAYLISTS>"""
    for text in itunes, rekordbox:
        (entry,), problems = read("Library.xml", text)
        assert (entry.id, problems) == (str(tmp_path / "A B/é.mp3"), [])
        assert entry.metadata == {"title": "Été", "artist": "Me & You"}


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
    expected = [(str(tmp_path / f"{number}.wav"), WHOLE) for number in (1, 2)]
    assert ([(entry.id, entry.excerpt) for entry in entries], problems) == (expected, [])


def test_a_data_track_needs_no_index(read):
    lines = ["FILE a.wav WAVE", "TRACK 01 MODE1/2352", "TRACK 02 AUDIO", "INDEX 01 00:02:00"]
    lines += ["TRACK 03 AUDIO", "INDEX 01 01:00:00", "TRACK 04 MODEx/2xxx"]
    entries, problems = read("a.cue", "\n".join(lines))
    parts = [(entry.id[-3:], entry.excerpt) for entry in entries]
    assert (parts, problems) == ([("#02", Excerpt(2, 60)), ("#03", Excerpt(60))], [])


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
    assert [(entry.id.removeprefix(f"{tmp_path}{os.sep}"), entry.excerpt) for entry in entries] == [
        ("a.mp3#t=0,90.5", Excerpt(0, 90.5)),
        ("a.mp3#t=90.5,3600", Excerpt(90.5, 3600)),
        ("a.mp3", WHOLE),
    ]


@pytest.mark.parametrize("text", ["path,id\nA\xa0B.mp3,a", '[\n{"path": "A\xa0B.mp3", "id": "a"}]'])
def test_a_manifest_pasted_from_a_web_page(tmp_path, read, text):
    touch(tmp_path, "A B.mp3")
    (entry,), problems = read("a.txt", f"```text\n{text}\n```\n")
    assert (entry.id, entry.path, problems) == ("a", tmp_path / "A B.mp3", [])


@pytest.mark.parametrize(
    "text",
    [
        "Title;Path;Filename;\r\nMine;A B\\;It's.mp3;\r\n",
        "path,File Name\nA B,It's.mp3",
        "path,filename\nA B/It's.mp3,other.mp3",
        '["A B/It\'s.mp3"]',
        '[\n  "A B/It\'s.mp3",\n  "A B/It\'s.mp3"\n]',
        "'A B/It'\\''s.mp3'",
    ],
)
def test_lists_as_taggers_scripts_and_shells_write_them(tmp_path, read, text):
    touch(tmp_path, "A B/It's.mp3")
    (entry,), problems = read("a.txt", text)
    assert (entry.id, problems) == (str(tmp_path / "A B/It's.mp3"), [])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.m3u", "#EXTM3U\n#EXTVLCOPT:start-time=30\n#EXTVLCOPT:stop-time=95.5\na.mp3\nb.mp3\n"),
        (
            "a.xspf",
            '<playlist xmlns:vlc="http://www.videolan.org/vlc/playlist/ns/0/"><trackList><track>'
            "<location>a.mp3</location><extension><vlc:id>0</vlc:id>"
            "<vlc:option>start-time=30</vlc:option><vlc:option>stop-time=95.5</vlc:option>"
            "</extension></track><track><location>b.mp3</location><extension>"
            "<vlc:option>stop-time=0.000</vlc:option></extension></track></trackList></playlist>",
        ),
    ],
)
def test_vlcs_start_and_stop_times_choose_a_part(read, tmp_path, name, text):
    for file in "a.mp3", "b.mp3":
        (tmp_path / file).touch()
    entries, problems = read(name, text)
    assert ([entry.excerpt for entry in entries], problems) == ([Excerpt(30, 95.5), WHOLE], [])
