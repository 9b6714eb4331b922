"""Gives the seconds of a recording their times of day.

Times are kept in UTC and shown in a zone, so a change of daylight saving moves no song.
"""

import os
import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo
from typing import TypeVar
from zoneinfo import ZoneInfo

from coverindex.errors import InputError, UsageError
from coverindex.results import Occurrence, ScanResult, Unidentified

_Line = TypeVar("_Line", bound=Occurrence | Unidentified)

_FIELDS = {"Y": r"\d{4}", "j": r"\d{3}", "z": r"Z|[+-]\d\d:?\d\d", "s": r"\d{9,10}"}
_FIELDS |= dict.fromkeys("ymdHMS", r"\d\d")


class StartTime:
    """When recordings begin: an ISO 8601 time, `now`, or a `strftime` pattern in their paths.

    A time with no offset is in `time_zone`, which by default is the machine's.
    """

    def __init__(self, starts_at: str | datetime, time_zone: str | None = None) -> None:
        text = starts_at.isoformat() if isinstance(starts_at, datetime) else str(starts_at)
        self.zone: tzinfo | None = None
        try:
            self.zone = ZoneInfo(time_zone) if time_zone else None
        except (LookupError, ValueError, OSError):
            cause = "is no time zone; give a name such as Europe/Helsinki"
            raise UsageError(f"{time_zone}: {cause}") from None
        self.is_pattern, self._text = "%" in text, text
        # How far apart a file's name and the end of the file before it may be.
        self.tolerance_seconds = 2 if "%S" in text or "%s" in text else 60
        if self.is_pattern:
            self._fields, self._pattern = _compiled(text)
            return
        try:
            self._time = datetime.now(UTC) if text == "now" else datetime.fromisoformat(text)
            if text != "now":
                self.zone = self.zone or self._time.tzinfo
            self._time = self._in_utc(self._time)
        except (ValueError, OverflowError, OSError) as error:
            cause = "give a time such as 2025-03-30T06:00, now, or a pattern such as %Y%m%d-%H%M"
            raise UsageError(f"{text}: is no start time ({error}); {cause}") from None

    def of(self, names: Sequence[str]) -> list[datetime]:
        """Return when each of these recordings begins, in UTC.

        Where the clocks go back and two names give one time, the second is an hour later.
        """
        if not self.is_pattern:
            return [self._time] * len(names)
        times, seen = [], set()
        for name in names:
            found = list(self._pattern.finditer(name.replace(os.sep, "/")))
            try:
                if not found:
                    raise ValueError("it does not fit")
                time = _parsed(dict(zip(self._fields, found[-1].groups(), strict=True)))
                times.append(self._in_utc(time.replace(fold=int(time in seen))))
            except (ValueError, OverflowError, OSError) as error:
                raise InputError(name, f"has no time {self._text} in its name: {error}") from None
            seen.add(time)
        return times

    def _in_utc(self, time: datetime) -> datetime:
        if time.tzinfo:
            return time.astimezone(UTC)
        utc = time.replace(tzinfo=self.zone).astimezone(UTC)
        if utc.astimezone(self.zone).replace(tzinfo=None) != time:
            raise ValueError(f"the clocks skip {time:%H:%M} on that day")
        return utc


def _compiled(pattern: str) -> tuple[list[str], re.Pattern[str]]:
    """Return the fields of a `strftime` pattern, and an expression with a group for each."""
    parts = re.split("%(.?)", pattern)
    fields = parts[1::2]
    known = set(fields)
    has_date = known & {"Y", "y"} and ("j" in known or {"m", "d"} <= known)
    if known - _FIELDS.keys() or not (has_date or "s" in known):
        allowed = " ".join(f"%{field}" for field in _FIELDS)
        raise UsageError(f"{pattern}: a pattern needs a whole date, and may use {allowed}")
    parts[::2], parts[1::2] = map(re.escape, parts[::2]), (f"({_FIELDS[f]})" for f in fields)
    return fields, re.compile(r"(?<!\d)" * pattern.startswith("%") + "".join(parts))


def _parsed(values: dict[str, str]) -> datetime:
    if "s" in values:
        return datetime.fromtimestamp(int(values["s"]), UTC)
    try:
        return datetime.strptime(" ".join(values.values()), " ".join(f"%{key}" for key in values))
    except ValueError:
        read = ", ".join(f"%{key} {value}" for key, value in values.items())
        raise ValueError(f"no time has {read}") from None


class Clock:
    """The times of day of one recording, which begins at `time`. They are shown in `zone`."""

    def __init__(self, time: datetime, zone: tzinfo | None) -> None:
        self._seconds, self._times, self._zone = [0.0], [time], zone

    def set(self, seconds: float, time: datetime) -> None:
        """Say that it is `time` at `seconds`, which is later than any that was set before."""
        self._seconds.append(round(seconds, 2))  # As the times of lines are.
        self._times.append(time)

    def time_at(self, seconds: float) -> datetime:
        last = max(0, bisect_right(self._seconds, seconds) - 1)
        return self._times[last] + timedelta(seconds=seconds - self._seconds[last])

    def dated(self, line: _Line) -> _Line:
        """Return a line of the timeline with its `started_at` and `ended_at`."""
        started, ended = (
            (self.time_at(seconds) + timedelta(seconds=0.5))
            .astimezone(self._zone)
            .isoformat(timespec="seconds")
            for seconds in (line.start, line.end)
        )
        return replace(line, started_at=started, ended_at=ended)

    def dated_result(self, result: ScanResult) -> ScanResult:
        return replace(
            result,
            occurrences=[self.dated(line) for line in result.occurrences],
            unidentified=[self.dated(line) for line in result.unidentified],
        )
