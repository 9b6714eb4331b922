import json
import os
import unicodedata

import numpy as np
import pytest

from coverindex.errors import CoverIndexWarning
from coverindex.sources.manifests.entries import Entry, default_id
from coverindex.sources.manifests.expansion import expand_sources
from tests.systems import HAS, needs, odd_name

CLEAN = "path,id,work,title\nsub/Café.mp3,01,007,Été\nb c.flac,1,7,\n"
RECORDS = [
    {"File": "sub/Café.mp3", "id": "01", "work": "007", "title": "Été"},
    {"path": "b c.flac", "id": 1, "clique": 7, "title": None},
]


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(b"\0")


@pytest.fixture
def expand(tmp_path):
    touch(tmp_path, "sub/Café.mp3", "b c.flac")

    def run(text, name="list.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        entries, problems = expand_sources([tmp_path / name])
        return entries, [problem.cause for problem in problems]

    return run


def clean_result(root):
    first = Entry("01", root / "sub/Café.mp3", {"work": "007", "title": "Été"})
    return [first, Entry("1", root / "b c.flac", {"work": "7"})], []


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"],
)
def test_encodings(tmp_path, expand, encoding):
    assert expand(CLEAN, encoding=encoding) == clean_result(tmp_path)


FORMS = {
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "padded": CLEAN.replace(",", " , "),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "synonyms": CLEAN.replace("path,id,work,title", "File Name,Track ID,WORK_ID,Title"),
    "clique": CLEAN.replace("path,id,work", "file,ID,Clique"),
    "title": "Files\nMy covers, 2024,,\n\n" + CLEAN,
    "sep": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,\n \n"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "comments": "# covers\n" + CLEAN + "# that is all\n",
    "joined": CLEAN + CLEAN,
    "backslashes": CLEAN.replace("sub/", ".\\sub\\"),
    "parent": CLEAN.replace("b c", "sub/../b c"),
    "decomposed": CLEAN.replace("Café", unicodedata.normalize("NFD", "Café")),
    "quoted": CLEAN.replace("007", '="007"').replace("Été", '"Été"'),
    "json array": json.dumps(RECORDS, indent=2),
    "json lines": "\n\n".join(map(json.dumps, RECORDS)),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_clean_result(tmp_path, expand, form):
    assert expand(FORMS[form]) == clean_result(tmp_path)


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("Łódź", "cp1250"), ("Песня", "cp1251"), ("表示", "cp932"), ("Müller", "cp850")],
)
def test_the_files_on_disk_settle_the_code_page(tmp_path, expand, word, encoding):
    touch(tmp_path, f"{word}.mp3")
    entries, problems = expand(f"path,title\n{word}.mp3,{word}\n", encoding=encoding)
    assert (entries[0].path.stem, entries[0].metadata, problems) == (word, {"title": word}, [])


@pytest.mark.parametrize(("word", "encoding"), [("Łódź", "cp1250"), ("Песня", "cp1251")])
def test_a_code_page_that_cannot_be_told_is_refused(expand, word, encoding):
    cause = "line 2: is in a code page that cannot be told; save the file as UTF-8"
    cause += ", or add it with --encoding"
    assert expand(f"path,title\na.mp3,{word}\n", encoding=encoding) == ([], [cause])


def test_a_stray_byte_in_utf8_is_read_with_a_warning(tmp_path, expand):
    (tmp_path / "a.csv").write_bytes("path,title\nsub/Café.mp3,Zo".encode() + b"\xeb")
    with pytest.warns(CoverIndexWarning, match="line 2 has bytes that are not UTF-8"):
        (entry,), _ = expand_sources([tmp_path / "a.csv"])
    assert (entry.path.name, entry.metadata) == ("Café.mp3", {"title": "Zoë"})


def test_western_text_is_read_with_a_warning(expand):
    with pytest.warns(CoverIndexWarning, match="line 2 .* Windows-1252"):
        entries, _ = expand("path,title\na.mp3,Déjà vu – l’été\n", encoding="cp1252")
    assert entries[0].metadata == {"title": "Déjà vu – l’été"}


@pytest.mark.parametrize("name", ["list.txt", "list.csv", "list.m3u", "list"])
def test_plain_lists(tmp_path, expand, name):
    touch(tmp_path, "#1 Crush.mp3")
    text = f'# mine\nHello, Goodbye.mp3\n\n"{tmp_path}/b c.flac"\n#1 Crush.mp3\n'
    paths = [tmp_path / file for file in ("Hello, Goodbye.mp3", "b c.flac", "#1 Crush.mp3")]
    assert expand(text, name) == ([Entry(str(path), path, {}) for path in paths], [])


def test_extended_m3u(tmp_path, expand):
    uri = (tmp_path / "b c.flac").as_uri()
    text = f"#EXTM3U\n#EXTINF:9,Me - Été\nsub\\Café.mp3\n{uri}\nrtsp://radio.invalid/a\n"
    entries, problems = expand(text, "list.m3u8")
    assert [(entry.path, entry.fallback) for entry in entries] == [
        (tmp_path / "sub/Café.mp3", {"artist": "Me", "title": "Été"}),
        (tmp_path / "b c.flac", {}),
    ]
    assert problems == ["line 5: rtsp://radio.invalid/a is a URL; only local files are read"]


@pytest.mark.parametrize(
    ("text", "metadata"),
    [
        ('path,title,Year\na.mp3,"One,\n""two""",1999', {"title": 'One,\n"two"', "year": "1999"}),
        ('path,title,x\na.mp3,"Heroes" (live),"a,b"', {"title": '"Heroes" (live)', "x": "a,b"}),
        ('path\ttitle\na.mp3\t"Til Tuesday', {"title": '"Til Tuesday'}),
        ("path;title\na.mp3;One, two, three", {"title": "One, two, three"}),
        ("filename,path,work\na,a.mp3,NA", {"filename": "a", "work": "NA"}),
        ("path,title,work\na.mp3,Padded\0,e\u0301\xa01", {"title": "Padded\0", "work": "é 1"}),
        ('{"path": "a.mp3", "work": 1.10}', {"work": "1.10"}),
    ],
)
def test_cells_stay_as_written(tmp_path, expand, text, metadata):
    assert expand(text) == ([Entry(str(tmp_path / "a.mp3"), tmp_path / "a.mp3", metadata)], [])


@pytest.mark.parametrize(
    ("text", "kept", "cause"),
    [
        ("path,work\n", 0, "lists no files"),
        ("", 0, "the file is empty"),
        ("wav,work\na.mp3,1\n", 0, "line 1: no column is called 'path'; found 'wav', 'work'"),
        ('{"wav": "a.mp3"}\n{"wav": "b.mp3", "x": 1}', 0, "is called 'path'; found 'wav', 'x'"),
        ('[{"wav": "a.mp3"}, {"wav": "b.mp3"}]', 0, "is called 'path'; found 'wav'"),
        ('[{"path": "a.mp3"}]\n[{"path": "b.mp3"}]', 0, "line 1: more follows the end"),
        ('// mine\n[\n{"path": "a.mp3"}]', 0, "line 1: remove what comes before the JSON"),
        ('{"path": "a.mp3", "start": Infinity}', 0, "line 1: start must be seconds"),
        ("path,start,end\na.mp3,soon,\n", 0, "line 2: start must be seconds"),
        ("path,start,end\na.mp3,1:00,30\n", 0, "line 2: the end (30) must come after"),
        ("path,id,start\na.mp3,x,1\na.mp3,x,2\n", 1, "line 3: two parts of"),
        ("a.mp3,1\nb.mp3,1\n", 0, "line 1: neither a header with a 'path' column"),
        ("1,a.mp3\n1,b.mp3\n", 0, "line 1: neither a header with a 'path' column"),
        ("track,song\n1,a.mp3\n", 0, "found 'track', 'song'"),
        ("file,filename\na.mp3,b.mp3\n", 0, "line 1: both 'file' and 'filename'"),
        ('path,work\na.mp3,1\nb.mp3,"2\nc.mp3,"3"\n', 0, "line 3: a quote is not closed"),
        ("path,work\na.mp3,1\n,2\n", 1, "line 3: has no path"),
        ("path,work\na, b.mp3,1\nc.mp3,2\n", 1, "line 2: has 3 cells under a header of 2"),
        ("path,id\na.mp3,x\nb.mp3,x\n", 1, "line 3: two files have the id 'x'"),
        ("path,work\na.mp3,1\na.mp3,2\n", 1, "is listed under two works"),
        ('[{"path": "a.mp3"},\n{"work": 1}]', 1, "line 2: has no path"),
        ('[{"path": "a.mp3"},\n{"pa', 0, "line 2: is not JSON"),
        ('{"path": "a.mp3"}\n{"path": \n', 1, "line 2: is not one JSON object"),
        ('{"path": "a.mp3"}\n{"path": "\\u0000"}\n', 1, "line 2: the path holds"),
    ],
)
def test_problems_name_the_line_and_the_cause(expand, text, kept, cause):
    entries, problems = expand(text)
    assert (len(entries), len(problems)) == (kept, 1)
    assert cause in problems[0]


def test_a_manifest_with_many_numbers_is_not_chroma(expand):
    header = "path," + ",".join(f"feature{n}" for n in range(12))
    entries, _ = expand(header + "\na.mp3" + ",0.5" * 12)
    assert (entries[0].path.name, entries[0].metadata["feature11"]) == ("a.mp3", "0.5")


def test_a_repeated_file_is_one_entry_with_its_labels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    touch(tmp_path, "a.mp3")
    (tmp_path / "labels.csv").write_text("path,work\na.mp3,1\n")
    entry = Entry(default_id("a.mp3"), tmp_path / "a.mp3", {"work": "1"})
    assert expand_sources([".", "labels.csv", "./a.mp3"]) == ([entry], [])


@needs("symbolic links")
def test_parent_paths_of_a_manifest_behind_a_link(tmp_path):
    touch(tmp_path, "real/a.mp3", "real/lists/x")
    (tmp_path / "link").symlink_to("real/lists")
    (tmp_path / "link/list.txt").write_text("../a.mp3\n")
    assert expand_sources([tmp_path / "link/list.txt"])[0][0].path == tmp_path / "real/a.mp3"


def test_folder_scan(tmp_path):
    wanted = ["...Baby.MP3", "b.npz", odd_name(".flac"), "z/deep/c.m4a"]
    skipped = ["cover.jpg", "a.cue", "a.m3u", "._a.mp3", "a.log", "__MACOSX/a.mp3"]
    touch(tmp_path, *wanted, *skipped)
    (tmp_path / "labels.csv").write_text("path,work\nmissing.mp3,1\n")
    (tmp_path / "track.dat").write_bytes(b"fLaC" + bytes(40))
    np.savetxt(tmp_path / "chroma.csv", np.ones((20, 12)), delimiter=",")
    if HAS["POSIX"]:
        os.mkfifo(tmp_path / "pipe")
        for link, target in {"z/loop": "..", "self": "self", "alias": "z/deep"}.items():
            (tmp_path / link).symlink_to(target)
    entries, problems = expand_sources([tmp_path])
    expected = [str(tmp_path / name) for name in sorted([*wanted, "chroma.csv", "track.dat"])]
    assert ([entry.id for entry in entries], problems) == (expected, [])


@needs("names that are not UTF-8")
def test_a_list_of_names_that_are_not_utf8(tmp_path):
    name = os.fsdecode(b"caf\xe9.mp3")
    touch(tmp_path, name)
    (tmp_path / "list.txt").write_bytes(b"caf\xe9.mp3\n")
    assert expand_sources([tmp_path / "list.txt"])[0][0].path == tmp_path / name


@needs("POSIX")
def test_bad_sources_do_not_stop_good_ones(tmp_path):
    touch(tmp_path, "a.mp3", "book.numbers")
    (tmp_path / "bare").mkdir()
    os.mkfifo(tmp_path / "pipe.mp3")
    names = ["gone.mp3", "bare", "book.numbers", "pipe.mp3", "a.mp3"]
    entries, problems = expand_sources(tmp_path / name for name in names)
    assert [entry.path.name for entry in entries] == ["a.mp3"]
    assert [problem.cause for problem in problems] == [
        "no such file",
        "holds no audio or feature files",
        "is a spreadsheet of a kind that is not read; save it as xlsx or CSV",
        "is not a regular file",
    ]
