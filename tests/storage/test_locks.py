"""Nothing that a process reads or forks may cost it LMDB's locks."""

import multiprocessing
import os
import subprocess
import sys

import pytest

from coverindex import Index, InputError, StoreError, compare
from coverindex.held_files import open_unheld
from tests.music import progression, run_command

_TRY_LOCK = (
    "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB, 1)"
)


def is_locked(folder):
    """Whether another process would see that the index is in use."""
    command = [sys.executable, "-c", _TRY_LOCK, folder / "lock.mdb"]
    return b"BlockingIOError" in subprocess.run(command, capture_output=True).stderr


@pytest.mark.parametrize("link", [None, os.link, os.symlink])
def test_reading_inputs_keeps_the_locks(tmp_path, link):
    folder = tmp_path / "index"
    with Index(folder, create=True) as index:
        names = [folder / "lock.mdb"]
        if link:
            names = [tmp_path / name for name in ("song", "song.mp3", "song.csv", "song.npz")]
            for name in names:
                link(folder / "lock.mdb", name)
        (tmp_path / "list.txt").write_text(f"path\n{names[0]}\n")
        assert index.add([tmp_path, tmp_path / "list.txt", *names], workers=1).added == 0
        for name in names:
            with pytest.raises(InputError, match="part of an open index"):
                index.query(name)
            with pytest.raises(InputError, match="part of an open index"):
                compare(name, name)
        assert is_locked(folder)
    assert not is_locked(folder)


def test_an_input_that_was_open_before_the_index_keeps_the_locks(tmp_path):
    Index(tmp_path, create=True).close()
    file = open_unheld(tmp_path / "lock.mdb")
    descriptor = file.fileno()
    with Index(tmp_path):
        file.close()
        assert is_locked(tmp_path)
    with pytest.raises(OSError):
        os.fstat(descriptor)


def _count_in_child(inherited, path, answers):
    for use in (lambda: len(Index(path)), lambda: len(inherited), lambda: inherited.remove("a")):
        try:
            answers.put(use())
        except StoreError as error:
            answers.put(str(error))
    inherited.close()


def test_a_forked_child_gets_a_clear_error_and_harms_nobody(tmp_path):
    context = multiprocessing.get_context("fork")
    answers = context.SimpleQueue()
    with Index(tmp_path, create=True) as index:
        index.add_recording("a", progression(1))
        child = context.Process(target=_count_in_child, args=(index, tmp_path, answers))
        child.start()
        child.join()
        assert child.exitcode == 0
        assert all("forked" in str(answers.get()) for _ in range(3))
        assert is_locked(tmp_path)
        assert len(index) == 1
        assert run_command("verify", tmp_path).returncode == 0
