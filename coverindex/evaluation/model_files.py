"""Reads the distances or embeddings that another program wrote, as `.npz` or delimited text."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coverindex.errors import InputError
from coverindex.evaluation.metrics import Doubles
from coverindex.sources.feature_files.arrays import npz_variables
from coverindex.sources.feature_files.variables import Variable
from coverindex.sources.files import open_input, read_head, read_whole
from coverindex.sources.text import (
    DELIMITERS,
    is_text,
    read_rows,
    split_cells,
    split_lines,
    unicode_encoding,
)

_MAX_BYTES = 4 << 30  # Da-TACOS's matrix of 15,000 tracks takes 1.8 GB.
_ID_HEADERS = {"", "id", "ids", "track", "track_id", "name", "path", "file", "filename"}
_UNKNOWN = {"", "na", "n/a", "#n/a", "null", "none", "-"}

_Row = tuple[int, list[str]]  # A line's number, and its cells.


class LabelledArray(NamedTuple):
    """`values` has a row for each id of `rows`. In a matrix, `columns` are ids too."""

    values: Doubles
    rows: list[str]
    columns: list[str] | None = None


def read_distances(path: Path) -> LabelledArray:
    """Read a matrix of queries by tracks. An empty cell is NaN."""
    if not _is_npz(path):
        (_, header), *rows = _text_rows(path)
        width = max((len(cells) for _, cells in rows), default=0)
        columns = header[-(width - 1) :] if len(header) < width else header[1:]  # R has no corner.
        return _numbers(path, rows, len(columns))._replace(columns=columns)
    with open_input(path, path) as file:
        arrays = npz_variables(file, path, _MAX_BYTES)
        names = ("ids", "ids") if "ids" in arrays else ("queries", "tracks")
        if not {"distances", *names} <= arrays.keys():
            raise InputError(path, "needs `distances`, with `ids` or with `queries` and `tracks`")
        queries, tracks = (_ids(path, arrays, name) for name in names)
        values = _floats(path, arrays, "distances")
    if values.shape != (len(queries), len(tracks)):
        cause = f"has {len(queries):,} queries and {len(tracks):,} tracks"
        raise InputError(path, f"{cause}, but distances of the shape {values.shape}")
    return LabelledArray(values, queries, tracks)


def read_embeddings(path: Path) -> LabelledArray:
    """Read a vector for each id. All are finite, and none is zero."""
    if _is_npz(path):
        with open_input(path, path) as file:
            found = _npz_embeddings(path, npz_variables(file, path, _MAX_BYTES))
    else:
        rows = _text_rows(path)
        first, *others = rows[0][1]
        if first.lower() in _ID_HEADERS or all(_number(cell) is None for cell in others):
            del rows[0]
        found = _numbers(path, rows, len(others))
    for row in np.flatnonzero(~np.isfinite(found.values).all(axis=1) | ~found.values.any(axis=1)):
        raise InputError(path, f"the embedding of {found.rows[row]!r} is zero, or lacks a number")
    return found


def _is_npz(path: Path) -> bool:
    if (head := read_head(path, 512)).startswith(b"PK"):
        return True
    if head and not is_text(head):
        raise InputError(path, "is neither an .npz file nor text; rows need ids, which .npy lacks")
    return False


def _npz_embeddings(path: Path, arrays: Mapping[str, Variable]) -> LabelledArray:
    if not {"ids", "embeddings"} <= arrays.keys():
        raise InputError(path, "needs the arrays `embeddings` and `ids`")
    ids, values = _ids(path, arrays, "ids"), _floats(path, arrays, "embeddings")
    if values.ndim != 2 or len(values) != len(ids):
        raise InputError(path, f"has {len(ids):,} ids, but embeddings of the shape {values.shape}")
    return LabelledArray(values, ids)


def _ids(path: Path, arrays: Mapping[str, Variable], name: str) -> list[str]:
    ids = arrays[name].load()
    if ids.ndim != 1 or ids.dtype.kind not in "USiu":
        raise InputError(path, f"`{name}` must be a list of texts or of whole numbers")
    return [x.decode(errors="surrogateescape") if isinstance(x, bytes) else str(x) for x in ids]


def _floats(path: Path, arrays: Mapping[str, Variable], name: str) -> Doubles:
    values = arrays[name].load()
    if values.dtype.kind not in "fiub":
        raise InputError(path, f"`{name}` must hold real numbers")
    return values.astype(np.float64, copy=False)


def _text_rows(path: Path) -> list[_Row]:
    """Return the table's rows, without comments, titles above it and empty columns beside it."""
    data = read_whole(path, _MAX_BYTES)
    try:
        text = data.decode(unicode_encoding(data))
    except UnicodeError:
        text = data.decode("cp1252", "replace")
    lines = split_lines(text)
    filled = [line for line in lines if line.strip()] or [""]
    sample = filled[len(filled) // 2]
    # Of two that split it alike, the comma is a decimal one.
    delimiter = max(DELIMITERS, key=lambda one: len(split_cells(sample, one)) - (one == ","))
    if delimiter not in sample:
        delimiter = "," if "," in sample else " "
    rows = list(read_rows(lines, 0, delimiter, path))
    rows = [(n, cells) for n, cells in rows if any(cells[1:]) and not cells[0].startswith("# ")]
    if len(rows) < 2:
        raise InputError(path, "is not a table with an id and then numbers in each row")
    used = Counter(column for _, cells in rows for column, cell in enumerate(cells) if cell)
    return [(number, cells[min(used) : max(used) + 1]) for number, cells in rows]


def _numbers(path: Path, rows: list[_Row], width: int) -> LabelledArray:
    values = np.empty((len(rows), width))
    for row, (line, (name, *cells)) in enumerate(rows):
        if len(cells) != width:
            raise InputError(path, f"line {line}: {name!r} has {len(cells)} values, not {width}")
        numbers = list(map(_number, cells))
        if None in numbers:
            raise InputError(path, f"line {line}: {cells[numbers.index(None)]!r} is not a number")
        values[row] = numbers
    return LabelledArray(values, [cells[0] for _, cells in rows])


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return np.nan if cell.lower() in _UNKNOWN else None
