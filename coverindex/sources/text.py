"""Text as people and spreadsheets save it: encodings, line ends and delimited rows."""

import codecs
import csv
import re
from collections.abc import Iterator

from coverindex.errors import InputError

DELIMITERS = ("\t", ";", ",", "|")

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")


def unicode_encoding(data: bytes) -> str:
    """The encoding that a byte-order mark or the pattern of zero bytes shows, else UTF-8."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:1024]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def loose_text(data: bytes) -> str:
    """Decode where only the ASCII characters matter."""
    return data.decode(unicode_encoding(data), "replace")


def is_text(head: bytes) -> bool:
    """Whether the start of a file is text in any encoding."""
    text = loose_text(head).rstrip("\0")
    # Exports leave a stray control character; compressed data is one tenth of them.
    return bool(text) and len(_CONTROL.findall(text)) <= len(text) / 25


def split_lines(text: str) -> list[str]:
    """Lines without their ends. `str.splitlines` also breaks at characters found in titles."""
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def split_cells(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of one line, forgiving stray quotes."""
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def read_rows(
    lines: list[str], start: int, delimiter: str, name: object
) -> Iterator[tuple[int, list[str]]]:
    """The line number and trimmed cells of each row from `lines[start]` on, bar empty ones."""
    while start < len(lines):
        rest = (lines[index] + "\n" for index in range(start, len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        offset = start
        try:
            for row in reader:
                cells = list(map(str.strip, row))
                if delimiter == "\t" and offset + reader.line_num > start + 1:
                    _check_line_break(cells)
                if any(cells):
                    yield start + 1, cells
                start = offset + reader.line_num
        except csv.Error as error:
            line = lines[start]
            if line.count('"') % 2 and delimiter != "\t":
                raise InputError(name, f"line {start + 1}: a quote is not closed") from error
            # Quotes that are part of a title, as in: "Heroes" (live)
            yield start + 1, _cells_with_quotes(line, delimiter)
            start += 1


def _check_line_break(cells: list[str]) -> None:
    """Most TSV is not quoted, so `"Til Tuesday` and a later `12"` must not join their rows.

    The sign of that is a cell with a line break, a tab, and the file name of a swallowed row.
    """
    for cell in cells:
        if "\n" in cell and "\t" in cell and re.search(r"\.\w{2,4}[\t\n]", cell):
            raise csv.Error


def _cells_with_quotes(line: str, delimiter: str) -> list[str]:
    mark = re.escape(delimiter)
    cell = rf'(?:^|{mark})(?: *"((?:[^"]|"")*+)" *(?={mark}|$)|([^{mark}]*))'
    return [(quoted.replace('""', '"') or bare).strip() for quoted, bare in re.findall(cell, line)]
