"""Writes files and folders whole or not at all, and a user's outputs never over an index."""

import io
import os
import re
import shutil
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from coverindex.errors import InputError, UsageError
from coverindex.held_files import is_held
from coverindex.platform.files import (
    FileInUseError,
    check_not_in_use,
    flush_path,
    is_writable,
    replace,
)
from coverindex.platform.paths import openable, resolved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INDEX_FILE = re.compile(r"(data|lock)\.mdb|coverindex\.json|prefilter-.*\.faiss", re.IGNORECASE)
_DESCRIPTOR = re.compile(r"/dev/(std(in|out|err)|fd/\d+)|/proc/.*")
_TEMPORARY_CHARACTERS = 150  # The most that a temporary name, and what is in it, add to a path.


@contextmanager
def atomic_write(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary path at which to write a file or a folder, then rename that to `path`.

    If the body fails, what it wrote is deleted and `path` stays as it was; a kill leaves
    `NAME.RANDOM.tmp`. A symbolic link is followed, and what is replaced passes on its permissions.
    A folder replaces only an empty one. `durable` waits for the disk. Raises `OSError`.
    """
    target = Path(openable(resolved(path), _TEMPORARY_CHARACTERS))
    # These folders cannot be replaced, so they are filled from inside.
    in_place = target.is_dir() and (
        os.path.ismount(target) or target.samefile(".") or not is_writable(target.parent)
    )
    folder = target if in_place else target.parent
    temporary = folder / f"{target.name[:50]}.{uuid.uuid4().hex}.tmp"
    try:
        yield temporary
        for written in [*temporary.rglob("*"), temporary] if durable else ():
            flush_path(written)
        if in_place:  # The JSON files, which say what the folder is, go last.
            for item in sorted(temporary.iterdir(), key=lambda item: ".json" in item.suffix):
                replace(item, target / item.name)
        else:
            with suppress(OSError):
                shutil.copymode(target, temporary)
            replace(temporary, target)
        if durable:
            flush_path(folder)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
        with suppress(OSError):
            temporary.unlink()


def check_destination(path: Path, taken: Iterable[str | Path], *, folder: bool = False) -> None:
    """Refuse before a long run what could not be written after it, or would overwrite `taken`."""
    if Path(resolved(path)) in map(Path, map(resolved, taken)):
        raise UsageError(f"{path}: is an input or another output of this run; write somewhere else")
    _check_not_in_index(path)
    path = Path(openable(path))
    if path.exists() and path.is_dir() != folder:
        raise InputError(path, "is not a folder" if folder else "is a folder")
    if not path.parent.is_dir():
        raise InputError(path, "cannot be written: its folder does not exist")
    needed = [path] if path.exists() else []
    if not (needed and (folder or is_stream(path))):
        needed.append(Path(openable(resolved(path))).parent)  # Where the temporary file goes.
    if not all(map(is_writable, needed)):
        raise InputError(path, "cannot be written: permission denied")
    try:
        check_not_in_use(path)
    except FileInUseError as error:
        raise InputError(path, f"cannot be written: {error.strerror}") from None


def write_file(path: Path, data: bytes) -> None:
    """Write all of `data` or nothing, so that an interrupt leaves an earlier result whole."""
    _check_not_in_index(path)
    try:
        with nullcontext(path) if is_stream(path) else atomic_write(path) as target:
            target.write_bytes(data)
    except OSError as error:
        raise InputError(path, f"cannot be written: {error.strerror}") from None


def write_text(path: Path, text: str) -> None:
    """As `write_file`, with the byte order mark that Excel and players need to see UTF-8."""
    write_file(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))


def is_stream(path: Path) -> bool:
    """Whether it is a pipe, a device or an open descriptor, none of which can be replaced."""
    is_special = path.exists() and not path.is_file()
    return is_special or bool(_DESCRIPTOR.fullmatch(os.path.abspath(path)))


def check_picture(path: Path) -> None:
    """Refuse before a long run a picture whose extension names no format."""
    from matplotlib.backend_bases import FigureCanvasBase  # Slow to import.

    if _picture_format(path) not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(path, "cannot write the plot: name it .png, .svg or .pdf")


def write_figure(path: Path, figure: "Figure") -> None:
    """Write a plot in the format of the extension, as `write_file` does."""
    image = io.BytesIO()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            figure.savefig(image, dpi=100, format=_picture_format(path))
        write_file(path, image.getvalue())
    except InputError as error:
        cause = error.cause.removeprefix("cannot be written: ")
        raise InputError(path, f"cannot write the plot: {cause}") from None
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(path, f"cannot write the plot: {reason}") from None


def _picture_format(path: Path) -> str:
    return path.suffix[1:].lower() or "png"


def _check_not_in_index(path: Path) -> None:
    target = Path(openable(resolved(path)))
    with suppress(OSError):  # What cannot be looked at cannot be written, and that says why.
        named = _INDEX_FILE.fullmatch(target.name) and target.with_name("coverindex.json").exists()
        if named or is_held(path):
            raise InputError(path, "is a file of an index; write somewhere else")
