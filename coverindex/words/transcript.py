"""The words of a recording or of a lyric sheet. Times are seconds from the start of the file."""

import json
from dataclasses import dataclass
from typing import NamedTuple, Self

from coverindex.errors import InputError


class Line(NamedTuple):
    """A line of text. A sheet without times has None for both."""

    text: str
    start: float | None = None
    end: float | None = None


@dataclass(frozen=True)
class Transcript:
    """Lines in the order sung. An instrumental has none.

    `language` is Whisper's code, such as `fr`. It and `model` are None for a lyric sheet.
    Times are rounded to a tenth of a second, so that the JSON form gives back an equal value.
    """

    lines: tuple[Line, ...] = ()
    language: str | None = None
    model: str | None = None

    def __post_init__(self) -> None:
        lines = (Line(text, _rounded(start), _rounded(end)) for text, start, end in self.lines)
        object.__setattr__(self, "lines", tuple(lines))

    @classmethod
    def from_text(cls, text: str) -> Self:
        """The lines of `text`, without times."""
        return cls(tuple(Line(line.strip()) for line in text.splitlines() if line.strip()))

    @property
    def text(self) -> str:
        return "\n".join(line.text for line in self.lines)

    def between(self, start: float, end: float) -> Self:
        """Keep the lines that overlap this time, and those that have no times."""
        lines = (
            line
            for line in self.lines
            if line.start is None or line.end is None or (line.start < end and line.end > start)
        )
        return type(self)(tuple(lines), self.language, self.model)

    def shifted(self, seconds: float) -> Self:
        """Return it as if the recording began so much later."""
        lines = (
            Line(text, *(None if time is None else time + seconds for time in times))
            for text, *times in self.lines
        )
        return type(self)(tuple(lines), self.language, self.model)

    def to_json(self) -> str:
        """An object whose `lines` are `[text, start, end]`, or `[text]` without times."""
        lines = [line[:1] if line.start is None else line for line in self.lines]
        fields = {"model": self.model, "language": self.language, "lines": lines}
        return json.dumps(fields, ensure_ascii=False, separators=(",", ":"))

    @classmethod
    def from_json(cls, data: str | bytes, name: object = "transcript") -> Self:
        """Read what `to_json` wrote; raises an `InputError` about `name` for anything else."""
        try:
            match json.loads(data):
                case {
                    "lines": [*lines],
                    "language": str() | None as language,
                    "model": str() | None as model,
                }:
                    return cls(tuple(map(_line_from_json, lines)), language, model)
            raise ValueError("it needs lines, language and model")
        except (ValueError, RecursionError) as error:
            raise InputError(name, f"is not a transcript ({error})") from None


def _rounded(time: float | None) -> float | None:
    return None if time is None else round(float(time), 1)


def _line_from_json(cells: object) -> Line:
    match cells:
        case [str(text)]:
            return Line(text)
        case [str(text), int() | float() as start, int() | float() as end]:
            if 0 <= start <= end < 1e9:
                return Line(text, start, end)
    raise ValueError("a line must be [text] or [text, start, end]")
