"""The table of decisions: all that people have said of pairs of recordings, in order of time.

A key is the two recordings' digests, the time in microseconds and the record's checksum. Each
decision is stored under both orders of its digests, so that either recording finds it. Nothing is
overwritten: of a pair's decisions the newest stands, and merging two tables is copying their keys.
"""

import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import NamedTuple

from coverindex.results import DecidedRecording, Decision, Failure
from coverindex.storage import records
from coverindex.storage.records import DamagedRecordError
from coverindex.storage.snapshot import Snapshot
from coverindex.storage.store import Change, Store

SAME, DIFFERENT, UNSURE = MARKS = ("same", "different", "unsure")

_TABLE = "decisions"
_DIGEST_BYTES = 16
_PAIR_BYTES = 2 * _DIGEST_BYTES


class Entry(NamedTuple):
    """A decision, after its Unix time in microseconds, by which decisions are ordered."""

    microseconds: int
    decision: Decision


class DecisionLog:
    """The decisions in a store. A call that writes returns once its change is on disk."""

    def __init__(self, store: Store) -> None:
        self._store, self.is_writable = store, store.environment.writable

    def record(self, decisions: Sequence[Decision]) -> list[Decision]:
        """Store all of `decisions` or none, and return them with the time of now."""

        def apply(change: Change) -> list[Decision]:
            dated, moment = [], 0
            for decision in decisions:
                # A correction must win even if the clock has been put back.
                earlier = map(_microseconds, change.keys(_TABLE, _pair(decision.a, decision.b)))
                moment = max(time.time_ns() // 1000, moment + 1, max(earlier, default=0) + 1)
                dated.append(replace(decision, time=utc_text(moment // 10**6)))
                _put(change, Entry(moment, dated[-1]))
            return dated

        return self._store.write(apply) if decisions else []

    def merge(self, entries: Sequence[Entry]) -> None:
        """Store decisions that were made elsewhere. Those that are here already change nothing."""

        def apply(change: Change) -> None:
            for entry in entries:
                _put(change, entry)

        if entries:
            self._store.write(apply)

    def replace_digest(self, old: str, new: str, *, of_parts: bool = False) -> None:
        """Move the decisions on the whole of one recording, or `of_parts`, to another digest."""

        def moved(one: DecidedRecording) -> DecidedRecording:
            is_moved = one.digest == old and bool(one.part) == of_parts
            return replace(one, digest=new) if is_moved else one

        def apply(change: Change) -> None:
            for key in change.keys(_TABLE, bytes.fromhex(old)):
                for moment, decision in _read(change, [key]):
                    change.delete_record(_TABLE, key)
                    change.delete_record(_TABLE, _mirrored(key))
                    renamed = replace(decision, a=moved(decision.a), b=moved(decision.b))
                    _put(change, Entry(moment, renamed))

        if self.history(old):
            self._store.write(apply)

    def history(self, digest: str = "") -> list[Entry]:
        """Return all that was decided, or decided on one recording, oldest first."""
        with self._store.read() as snapshot:
            keys = snapshot.keys(_TABLE, bytes.fromhex(digest))
            return _read(snapshot, {min(key, _mirrored(key)) for key in keys})

    def standing(self, digest: str = "") -> list[Entry]:
        """As `history`, but only each pair's newest decision, unless that takes the others back."""
        return _standing(self.history(digest))

    def between(
        self, pairs: Iterable[tuple[DecidedRecording, DecidedRecording]]
    ) -> list[Decision | None]:
        """Return the decision that stands on each pair, in whichever order it was made."""
        found = []
        with self._store.read() as snapshot:
            for a, b in pairs:
                entries = _standing(_read(snapshot, snapshot.keys(_TABLE, _pair(a, b))))
                about = [decision for _, decision in entries if _is_about(decision, a, b)]
                found.append(about[-1] if about else None)
        return found

    def damaged(self) -> list[Failure]:
        """Return the decisions of which neither record is sound."""
        with self._store.read() as snapshot:
            keys = {min(key, _mirrored(key)) for key in snapshot.keys(_TABLE)}
            lost = [key for key in sorted(keys) if not _read(snapshot, [key])]
        cause = "its records fail their checksums, so it does not count; decide on the pair again"
        return [Failure(f"decision {key[:_PAIR_BYTES].hex()}", cause) for key in lost]


def decided_on(snapshot: Snapshot, digest: str) -> dict[str, bool]:
    """Return by digest the recordings that are confirmed (True) or rejected as versions of one."""
    entries = _standing(_read(snapshot, snapshot.keys(_TABLE, bytes.fromhex(digest))))
    return {
        (one.b if one.a.digest == digest else one.a).digest: one.decision == SAME
        for _, one in entries
        if is_binding(one)
    }


def is_binding(decision: Decision) -> bool:
    """Whether it changes the answer to a query: a yes or a no, on two whole recordings."""
    return decision.decision in (SAME, DIFFERENT) and not (decision.a.part or decision.b.part)


def utc_text(seconds: float) -> str:
    """Return a Unix time in ISO 8601, as decisions are dated."""
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _standing(history: list[Entry]) -> list[Entry]:
    pairs: dict[frozenset[str], list[Entry]] = defaultdict(list)
    for entry in history:
        a, b = entry.decision.a, entry.decision.b
        earlier = pairs[frozenset([a.digest, b.digest])]
        earlier[:] = [one for one in earlier if not _is_about(one.decision, a, b)]
        if entry.decision.decision:
            earlier.append(entry)
    return sorted((one for some in pairs.values() for one in some), key=lambda one: one[0])


def _is_about(decision: Decision, a: DecidedRecording, b: DecidedRecording) -> bool:
    orders = (decision.a, decision.b), (decision.b, decision.a)
    return any(_is_same_music(a, x) and _is_same_music(b, y) for x, y in orders)


def _is_same_music(one: DecidedRecording, other: DecidedRecording) -> bool:
    if one.digest != other.digest or not (one.part and other.part):
        return (one.digest, one.part) == (other.digest, other.part)
    return is_same_passage(one.part, other.part)


def is_same_passage(one: tuple[float, float], other: tuple[float, float]) -> bool:
    """The ends of an occurrence move as the catalogue changes, so sharing over half is enough."""
    (start, end), (other_start, other_end) = one, other
    shared = min(end, other_end) - max(start, other_start)
    return 2 * shared > max(end - start, other_end - other_start)


def _pair(a: DecidedRecording, b: DecidedRecording) -> bytes:
    return bytes.fromhex(a.digest + b.digest)


def _mirrored(key: bytes) -> bytes:
    return key[_DIGEST_BYTES:_PAIR_BYTES] + key[:_DIGEST_BYTES] + key[_PAIR_BYTES:]


def _microseconds(key: bytes) -> int:
    return int.from_bytes(key[_PAIR_BYTES : _PAIR_BYTES + 8])


def _put(change: Change, entry: Entry) -> None:
    moment, decision = entry
    record = records.encode_json(asdict(decision))
    key = _pair(decision.a, decision.b) + moment.to_bytes(8) + records.checksum(record)
    for either in key, _mirrored(key):
        change.put_record(_TABLE, either, record)


def _read(snapshot: Snapshot, keys: Iterable[bytes]) -> list[Entry]:
    """Return the decisions under these keys, oldest first, from either record that is sound."""
    entries = []
    for key in sorted(keys, key=lambda key: key[_PAIR_BYTES:]):
        for either in key, _mirrored(key):
            with suppress(DamagedRecordError):
                fields = records.decode_json(snapshot.record(_TABLE, either), "decision")
                for letter in "ab":
                    part = fields[letter].pop("part")
                    fields[letter] = DecidedRecording(**fields[letter], part=part and tuple(part))
                entries.append(Entry(_microseconds(key), Decision(**fields)))
                break
    return entries
