"""Reads the cells of `.xlsx`, `.xls` and `.ods` files as text, the way a spreadsheet shows them.

The libraries are imported where they are used: they load slowly, and most runs never need them.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

from coverindex.errors import InputError
from coverindex.sources.files import open_input, refusing

_DAMAGED = "is damaged, protected by a password, or not a spreadsheet"
_MAX_UNPACKED_BYTES = 1024 << 20
_MAX_REPEATS = 1024  # Of one cell or row of an `.ods`. More only fill the sheet to its edge.
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})"')
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
# In a number format: a colour, locale or padding; quoted or escaped text; or one character.
_FORMAT_TOKEN = re.compile(r'\[(?![hms]+\])[^]]*\]|[_*].|"([^"]*)"|\\(.)|(.)', re.IGNORECASE)
_ODS_SPACES = {"s": " ", "tab": "\t", "line-break": "\n"}
_DURATION = re.compile(r"P(?:(\d+)D)?T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")


@dataclass
class Sheet:
    """A worksheet. `rows` holds the non-empty rows by their numbers, which count from 1.

    `merged` has the column (from 0), first row and last row of each merged range. `uncalculated`
    names a cell whose formula has no stored value.
    """

    name: str
    is_hidden: bool
    rows: dict[int, list[str]] = field(default_factory=dict)
    merged: list[tuple[int, int, int]] = field(default_factory=list)
    uncalculated: str | None = None

    def put(self, number: int, cells: list[str]) -> None:
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            self.rows[number] = cells


def read_sheets(path: Path) -> list[Sheet]:
    """The non-empty sheets of a workbook. Its content decides the format."""
    with open_input(path, path) as file, refusing(path, _DAMAGED), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and charts.
        is_zip = file.read(2) == b"PK"
        file.seek(0)
        if not is_zip:
            sheets = _xls_sheets(file)
        elif sum(m.file_size for m in zipfile.ZipFile(file).infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError(path, f"unpacks to more than {_MAX_UNPACKED_BYTES >> 20} MB")
        elif "content.xml" in (archive := zipfile.ZipFile(file)).namelist():
            sheets = _ods_sheets(archive.open("content.xml"))
        else:
            sheets = _xlsx_sheets(file)
        return [sheet for sheet in sheets if sheet.rows]


def _xlsx_sheets(file: IO[bytes]) -> Iterator[Sheet]:
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.utils import range_boundaries
    from openpyxl.utils.datetime import to_excel

    def text(cell: Any) -> str:
        if cell.value is None or cell.data_type == "e":
            return "#N/A" if cell.value else ""
        if cell.is_date and _is_clock(cell.number_format):
            return _clock(86400 * to_excel(cell.value, reader.wb.epoch), cell.number_format)
        return _cell_text(cell.value, cell.number_format)

    reader = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
    reader.read()
    members = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    for source in reader.wb.worksheets:
        sheet = Sheet(source.title, source.sheet_state != "visible")
        source.reset_dimensions()  # Some writers state them wrongly.
        for number, row in enumerate(source.iter_rows(), 1):
            sheet.put(number, list(map(text, row)))
        # When it streams, openpyxl reports neither of these.
        xml = reader.archive.read(members[source.title])
        ranges = (range_boundaries(found.decode()) for found in _MERGED.findall(xml))
        sheet.merged = [(left - 1, top, bottom) for left, top, _, bottom in ranges]
        if formula := _UNCALCULATED.search(xml):
            sheet.uncalculated = formula[1].decode()
        yield sheet


def _xls_sheets(file: IO[bytes]) -> Iterator[Sheet]:
    import xlrd

    def text(cell: Any) -> str:
        known = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        form = (known and known.format_str) or ""
        match cell.ctype:
            case xlrd.XL_CELL_ERROR:
                return "#N/A"
            case xlrd.XL_CELL_BOOLEAN:
                return _cell_text(bool(cell.value))
            case xlrd.XL_CELL_DATE if _is_clock(form):
                return _clock(86400 * cell.value, form)
            case xlrd.XL_CELL_DATE if 0 <= cell.value < 2_900_000:  # Up to the year 9839.
                return _cell_text(xlrd.xldate_as_datetime(cell.value, book.datemode))
        return _cell_text(cell.value, form)

    book = xlrd.open_workbook(
        file_contents=file.read(),
        logfile=io.StringIO(),
        formatting_info=True,
        ragged_rows=True,
        ignore_workbook_corruption=True,  # A flaw of some exporters, which Excel accepts.
    )
    for source in book.sheets():
        sheet = Sheet(source.name, bool(source.visibility))
        for number, row in enumerate(source.get_rows(), 1):
            sheet.put(number, list(map(text, row)))
        sheet.merged = [(left, top + 1, bottom) for top, bottom, left, _ in source.merged_cells]
        yield sheet


def _ods_sheets(content: IO[bytes]) -> Iterator[Sheet]:
    hidden_styles = set()
    sheet, number = Sheet("", False), 1
    for _, element in ElementTree.iterparse(content):
        # Local names are enough, except that LibreOffice marks errors in a second `value-type`.
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {key.rpartition("}")[2]: value for key, value in element.items()}
        if element.tag == "style" and element.find("*[@display='false']") is not None:
            hidden_styles.add(element.get("name"))
        elif element.tag == "table-row":
            cells: list[str] = []
            for cell in element:
                if (span := int(cell.get("number-rows-spanned", 1))) > 1:
                    sheet.merged.append((len(cells), number, number + span - 1))
                repeats = int(cell.get("number-columns-repeated", 1))
                cells += [_ods_text(cell)] * min(repeats, _MAX_REPEATS)
            repeats = int(element.get("number-rows-repeated", 1))
            for offset in range(min(repeats, _MAX_REPEATS) if any(cells) else 0):
                sheet.put(number + offset, cells.copy())
            number += repeats
            element.clear()
        elif element.tag == "table":
            sheet.name = element.get("name", "")
            sheet.is_hidden = element.get("style-name") in hidden_styles
            yield sheet
            sheet, number = Sheet("", False), 1


def _ods_text(cell: ElementTree.Element) -> str:
    """A cell holds its value and the text that is shown, which may be rounded or localised."""
    for element in cell.iter():
        if space := _ODS_SPACES.get(element.tag):
            element.text = space * min(int(element.get("c", 1)), _MAX_REPEATS)
    shown = "\n".join("".join(paragraph.itertext()) for paragraph in cell.findall("p")).strip()
    match cell.get("value-type"):
        case "error":
            return "#N/A"
        case "boolean":
            return cell.attrib["boolean-value"].upper()
        case "date":
            return cell.attrib["date-value"].replace("T", " ").removesuffix(" 00:00:00")
        case "time" if duration := _DURATION.fullmatch(cell.attrib["time-value"]):
            days, hours, minutes, seconds = (float(part or 0) for part in duration.groups())
            clock = re.fullmatch(r"(\d+):(\d\d)\D*", shown)
            is_short = clock and (int(clock[1]) % 12, int(clock[2])) == (hours % 12, minutes)
            total = 86400 * days + 3600 * hours + 60 * minutes + seconds
            return _clock(total, "h:mm" if is_short else "h:mm:ss")
        case "float" | "percentage" | "currency":
            value = float(cell.attrib["value"])
            if re.fullmatch(r"\d+[.,]\d+", shown) and float(shown.replace(",", ".")) == value:
                return shown.replace(",", ".")
            code = re.search(r"\d[\d/-]*$", shown)  # Such as 007, 001-234 or A1-0007.
            digits = re.findall(r"\d+", code[0]) if code else []
            is_code = any(int("".join(digits[n:])) == value for n in range(len(digits)))
            return shown if is_code and "," not in shown else _cell_text(value)
    return shown or cell.get("string-value", "").strip()


def _cell_text(value: object, form: str = "") -> str:
    """A value as text, given its number format. Dates are in ISO 8601."""
    match value:
        case bool():
            return str(value).upper()
        case int() | float():
            return _number_text(value, form)
        case datetime.datetime():
            return value.isoformat(" ").removesuffix(" 00:00:00")
    # Excel writes a control character, such as a carriage return, as _x000D_.
    return re.sub(r"_x(00[01][0-9A-F])_", lambda code: chr(int(code[1], 16)), str(value)).strip()


def _number_text(value: float, form: str) -> str:
    """A number with the zeros and prefix that its format shows, as in 007, 1.10 or CAT-0007.

    It is never rounded, and gets no thousands separator or unit.
    """
    tokens = _format_tokens(form)
    code = "".join(symbol for _, symbol in tokens)
    if (fixed := re.fullmatch(r"(0+)\.(0+)", code)) and round(value, len(fixed[2])) == value:
        return f"{value:0{len(code)}.{len(fixed[2])}f}"
    if value % 1 or abs(value) >= 1e21:
        return f"{value:.15g}"
    if value < 0 or not re.fullmatch(r"[0#/ -]*0", code) or tokens[-1][0]:
        return str(int(value))
    digits = list(str(int(value)).zfill(code.count("0")))
    if "#" in code:
        return "".join(digits)
    first = tokens.index(("", "0"))
    rest = [digits.pop() if s == "0" else literal + s for literal, s in tokens[:first:-1]]
    return "".join([*map("".join, tokens[:first]), *digits, *reversed(rest)])


def _format_tokens(form: str) -> list[tuple[str, str]]:
    """The format of positive numbers, as pairs of which one is set: literal text, or a symbol."""
    found = _FORMAT_TOKEN.findall(form)
    tokens = [(quoted + escaped, symbol.lower()) for quoted, escaped, symbol in found]
    tokens = [token for token in tokens if any(token)] + [("", ";")]
    return tokens[: tokens.index(("", ";"))]


def _is_clock(form: str) -> bool:
    symbols = {symbol for _, symbol in _format_tokens(form)}
    return bool(symbols & {"h", "s"}) and not symbols & {"d", "y"}


def _clock(total_seconds: float, form: str) -> str:
    """Typing 3:20 makes three hours and twenty minutes, but it is shown, and meant, as typed."""
    minutes, seconds = divmod(round(total_seconds, 3), 60)
    hours, minutes = divmod(int(minutes), 60)
    if ("", "s") not in _format_tokens(form) and not seconds:
        return f"{hours}:{minutes:02}"
    return f"{hours}:{minutes:02}:{seconds:06.3f}".rstrip("0").rstrip(".")
