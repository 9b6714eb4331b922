"""Reads tables of works: files or sheets with a column of work ids or ISWCs, and no recordings."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path

from coverindex.errors import InputError
from coverindex.results import Work
from coverindex.sources.columns import meaning
from coverindex.sources.labels import bare_iswc, label_of, labelled
from coverindex.sources.manifests.rows import PREAMBLE_LINES, Row, names_track, table_rows
from coverindex.sources.text import DELIMITERS, split_cells


def find_works_header(candidates: Iterable[tuple[int, Sequence[str]]]) -> int | None:
    """Return the key of the cells that best head a table of works, if there are such."""
    best, found = 0, None
    for key, cells in candidates:
        if any(map(names_track, cells)):  # A manifest, whose column of files was not recognised.
            return None
        known = {meaning(cell) or label_of(cell) for cell in cells} - {None}
        known |= {"lyrics"} & {cell.strip().lower() for cell in cells}  # A table of lyric sheets.
        has_id = known & {"work", "iswc", "lyrics"} or {"writers", "id"} <= known
        if has_id and "path" not in known and len(cells) > 1 and len(known) > best:
            best, found = len(known), key
    return found


def sheet_works(name: str, rows: Mapping[int, list[str]], path: Path) -> list[Row]:
    """Return the rows of a worksheet if it is a table of works, and otherwise none."""
    header = find_works_header(islice(rows.items(), PREAMBLE_LINES))
    if header is None:
        return []
    table = ((f"sheet {name!r}, row {at}", cells) for at, cells in rows.items() if at >= header)
    found = table_rows(table, path, "give each column a name")
    return [row._replace(is_work=True) for row in found]


def text_header(head: Sequence[tuple[int, str]]) -> tuple[int, str] | None:
    """Return the line and the delimiter of a header of works among these numbered lines."""
    splits = [(index, mark, split_cells(line, mark)) for index, line in head for mark in DELIMITERS]
    found = find_works_header(enumerate(cells for _, _, cells in splits))
    return None if found is None else splits[found][:2]


def work_of_row(row: Row, manifest: Path) -> Work | InputError:
    """Return the work in a row, under its `work`, else its `id`, else its ISWC."""
    fields = {}
    for key, value in row.fields.items():
        name = {"work_title": "title"}.get(label := label_of(key) or key, label)
        name = name[5:] if name[:5] in ("work_", "work ") and name[5:] else name
        fields[key if name in fields else name] = value
    iswc = labelled(fields, "iswc")
    work = fields.pop("work", None) or fields.pop("id", None) or (iswc if bare_iswc(iswc) else "")
    if row.problem or not work:
        return InputError(manifest, f"{row.place}: {row.problem or 'has no work id or ISWC'}")
    return Work(work=work, metadata=fields | dict(row.verbatim or {}), tracks=[])
