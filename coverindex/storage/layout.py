"""An index's folder: the marker that says what it is, and where a track belongs in it.

The marker is read before anything is opened, so a folder that is refused is never written to.
"""

import fcntl
import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from coverindex.errors import StoreError

FORMAT_VERSION = 1
MAX_SHARDS = 1000
MARKER = "coverindex.json"
# Marks a folder as ours while its creation, perhaps interrupted, is unfinished.
_PENDING = "coverindex.pending"
_HARMLESS = {"lost+found", ".DS_Store"}


@contextmanager
def storage_errors(path: Path) -> Iterator[None]:
    """Report a failure of the file system as a failure of the index at `path`."""
    try:
        yield
    except OSError as error:
        raise StoreError(f"{path}: {error.strerror or error}") from None


def read_shard_count(path: Path) -> int | None:
    """1 for an ordinary index, or None where an index could be created."""
    with storage_errors(path):
        if not path.exists():
            return None
        if not path.is_dir():
            raise StoreError(f"{path}: is a file, and an index is a folder")
        names = set(os.listdir(path)) - _HARMLESS
        if MARKER not in names:
            if names and _PENDING not in names:
                raise StoreError(f"{path}: is not an index (no {MARKER}), and is not empty")
            return None
        text = (path / MARKER).read_bytes()
    try:
        marker = json.loads(text)
    except ValueError:
        marker = None
    match marker:
        case {"format_version": int(version)} if version > FORMAT_VERSION:
            raise StoreError(
                f"{path}: has format {version}, newer than format {FORMAT_VERSION} "
                "that this version reads; upgrade coverindex"
            )
        case {"format_version": 1, "shards": int(shards)} if 1 <= shards <= MAX_SHARDS:
            return shards
    raise StoreError(f"{path}: its {MARKER} is damaged")


@contextmanager
def creating(path: Path, shards: int) -> Iterator[bool]:
    """Hold the folder while the caller fills it, then mark it. False if another process did."""
    with storage_errors(path):
        path.mkdir(parents=True, exist_ok=True)
        folder = os.open(path, os.O_RDONLY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)
            if (path / MARKER).exists():
                yield False
                return
            marker = {"format_version": FORMAT_VERSION, "shards": shards}
            write_durably(path / _PENDING, json.dumps(marker).encode() + b"\n")
            yield True
            os.replace(path / _PENDING, path / MARKER)
            os.fsync(folder)
        finally:
            os.close(folder)


def write_durably(path: Path, *parts: bytes | memoryview) -> None:
    with open(path, "wb") as file:
        file.writelines(parts)
        file.flush()
        os.fsync(file.fileno())


def shard_paths(path: Path, shards: int) -> list[Path]:
    """An index of one shard is that shard."""
    return [path] if shards == 1 else [path / f"shard-{number:03}" for number in range(shards)]


def id_hash(track_id: str) -> bytes:
    """The key of an id, which may be longer than LMDB's keys can be."""
    return hashlib.sha256(track_id.encode("utf-8", "surrogatepass")).digest()[:16]


def shard_of(track_id: str, shards: int) -> int:
    return int.from_bytes(id_hash(track_id)[:8], "big") % shards
