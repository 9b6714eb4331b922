"""The cache of compiled kernels, tried on a small package in fresh processes."""

import os
import subprocess
import sys

import numba
import pytest

import coverindex.kernels  # noqa: F401
from tests.music import ROOT
from tests.systems import needs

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


def answer_and_notices(toy, before=""):
    """What the kernel gives and what is said meanwhile, once the code `before` has run."""
    settings = {
        "PYTHONPATH": f"{ROOT}{os.pathsep}{toy.parent}",
        "NUMBA_CACHE_DIR": str(toy / "cache"),
    }
    script = f"{before}\nfrom toy.outer import doubled; print(doubled(10))"
    command = [sys.executable, "-B", "-c", script]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return int(done.stdout), done.stderr


def run(toy):
    """The kernel's answer, and whether it had to be compiled."""
    answer, notices = answer_and_notices(toy)
    assert notices == "" or notices.endswith("and they are kept.\n")
    return answer, bool(notices)


def test_the_cache_follows_what_a_kernel_reaches_and_nothing_else(toy):
    assert run(toy) == (22, True)
    (toy / "words.py").write_text("GREETING = 'goodbye'\n")
    assert run(toy) == (22, False)
    (toy / "sizes.py").write_text("BIAS = 2\n")
    assert run(toy) == (24, True)
    (toy / "inner.py").write_text(FILES["inner"].replace("+", "-"))
    assert run(toy) == (16, True)


INTRINSIC = """
from numba.extending import intrinsic
from coverindex.kernels import kernel
from toy.sizes import BIAS
@intrinsic
def bias(context, x):
    return x(x), lambda context, builder, signature, args: context.get_constant(x, BIAS)
@kernel
def biased(x):
    return x + bias(x)
"""


def test_the_cache_follows_an_intrinsic_or_is_not_used(toy):
    (toy / "inner.py").write_text(INTRINSIC)
    assert [run(toy), run(toy)] == [(22, True), (22, False)]
    (toy / "sizes.py").write_text("BIAS = 2\n")
    assert run(toy) == (24, True)
    opaque = "import toy.inner; del toy.inner.bias.__wrapped__"
    answer, notices = answer_and_notices(toy, opaque)
    assert answer == 24 and "cannot use the cache of Numba" in notices and "kept" not in notices


# What a later Numba might do to its private parts.
CHANGES = {
    "moved": "import numba.core.ccallback; del caching.FunctionCache",
    "other arguments": "caching.FunctionCache.__init__ = lambda self, function, more: None",
    "another key": """
def load(self, signature, context):
    data = self._cache_file.load(signature)
    return data and self._impl.rebuild(context, data)
def save(self, signature, data):
    self._cache_file.save(signature, self._impl.reduce(data))
caching.Cache._load_overload, caching.Cache._save_overload = load, save
""",
    "another attribute": """
from numba.core.dispatcher import Dispatcher
Dispatcher._cache = property(lambda self: caching.NullCache(), lambda self, value: None)
""",
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_numba_with_another_cache_gives_right_answers_and_a_true_notice(toy, change):
    before = f"import numba\nfrom numba.core import caching\n{CHANGES[change]}"
    for bias in 1, 2:
        (toy / "sizes.py").write_text(f"BIAS = {bias}\n")
        answer, notices = answer_and_notices(toy, before)
        assert answer == 2 * (10 + bias)
        [notice] = notices.splitlines()
        assert "in every run, since coverindex cannot use the cache of Numba" in notice


@needs("Linux")  # Only there can a variable move the last folder that Numba tries.
def test_with_no_folder_for_the_cache_the_notice_says_so(toy, monkeypatch):
    for place in "cache", "__pycache__":  # Files in their way, since root may write anywhere.
        (toy / place).touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(toy / "cache"))
    answer, notices = answer_and_notices(toy)
    [notice] = notices.splitlines()
    assert answer == 22 and "in every run, since no cache folder can be written" in notice


@needs("POSIX")
def test_a_cache_that_fills_up_is_reported(toy):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    answer, notices = answer_and_notices(toy, full)
    assert answer == 22
    assert notices.endswith("could not be kept, and will be compiled again: File too large\n")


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
