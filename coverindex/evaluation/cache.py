"""Arrays kept between runs. Whatever cannot be read back is simply computed again."""

import hashlib
import io
import math
import os
import re
import warnings
import zlib
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np

import coverindex
from coverindex.errors import CoverIndexWarning, UsageError
from coverindex.features.model import parameters_digest
from coverindex.methods.front_ends.kinds import NamedArrays
from coverindex.outputs import atomic_write
from coverindex.platform.files import cache_folder

FRONT_END_CODE = ("sources", "features", "methods/front_ends")
DISTANCE_CODE = ("parameters.py", "scoring", "retrieval", "methods", "evaluation/matrices.py")
SEARCH_CODE = ("parameters.py", "scoring", "retrieval", "index", "evaluation/shortlists.py")
_LIBRARIES = ("av", "faiss-cpu", "hmmlearn", "librosa", "numba", "numpy", "pyppmd", "scipy", "soxr")
LIMIT_VARIABLE = "COVERINDEX_CACHE_MIB"
_DEFAULT_LIMIT_MIB = 2048
_PRUNED_SHARE = 0.8  # Of the limit, so that the folder is not listed again at the next entry.
_ENTRY = re.compile(r"[0-9a-f]{32}(\.[0-9a-f]{32}\.tmp)?")


def key_of(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


@cache
def code_version(sources: tuple[str, ...]) -> str:
    """A digest of the package's code in `sources`, the model and the numerical libraries."""
    digest = hashlib.sha256(parameters_digest().encode())
    for source in (Path(coverindex.__file__).parent / name for name in sources):
        for path in sorted(source.rglob("*.py")) if source.is_dir() else [source]:
            digest.update(path.read_bytes())
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            digest.update(metadata.version(library).encode())
    return digest.hexdigest()


class Cache:
    """Keeps arrays by key, each as an `.npz` after its checksum.

    A `folder` of True is the user's cache folder, and with None or False nothing is kept. Past its
    size limit, the entries that were used longest ago are deleted.
    """

    def __init__(self, folder: str | os.PathLike[str] | bool | None) -> None:
        folder = cache_folder() if folder is True else folder
        self._folder = None if folder is None or folder is False else Path(folder)
        self._writable = True
        self._limit = _limit_bytes()
        self._size: int | None = None  # Counted at the first write.

    def get(self, key: str) -> NamedArrays | None:
        if self._folder is None:
            return None
        try:
            data = (self._folder / key[:2] / key).read_bytes()
            if data[:4] != _checksum(key, data[4:]):
                return None
            with suppress(OSError):
                os.utime(self._folder / key[:2] / key)  # Access times are seldom kept.
            with np.load(io.BytesIO(data[4:]), allow_pickle=False) as stored:
                return dict(stored)
        except (OSError, ValueError, EOFError):
            return None

    def put(self, key: str, arrays: NamedArrays) -> None:
        if self._folder is None or not self._writable:
            return
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)  # type: ignore[arg-type, unused-ignore]
        path = self._folder / key[:2] / key
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path, durable=False) as temporary:
                temporary.write_bytes(_checksum(key, buffer.getvalue()) + buffer.getvalue())
        except OSError as error:
            self._writable = False
            message = f"{self._folder}: cannot write the cache ({error.strerror}); going on without"
            warnings.warn(message, CoverIndexWarning, stacklevel=2)
        if self._size is None or self._size + buffer.tell() > self._limit:
            self._size = _prune(self._folder, self._limit)
        else:
            self._size += buffer.tell()


def _limit_bytes() -> float:
    text = os.environ.get(LIMIT_VARIABLE) or _DEFAULT_LIMIT_MIB
    with suppress(ValueError):
        if 0 < float(text) <= math.inf:
            return float(text) * (1 << 20)
    raise UsageError(f"{LIMIT_VARIABLE} must be a number of MiB above 0, not {text!r}")


def _prune(folder: Path, limit: float) -> int:
    """Delete the oldest entries, and no other file, if all exceed `limit`. Returns what is left."""
    entries = []
    with suppress(OSError):
        for path in folder.glob("??/*"):
            if _ENTRY.fullmatch(path.name) and path.name[:2] == path.parent.name:
                with suppress(OSError):  # Another run may be pruning too.
                    status = path.stat()
                    entries.append((status.st_mtime_ns, status.st_size, path))
    total = sum(size for _, size, _ in entries)
    for _, size, path in sorted(entries) if total > limit else ():
        if total <= _PRUNED_SHARE * limit:
            break
        with suppress(OSError):
            path.unlink()
        total -= size
    return total


def _checksum(key: str, payload: bytes) -> bytes:
    return zlib.crc32(payload, zlib.crc32(key.encode())).to_bytes(4, "little")
