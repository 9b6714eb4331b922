"""What holds on every system, and macOS's branches as far as another system can run them."""

import ast
import os
import sys
from pathlib import Path

import pytest

import coverindex
from coverindex import Index
from coverindex.outputs import write_file
from coverindex.platform import console, files, machine, maps, paths
from tests.music import put, sketch, sketch_index
from tests.systems import needs

PACKAGE = Path(coverindex.__file__).parent
NOT_EVERYWHERE = {
    *("fcntl", "resource", "msvcrt", "termios", "pwd", "sys.platform", "os.name", "os.sysconf"),
    *("os.fork", "os.fsync", "os.O_NONBLOCK", "os.register_at_fork", "select.poll", "ctypes.CDLL"),
    *("signal.pthread_sigmask", "signal.SIGKILL", "mmap.MAP_PRIVATE", "socket.SO_REUSEADDR"),
}


@pytest.fixture
def as_macos(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")


def test_only_one_package_knows_the_system():
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
        used = {node.name for node in nodes if isinstance(node, ast.alias)}
        used |= {ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)}
        assert path.parent.name == "platform" or not used & NOT_EVERYWHERE, path


def test_an_index_stays_in_proportion_and_does_not_grow_by_being_opened(tmp_path):
    data = tmp_path / "index" / "data.mdb"
    with sketch_index(data.parent, 0) as index:
        for batch in range(30):
            put(index, {f"{batch}-{n}": sketch(0) for n in range(10)})
        index.backup(tmp_path / "compact")
    size = data.stat().st_size
    for _ in range(3):
        with Index(data.parent) as index:
            assert len(index) == 300
    assert data.stat().st_size == size <= 2 * (tmp_path / "compact" / "data.mdb").stat().st_size


def test_an_index_with_the_spare_room_of_windows_opens_and_grows(tmp_path):
    sketch_index(tmp_path, 2).close()
    os.truncate(tmp_path / "data.mdb", 1 << 19)
    with Index(tmp_path) as index:
        put(index, {f"x{n}": sketch(0) for n in range(100)})
        assert (len(index), index.verify().damaged) == (102, [])


def test_files_without_numbers_are_told_apart_by_their_paths(tmp_path, monkeypatch):
    """As on a cloud drive. A scan would otherwise take all its folders for one."""
    for name in "ab":
        (tmp_path / name).mkdir()
    real = os.stat
    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", lambda path: os.stat_result((0, 0, *real(path)[2:10])))
        found = [files.identity(tmp_path / name) for name in ("a", "b", "b/../a")]
    assert found[0] == found[2] != found[1]


def test_a_path_is_spelt_as_the_disk_has_it_where_case_does_not_count(tmp_path, monkeypatch):
    (song := tmp_path / "Music" / "Cafe\u0301.MP3").parent.mkdir()
    song.touch()
    typed = str(tmp_path / "music" / "caf\xe9.mp3")
    monkeypatch.setattr(paths, "_IGNORES_CASE", True)
    if not os.path.exists(song.parent.with_name("music")):  # This drive tells cases apart.
        assert paths.canonical(typed) == typed
    monkeypatch.setattr(os.path, "lexists", lambda path: True)
    assert paths.canonical(typed) == str(song)
    assert paths.child(os.path.join(song.parent, ""), "CAF\xc9.mp3") == str(song)
    assert paths.canonical(typed + "x") == str(song.with_name("caf\xe9.mp3x"))


@needs("POSIX")
@pytest.mark.parametrize("has_full_sync", [True, False])
def test_macos_flushes_the_drive_s_cache_if_it_can(tmp_path, monkeypatch, as_macos, has_full_sync):
    calls = []

    def control(file, command):
        calls.append(command)
        if not has_full_sync:
            raise OSError("not supported")

    monkeypatch.setattr(files.fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(files.fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
    write_file(tmp_path / "sheet.csv", b"text")
    assert calls == [51, *["fsync"] * (not has_full_sync), "fsync"]  # The last is the folder's.


@needs("POSIX")
def test_macos_has_its_own_cache_screen_and_openmp(monkeypatch, as_macos):
    monkeypatch.setattr(os, "environ", {"HOME": "/Users/me"})
    threads = []
    machine.tame_openmp(threads.append)
    assert (threads, os.environ["KMP_DUPLICATE_LIB_OK"]) == ([1], "True")
    assert files.cache_folder() == Path("/Users/me/Library/Caches/coverindex")
    assert console.has_screen()


@needs("POSIX")
def test_an_index_works_without_what_only_linux_has(tmp_path, monkeypatch, as_macos):
    monkeypatch.setattr(files.fcntl, "F_FULLFSYNC", -1, raising=False)
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.delattr(maps.ctypes, "CDLL")
    with sketch_index(tmp_path, 3) as index:
        index._catalogue.shard(0).store.environment.release_pages()
        assert index.query_id("1").matches[0].id == "1"
    assert machine.cores() >= 1
