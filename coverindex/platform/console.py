"""Makes the command behave alike in every terminal and shell."""

import glob
import io
import os
import shlex
import subprocess
import sys

from coverindex.platform.paths import openable


def set_up_output() -> None:
    """Let any text be printed. On Windows, what goes into a file or a pipe is UTF-8.

    It would be in a code page there, which lacks most of the world's titles.
    """
    is_unset = sys.platform == "win32" and not os.environ.get("PYTHONIOENCODING")
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8" if is_unset else None, errors="backslashreplace")


def typed_arguments() -> list[str]:
    """Return the command's arguments. On Windows, no shell has expanded `~` in them."""

    def mended(argument: str) -> str:
        if argument[:2] in ("~", "~/", "~\\"):
            argument = os.path.expanduser(argument)
        # PowerShell completes a folder as 'My Music\', which arrives with a quote at its end.
        is_folder = argument.endswith('"') and os.path.isdir(argument[:-1])
        return argument[:-1] if is_folder else argument

    return list(map(mended, sys.argv[1:])) if sys.platform == "win32" else sys.argv[1:]


def expand_wildcards(arguments: list[str]) -> list[str]:
    """Return the paths that a user means: on Windows, no shell has expanded `*` and `?`.

    Square brackets are no wildcards, since they are common in titles. A pattern that fits nothing
    stays, to be reported as a missing file.
    """
    if sys.platform != "win32":
        return arguments
    paths: list[str] = []
    for argument in arguments:
        if "://" in argument:
            paths.append(argument)
            continue
        drive, rest = os.path.splitdrive(openable(argument))
        is_pattern = "*" in rest or "?" in rest
        found = glob.glob(drive + rest.replace("[", "[[]"), recursive=True) if is_pattern else []
        paths += map(openable, sorted(found) or [argument])
    return paths


def quoted(argument: str) -> str:
    """Return an argument as it is typed in this system's shell."""
    return subprocess.list2cmdline([argument]) if sys.platform == "win32" else shlex.quote(argument)


def has_screen() -> bool:
    """Return whether a browser would open in a window, and not in this terminal."""
    return sys.platform != "linux" or bool({"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys())
