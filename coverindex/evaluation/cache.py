"""Arrays kept between runs. Whatever cannot be read back is simply computed again."""

import hashlib
import io
import os
import sys
import uuid
import warnings
import zlib
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np

import coverindex
from coverindex.errors import CoverIndexWarning
from coverindex.features.model import shipped_model
from coverindex.methods.front_ends.kinds import FrontEndOutput

FRONT_END_CODE = ("sources", "features", "methods/front_ends")
DISTANCE_CODE = ("distance", "methods", "evaluation/matrices.py")
SEARCH_CODE = ("distance", "search", "index", "evaluation/shortlists.py")
_LIBRARIES = ("av", "faiss-cpu", "hmmlearn", "numba", "numpy", "pyppmd", "scipy", "soxr")


def default_folder() -> Path:
    if base := os.environ.get("XDG_CACHE_HOME"):
        return Path(base, "coverindex")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "coverindex"


def key_of(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


@cache
def code_version(places: tuple[str, ...]) -> str:
    """Changes with the package's source in `places`, the model, or a numerical library."""
    digest = hashlib.sha256(shipped_model().id)
    for place in (Path(coverindex.__file__).parent / name for name in places):
        for path in sorted(place.rglob("*.py")) if place.is_dir() else [place]:
            digest.update(path.read_bytes())
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            digest.update(metadata.version(library).encode())
    return digest.hexdigest()


class Cache:
    """A file for each key: an `.npz` after its checksum. With no folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._writable = True

    @classmethod
    def at(cls, where: str | os.PathLike[str] | bool) -> "Cache":
        """True is the user's cache folder, and False is none."""
        if isinstance(where, bool):
            return cls(default_folder() if where else None)
        return cls(Path(where))

    def get(self, key: str) -> FrontEndOutput | None:
        if self._folder is None:
            return None
        try:
            data = (self._folder / key[:2] / key).read_bytes()
            if data[:4] != _checksum(key, data[4:]):
                return None
            with np.load(io.BytesIO(data[4:]), allow_pickle=False) as stored:
                return dict(stored)
        except (OSError, ValueError, EOFError):
            return None

    def put(self, key: str, arrays: FrontEndOutput) -> None:
        if self._folder is None or not self._writable:
            return
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)  # type: ignore[arg-type, unused-ignore]
        path = self._folder / key[:2] / key
        unfinished = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            unfinished.write_bytes(_checksum(key, buffer.getvalue()) + buffer.getvalue())
            unfinished.replace(path)
        except OSError as error:
            self._writable = False
            message = f"{self._folder}: cannot write the cache ({error.strerror}); going on without"
            warnings.warn(message, CoverIndexWarning, stacklevel=2)
        finally:
            with suppress(OSError):
                unfinished.unlink()


def _checksum(key: str, payload: bytes) -> bytes:
    return zlib.crc32(payload, zlib.crc32(key.encode())).to_bytes(4, "little")
