"""Remembers the analyses of the latest uploads, for clients that come back to a file."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

from coverindex.parallel.threads import POLL_SECONDS, Cancelled, check_cancelled
from coverindex.service.settings import MAX_RECENT_UPLOADS

_Result = TypeVar("_Result")


class RecentAnalyses:
    """For each upload's `key`, an analysis of each `kind`. Threads share it."""

    def __init__(self) -> None:
        self._entry: Callable[[str], tuple[threading.Lock, dict[object, Any]]]
        self._entry = lru_cache(MAX_RECENT_UPLOADS)(lambda key: (threading.Lock(), {}))

    def known(self, key: str) -> dict[object, Any]:
        """Return the analyses that are at hand, by kind."""
        return dict(self._entry(key)[1])

    def once(
        self, key: str, kind: object, analyse: Callable[[], _Result], cancelled: Cancelled
    ) -> _Result:
        """Return what `analyse` gives, unless it is known or another thread is already at it."""
        known: dict[object, _Result]
        lock, known = self._entry(key)
        while kind not in known:
            if lock.acquire(timeout=POLL_SECONDS):
                try:
                    known[kind] = known.get(kind) or analyse()
                finally:
                    lock.release()
            check_cancelled(cancelled)
        return known[kind]
