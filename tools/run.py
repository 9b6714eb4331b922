"""Set up `.venv` in the checkout, and run the demo, the tests or the linters in it.

It needs only Python, on any system. Further arguments go to `coverindex demo` or to pytest.
"""

import argparse
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")

_PYTEST = ["pytest", "-n", "logical", "--maxprocesses", "4", "--dist", "loadfile", "-rfEs"]
# Each task's commands, as the arguments of `python -m`.
TASKS = {
    "demo": [["coverindex", "demo"]],
    "test": [_PYTEST],
    "quick": [[*_PYTEST, "-m", "not slow"]],
    "lint": [
        ["ruff", "check"],
        ["ruff", "format", "--check"],
        ["mypy"],
        ["tools.generate_stubs", "--check"],
    ],
}


def run(*arguments: str) -> None:
    """Run a module with the environment's Python, and exit if it fails."""
    if status := subprocess.call([PYTHON, "-m", *arguments], cwd=ROOT):
        sys.exit(status)


def install(*, for_development: bool) -> None:
    """Install the checkout, unless that has been done since `pyproject.toml` last changed."""
    if not (PYTHON.exists() and (VENV / "installed").exists()):
        venv.create(VENV, with_pip=True, symlinks=sys.platform != "win32")
    stamp = VENV / ("installed-dev" if for_development else "installed")
    if not stamp.exists() or stamp.stat().st_mtime < (ROOT / "pyproject.toml").stat().st_mtime:
        print(f"Installing into {VENV}...", flush=True)
        run("pip", "install", "--quiet", "--editable", ".[dev]" if for_development else ".")
        stamp.touch()
        (VENV / "installed").touch()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    given = parser.parse_args()
    if sys.version_info < (3, 11):  # noqa: UP036, as the system's own Python may be older.
        sys.exit(f"coverindex needs Python 3.11 or later, and this is {sys.version.split()[0]}")
    install(for_development=given.task != "demo")
    for command in TASKS[given.task]:
        run(*command, *given.arguments)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
