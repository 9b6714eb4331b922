"""Runs long work in the background, where the page can watch it and cancel it."""

import logging
import secrets
import threading
from collections.abc import Callable
from typing import Any

from coverindex.errors import CancelledError, CoverIndexError, UsageError

_KEPT = 32  # Finished tasks of each kind whose results can still be fetched.


class BusyError(CoverIndexError):
    """The server already has as much work as it may."""


class Task:
    """One piece of work. It calls `enter` and `advance`, which raise once it is cancelled."""

    def __init__(self, kind: str, query: object = None) -> None:
        self.id, self.kind, self.query = secrets.token_hex(8), kind, query
        self.finished = threading.Event()
        self._cancelled = threading.Event()
        self.cancel, self.cancelled = self._cancelled.set, self._cancelled.is_set
        self._stage, self._count = "Starting", (0, 0)
        self._outcome: dict[str, Any] = {"state": "running"}

    def enter(self, stage: str) -> None:
        """Begin a stage, whose length is unknown until `advance` tells it."""
        self.advance(0, 0)
        self._stage = stage

    def advance(self, done: int, total: int) -> None:
        """Report how far the stage has come."""
        if self.cancelled():
            raise CancelledError("the work was cancelled")
        self._count = done, total

    def as_json(self) -> dict[str, Any]:
        """Its progress and `state`: running, cancelled, done with `result`, failed with `error`."""
        done, total = self._count
        progress = {"stage": self._stage, "done": done, "total": total}
        return {"id": self.id, "query": self.query} | progress | self._outcome

    def run(self, work: "Callable[[Task], object]") -> None:
        """Do the work on this thread, and keep how it ended."""
        try:
            self._outcome = {"state": "done", "result": work(self)}
        except CancelledError:
            self._outcome = {"state": "cancelled"}
        except CoverIndexError as error:
            self._outcome = {"state": "failed", "error": str(error)}
        except Exception:
            logging.getLogger(__name__).exception("a task failed")
            cause = "the server failed unexpectedly; its terminal says why"
            self._outcome = {"state": "failed", "error": cause}
        finally:
            self.finished.set()


class Tasks:
    """The tasks of a server, of which `limit` may run at once."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._tasks: dict[str, Task] = {}
        self._lock = threading.RLock()

    def start(
        self,
        kind: str,
        work: Callable[[Task], object],
        *,
        single: bool = False,
        query: object = None,
    ) -> Task:
        """Begin `work`. With `single`, a task of that kind that is running is returned instead.

        `query` is what the work is about, as JSON, for a page that comes back to it.
        """
        with self._lock:
            if single and (running := self.running(kind)):
                return running
            finished = [task for task in self._tasks.values() if task.finished.is_set()]
            if len(self._tasks) - len(finished) >= self._limit:
                raise BusyError("the server is busy; try again in a moment")
            for old in [task for task in finished if task.kind == kind][:-_KEPT]:
                del self._tasks[old.id]
            task = Task(kind, query)
            self._tasks[task.id] = task
        threading.Thread(target=task.run, args=[work], name=kind, daemon=True).start()
        return task

    def get(self, task_id: str) -> Task:
        """Raises `UsageError` for a task that is forgotten, as after a restart."""
        if task := self._tasks.get(task_id):
            return task
        raise UsageError("the server was restarted during this work; start it again")

    def running(self, kind: str) -> Task | None:
        """A task of that kind that is neither finished nor cancelled."""
        with self._lock:
            live = (t for t in self._tasks.values() if not (t.finished.is_set() or t.cancelled()))
            return next((task for task in live if task.kind == kind), None)

    def close(self) -> None:
        """Cancel every task, and wait until none is running."""
        with self._lock:
            self._limit, tasks = 0, list(self._tasks.values())
        for task in tasks:
            task.cancel()
        for task in tasks:
            task.finished.wait()
