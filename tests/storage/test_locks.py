"""Nothing that a process reads or forks may cost it LMDB's locks."""

import multiprocessing
import os
import subprocess
import sys

import pytest

from coverindex import Index, InputError, StoreError, compare
from coverindex.held_files import open_unheld
from coverindex.outputs import write_file
from tests.music import progression, run_command
from tests.systems import needs

pytestmark = needs("POSIX")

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


def _len_is_refused(index):
    with pytest.raises(StoreError, match="forked"):
        len(index)


def test_a_child_does_not_wait_for_a_lock_that_a_thread_of_its_parent_held(tmp_path):
    with Index(tmp_path, create=True) as index, index._catalogue._lock:
        child = multiprocessing.get_context("fork").Process(target=_len_is_refused, args=[index])
        child.start()
        child.join(60)
        child.kill()
    assert child.exitcode == 0


def test_faiss_works_in_a_child_of_a_process_that_used_its_threads():
    script = (
        "import os, signal, faiss, numpy, coverindex.index.api\n"
        "faiss.omp_set_num_threads(2)\n"
        "def work(): faiss.normalize_L2(numpy.ones((20_000, 8), 'f'))\n"
        "work()\n"
        "if not os.fork(): signal.alarm(30); work(); os._exit(0)\n"
        "print(os.wait()[1])"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"0"


@pytest.mark.parametrize("name", ["lock.mdb", "data.mdb", "coverindex.json"])
def test_no_output_is_written_over_an_index(tmp_path, name):
    folder, recording = tmp_path / "index", progression(1)
    with Index(folder, create=True) as index:
        index.add_recording("a", recording)
        (tmp_path / "plot.png").symlink_to(folder / name)
        with pytest.raises(InputError, match="a file of an index"):
            compare(recording, recording, plot=tmp_path / "plot.png")
        assert is_locked(folder)
    with pytest.raises(InputError, match="a file of an index"):
        write_file(folder / name, b"a report")
    with Index(folder) as index:
        assert index.verify().tracks == 1
