"""`--where`: conditions on a track's metadata, which limit a command to part of the catalogue."""

import unicodedata
from collections.abc import Iterable, Mapping

from coverindex.errors import UsageError

Where = Mapping[str, str | Iterable[str]] | Iterable[str] | None
# The form in which they travel: sorted texts "KEY=VALUE".
Conditions = tuple[str, ...]


def checked_where(where: Where) -> Conditions:
    """Accept a mapping from keys to one value or several, or texts "KEY=VALUE"."""
    given: list[object] = []
    if isinstance(where, Mapping):
        for key, values in where.items():
            several = _listed(values)
            if (
                not several
                or not all(isinstance(one, str) for one in (key, *several))
                or "=" in key
            ):
                raise UsageError(f"where maps a key to text, unlike {key!r}: {values!r}")
            given += [f"{key}={value}" for value in several]
    elif where is not None:
        given = _listed(where)
    for one in given:
        if not isinstance(one, str) or "=" not in one or not one.partition("=")[0].strip():
            raise UsageError(f"where takes KEY=VALUE, as in genre=folk, not {one!r}")
    return tuple(sorted(map(str, given)))


class Filter:
    """A track passes if, for every key, it has one of that key's values.

    Letter case and spaces at the ends do not matter. An empty value stands for a missing key.
    """

    def __init__(self, conditions: Conditions) -> None:
        self.values: dict[str, set[str]] = {}
        for condition in conditions:
            key, _, value = condition.partition("=")
            self.values.setdefault(_plain(key), set()).add(_plain(value))

    def passes(self, metadata: Mapping[str, str]) -> bool:
        held = {_plain(key): value for key, value in metadata.items()} if self.values else {}
        return all(_plain(held.get(key, "")) in values for key, values in self.values.items())


def _listed(values: object) -> list[object]:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


def _plain(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip().lower()
