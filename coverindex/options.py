"""Arguments and the settings of a query, checked in one place for every front."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real

from coverindex.errors import UsageError
from coverindex.filters import Conditions, checked_where

METHODS = ("fused", "ncd", "alignment", "prefilter")
DEFAULT_TOP = 10
DEFAULT_SHORTLIST = 50
DEFAULT_WORKS = 2
STATUSES = ("confirmed", "match", "review", "none", "error")
SCAN_STEPS, READING_STEPS = 1000, 400  # What a scan's progress counts to, and decoding's share.


def check_count(name: str, value: object) -> None:
    """Refuse anything but None or a whole number from 1 up."""
    if value is not None and (not isinstance(value, Integral) or int(value) < 1):
        raise UsageError(f"{name} must be a whole number of at least 1, not {value!r}")


def check_threshold(value: object) -> None:
    """Refuse anything but None or a positive number."""
    if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise UsageError(f"threshold must be a number above 0, not {value!r}")


def checked_id(value: object) -> str:
    """Refuse anything but text."""
    if not isinstance(value, str):
        raise UsageError(f"an id is text and not empty, unlike {value!r}")
    return value


def checked_ids(ids: str | Iterable[str]) -> list[str]:
    """One id or several, as a list."""
    several = ids if isinstance(ids, Iterable) and not isinstance(ids, str) else [ids]
    return [checked_id(one) for one in several]


def check_track(track_id: str, metadata: Mapping[str, str] | None) -> None:
    """Refuse what cannot be stored under an id."""
    if not checked_id(track_id):
        raise UsageError("an id is text and not empty, unlike ''")
    if not all(isinstance(text, str) for pair in (metadata or {}).items() for text in pair):
        raise UsageError(f"{track_id}: metadata maps text to text")


@dataclass(frozen=True)
class QueryOptions:
    """See `Index.query`."""

    top: int = DEFAULT_TOP
    method: str = "fused"
    shortlist: int | None = None
    exhaustive: bool = False
    threshold: float | None = None
    allow_partial: bool = False
    fold_copies: bool = False
    where: Conditions = ()

    def __post_init__(self) -> None:
        check_count("top", self.top or 0)
        check_count("shortlist", self.shortlist)
        check_threshold(self.threshold)
        object.__setattr__(self, "where", checked_where(self.where))
        if self.method not in METHODS:
            raise UsageError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}")
        if self.exhaustive and self.shortlist is not None:
            raise UsageError("an exhaustive query has no shortlist: give one or the other")

    @property
    def shortlist_length(self) -> int:
        """How many tracks stage one passes on, unless the query is exhaustive."""
        return self.shortlist or max(DEFAULT_SHORTLIST, self.top)


@dataclass(frozen=True)
class IdentifyOptions:
    """See `Index.identify`."""

    top: int = DEFAULT_WORKS
    threshold: float | None = None
    review_threshold: float | None = None
    shortlist: int | None = None
    allow_partial: bool = False
    where: Conditions = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "where", checked_where(self.where))
        check_count("top", self.top or 0)
        check_count("shortlist", self.shortlist)
        check_threshold(self.threshold)
        check_threshold(self.review_threshold)

    def for_tracks(self, top: int, room: int = 0) -> QueryOptions:
        """Return the query for `top` tracks, with `room` for more in it and in its shortlist."""
        shortlist = max(self.shortlist or DEFAULT_SHORTLIST, top) + room
        return QueryOptions(
            top + room, shortlist=shortlist, allow_partial=self.allow_partial, where=self.where
        )


@dataclass(frozen=True)
class ScanOptions:
    """See `Index.scan`. `without` is the id of a track that is scanned, and would hide the rest.

    A scan that is `undecided` ignores people's decisions, as one must on which to make them.
    """

    threshold: float | None = None
    allow_partial: bool = False
    without: str | None = None
    where: Conditions = ()
    undecided: bool = False

    def __post_init__(self) -> None:
        check_threshold(self.threshold)
        object.__setattr__(self, "where", checked_where(self.where))
