"""What a client is told of a failure: a status code and a cause, never a path of the server's."""

import re
from pathlib import Path

from grpc import StatusCode

from coverindex.errors import (
    CoverIndexError,
    InputError,
    StoreError,
    UnknownTrackError,
    UsageError,
    WorkerError,
)
from coverindex.service.wire import shortened
from coverindex.storage.records import DamagedRecordError

_PLACE = re.compile(r"""(?<![\w/])(?:\w{1,9}:/)?/[^\s'"]*[^\s'":]""")


class RefusalError(CoverIndexError):
    """A failure with its own status. The client sees `message`, and the log also its cause."""

    def __init__(self, code: StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code


def status_of(error: BaseException, index: Path) -> tuple[StatusCode, str]:
    match error:
        case RefusalError():
            return error.code, str(error)
        case InputError():
            return StatusCode.INVALID_ARGUMENT, f"{shortened(error.source)}: {error.cause}"
        case UsageError():
            return StatusCode.INVALID_ARGUMENT, without_paths(str(error), index)
        case UnknownTrackError():
            return StatusCode.NOT_FOUND, str(error)
        case DamagedRecordError():
            return StatusCode.DATA_LOSS, str(error)
        case StoreError() | WorkerError():
            return StatusCode.UNAVAILABLE, without_paths(str(error), index)
    return StatusCode.INTERNAL, "the server failed unexpectedly; its log says why"


def without_paths(text: str, index: Path) -> str:
    """The index's folder becomes `index`; other paths and cluster addresses are left out."""
    return _PLACE.sub("(hidden)", text.replace(str(index), "index"))
