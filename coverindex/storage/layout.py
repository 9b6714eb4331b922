"""An index's folder: the marker that says what it is, and where a track belongs in it.

The marker is read before anything is opened, so a folder that is refused is never written to.
"""

import errno
import hashlib
import json
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from coverindex.errors import StoreError
from coverindex.outputs import atomic_write
from coverindex.platform.files import flush_path, room_for_files
from coverindex.platform.locks import LOCK_FILES, excluding_users, folder_lock
from coverindex.sources.files import INDEX_MARKER

FORMAT_VERSION = 2
MAX_SHARDS = 1000
MARKER, DATA_FILE, LOCK_FILE = INDEX_MARKER, "data.mdb", "lock.mdb"
# The tables that are keyed by a track's serial. A record in any of them follows its track.
TRACK_TABLES = ("tracks", "analyses", "summaries", "words")
# The tables that hold for the whole index, under keys of their own. The first shard has them.
INDEX_TABLES = ("works", "decisions")
TABLES = ("settings", "ids", *TRACK_TABLES, "trash", *INDEX_TABLES)
# An index of format 1 stays so, and older releases can use it, until one of these gets a record.
FORMAT_2_TABLES = (*TRACK_TABLES[3:], *INDEX_TABLES)
# An index may lack any other table, which then reads as empty until the next write creates it.
REQUIRED_TABLES = ("settings", "ids", "tracks", "analyses", "summaries")
# Marks a folder as ours while its creation, perhaps interrupted, is unfinished.
_PENDING = "coverindex.pending"
_HARMLESS = {"lost+found", ".DS_Store", "desktop.ini", "Thumbs.db", *LOCK_FILES}
_FILES_A_SHARD = 3  # LMDB opens the data file twice, and the lock file.
_SPARE_FILES = 64  # For inputs, workers and connections.
TOO_MANY_FILES = f"an index keeps {_FILES_A_SHARD} files open for each shard; raise `ulimit -n`"


class Marker(NamedTuple):
    """The content of `coverindex.json`."""

    format_version: int
    shards: int


@contextmanager
def storage_errors(path: Path) -> Iterator[None]:
    """Report a failure of the file system as a failure of the index at `path`."""
    try:
        yield
    except OSError as error:
        hint = f"; {TOO_MANY_FILES}" if error.errno == errno.EMFILE else ""
        raise StoreError(f"{path}: {error.strerror or error}{hint}") from None


def make_room_for(shards: int) -> int:
    """Raise the limit on open files if `shards` need it. Returns how many shards then fit."""
    return max(1, room_for_files(_FILES_A_SHARD * shards, _SPARE_FILES) // _FILES_A_SHARD)


def read_shard_count(path: Path) -> int | None:
    """Read the marker: 1 for an ordinary index, or None where an index could be created."""
    marker = read_marker(path)
    return marker.shards if marker else None


def read_marker(path: Path) -> Marker | None:
    """Return what the folder's marker says, or None where an index could be created."""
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
        case {"format_version": 1 | 2 as version, "shards": int(shards)} if (
            1 <= shards <= MAX_SHARDS
        ):
            return Marker(version, shards)
    raise StoreError(f"{path}: its {MARKER} is damaged")


def write_marker(path: Path, shards: int) -> None:
    """Mark the folder as an index of the current format."""
    with storage_errors(path), atomic_write(path / MARKER) as marker:
        marker.write_text(json.dumps(Marker(FORMAT_VERSION, shards)._asdict()) + "\n")


@contextmanager
def creating(path: Path, shards: int) -> Iterator[bool]:
    """Hold the folder while the caller fills it, then mark it. False if another process did."""
    with storage_errors(path):
        path.mkdir(parents=True, exist_ok=True)
        with folder_lock(path):
            if (path / MARKER).exists():
                yield False
                return
            (path / _PENDING).touch()
            flush_path(path)
            yield True
            write_marker(path, shards)
            (path / _PENDING).unlink()


def discard_if_unused(path: Path, is_empty: Callable[[], bool]) -> bool:
    """Delete the content of an index that `is_empty`, unless another process has it open.

    This process must not have it open. Returns whether it was deleted.
    """
    with storage_errors(path), ExitStack() as locks:
        shards = shard_paths(path, read_shard_count(path) or 1)
        sizes = [(shard / DATA_FILE).stat().st_size for shard in shards]
        if not is_empty():
            return False
        try:
            for shard in shards:
                locks.enter_context(excluding_users(shard / LOCK_FILE))
        except OSError:
            return False
        if sizes != [(shard / DATA_FILE).stat().st_size for shard in shards]:
            return False
        for shard in shards:
            for name in MARKER, DATA_FILE, LOCK_FILE:
                (shard / name).unlink(missing_ok=True)
        locks.close()
        for shard in set(shards) - {path}:
            shard.rmdir()
        (path / MARKER).unlink(missing_ok=True)
        return True


def shard_paths(path: Path, shards: int) -> list[Path]:
    """The folder of each shard. An index of one shard is that shard."""
    return [path] if shards == 1 else [path / f"shard-{number:03}" for number in range(shards)]


def id_hash(track_id: str) -> bytes:
    """The key of an id, which may be longer than LMDB's keys can be."""
    return hashlib.sha256(track_id.encode("utf-8", "surrogatepass")).digest()[:16]


def shard_of(track_id: str, shards: int) -> int:
    return int.from_bytes(id_hash(track_id)[:8], "big") % shards
