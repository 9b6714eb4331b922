"""Stores an upload as it arrives, within the server's limit on its size."""

import tempfile
import weakref
from pathlib import Path
from typing import IO, Self

from coverindex.errors import StoreError
from coverindex.service.errors import TooLargeError
from coverindex.service.settings import Settings
from coverindex.sources.streams import remove_quietly


class Upload:
    """A temporary file, made by the first `write` and deleted by `close`.

    `name` is the client's word for it, and is only ever shown.
    """

    def __init__(self, settings: Settings, name: str, suffix: str = "") -> None:
        self.name, self.size = name, 0
        self._max_mib, self._suffix = settings.max_upload_mib, suffix
        self._file: IO[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def path(self) -> Path:
        assert self._file
        return Path(self._file.name)

    def check_size(self, size: int) -> None:
        """Raise `TooLargeError` if an upload of `size` bytes is over the limit."""
        if size > self._max_mib << 20:
            cause = f"is too large: the server's limit is {self._max_mib} MiB"
            raise TooLargeError(self.name, cause)

    def write(self, data: bytes) -> None:
        """Append a piece."""
        self.size += len(data)
        self.check_size(self.size)
        try:
            if not self._file:
                # Unbuffered, so that a full disk shows here and not on closing. On Windows, no
                # worker could open a file that closing deletes.
                self._file = tempfile.NamedTemporaryFile(  # noqa: SIM115
                    buffering=0, prefix="coverindex-", suffix=self._suffix, delete=False
                )
                self._remove = weakref.finalize(self, remove_quietly, self._file.name)
            left = memoryview(data)
            while left:
                left = left[self._file.write(left) :]
        except OSError as error:
            raise StoreError(f"the server cannot store the upload: {error.strerror}") from error

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._remove()
