"""Opening input files, and telling their kind from their names and first bytes."""

import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from coverindex.errors import InputError
from coverindex.held_files import open_unheld

MAX_SECONDS = 4 * 3600
LATEST_SECONDS = 1_000_000  # How far into a recording the part that is used may lie.

AUDIO_SUFFIXES = frozenset(
    {".mp3", ".mp2", ".flac", ".wav", ".wave", ".w64", ".rf64", ".aif", ".aiff", ".aifc"}
    | {".ogg", ".oga", ".opus", ".m4a", ".m4b", ".aac", ".wma", ".ape", ".wv", ".tta", ".mpc"}
    | {".caf", ".au", ".ac3", ".mka", ".weba"}
    | {".mp4", ".m4v", ".mov", ".3gp", ".mkv", ".webm", ".avi", ".wmv", ".asf", ".ogv", ".flv"}
)
ARRAY_SUFFIXES = frozenset({".npz", ".npy", ".mat", ".h5", ".hdf5"})
TABLE_SUFFIXES = frozenset({".csv", ".tsv"})
TRACK_SUFFIXES = AUDIO_SUFFIXES | ARRAY_SUFFIXES | TABLE_SUFFIXES

_AUDIO_SIGNATURE = re.compile(
    rb"ID3[\x02-\x04]|fLaC|OggS|(RIFF|RF64)....WAVE|FORM....AIF[FC]|....ftyp(M4[AB] |mp4|isom|dash)"
    rb"|\x1a\x45\xdf\xa3|\x30\x26\xb2\x75\x8e\x66|\xff[\xfb\xfa\xf3\xf2\xe3\xe2][\x10-\xeb]",
    re.DOTALL,
)


def suffix_of(name: str | Path) -> str:
    """The extension in lower case, with its dot."""
    return os.path.splitext(name)[1].lower()


def has_audio_signature(head: bytes) -> bool:
    """Whether a file's first 16 bytes are those of a common audio container."""
    return _AUDIO_SIGNATURE.match(head) is not None


def describe(error: Exception) -> str:
    """The cause of an error, without the path or number that its message repeats."""
    if isinstance(error, FileNotFoundError):
        return "no such file"
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return text[0].lower() + text[1:] if text[1:2].islower() else text


def too_long(name: object, limit: float) -> InputError:
    """The refusal of a recording that lasts more than `limit` seconds."""
    length = f"{limit / 3600:g} hours" if limit >= 7200 else f"{limit:g} s"
    return InputError(name, f"is too long: the limit is {length}")


def open_input(path: str | Path, name: object) -> BinaryIO:
    """Open a regular, non-empty file. `name` stands for it in errors."""
    try:
        # Look first: opening a named pipe would block for ever.
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            raise InputError(name, "is a folder, not a file")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(name, "is not a regular file")
        if status.st_size == 0:
            raise InputError(name, "the file is empty")
        return open_unheld(path)
    except (OSError, ValueError) as error:
        raise InputError(name, describe(error)) from error


def read_head(path: str | Path, size: int) -> bytes:
    """The first bytes of a file; none if it cannot be read."""
    try:
        with open_input(path, path) as file:
            return file.read(size)
    except (InputError, OSError):
        return b""


def read_whole(path: Path, limit: int) -> bytes:
    """All of a file of at most `limit` bytes."""
    with open_input(path, path) as file, parsing(path, "cannot be read"):
        if os.fstat(file.fileno()).st_size > limit:
            raise InputError(path, f"is larger than the limit of {limit >> 20} MB")
        return file.read()


@contextmanager
def parsing(name: object, what: str) -> Iterator[None]:
    """Turn any failure into an `InputError`: parsers raise all sorts on damaged files."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(name, f"{what} ({describe(error)})") from error
