"""The rows of a workbook: those of every visible sheet that has a header with a path."""

import datetime
import re
import warnings
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, NamedTuple

from coverindex.errors import InputError
from coverindex.sources.files import open_input, refusing
from coverindex.sources.manifests.rows import (
    PREAMBLE_LINES,
    Row,
    find_header,
    names_track,
    no_path_column,
    table_rows,
)

SPREADSHEET_SUFFIXES = frozenset({".xlsx", ".xlsm", ".xls", ".ods"})

_DAMAGED = "is damaged, protected by a password, or not a spreadsheet"
_MAX_UNPACKED_BYTES = 1024 << 20
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})"')
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


class _Sheet(NamedTuple):
    """`rows` are the non-empty ones by number; `merged` has a column, a first and a last row."""

    name: str
    rows: dict[int, list[str]]
    merged: list[tuple[int, int, int]]


def spreadsheet_rows(path: Path) -> Iterator[Row]:
    """Cells are read as text, the way a spreadsheet shows them."""
    with open_input(path, path) as file:
        head = file.read(128)
        file.seek(0)
        is_excel = head.startswith(b"PK") and b"opendocument" not in head
        sheets = [sheet for sheet in (_excel if is_excel else _other)(file, path) if sheet.rows]
    tables = [table for sheet in sheets if (table := _table(sheet, len(sheets) > 1))]
    if sheets and not tables:
        number, cells = max(islice(sheets[0].rows.items(), PREAMBLE_LINES), key=lambda r: len(r[1]))
        raise no_path_column(path, f"row {number}", cells)
    for table in tables:
        yield from table_rows(iter(table), path, "give each column a name")


def _table(sheet: _Sheet, is_one_of_several: bool) -> list[tuple[str, list[str]]]:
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


def _excel(file: IO[bytes], path: Path) -> Iterator[_Sheet]:
    # Slow to import, and most runs never need it.
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.utils import range_boundaries

    with refusing(path, _DAMAGED), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and charts.
        reader = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
        if sum(member.file_size for member in reader.archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError(path, f"unpacks to more than {_MAX_UNPACKED_BYTES >> 20} MB")
        reader.read()
        members = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        read = []
        for sheet in (sheet for sheet in reader.wb.worksheets if sheet.sheet_state == "visible"):
            sheet.reset_dimensions()  # Some writers state them wrongly.
            cells = [
                [(cell.value, cell.value is not None and cell.number_format) for cell in row]
                for row in sheet.iter_rows()
            ]
            read.append((sheet.title, cells, reader.archive.read(members[sheet.title])))
    for name, cells, xml in read:
        rows = _filled([_shown(value, form or "") for value, form in row] for row in cells)
        # When it streams, openpyxl reports neither of these.
        with refusing(path, _DAMAGED):
            ranges = [range_boundaries(found.decode()) for found in _MERGED.findall(xml)]
        sheet = _Sheet(name, rows, [(left - 1, top, bottom) for left, top, _, bottom in ranges])
        if (formula := _UNCALCULATED.search(xml)) and _table(sheet, False):
            cause = "holds a formula with no value; open the file in a spreadsheet and save it"
            raise InputError(path, f"cell {formula[1].decode()} {cause}")
        yield sheet


def _other(file: IO[bytes], path: Path) -> Iterator[_Sheet]:
    """OpenDocument, and Excel before 2007."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with refusing(path, _DAMAGED):
        try:
            book = CalamineWorkbook.from_filelike(file)
            sheets = [
                book.get_sheet_by_name(about.name)
                for about in book.sheets_metadata
                if (about.typ, about.visible) == (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
            ]
            read = [
                (s.name, s.to_python(skip_empty_area=False), s.merged_cell_ranges) for s in sheets
            ]
        except BaseException as error:
            if type(error).__name__ == "PanicException":  # Rust's, which is no `Exception`.
                raise InputError(path, _DAMAGED) from None
            raise
    for name, values, ranges in read:
        merged = [(left, top + 1, bottom + 1) for (top, left), (bottom, _) in ranges or ()]
        yield _Sheet(name, _filled([_shown(value, "") for value in row] for row in values), merged)


def _filled(rows: Iterable[list[str]]) -> dict[int, list[str]]:
    filled = {}
    for number, cells in enumerate(rows, 1):
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            filled[number] = cells
    return filled


def _shown(value: Any, form: str) -> str:
    """A cell's value as text, given its number format."""
    match value:
        case None:
            return ""
        case bool():
            return str(value).upper()
        case int() | float() if (
            re.fullmatch(r"0\.0+", form) and round(value, len(form) - 2) == value
        ):
            return f"{value:.{len(form) - 2}f}"
        case int() | float() if value % 1 == 0 and abs(value) < 1e21:
            return str(int(value)).zfill(len(form) if re.fullmatch("0+", form) else 0)
        case float():
            return f"{value:.15g}"
        case datetime.datetime():
            return value.isoformat(" ").removesuffix(" 00:00:00")
        case datetime.time():
            return _clock(
                datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min, form
            )
        case datetime.timedelta():
            return _clock(value, form)
    # Excel writes a control character, such as a carriage return, as _x000D_.
    return re.sub(r"_x(00[01][0-9A-F])_", lambda code: chr(int(code[1], 16)), str(value)).strip()


def _clock(time: datetime.timedelta, form: str) -> str:
    """Typing 3:20 makes three hours and twenty minutes, but it is shown, and meant, as typed."""
    minutes, seconds = divmod(round(time.total_seconds(), 3), 60)
    hours, minutes = divmod(int(minutes), 60)
    if form and "s" not in form.lower() and not seconds:
        return f"{hours}:{minutes:02}"
    return f"{hours}:{minutes:02}:{seconds:06.3f}".rstrip("0").rstrip(".")
