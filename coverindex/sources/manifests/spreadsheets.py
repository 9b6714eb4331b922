"""The rows of a workbook: those of every visible sheet that has a header with a path."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from coverindex.errors import InputError
from coverindex.sources.manifests.rows import (
    PREAMBLE_LINES,
    Row,
    find_header,
    names_track,
    no_path_column,
    table_rows,
    warn,
)
from coverindex.sources.manifests.workbooks import Sheet, read_sheets
from coverindex.sources.manifests.works import sheet_works

SPREADSHEET_SUFFIXES = frozenset({".xlsx", ".xlsm", ".xls", ".ods"})


def spreadsheet_rows(path: Path, *, works: bool = False) -> Iterator[Row]:
    """The rows of the visible sheets. Warns of skipped sheets, except hidden ones without paths.

    With `works`, those of the sheets of works are among them.
    """
    sheets = read_sheets(path)
    visible = [sheet for sheet in sheets if not sheet.is_hidden]
    tables = {sheet.name: _table(sheet, len(visible) > 1) for sheet in sheets}
    others = [sheet for sheet in visible if works and not tables[sheet.name]]
    work_rows = {sheet.name: sheet_works(sheet.name, sheet.rows, path) for sheet in others}
    if visible and not any(tables[one.name] or work_rows.get(one.name) for one in visible):
        head = islice(visible[0].rows.items(), PREAMBLE_LINES)
        number, cells = max(head, key=lambda row: len(row[1]))
        raise no_path_column(path, f"row {number}", cells)
    for sheet in sheets:
        table = tables[sheet.name]
        if sheet.is_hidden:
            if table:
                warn(path, f"skipped the sheet {sheet.name!r}, which is hidden")
        elif not table and not work_rows.get(sheet.name):
            warn(path, f"skipped the sheet {sheet.name!r}, which has no column called 'path'")
        elif sheet.uncalculated:
            cause = "holds a formula with no value; open the file in a spreadsheet and save it"
            raise InputError(path, f"cell {sheet.uncalculated} {cause}")
        elif table:
            yield from table_rows(iter(table), path, "give each column a name")
        else:
            yield from work_rows[sheet.name]


def _table(sheet: Sheet, is_one_of_several: bool) -> list[tuple[str, list[str]]]:
    """The sheet from its header down, or nothing if it has none."""
    head = list(islice(sheet.rows.items(), PREAMBLE_LINES))
    rows: Iterable[tuple[int, list[str]]]
    if (header := find_header(head)) is not None:
        rows = ((number, cells) for number, cells in sheet.rows.items() if number >= header)
    elif all(len(cells) == 1 and names_track(cells[0]) for _, cells in head):
        rows = chain([(0, ["path"])], sheet.rows.items())
    else:
        return []
    for column, first, last in sheet.merged:  # A label that spans rows belongs to each of them.
        if first > (header or 0) and (label := sheet.rows.get(first, [])[column : column + 1]):
            for cells in filter(None, map(sheet.rows.get, range(first + 1, last + 1))):
                cells += [""] * (column + 1 - len(cells))
                cells[column] = label[0]
    prefix = f"sheet {sheet.name!r}, " if is_one_of_several else ""
    return [(f"{prefix}row {number}", cells) for number, cells in rows]
