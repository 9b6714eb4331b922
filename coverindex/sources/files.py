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
from coverindex.sources.text import is_text

MAX_SECONDS = 4 * 3600
MAX_SCAN_SECONDS = 24 * 3600
LATEST_SECONDS = 1_000_000  # How far into a recording the part that is used may lie.

AUDIO_SUFFIXES = frozenset(
    {".mp3", ".mp2", ".mp1", ".mpa", ".m2a", ".aac", ".adts", ".m4a", ".m4b", ".m4r", ".f4a"}
    | {".wav", ".wave", ".bwf", ".w64", ".rf64", ".aif", ".aiff", ".aifc", ".caf", ".au", ".snd"}
    | {".flac", ".ape", ".wv", ".tta", ".tak", ".shn", ".dsf", ".dff", ".mlp", ".thd", ".aob"}
    | {".ogg", ".oga", ".opus", ".spx", ".wma", ".mpc", ".mka", ".weba", ".ra", ".oma", ".aa3"}
    | {".ac3", ".eac3", ".ec3", ".dts", ".dtshd", ".amr", ".awb", ".3ga", ".voc", ".sph"}
    | {".mp4", ".m4v", ".mov", ".qt", ".3gp", ".3gpp", ".3g2", ".f4v", ".flv", ".mkv", ".webm"}
    | {".avi", ".divx", ".wmv", ".asf", ".wtv", ".ogv", ".ogm", ".rm", ".rmvb", ".mxf", ".nut"}
    | {".ts", ".mts", ".m2ts", ".m2t", ".mpg", ".mpeg", ".m2p", ".vob", ".dv"}
)
MIDI_SUFFIXES = frozenset({".mid", ".midi", ".kar", ".rmi"})
ARRAY_SUFFIXES = frozenset({".npz", ".npy", ".mat", ".h5", ".hdf5"})
TABLE_SUFFIXES = frozenset({".csv", ".tsv"})
TRACK_SUFFIXES = AUDIO_SUFFIXES | MIDI_SUFFIXES | ARRAY_SUFFIXES | TABLE_SUFFIXES

INDEX_MARKER = "coverindex.json"
# What `export` writes into its destination.
EXPORT_MANIFEST, EXPORT_FOLDER = "manifest.jsonl", "analyses"
EXPORT_WORKS = "works.jsonl"
EXPORT_WORDS = ".words"  # The extension of a transcript, as JSON, beside its analysis.
LYRICS_SUFFIXES = frozenset({".txt", ".lrc", ".kar", ".mid", ".midi", EXPORT_WORDS})

_AUDIO_SIGNATURE = re.compile(
    rb"ID3[\x02-\x04]|fLaC|OggS|(RIFF|RF64)....WAVE|FORM....AIF[FC]|....ftyp(M4[AB] |mp4|isom|dash)"
    rb"|\x1a\x45\xdf\xa3|\x30\x26\xb2\x75\x8e\x66|\xff[\xfb\xfa\xf3\xf2\xe3\xe2][\x10-\xeb]"
    rb"|MAC [\x00-\xff]\x0f|wvpk|TTA1|tBaK|ajkg|DSD \x1c|FRM8|MPCK|caff\0|#!AMR|FLV\x01"
    rb"|\0\0\x01\xba|RIFF....AVI |....ftyp(3g[p2]|qt  )",
    re.DOTALL,
)
# What people mistake for a recording, or get in place of one from a failed download.
_OTHER_SIGNATURES = {
    "a PNG image": rb"\x89PNG",
    "a JPEG image": rb"\xff\xd8\xff",
    "a GIF image": rb"GIF8[79]a",
    "a WebP image": rb"RIFF....WEBP",
    "a TIFF image": rb"II\*\0|MM\0\*",
    "a BMP image": rb"BM....\0{4}",
    "a HEIF or AVIF image": rb"....ftyp(hei[cx]|mif1|avif)",
    "a PDF document": rb"%PDF-",
    "an Office document": rb"\xd0\xcf\x11\xe0|PK\x03\x04.{26}(\[Content_Types|_rels/|mimetype)",
    "an archive, which must be unpacked first": (
        rb"PK\x03\x04|Rar!\x1a|7z\xbc\xaf|\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|.{257}ustar"
    ),
    "a program": rb"\x7fELF|MZ.\0|\xcf\xfa\xed\xfe",
    "a Windows shortcut": rb"L\0\0\0\x01\x14\x02\0",
    "a macOS alias or resource fork": rb"book\0{4}mark|\0\x05\x16\x07",
}


def suffix_of(name: str | Path) -> str:
    """The extension in lower case, with its dot."""
    return os.path.splitext(name)[1].lower()


def has_audio_signature(head: bytes) -> bool:
    """Whether a file's first 16 bytes are those of a common audio container."""
    return _AUDIO_SIGNATURE.match(head) is not None


def describe_content(head: bytes) -> str | None:
    """What a file is, such as "a PNG image", if its first 512 bytes show a kind with no sound."""
    for kind, signature in _OTHER_SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    if re.match(rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html)", head):
        return "a web page"
    return "text" if is_text(head) and not has_audio_signature(head) else None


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


class ParserFaultError(InputError):
    """An input on which our own code failed in a way that nobody foresaw. It is a bug."""


@contextmanager
def refusing(name: object, what: str) -> Iterator[None]:
    """Refuse an input on which a library fails. Put only the library's calls in the block.

    Libraries raise all sorts on damaged files, so every exception counts.
    """
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(name, f"{what} ({describe(error)})") from error


@contextmanager
def parsing(name: object, what: str) -> Iterator[None]:
    """Keep a failure of one of our parsers to the one input, so that a long run goes on.

    They refuse bad input with `InputError`. Anything else, bar a failure of the machine, becomes
    a `ParserFaultError`, which the fuzz tests do not accept.
    """
    try:
        yield
    except InputError:
        raise
    except (OSError, MemoryError) as error:
        raise InputError(name, f"{what} ({describe(error)})") from error
    except Exception as error:
        fault = f"{type(error).__name__}: {error}"
        raise ParserFaultError(name, f"{what} (a fault in coverindex: {fault})") from error
