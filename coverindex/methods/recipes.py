"""What a method is made of: a front end, a representation and a distance, set by options."""

from collections.abc import Callable, Mapping
from configparser import ConfigParser
from dataclasses import dataclass, field, replace
from typing import Any

from coverindex.methods.front_ends.kinds import FrontEnd, NamedArrays

OptionValues = Mapping[str, Any]


def symmetric(distance: float, a: Any, b: Any) -> float:
    return distance


@dataclass(frozen=True)
class Recipe:
    """How to measure a pair: `prepare` each track once, then take `distance(query, target)`.

    `mirror` gives the distance from b to a out of that from a to b, where one follows the other.
    """

    front_end: FrontEnd
    prepare: Callable[[NamedArrays], Any]
    distance: Callable[[Any, Any], float]
    mirror: Callable[[float, Any, Any], float] | None = None


@dataclass(frozen=True)
class Option:
    """A method's option, of its default's type. A tuple takes several `choices`, joined by `+`."""

    default: bool | int | float | str | tuple[str, ...]
    help: str
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] = (1, 1000)

    def allowed(self) -> str:
        if isinstance(self.default, bool):
            return "on or off"
        if self.choices:
            joined = ", joined by +" if isinstance(self.default, tuple) else ""
            return ", ".join(self.choices) + joined
        kind = "a whole number" if isinstance(self.default, int) else "a number"
        return "{} from {:g} to {:g}".format(kind, *self.limits)

    def default_text(self) -> str:
        if isinstance(self.default, bool):
            return "on" if self.default else "off"
        return "+".join(self.default) if isinstance(self.default, tuple) else str(self.default)

    def parse(self, text: str) -> Any:
        """The value that `text` spells. Raises `ValueError` for what is not allowed."""
        if isinstance(self.default, bool):
            if text in ConfigParser.BOOLEAN_STATES:
                return ConfigParser.BOOLEAN_STATES[text]
        elif isinstance(self.default, tuple):
            parts = tuple(part.strip() for part in text.split("+"))
            if set(parts) <= set(self.choices):
                return parts
        elif isinstance(self.default, str):
            if text in self.choices:
                return text
        elif self.limits[0] <= (number := type(self.default)(text)) <= self.limits[1]:
            return number
        raise ValueError(text)


NORMALISE = Option(False, "Standardise each target's distances over the queries (Foster 2013).")


@dataclass(frozen=True)
class Family:
    """A named method and its options."""

    name: str
    summary: str
    source: str
    build: Callable[[OptionValues], Recipe]
    options: Mapping[str, Option] = field(default_factory=dict)

    def preset(self, name: str, summary: str, source: str, **defaults: Any) -> "Family":
        """The same parts under another name, with other defaults."""
        changed = {key: replace(self.options[key], default=new) for key, new in defaults.items()}
        return Family(name, summary, source, self.build, {**self.options, **changed})
