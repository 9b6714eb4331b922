"""A row of a manifest in any form, and the rows of a table of cells."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from coverindex.errors import CoverIndexWarning, InputError
from coverindex.sources.columns import ColumnError, column_keys, meaning
from coverindex.sources.files import TRACK_SUFFIXES, suffix_of

PREAMBLE_LINES = 50
# The results of failed formulas, in English and as other editions of Excel save them.
ERROR_VALUE = re.compile(
    r"#(N/[ABD]|NV|I/T|SAKNAS!|Н/Д|DIV/0!|[¡¿]?(NULL|NUM|REF|VALUE|NAME|SPILL|CALC|ERROR"
    r"|BEZUG|WERT|ZAHL|VALEUR|NOM|NOMBRE|VALOR|VALORE|NOME|RIF|ЗНАЧ|ССЫЛКА|ИМЯ)[!?])|Err:5\d\d"
)

_NOTHING: Mapping[str, str] = MappingProxyType({})


class Row(NamedTuple):
    """What a manifest says at `place`, such as "line 3": its non-empty `fields`, or a `problem`.

    `fallback` is a playlist's title and artist, which the file's own tags beat. `verbatim` is
    metadata that is stored exactly as it is. `part` names a track within its file. A row of a
    table of works `is_work`.
    """

    place: str
    fields: Mapping[str, str] = _NOTHING
    problem: str | None = None
    fallback: Mapping[str, str] = _NOTHING
    verbatim: Mapping[str, str] | None = None
    part: str | None = None
    is_work: bool = False


def warn(source: object, message: str) -> None:
    """Tell the user of a guess or an omission in reading `source`."""
    warnings.warn(f"{source}: {message}", CoverIndexWarning, stacklevel=3)


def names_track(text: str) -> bool:
    """Whether text ends in the extension of a recording."""
    return suffix_of(text) in TRACK_SUFFIXES


def find_header(candidates: Iterable[tuple[int, Sequence[str]]]) -> int | None:
    """The key of the cells that give the most known columns: a title may also say "Files"."""
    best, found = 1, None
    for key, cells in candidates:
        if any(map(names_track, cells)):
            if found is not None:
                break
            continue
        known = set(map(meaning, cells)) - {None}
        score = len(known) + (len(cells) > 1)
        if "path" in known and score >= best:
            best, found = score, key
    return found


def no_path_column(manifest: Path, place: str, columns: Iterable[str]) -> InputError:
    """The refusal of a table in which no column is known to hold the files."""
    names = [name for name in columns if name]
    listed = ", ".join(f"{name!r:.40}" for name in names[:20]) + ", ..." * (len(names) > 20)
    cause = f"no column is called 'path'; found {listed}. Rename the one that holds the files"
    works = "or in a table of works, call the column of their ids 'work'"
    return InputError(manifest, f"{place}: {cause}; {works}")


def table_rows(
    table: Iterator[tuple[str, list[str]]], manifest: Path, too_wide: str
) -> Iterator[Row]:
    """The rows under a header, from the place and cells of each. `too_wide` is advice."""
    place, header = next(table)
    try:
        keys = column_keys(tuple(header))
    except ColumnError as error:
        raise InputError(manifest, f"{place}: {error}") from None
    for place, cells in table:
        if cells == header:  # Files joined end to end repeat it.
            continue
        fields = dict(compress(zip(keys, cells, strict=False), cells))
        is_comment = cells[0].startswith("#") and not ERROR_VALUE.fullmatch(cells[0])
        if is_comment and not names_track(fields.get("path", "")):
            continue
        if len(cells) > len(keys) and any(cells[len(keys) :]):
            counts = f"has {len(cells)} cells under a header of {len(keys)}"
            yield Row(place, problem=f"{counts}; {too_wide}")
        else:
            yield Row(place, fields)
