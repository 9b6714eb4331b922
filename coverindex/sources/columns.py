"""What the columns of a manifest mean."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache

from coverindex.errors import UsageError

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


# While `named_columns` lasts: each bare header that a user has named with its key, and those met.
_Names = tuple[tuple[str, str], ...]
_named: ContextVar[tuple[_Names, set[str]] | None] = ContextVar("named columns", default=None)


class ColumnError(ValueError):
    """A header whose columns cannot be told apart."""


def _bare(header: str) -> str:
    return re.sub(r"[\s_.#'\"-]+", "", header.lower())


def meaning(header: str) -> str | None:
    """`path`, `id`, `work`, `title` or `artist`, if the header stands for one of them."""
    names, _ = _named.get() or ((), None)
    return dict(names).get(_bare(header)) or _MEANING.get(_bare(header))


@contextmanager
def named_columns(columns: Mapping[str, str] | None) -> Iterator[None]:
    """Read each header of `columns` as its key, in all that is parsed inside the block.

    Raises `UsageError` at the end for a header that no table had.
    """
    for key, header in (columns := columns or {}).items():
        if not (isinstance(key, str) and isinstance(header, str) and key.strip() and _bare(header)):
            raise UsageError(f"a column is named as in work=Header, not {key}={header}")
    names = tuple((_bare(h), _MEANING.get(_bare(k), k.strip().lower())) for k, h in columns.items())
    token = _named.set((names, met := set[str]()))
    try:
        yield
    finally:
        _named.reset(token)
    for key, header in columns.items():
        if _bare(header) not in met:
            raise UsageError(f"no manifest has a column {header!r} to read as the {key}")


def column_keys(headers: Sequence[str]) -> tuple[str, ...]:
    """The key of each column; raises `ColumnError` if two columns claim one meaning.

    A header that the user has named wins over the standard name, and that over its synonyms. The
    others stay ordinary metadata.
    """
    names, met = _named.get() or ((), set())
    if names:
        met.update(map(_bare, headers))
    return _column_keys(headers, names)


@lru_cache(maxsize=64)
def _column_keys(headers: Sequence[str], names: _Names) -> tuple[str, ...]:
    keys = [" ".join(header.lower().split()) for header in headers]
    bare, named = list(map(_bare, headers)), dict(names)
    given = {named[header]: index for index, header in enumerate(bare) if header in named}
    for key in (key for key in _SYNONYMS if key not in given):
        claims = [i for i, h in enumerate(bare) if _MEANING.get(h) == key and h not in named]
        claims = [index for index in claims if bare[index] == key] or claims
        if len(claims) > 1 and key in ("path", "id", "work"):
            first, second = (headers[index] for index in claims[:2])
            raise ColumnError(f"both {first!r} and {second!r} could be the {key}; rename one")
        if claims:
            keys[claims[0]] = key
    keys = [f"{key} {index + 1}" if key in given else key for index, key in enumerate(keys)]
    for key, index in given.items():
        keys[index] = key
    seen = set()
    for index, key in enumerate(keys):
        if not key or key in seen:
            keys[index] = f"{key or 'column'} {index + 1}"
        seen.add(keys[index])
    return tuple(keys)
