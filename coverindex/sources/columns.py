"""What the columns of a manifest mean."""

import re
from collections.abc import Sequence
from functools import lru_cache

# Spelled in lower case, without spaces or punctuation.
_SYNONYMS = {
    "path": "file filename filepath pathname fullpath relativepath location "
    "audio audiofile audiopath audiofilename files paths filenames",
    "id": "trackid recordingid performanceid perfid versionid",
    "work": "workid clique cliqueid composition compositionid",
    "title": "tracktitle trackname songtitle songname",
    "artist": "artistname performer",
}
_MEANING = {word: key for key, words in _SYNONYMS.items() for word in (key, *words.split())}


class ColumnError(ValueError):
    """A header whose columns cannot be told apart."""


def _bare(header: str) -> str:
    return re.sub(r"[\s_.#'\"-]+", "", header.lower())


def meaning(header: str) -> str | None:
    """`path`, `id`, `work`, `title` or `artist`, if the header stands for one of them."""
    return _MEANING.get(_bare(header))


@lru_cache(maxsize=64)
def column_keys(headers: Sequence[str]) -> tuple[str, ...]:
    """The key of each column; raises `ColumnError` if two columns claim one meaning.

    A standard name wins over its synonyms, which then stay ordinary metadata.
    """
    keys = [" ".join(header.lower().split()) for header in headers]
    for key in _SYNONYMS:
        claims = [index for index, header in enumerate(headers) if meaning(header) == key]
        claims = [index for index in claims if _bare(headers[index]) == key] or claims
        if len(claims) > 1 and key in ("path", "id", "work"):
            first, second = (headers[index] for index in claims[:2])
            raise ColumnError(f"both {first!r} and {second!r} could be the {key}; rename one")
        if claims:
            keys[claims[0]] = key
    seen = set()
    for index, key in enumerate(keys):
        if not key or key in seen:
            keys[index] = f"{key or 'column'} {index + 1}"
        seen.add(keys[index])
    return tuple(keys)
