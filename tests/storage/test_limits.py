"""An index among the limits of its system: open files, address space, memory, process ids."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from coverindex import Index, StoreError
from coverindex.platform import maps
from coverindex.storage import environment
from tests.music import put, run_command, sketch, sketch_index
from tests.systems import needs


@needs("ulimit")
def test_shards_get_the_files_that_they_need_or_are_refused_at_the_start(tmp_path):
    Index(tmp_path / "old", create=True).close()
    command = "merge", tmp_path / "new", tmp_path / "old", "--shards", 50
    refused = run_command(*command, limit="nofile=128:128")
    assert (refused.returncode, "ulimit -n" in refused.stderr) == (2, True)
    assert not (tmp_path / "new").exists()
    Index(tmp_path / "new", create=True, shards=50).close()
    info = "info", tmp_path / "new"
    assert run_command(*info, limit="nofile=128:1024").returncode == 0
    assert "ulimit -n" in run_command(*info, limit="nofile=128:128").stderr


@needs("ulimit")
def test_an_index_opens_in_a_small_address_space(tmp_path):
    sketch_index(tmp_path, 2).close()
    assert run_command("info", tmp_path, limit=f"as={8 << 30}:").returncode == 0


@needs("Linux")
def test_another_process_with_our_id_is_named_as_the_cause(tmp_path):
    """LMDB marks a reader by locking the byte at its process id, as a second container would."""
    Index(tmp_path, create=True).close()
    script = (
        "import fcntl, sys; file = open(sys.argv[1], 'r+')\n"
        f"fcntl.lockf(file, fcntl.LOCK_EX, 1, {os.getpid()}); print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "lock.mdb"], **pipes) as twin:
        twin.stdout.readline()
        with pytest.raises(StoreError, match="share their pid namespace"):
            Index(tmp_path)


def test_queries_go_on_while_the_map_waits_to_grow(tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "LARGE_MAP_BYTES", 1 << 17)
    monkeypatch.setattr(environment, "_LONG_TRANSACTION_SECONDS", 0.05)
    with sketch_index(tmp_path, 1) as index, ThreadPoolExecutor(2) as threads:
        store, growing = index._catalogue.shard(0).store, threading.Event()
        with store.read():  # The long query.
            writing = threads.submit(put, index, {f"x{n}": sketch(1) for n in range(200)})
            while not store.environment._map_lock._waiting:
                growing.wait(0.01)
            assert threads.submit(len, index).result(timeout=60) == 1
        writing.result()
        assert len(index) == 201


@needs("Linux")
def test_mapped_pages_can_be_given_back(tmp_path):
    def resident():
        maps = psutil.Process().memory_maps()
        return sum(one.rss for one in maps if one.path == str(tmp_path / "data.mdb"))

    with sketch_index(tmp_path, 0) as index:
        put(index, {str(n): sketch(0) for n in range(300)})
        assert index.verify().damaged == []
        before = resident()
        index._catalogue.shard(0).store.environment.release_pages()
        assert resident() < before / 2
        assert index.verify().damaged == []
