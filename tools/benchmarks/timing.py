"""What the benchmarks share."""

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path


def seconds(function: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def command_seconds(*arguments: object, before: tuple[str, ...] = ()) -> float:
    """One run of the installed command, start-up included."""
    command = [*before, str(Path(sys.executable).with_name("coverindex")), *map(str, arguments)]
    return seconds(lambda: subprocess.run(command, check=True, capture_output=True))


def write_repeated_manifest(path: Path, files: list[Path], times: int) -> Path:
    """The same files under several ids: a longer job, with no more data."""
    rows = [f'"{file}",{copy}-{n}' for copy in range(times) for n, file in enumerate(files)]
    path.write_text("\n".join(["path,id", *rows]))
    return path
