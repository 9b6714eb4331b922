"""Files and folders are written whole or not at all."""

import os
from contextlib import contextmanager
from pathlib import Path

import pytest

from coverindex import InputError
from coverindex.outputs import atomic_write, write_file
from tests.systems import needs


@contextmanager
def file_size_limit(size):
    """As `ulimit -f`. Python ignores the signal, so a longer write fails."""
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("name", ["real.csv", "link.csv"])
@needs("POSIX")
def test_a_failed_write_leaves_the_old_file_and_a_retry_works(tmp_path, name):
    (real := tmp_path / "real.csv").write_text("old")
    real.chmod(0o640)
    (tmp_path / "link.csv").symlink_to("real.csv")
    with pytest.raises(InputError, match=f"{name}: cannot be written"), file_size_limit(10):
        write_file(tmp_path / name, b"new" * 9)
    assert (real.read_text(), sorted(os.listdir(tmp_path))) == ("old", ["link.csv", "real.csv"])
    write_file(tmp_path / name, b"new")
    assert (real.read_text(), real.stat().st_mode & 0o777) == ("new", 0o640)
    assert (tmp_path / "link.csv").is_symlink()


@needs("POSIX")
def test_an_open_descriptor_is_written_and_not_replaced(tmp_path):
    with open(tmp_path / "log", "w+b") as file:
        write_file(Path(f"/dev/fd/{file.fileno()}"), b"text")
        assert file.read() == b"text"


@pytest.mark.parametrize("state", ["new", "empty", "current"])
def test_a_folder_appears_whole_or_not_at_all(tmp_path, monkeypatch, state):
    out = tmp_path / "out"
    if state != "new":
        out.mkdir()
    monkeypatch.chdir(out if state == "current" else tmp_path)

    def write(fail):
        with atomic_write(out) as temporary:
            (temporary / "inner").mkdir(parents=True)
            (temporary / "inner" / "file").write_text("text")
            if fail:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write(fail=True)
    assert list(tmp_path.rglob("*")) == [out] * (state != "new")
    write(fail=False)
    assert sorted(tmp_path.rglob("*")) == [out, out / "inner", out / "inner" / "file"]
    assert os.listdir() == ["inner" if state == "current" else "out"]
