"""A worker process that can be killed, and whose crash costs only the job it had.

`multiprocessing` would import the caller's main script again in each worker, and its pools fail
every job in flight when one worker dies.
"""

import logging
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from coverindex.errors import CoverIndexError, WorkerError
from coverindex.parallel.threads import POLL_SECONDS, Cancelled, check_cancelled, never
from coverindex.platform.processes import (
    Connection,
    Process,
    describe_exit,
    join_parent,
    start_child,
)

_Result = TypeVar("_Result")

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class WorkerDiedError(WorkerError):
    """The process ended in the middle of a job."""


class WorkerTimeoutError(WorkerError):
    """The job took too long, and its process was killed."""


class Worker:
    """Runs one call at a time. The process starts when it is needed, and again after a crash."""

    def __init__(self) -> None:
        self._running: tuple[Process, Connection] | None = None

    @property
    def running(self) -> bool:
        return self._running is not None and self._running[0].poll() is None

    def call(
        self,
        function: Callable[..., _Result],
        *arguments: object,
        timeout: float | None = None,
        cancelled: Cancelled = never,
        progress: Callable[[Any], None] | None = None,
    ) -> _Result:
        """Call a module-level function. Its errors arrive as `CoverIndexError`.

        With `progress`, the function gets one more argument: a callback that is relayed to it.
        """
        if not (self._running and self.running):
            self.close()
            self._running = _start()
        process, connection = self._running
        started = time.monotonic()
        try:
            connection.send((function, arguments, progress is not None))
            while True:
                if connection.poll(POLL_SECONDS):
                    finished, outcome = connection.recv()
                    if finished or progress is None:
                        break
                    progress(outcome)
                check_cancelled(cancelled)
                if timeout is not None and time.monotonic() - started > timeout:
                    raise WorkerTimeoutError(f"gave up after {timeout:g} s")
        except (EOFError, OSError):
            self.close()
            ending = describe_exit(process.returncode)
            raise WorkerDiedError(f"crashed its worker ({ending})") from None
        except BaseException:
            self.close()
            raise
        if isinstance(outcome, CoverIndexError):
            raise outcome
        return outcome  # type: ignore[no-any-return, unused-ignore]

    def close(self) -> None:
        """Kill the process, if there is one."""
        if self._running:
            (process, connection), self._running = self._running, None
            process.kill()
            process.communicate()  # Waits, and closes its standard input.
            connection.close()


def attempt(function: Callable[..., _Result], *arguments: Any) -> _Result | CoverIndexError:
    """The result, or the failure as a value that can cross to another process."""
    try:
        return function(*arguments)
    except CoverIndexError as error:
        return error
    except Exception as error:
        return WorkerError(f"unexpected {type(error).__name__}: {error}")


def _start() -> tuple[Process, Connection]:
    paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
    environment = os.environ | _ONE_THREAD | {"PYTHONPATH": paths}
    command = [sys.executable, "-P", "-m", __name__]
    with suppress(OSError):  # On Windows, this is how a child ends that is killed at once.
        return start_child(command, environment)
    try:
        return start_child(command, environment)
    except OSError as error:
        raise WorkerError(f"no worker process can be started: {error.strerror}") from None


def _serve(connection: Connection) -> None:
    logging.getLogger("coverindex").setLevel(logging.ERROR)
    try:
        while True:
            function, arguments, reports = connection.recv()
            if reports:
                arguments += (lambda value: connection.send((False, value)),)
            connection.send((True, attempt(function, *arguments)))
    except (EOFError, OSError):  # The parent is gone.
        pass


if __name__ == "__main__":
    _serve(join_parent())
