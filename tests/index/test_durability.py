import errno
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import lmdb
import pytest
from typer.testing import CliRunner

from coverindex import Index, StoreError, UsageError
from coverindex.cli.app import app
from coverindex.platform import maps
from coverindex.storage import environment, layout
from tests.music import ROOT, progression, put, run_command, sketch, sketch_index, write_sketch
from tests.systems import WINDOWS, needs


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def rewrite(path, table, key, change):
    with lmdb.open(str(path), max_dbs=5, map_size=1 << 25) as store:
        database = store.open_db(table.encode())
        with store.begin(write=True, db=database) as transaction:
            transaction.put(key, change(transaction.get(key)))


def serial(number):
    return number.to_bytes(8, "big")


def flip_last(record):
    return record[:-1] + bytes([record[-1] ^ 1])


def run_tool(name, *arguments):
    command = [sys.executable, "-m", f"tools.benchmarks.{name}", *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_short_run_of_kills():
    survived = run_tool("kills", "--kills", "8", "--files", "24")
    assert all(f"kill -9 in {name}" in survived for name in ("add", "sync", "upgrade", "remove"))


def test_a_short_run_of_two_writers_and_a_reader():
    assert run_tool("writers", "--adds", "200").startswith("200 adds by two writers")


@pytest.mark.parametrize("table", ["tracks", "analyses", "summaries", "ids"])
def test_verify_names_a_damaged_record_and_add_repairs_it(tmp_path, table):
    files = [write_sketch(tmp_path / f"{seed}.npz", seed) for seed in range(3)]
    ids, path = [str(file) for file in files], tmp_path / "index"
    with Index(path, create=True) as index:
        index.add(files, workers=1)
    rewrite(path, table, layout.id_hash(ids[1]) if table == "ids" else serial(2), flip_last)
    with Index(path) as index:
        [damage] = index.verify().damaged
        assert damage.source == ids[1]
        assert "checksum" in damage.cause
        assert [track.id for track in index.tracks()] == ids
        result = index.query(progression(0))
        lost = table in ("tracks", "analyses")
        assert (len(result.matches), len(result.warnings)) == ((2, 1) if lost else (3, 0))
        report = index.add(files, workers=1)
        assert (report.updated, report.unchanged, len(index)) == (1, 2, 3)
        assert index.verify().damaged == []


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("notes.txt", "mine", "is not an index"),
        ("data.mdb", "another program's", "is not an index"),
        (layout.MARKER, '{"format_version": 3}', "format 3, newer than format 2"),
        (layout.MARKER, '{"format_ver', "is damaged"),
        (layout.MARKER, '{"format_version": 1, "shards": 1}', "data.mdb is missing"),
    ],
)
def test_a_foreign_folder_is_refused_and_left_untouched(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(StoreError, match=message):
        Index(tmp_path, create=True)
    assert contents(tmp_path) == {tmp_path / name: text.encode()}


def test_opening_creates_nothing(tmp_path):
    with pytest.raises(StoreError, match="no index here"):
        Index(tmp_path / "typo")
    assert not any(tmp_path.iterdir())


def test_an_interrupted_creation_is_finished(tmp_path):
    (tmp_path / "coverindex.pending").write_text("{")
    (tmp_path / "data.mdb").write_bytes(bytes(100))
    with sketch_index(tmp_path, 2) as index:
        assert len(index) == 2


@pytest.mark.parametrize("keep", [0.0001, 0.5, 0.9])
def test_a_truncated_store_is_refused(tmp_path, keep):
    sketch_index(tmp_path, 30).close()
    os.truncate(tmp_path / "data.mdb", int((tmp_path / "data.mdb").stat().st_size * keep))
    done = run_command("verify", tmp_path)
    assert done.returncode == 1
    assert "truncated" in done.stderr or "cannot be used" in done.stderr


@needs("POSIX")
def test_a_store_that_ends_in_unwritten_pages_is_sound(tmp_path):
    sketch_index(tmp_path, 3).close()
    with lmdb.open(str(tmp_path), max_dbs=5, map_size=1 << 30) as store:
        settings = store.open_db(b"settings")
        for _ in range(3):
            with store.begin(write=True, db=settings) as transaction:
                transaction.put(b"passing", bytes(1 << 20))
                transaction.delete(b"passing")
        assert (tmp_path / "data.mdb").stat().st_size < store.info()["last_pgno"] * 4096
    with Index(tmp_path) as index:
        assert index.verify().tracks == 3


@needs("ulimit")
def test_a_full_disk_is_an_error_and_the_same_command_finishes(tmp_path):
    files = [write_sketch(tmp_path / f"{seed}.npz", seed) for seed in range(60)]
    sketch_index(tmp_path / "index", 2).close()
    done = run_command("add", tmp_path / "index", *files, limit="fsize=300000")
    assert done.returncode == 1
    assert f"{tmp_path}/index/data.mdb: cannot be written" in done.stderr
    assert "The index is intact" in done.stderr
    assert run_command("add", tmp_path / "index", *files).returncode == 0
    with Index(tmp_path / "index") as index:
        assert (len(index), index.verify().damaged) == (62, [])


@pytest.mark.parametrize("command", ["backup", "export"])
@needs("ulimit")
def test_a_failed_copy_names_its_destination_and_leaves_nothing(tmp_path, command):
    with sketch_index(tmp_path / "index", 3) as index:
        done = run_command(command, tmp_path / "index", tmp_path / "out", limit="fsize=2000")
        assert done.returncode == 1 and f"{tmp_path}/out: cannot be written" in done.stderr
        assert "The index is intact" in done.stderr and os.listdir(tmp_path) == ["index"]
        getattr(index, command)(tmp_path / "out")
        assert any((tmp_path / "out").iterdir())


@pytest.mark.parametrize("command", [["add"], ["add", "--shards", "2"], ["sync"]])
def test_no_index_is_made_of_unreadable_files(tmp_path, command):
    (music := tmp_path / "music").mkdir()
    (music / "bad.npz").write_bytes(b"PK")
    done = CliRunner().invoke(app, [*command, str(tmp_path / "index"), str(music)])
    assert (done.exit_code, os.listdir(tmp_path)) == (1, ["music"])
    assert "bad.npz" in done.stderr and "no index was made" in done.stderr


def test_an_empty_index_that_another_process_has_open_is_kept(tmp_path):
    script = (
        "import sys, pathlib; from coverindex.storage.layout import discard_if_unused\n"
        "print(discard_if_unused(pathlib.Path(sys.argv[1]), lambda: True))"
    )
    with sketch_index(tmp_path, 0):
        assert subprocess.check_output([sys.executable, "-c", script, tmp_path]).strip() == b"False"


def test_a_short_write_on_a_full_disk_is_called_that(tmp_path, monkeypatch):
    def fail(transaction, tables):
        error = lmdb.Error("mdb_txn_commit: Input/output error")
        error.code = 112 if WINDOWS else errno.EIO
        raise error

    with sketch_index(tmp_path, 0) as index:
        usage = shutil.disk_usage(tmp_path)._replace(free=0)
        monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
        with pytest.raises(StoreError, match="the disk is full"):
            index._catalogue.shard(0).store.environment.write(fail)


@pytest.mark.parametrize(("pages_of_memory", "expected"), [(10, False), (10**6, True)])
def test_reading_ahead_is_off_if_the_index_outgrows_memory(
    tmp_path, monkeypatch, pages_of_memory, expected
):
    sketch_index(tmp_path, 9).close()
    monkeypatch.setattr(environment, "memory_bytes", lambda: 4096 * pages_of_memory)
    with Index(tmp_path) as index:
        assert index._catalogue.shard(0).store.environment._lmdb.flags()["readahead"] is expected


def test_the_map_grows_beside_readers(tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "LARGE_MAP_BYTES", 1 << 17)
    with sketch_index(tmp_path, 1) as index, ThreadPoolExecutor(2) as threads:
        found = threads.map(lambda _: index.query_id("0", top=1).matches[0].id, range(40))
        for number in range(1, 40):
            put(index, {f"x{number}-{copy}": sketch(number) for copy in range(4)})
        assert set(found) == {"0"}
        assert index.info().size_bytes > 8 << 17


def test_two_writers_and_a_reader_in_three_processes(tmp_path, monkeypatch):
    # The reader's map is too small for what the others write, so it has to follow them.
    monkeypatch.setattr(maps, "LARGE_MAP_BYTES", 1 << 17)
    script = (
        "import sys; from tests.music import *; index = Index(sys.argv[1])\n"
        "for n in range(40): put(index, {sys.argv[2] + str(n): sketch(n), 'both': sketch(n)})"
    )
    with sketch_index(tmp_path, 1) as index:
        writers = [
            subprocess.Popen([sys.executable, "-c", script, tmp_path, name], cwd=ROOT)
            for name in "ab"
        ]
        while any(writer.poll() is None for writer in writers):
            assert index.query_id("0", top=1).matches[0].id == "0"
        assert [writer.returncode for writer in writers] == [0, 0]
        assert (len(index), index.verify().damaged) == (82, [])
        assert [match.id for match in index.query_id("a39", top=3).matches] == [
            "a39",
            "b39",
            "both",
        ]


def test_an_index_opens_while_its_last_user_leaves(tmp_path):
    sketch_index(tmp_path, 1).close()
    script = (
        "import pathlib, sys, time; from coverindex.storage.environment import _open_lmdb\n"
        "print(flush=True); input(); end = time.monotonic() + 2\n"
        "while time.monotonic() < end: _open_lmdb(pathlib.Path(sys.argv[1])).close()"
    )
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    users = [subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) for _ in range(2)]
    for user in users:
        user.stdout.readline()
    with ThreadPoolExecutor() as threads:
        assert list(threads.map(lambda user: user.communicate(b"\n")[1], users)) == [b"", b""]


def test_opening_starts_again_if_the_mutexes_have_just_gone(tmp_path, monkeypatch):
    sketch_index(tmp_path, 1).close()
    real, gone = lmdb.open, lmdb.Error("no such mutex")
    gone.code, failures = errno.ENOENT, [gone] * 3

    def racing(path, **options):
        if options["lock"] and failures:
            raise failures.pop()
        return real(path, **options)

    monkeypatch.setattr(lmdb, "open", racing)
    with Index(tmp_path) as index:
        assert (len(index), failures) == (1, [])


def test_read_only_storage_is_queried_and_never_written(tmp_path, monkeypatch):
    with sketch_index(tmp_path, 5) as index:
        expected = index.query_id("2")
    (tmp_path / "lock.mdb").unlink()
    before = contents(tmp_path)
    monkeypatch.setattr(
        environment, "is_writable", lambda _: False
    )  # Permissions do not bind root.
    with Index(tmp_path) as index:
        assert index.query_id("2") == expected
        with pytest.raises(StoreError, match="read-only"):
            index.remove("2")
    assert contents(tmp_path) == before


def test_a_backup_beside_a_writer_is_whole(tmp_path):
    with sketch_index(tmp_path / "live", 10) as index, ThreadPoolExecutor(1) as threads:
        pairs = [{f"{n}a": sketch(n), f"{n}b": sketch(n)} for n in range(30)]
        writes = [threads.submit(put, index, pair) for pair in pairs]
        writes[3].result()
        index.backup(tmp_path / "copy")
        with pytest.raises(StoreError, match="already exists"):
            index.backup(tmp_path / "copy")
        with pytest.raises(UsageError, match="inside"):
            index.backup(tmp_path / "live" / "copy")
    shutil.rmtree(tmp_path / "live")
    with Index(tmp_path / "copy") as copy:
        assert len(copy) >= 18 and len(copy) % 2 == 0
        assert copy.verify().damaged == []
        assert copy.query_id("3a").matches[0].id == "3"


@needs("POSIX")
def test_files_replaced_under_an_open_index_take_no_write_that_would_be_lost(tmp_path):
    sketch_index(tmp_path / "backup", 2).close()
    with sketch_index(tmp_path / "live", 3) as old:
        for file in (tmp_path / "live").iterdir():
            file.unlink()
        shutil.copytree(tmp_path / "backup", tmp_path / "live", dirs_exist_ok=True)
        with pytest.raises(StoreError, match="replaced"):
            put(old, {"lost": sketch(5)})
    with Index(tmp_path / "live") as restored:
        assert len(restored) == 2
