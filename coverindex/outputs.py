"""Writes the files that a user asks for, whole or not at all, and never over an index."""

import io
import os
import re
import uuid
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from coverindex.errors import InputError, UsageError
from coverindex.held_files import is_held

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INDEX_FILE = re.compile(r"(data|lock)\.mdb|coverindex\.json|prefilter-.*\.faiss", re.IGNORECASE)


def check_destination(path: Path, taken: Iterable[str | Path], *, folder: bool = False) -> None:
    """Refuse before a long run what could not be written after it, or would overwrite `taken`."""
    if path.resolve() in [Path(other).resolve() for other in taken]:
        raise UsageError(f"{path}: is an input or another output of this run; write somewhere else")
    _check_not_in_index(path)
    if path.exists() and path.is_dir() != folder:
        raise InputError(path, "is not a folder" if folder else "is a folder")
    if not path.parent.is_dir():
        raise InputError(path, "cannot be written: its folder does not exist")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(path, "cannot be written: permission denied")


def write_file(path: Path, data: bytes) -> None:
    """Write all of `data` or nothing, so that an interrupt leaves an earlier result whole."""
    _check_not_in_index(path)
    unfinished = path.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        if path.is_symlink() or (path.exists() and not path.is_file()):  # Such as /dev/stdout.
            path.write_bytes(data)
        else:
            unfinished.write_bytes(data)
            unfinished.replace(path)
    except OSError as error:
        raise InputError(path, f"cannot be written: {error.strerror}") from None
    finally:
        with suppress(OSError):
            unfinished.unlink()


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
    target = Path(os.path.realpath(path))
    with suppress(OSError):  # What cannot be looked at cannot be written, and that says why.
        named = _INDEX_FILE.fullmatch(target.name) and target.with_name("coverindex.json").exists()
        if named or is_held(path):
            raise InputError(path, "is a file of an index; write somewhere else")
