"""From a line such as `ncd:compressor=ppm,duplication=1`, or a function, to a method."""

import difflib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from coverindex.errors import UsageError
from coverindex.features.chroma import BASS, full_range
from coverindex.features.frames import FRAME_SECONDS, scale_to_peak
from coverindex.methods import ahonen, engelmayer, engine, foster, jensen, serra
from coverindex.methods.front_ends.kinds import ANALYSIS, NamedArrays
from coverindex.methods.recipes import NORMALISE, Family, Recipe
from coverindex.options import METHODS
from coverindex.sources.recordings import Chroma

OwnDistance = Callable[[Chroma, Chroma], float]

FAMILIES = {
    family.name: replace(
        family, options={**family.options, "normalise": family.options.get("normalise", NORMALISE)}
    )
    for paper in (engine, ahonen, serra, jensen, foster, engelmayer)
    for family in paper.FAMILIES
}


@dataclass(frozen=True)
class Method:
    """A method with its options set, under the `name` that the user wrote.

    `key` spells out the settings that decide a pair's distance. A user's function has none, so it
    is neither cached nor sent to another process.
    """

    name: str
    key: str | None
    recipe: Recipe
    normalise: bool = False
    engine_method: str | None = None


def family_named(text: str) -> Family:
    name = text.strip().lower()
    if name not in FAMILIES:
        raise UsageError(
            f"there is no method {name!r}{_hint(name, FAMILIES)}; `coverindex methods` lists them"
        )
    return FAMILIES[name]


def resolve(method: str | OwnDistance) -> Method:
    """Make a method of a line or a function. An unknown name or value raises `UsageError`."""
    if callable(method):
        return _own_method(method)
    if not isinstance(method, str):
        raise UsageError(f"a method is a name or a function, not {method!r}")
    name, _, rest = method.lower().partition(":")
    family = family_named(name)
    name = family.name
    defaults = {key: option.default for key, option in family.options.items()}
    try:
        settings = defaults | _parse_options(family, rest)
        normalise = bool(settings.pop("normalise"))
        plain = name in METHODS and settings.items() <= defaults.items()
        recipe = engine.THESIS_NCD if plain and name == "ncd" else family.build(settings)
    except UsageError as error:
        raise UsageError(f"{method}: {error}") from None
    return Method(method.strip(), f"{name}{settings}", recipe, normalise, name if plain else None)


def _parse_options(family: Family, text: str) -> dict[str, object]:
    given: dict[str, object] = {}
    for item in filter(str.strip, text.split(",")):
        key, _, value = (part.strip() for part in item.partition("="))
        if key not in family.options:
            raise UsageError(
                f"there is no option {key!r}{_hint(key, family.options)}; "
                f"{family.name} takes {', '.join(family.options)}"
            )
        if key in given:
            raise UsageError(f"{key} is given twice")
        try:
            given[key] = family.options[key].parse(value)
        except ValueError:
            raise UsageError(
                f"{key} takes {family.options[key].allowed()}, not {value!r}"
            ) from None
    return given


def _hint(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), 1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def _own_method(function: OwnDistance) -> Method:
    name = getattr(function, "__name__", type(function).__name__)

    def prepare(arrays: NamedArrays) -> Chroma:
        chroma = full_range(arrays["chroma"])
        bass = scale_to_peak(arrays["chroma"][BASS].astype(np.float32))
        # They serve many pairs, so a change in place would corrupt the later ones.
        chroma.flags.writeable = bass.flags.writeable = False
        return Chroma(chroma, 1 / FRAME_SECONDS, bass=bass)

    def distance(a: Chroma, b: Chroma) -> float:
        value = function(a, b)
        if not isinstance(value, Real):
            raise UsageError(f"{name} must return a number, not {type(value).__name__}")
        return float(value)

    return Method(name, None, Recipe(ANALYSIS, prepare, distance))
