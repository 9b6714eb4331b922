"""One family of errors. Each message is fit to show a user as it is."""


class CoverIndexError(Exception):
    """Base of every error that coverindex raises on purpose."""


class InputError(CoverIndexError):
    """A file or array that cannot be used: `source` names it and `cause` says why."""

    def __init__(self, source: object, cause: str) -> None:
        super().__init__(str(source), cause)
        self.source = str(source)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.source}: {self.cause}"


class UsageError(CoverIndexError, ValueError):
    """An argument or option with a value that is not allowed."""


class StoreError(CoverIndexError):
    """An index that cannot be opened, read or written."""


class UnknownTrackError(CoverIndexError, LookupError):
    """An id that the index does not hold."""


class CancelledError(CoverIndexError):
    """The caller no longer wants the result."""

    def __init__(self, message: str = "the work was cancelled") -> None:
        super().__init__(message)


class WorkerError(CoverIndexError):
    """A worker process or a cluster failed at a job."""


class CoverIndexWarning(UserWarning):
    """The work was done, but on less than was given, such as part of a damaged file."""
