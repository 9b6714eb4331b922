"""The doubtful rows of one sheet of `identify`: who is at which, and the sheet as it now stands.

A row offers up to two pairs: its input with the best reference, and with the runner-up's.
"""

import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from coverindex.errors import InputError, UnknownTrackError
from coverindex.index.catalogue import Catalogue
from coverindex.index.decisions import TRACK, as_named_now, stored_recording
from coverindex.index.sheet_decisions import digest_in, input_of
from coverindex.index.works import works_of
from coverindex.page.refs import recording_json
from coverindex.parameters import REVIEW_RULE
from coverindex.results import DecidedRecording, Decision
from coverindex.scoring.verdict import Threshold
from coverindex.sources.labels import labelled
from coverindex.sources.manifests.rows import warn
from coverindex.sources.reviewed_sheets import SheetRow, read_reviewed_sheet
from coverindex.sources.sheets import Cell
from coverindex.storage.decisions import DIFFERENT, SAME, DecisionLog
from coverindex.storage.records import DamagedRecordError

# A tab holds its row for this long after it last said so. One in the background speaks rarely.
HOLD_SECONDS = 90

_NUMBERS = ("e_value", "score", "transposition", "tempo_ratio", "runner_up_e_value")
_OF_THE_PAIR = ("score", "transposition", "tempo_ratio", "query_passage", "reference_passage")
_DECIDED = ("decision", "decided_by", "decided_at")


class _Pair(NamedTuple):
    """The input of row number `row`, and a reference of the work that it may be."""

    row: int
    a: DecidedRecording
    b: DecidedRecording
    e_value: float
    is_runner_up: bool


class _Hold(NamedTuple):
    row: int
    name: str
    until: float


class Queue:
    """The rows of the sheet at `path`, whose decisions are in `log`. Threads share it."""

    def __init__(self, catalogue: Catalogue, log: DecisionLog, path: Path) -> None:
        self._catalogue, self._log, self._sheet = catalogue, log, read_reviewed_sheet(path)
        self.name = path.name
        limit = Threshold.of(REVIEW_RULE, catalogue.count()).e_value
        self._pairs = [list(self._pairs_of(n, limit)) for n in range(len(self._sheet.rows))]
        rows = zip(self._sheet.rows, self._pairs, strict=True)
        doubtful = [(row, pairs) for row, pairs in rows if row("status").lower() == "review"]
        if lost := [row.place for row, pairs in doubtful if not pairs]:
            cause = "are left out, since a digest or the reference is missing"
            warn(path, f"{len(lost)} doubtful row(s), from {lost[0]} on, {cause}")
        ordered = sorted(filter(None, (pairs for _, pairs in doubtful)), key=lambda p: p[0].e_value)
        self._items = [pair for pairs in ordered for pair in pairs]
        self.recordings = {
            (one.kind, one.digest): one for pair in self._items for one in (pair.a, pair.b)
        }
        self._holds: dict[str, _Hold] = {}
        self._lock = threading.Lock()

    def _pairs_of(self, number: int, limit: float) -> Iterator[_Pair]:
        """The runner-up counts only if it would have been worth a review by itself."""
        row = self._sheet.rows[number]
        if row.problem:
            raise InputError(self._sheet.path, f"{row.place}: {row.problem}")
        a, best = input_of(row, self._sheet.path), self._reference(row, "reference")
        if a.digest and best:
            yield _Pair(number, a, best, _number(row("e_value")), False)
            other, e_value = self._reference(row, "runner_up_reference"), row("runner_up_e_value")
            if other and _number(e_value) <= max(limit, _number(row("e_value"))):
                yield _Pair(number, a, other, _number(e_value), True)

    def _reference(self, row: SheetRow, key: str) -> DecidedRecording | None:
        if digest := digest_in(row, f"{key}_digest"):
            title, artist = row(f"{key}_title"), row(f"{key}_artist")
            return DecidedRecording(
                digest=digest, kind=TRACK, name=row(key), title=title, artist=artist
            )
        with suppress(UnknownTrackError, DamagedRecordError):
            return stored_recording(self._catalogue, row(key)) if row(key) else None
        return None

    def items(self) -> list[dict[str, Any]]:
        """Return the pairs to decide on, the likeliest row first."""
        listed = []
        for pair in self._named_now(self._items):
            row = self._sheet.rows[pair.row]
            keys = ("runner_up", "runner_up_title") if pair.is_runner_up else ("work", "work_title")
            listed.append(
                {
                    "a": recording_json(pair.a),
                    "b": recording_json(pair.b),
                    "row": pair.row,
                    "work": row(keys[1]) or row(keys[0]),
                    "writers": "" if pair.is_runner_up else row("work_writers"),
                    "e_value": pair.e_value if math.isfinite(pair.e_value) else None,
                    "is_runner_up": pair.is_runner_up,
                }
            )
        return listed

    def state(self, tab: str, name: str, at: int | None, *, advance: bool) -> dict[str, Any]:
        """Note that a browser's `tab` is at an item, and return how the items stand.

        With `advance`, the tab first moves on to the next item that needs a person and that no
        other tab is at. `at` of the answer is None if there is none.
        """
        with self._lock:
            now = time.monotonic()
            self._holds = {k: v for k, v in self._holds.items() if v.until > now and k != tab}
            held = {hold.row: hold.name for hold in self._holds.values()}
            decided = self._log.between((pair.a, pair.b) for pair in self._items)
            waiting = _waiting(self._items, decided)
            if advance:
                free = [place for place in waiting if self._items[place].row not in held]
                at = next(
                    (place for place in free if place >= (at or 0)), free[0] if free else None
                )
            if at is not None and at < len(self._items):
                self._holds[tab] = _Hold(self._items[at].row, name, now + HOLD_SECONDS)
        return {
            "at": at,
            "marks": [one and one.decision for one in decided],
            "by": [one and one.by for one in decided],
            "held": [held.get(pair.row) for pair in self._items],
            "rows": len({pair.row for pair in self._items}),
            "waiting": len(waiting),
        }

    def finished_sheet(self) -> Iterator[list[Cell]]:
        """Yield the header and every row of the sheet, as the decisions have left them."""
        columns = self._sheet.columns | {k: k for k in _DECIDED if k not in self._sheet.columns}
        yield list(columns.values())
        named = iter(self._named_now([pair for pairs in self._pairs for pair in pairs]))
        for row, pairs in zip(self._sheet.rows, self._pairs, strict=True):
            cells = row.cells | self._changes(row, [next(named) for _ in pairs])
            texts = [(key, cells.get(key, "")) for key in columns]
            yield [
                _number(text) if key in _NUMBERS and math.isfinite(_number(text)) else text
                for key, text in texts
            ]

    def _changes(self, row: SheetRow, pairs: list[_Pair]) -> dict[str, str]:
        """Return the cells that the decisions change. A rejected work gives way to the next."""
        decided = self._log.between((pair.a, pair.b) for pair in pairs)
        marks = [one and one.decision for one in decided]
        if not any(marks):
            return {}
        left = [place for place, mark in enumerate(marks) if mark != DIFFERENT]
        place = marks.index(SAME) if SAME in marks else left[0] if left else 0
        pair, made = pairs[place], decided[place]
        said = (made.decision or "", made.by, made.time) if made else ("", "", "")
        cells = {"reference": pair.b.name} | dict(zip(_DECIDED, said, strict=True))
        cells["status"] = "confirmed" if SAME in marks else "review" if left else "none"
        if pair.is_runner_up or not left:
            cells |= {key: "" for key in row.cells if key.split("_")[0] == "work"}
        if pair.is_runner_up:
            stale = ("reference_", "runner_up", "remark", *_OF_THE_PAIR)
            cells |= {key: "" for key in row.cells if key.startswith(stale)}
            cells |= {"work": row("runner_up"), "work_title": row("runner_up_title")}
            cells |= {"e_value": row("runner_up_e_value"), "reference_digest": pair.b.digest}
        if left and (pair.is_runner_up or not row("work")):
            cells |= self._work_cells(pair.b.name)
        return cells

    def _work_cells(self, track_id: str) -> dict[str, str]:
        """Return what the index says of a reference and its work, if it is still there."""
        try:
            metadata, works = self._catalogue.track(track_id).metadata, works_of(self._catalogue)
        except (UnknownTrackError, DamagedRecordError):
            return {}
        work = works.work(works.key_of(track_id))
        cells = {f"reference_{key}": metadata.get(key, "") for key in ("title", "artist")}
        cells |= {"reference_isrc": labelled(metadata, "isrc"), "work": work.work}
        return cells | {f"work_{key}": value for key, value in work.metadata.items()}

    def _named_now(self, pairs: Sequence[_Pair]) -> list[_Pair]:
        """Return the pairs with the ids that their references have today."""
        asked = [Decision(a=pair.a, b=pair.b, decision=None, by="") for pair in pairs]
        now = as_named_now(self._catalogue, asked)
        return [pair._replace(b=one.b) for pair, one in zip(pairs, now, strict=True)]


def _waiting(items: Sequence[_Pair], decided: Sequence[Decision | None]) -> list[int]:
    """Return the place of each row's first undecided pair, unless one is confirmed or unsure."""
    pairs = list(zip(items, decided, strict=True))
    settled = {pair.row for pair, made in pairs if made and made.decision != DIFFERENT}
    first: dict[int, int] = {}
    for place, (pair, made) in enumerate(pairs):
        if not made and pair.row not in settled:
            first.setdefault(pair.row, place)
    return list(first.values())


def _number(text: str) -> float:
    """Return a cell's number, with a decimal point or comma. Anything else is infinite."""
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return math.inf
    return int(number) if number.is_integer() else number if math.isfinite(number) else math.inf
