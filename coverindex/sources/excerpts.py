"""A part of a recording. Times are seconds from the beginning of the whole file."""

import re
from numbers import Real
from typing import NamedTuple

from coverindex.errors import InputError, UsageError
from coverindex.sources.files import LATEST_SECONDS

Time = float | str

_CLOCK = re.compile(r"(?:(?:(\d{1,3}):(?=[0-5]?\d:))?(\d{1,5}):(?=[0-5]\d(?!\d)))?(\d*\.?\d*)")


class Excerpt(NamedTuple):
    """From `start` to `end`, or to the end of the recording if that is None."""

    start: float = 0.0
    end: float | None = None

    def missed(self, name: object, seconds: float) -> InputError:
        """The error for a recording of `seconds` that has no sound in this part."""
        until = "its end" if self.end is None else f"{self.end:g} s"
        return InputError(
            name, f"has nothing from {self.start:g} s to {until}: it lasts {seconds:.1f} s"
        )


WHOLE = Excerpt()


def checked_excerpt(start: Time | None, end: Time | None) -> Excerpt:
    """The part between two times, each in seconds or as `m:ss` or `h:mm:ss`, or left open.

    Raises `UsageError` for anything else, and for an end that is not after the start.
    """
    first = 0.0 if start is None else _seconds(start, "start")
    last = None if end is None else _seconds(end, "end")
    if last is not None and last <= first:
        raise UsageError(f"the end ({end}) must come after the start ({start or 0})")
    return Excerpt(first, last)


def _seconds(time: Time, name: str) -> float:
    value: object = time
    if isinstance(time, str):
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", time.strip()):
            raise UsageError(f"{name} {time!r} is ambiguous: write it without a comma")
        clock = _CLOCK.fullmatch(time.strip().replace(",", "."))
        if re.fullmatch(r"\d+\.?\d*[eE][+-]?\d+", time.strip()):
            value = float(time)
        elif clock and clock[3].strip("."):
            value = 3600 * int(clock[1] or 0) + 60 * int(clock[2] or 0) + float(clock[3])
    if (
        isinstance(value, Real)
        and not isinstance(value, bool)
        and 0 <= float(value) <= LATEST_SECONDS
    ):
        return float(value)
    allowed = f"seconds from 0 to {LATEST_SECONDS:,}, m:ss or h:mm:ss"
    raise UsageError(f"{name} must be {allowed}, not {time!r:.40}")
