"""What Windows's users have: drives, shares, long paths, wildcards, code pages and Excel."""

import csv
import ctypes
import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from coverindex import Index, InputError
from coverindex.outputs import write_file
from coverindex.sources.manifests.expansion import expand_sources
from tests.music import COMMAND, run_command, sketch_index, write_sketch
from tests.systems import needs

pytestmark = needs("Windows")


@contextmanager
def open_in_excel(path):
    """Excel lets others read a file, but not write, replace or delete it."""
    create = ctypes.WinDLL("kernel32").CreateFileW
    create.restype = ctypes.c_ssize_t
    handle = create(str(path), 3, 1, None, 3, 0, None)
    assert handle != -1
    try:
        yield
    finally:
        ctypes.windll.kernel32.CloseHandle(ctypes.c_ssize_t(handle))


def ids(index):
    return sorted(track.id for track in index.tracks())


@pytest.fixture
def music(tmp_path):
    (folder := tmp_path / "My Music").mkdir()
    for seed, name in enumerate(["Song [Live].npz", "Song L.npz", "Песня.npz"]):
        write_sketch(folder / name, seed)
    return folder


def test_every_spelling_of_a_path_is_one_track(music, tmp_path):
    song = music / "Song L.npz"
    spellings = [str(song).lower(), str(song).upper(), song.as_posix(), f"\\\\?\\{song}"]
    rows = [
        *spellings,
        song.as_uri(),
        "my music/SONG L.NPZ",
        "..\\" + f"{tmp_path.name}/My Music\\Song L.npz",
    ]
    (tmp_path / "list.csv").write_text("\n".join(["path", *rows]))
    with Index(tmp_path / "index", create=True) as index:
        report = index.add([*spellings, tmp_path / "list.csv", str(music).lower()], workers=1)
        assert (report.failures, ids(index)) == ([], sorted(map(str, music.iterdir())))
        assert index.sync(music.as_posix().upper()).unchanged == 3
    assert run_command("remove", tmp_path / "index", spellings[0]).returncode == 0


@pytest.mark.parametrize("path", ["Q:\\music\\a.mp3", "q:/a.mp3", "\\\\?\\Q:\\a.mp3", "Q:a.mp3"])
def test_a_missing_drive_is_a_missing_file(tmp_path, path):
    (tmp_path / "list.csv").write_text(f"path\n{path}\n")
    with Index(tmp_path / "index", create=True) as index:
        assert len(index.add([tmp_path / "list.csv"], workers=1).failures) == 1
        assert index.sync("Q:\\music").failures[0].cause == "no such folder"


@pytest.mark.skipif("COVERINDEX_SHARE" not in os.environ, reason="needs a share to write to")
def test_music_on_a_share(music, tmp_path):
    shared = Path(os.environ["COVERINDEX_SHARE"], "Music")
    shutil.rmtree(shared, ignore_errors=True)
    song = shutil.copytree(music, shared) / "Song L.npz"
    rows = [song, song.as_posix(), song.as_uri(), str(song).upper()]
    (tmp_path / "list.csv").write_text("\n".join(map(str, ["path", *rows])))
    assert [entry.id for entry in expand_sources([tmp_path / "list.csv"])[0]] == [str(song)]
    with Index(tmp_path / "index", create=True) as index:
        assert index.add(shared, workers=1).added == 3
        song.rename(shared / "Other.npz")
        assert index.sync(shared).moved == 1


def test_long_paths_are_only_ever_opened_after_the_prefix(music, tmp_path):
    """Wine, and Windows where it is set up to, would open them without it too."""
    deep = tmp_path.joinpath(*["A long name of an album, remastered"] * 8)
    shutil.copytree(music, f"\\\\?\\{deep}")
    script = (
        "import sys\n"
        "def watch(event, arguments):\n"
        "    if event in ('open', 'os.scandir', 'os.listdir', 'os.rename', 'os.mkdir'):\n"
        "        path = str(arguments[0])\n"
        "        if len(path) > 259 and path[2] != '?': raise SystemExit(f'{event} {path}')\n"
        "sys.addaudithook(watch)\n"
        "from coverindex import Index\n"
        "top, deep = sys.argv[1:]\n"
        "with Index(top + '/index', create=True) as index:\n"
        "    assert index.add(top, workers=1).added == 3\n"
        "    assert index.query(deep + '/Song L.npz').matches[0].same_recording\n"
        "    import os; os.remove('\\\\\\\\?\\\\' + deep + '\\\\Song L.npz')\n"
        "    assert index.sync(top).removed == 1\n"
        "    index.backup(top + '/copy')\n"
        "    from coverindex import write_sheet; write_sheet(deep + '/sheet.csv', [])\n"
        "    print([track.path[:4] for track in index.tracks()])"
    )
    top = tmp_path / deep.name
    done = subprocess.run([sys.executable, "-c", script, top, deep], capture_output=True, text=True)
    assert done.stdout.strip() == str(["\\\\?\\"] * 2), done.stderr


@pytest.mark.parametrize(
    ("typed", "names"),
    [
        ("My Music/*.npz", ["Song L.npz", "Song [Live].npz", "Песня.npz"]),
        ("My*\\Song ?.npz", ["Song L.npz"]),
        ("**\\Song [Live]*", ["Song [Live].npz"]),
        ("My Music\\Song [Live].npz", ["Song [Live].npz"]),
        ('.\\My Music"', ["Song L.npz", "Song [Live].npz", "Песня.npz"]),
        ("~\\My Music\\П*", ["Песня.npz"]),
    ],
)
def test_the_command_expands_what_the_shell_does_not(music, tmp_path, typed, names):
    home = os.environ | {"USERPROFILE": str(tmp_path)}
    assert (
        run_command("add", "index", typed, "--workers", 1, cwd=tmp_path, env=home).returncode == 0
    )
    with Index(tmp_path / "index") as index:
        assert ids(index) == [str(music / name) for name in names]


def test_only_paths_are_expanded(tmp_path):
    sketch_index(tmp_path / "index", 1).close()
    done = run_command("query", "index", "--id", "0", "--where", "%OS%=*", "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["where"] == ["%OS%=*"]
    assert "*.mp3: " in run_command("query", "index", "*.mp3", cwd=tmp_path).stderr


@pytest.mark.parametrize(
    ("asked", "expected"), [("", "Песня".encode()), ("cp1252", rb"\u041f\u0435\u0441")]
)
def test_a_pipe_gets_utf_8_unless_a_code_page_is_asked_for(music, tmp_path, asked, expected):
    with Index(tmp_path / "index", create=True) as index:
        index.add_recording("Песня", music / "Песня.npz")
    environment = os.environ | {"PYTHONIOENCODING": asked, "PYTHONUTF8": "0"}
    assert expected in subprocess.check_output(
        [COMMAND, "list", tmp_path / "index"], env=environment
    )


def test_a_sheet_that_excel_holds_is_read_but_not_lost(music, tmp_path):
    sheet, listed = tmp_path / "sheet.csv", tmp_path / "list.csv"
    sheet.write_text("earlier work")
    listed.write_text("path\nMy Music/Song L.npz\n")
    sketch_index(tmp_path / "index", 2).close()
    with open_in_excel(sheet), open_in_excel(listed):
        refused = run_command("identify", tmp_path / "index", listed, "--csv", sheet)
        assert "sheet.csv: cannot be written: it is open in another program" in refused.stderr
        with pytest.raises(InputError, match="such as Excel"):  # It was opened during the run.
            write_file(sheet, b"new")
        assert sheet.read_text() == "earlier work" and not list(tmp_path.glob("*.tmp"))
        assert "match" in run_command("identify", tmp_path / "index", listed).stdout
    assert run_command("identify", tmp_path / "index", listed, "--csv", sheet).returncode == 0
    with open(sheet, encoding="utf-8-sig") as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["match"]


def test_a_worker_ends_with_a_killed_parent_and_another_child_does_not():
    """The worker is frozen, as one is while Windows makes it, so it cannot end by itself."""
    script = (
        "import os, psutil, subprocess, sys; from coverindex.parallel.processes import Worker\n"
        "psutil.Process(pid := (worker := Worker()).call(os.getpid)).suspend()\n"
        "other = subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(300)'])\n"
        "print(os.getpid(), pid, other.pid, flush=True); other.wait()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as started:
        parent, worker, other = (psutil.Process(int(n)) for n in started.stdout.readline().split())
        parent.kill()
        worker.wait(60)
        assert other.is_running()
        other.kill()
