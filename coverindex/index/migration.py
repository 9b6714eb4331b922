"""Moves the decisions that release 0.2 kept in SQLite into the table of decisions.

The same file always gives the same keys, so a migration that was cut short is simply done again.
"""

import json
import os
import sqlite3
import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

from coverindex.errors import CoverIndexWarning, InputError, StoreError
from coverindex.features.extraction import analyse
from coverindex.outputs import write_file
from coverindex.platform.locks import folder_lock
from coverindex.results import DecidedRecording, Decision
from coverindex.storage import layout
from coverindex.storage.decisions import DecisionLog, Entry

# The page's folder in an index, and in it the files that were dropped and the last groups.
REVIEW_FOLDER, DROPPED_FOLDER, GROUPS_FILE = "review", "dropped", "groups.jsonl"
_OLD_FILE, _MIGRATED_FILE = "decisions.sqlite", "migrated.sqlite"


def migrate_review(folder: Path, log: Callable[[], DecisionLog]) -> None:
    """Move any old decisions of a review folder into `log`, or else warn that they do not count."""
    old = folder / _OLD_FILE
    if not os.path.exists(old):
        return
    try:
        with layout.storage_errors(old), folder_lock(folder):
            if not old.exists():  # Another process was first.
                return
            target = log()
            if not target.is_writable:
                raise StoreError(f"{old}: cannot be moved into a read-only index")
            target.merge(old_decisions(folder))
            _keep_groups(folder)
            old.replace(folder / _MIGRATED_FILE)
    except StoreError as error:
        message = f"{error}. Until it has been migrated, its decisions may not count"
        warnings.warn(message, CoverIndexWarning, stacklevel=4)


def old_decisions(folder: Path) -> list[Entry]:
    """Return the whole history in a review folder that has not been migrated, oldest first."""

    @cache
    def sound_of(file_digest: str) -> str:
        for copy in (folder / DROPPED_FOLDER).glob(f"{file_digest}*"):
            with suppress(InputError):
                return analyse(copy).digest
        return file_digest[:32]  # The page replaces this when the file is dropped again.

    def recording(old: dict[str, Any]) -> DecidedRecording:
        is_file, part = old["kind"] == "file", old["part"]
        return DecidedRecording(
            digest=(old["id"][:32] if part else sound_of(old["id"])) if is_file else old["digest"],
            file_digest=old["id"] if is_file else None,
            part=part and tuple(part),
            **{key: old[key] for key in ("kind", "name", "title", "artist", "duration")},
        )

    entries = []
    try:
        moment = 0
        for (text,) in _rows(folder, "SELECT record FROM decisions ORDER BY number"):
            old = json.loads(text)
            second = int(datetime.fromisoformat(old["time"]).timestamp())
            moment = max(moment + 1, second * 10**6)  # The rows' order holds, whatever the clock.
            a, b = recording(old["a"]), recording(old["b"])
            made = Decision(
                a=a, b=b, decision=old["mark"], by="", time=old["time"], evidence=old["evidence"]
            )
            entries.append(Entry(moment, made))
    except (ValueError, KeyError, TypeError):
        raise StoreError(f"{folder / _OLD_FILE}: its row {len(entries) + 1} is damaged") from None
    return entries


def _keep_groups(folder: Path) -> None:
    for time, tracks in _rows(folder, "SELECT time, tracks FROM grouping"):
        groups = [text for (text,) in _rows(folder, "SELECT members FROM groups ORDER BY number")]
        head = json.dumps({"time": time, "tracks": tracks, "total": len(groups)})
        write_file(folder / GROUPS_FILE, "\n".join([head, *groups, ""]).encode())


def _rows(folder: Path, query: str) -> list[Any]:
    path = folder / _OLD_FILE
    if not os.path.exists(path):
        return []
    try:
        with closing(sqlite3.connect(path)) as database:
            return database.execute(query).fetchall()
    except sqlite3.Error as error:
        raise StoreError(f"{path}: cannot be read: {error}") from None
