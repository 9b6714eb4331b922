"""The cache of compiled kernels, tried on a small package in fresh processes."""

import os
import subprocess
import sys

import numba
import pytest

import coverindex.kernels  # noqa: F401
from tests.music import ROOT

FILES = {
    "sizes": "BIAS = 1\n",
    "inner": "from coverindex.kernels import kernel\nfrom toy.sizes import BIAS\n"
    "@kernel\ndef biased(x):\n    return x + BIAS\n",
    "outer": "from coverindex.kernels import kernel\nfrom toy import inner, words\n"
    "@kernel\ndef doubled(x):\n    return 2 * inner.biased(x)\n",
    "words": "GREETING = 'hello'\n",
}


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, text in FILES.items():
        (tmp_path / "toy" / f"{name}.py").write_text(text)
    return tmp_path / "toy"


def run(toy):
    """The kernel's answer, and whether it had to be compiled."""
    settings = {"PYTHONPATH": f"{ROOT}:{toy.parent}", "NUMBA_CACHE_DIR": str(toy / "cache")}
    command = [sys.executable, "-B", "-c", "from toy.outer import doubled; print(doubled(10))"]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return int(done.stdout), "Compiling" in done.stderr


def test_the_cache_follows_what_a_kernel_reaches_and_nothing_else(toy):
    assert run(toy) == (22, True)
    (toy / "words.py").write_text("GREETING = 'goodbye'\n")
    assert run(toy) == (22, False)
    (toy / "sizes.py").write_text("BIAS = 2\n")
    assert run(toy) == (24, True)
    (toy / "inner.py").write_text(FILES["inner"].replace("+", "-"))
    assert run(toy) == (16, True)


def test_a_damaged_cache_is_compiled_again(toy):
    run(toy)
    for pattern, damage in ("*doubled*.nbi", b""), ("*doubled*.nbc", b"\x80\x05junk"):
        for file in toy.rglob(pattern):
            file.write_bytes(damage)
        assert run(toy) == (22, True)
    assert run(toy) == (22, False)


def test_other_peoples_functions_compile_as_ever():
    scope = {}
    exec("def add_one(x): return x + 1", scope)
    scope["add_one"].__module__ = None
    assert numba.njit(scope["add_one"])(1) == 2
