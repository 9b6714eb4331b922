"""The errors of a server. Each front has a table that gives them its own status codes."""

from collections.abc import Mapping
from typing import TypeVar

from coverindex.errors import InputError, StoreError, UsageError

_Status = TypeVar("_Status")

BUSY = "the server is busy"  # Clients know a refusal that is worth retrying by these words.


class BusyError(StoreError):
    """The server already has as many requests as it may, and did nothing."""


class ReadOnlyError(StoreError):
    """A change was asked of a server that is not writable."""


class TokenError(StoreError):
    """The bearer token is missing or wrong."""


class StalledError(UsageError):
    """The client stopped sending in the middle of a request."""


class UnknownJobError(UsageError):
    """The id of a job that the server has forgotten, or never had."""


class TooLargeError(InputError):
    """An upload that is over the server's limit."""


class AnalysisError(InputError):
    """A recording that crashed or hung its worker. The details are in `__cause__`."""


def status_of(
    error: BaseException | type[BaseException], statuses: Mapping[type, _Status]
) -> _Status:
    """Return the status of the error's class, or else of its nearest base class in the table."""
    kinds = (error if isinstance(error, type) else type(error)).__mro__
    return next(statuses[kind] for kind in kinds if kind in statuses)
