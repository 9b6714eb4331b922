"""Chromagrams in delimited text, with or without a header and a column of times.

Sonic Annotator writes a row a frame: the time in seconds, then the bins. When it writes to one
file or to standard output, a first column names the audio file on its first row.
"""

import re
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from coverindex.errors import InputError
from coverindex.sources.columns import meaning
from coverindex.sources.feature_files.checking import BIN_COUNTS, RawFeatures, pitch_class
from coverindex.sources.files import read_whole
from coverindex.sources.text import DELIMITERS, loose_text, read_rows, split_cells, split_lines

_MAX_BYTES = 256 << 20
_PREAMBLE_LINES = 50
_TIME_HEADER = re.compile(
    r"(t|time|times|time_?stamp|sec|seconds?)([ _]*[(\[]?(s|sec|seconds)[)\]]?)?"
)
# With their space, so that a spreadsheet's #DIV/0! is reported and not skipped.
_COMMENTS = ("# ", "% ")
_Rows = Iterator[tuple[int, list[str]]]


def looks_like_chroma(head: bytes) -> bool:
    """Whether text that starts like this is a table of numbers wide enough for chroma."""
    lines = split_lines(loose_text(head))
    if _find_pitch_header(lines):
        return True
    if (found := _find_start(lines)) is None:
        return False
    # A manifest may have twelve columns of numbers too, but it has a header with a path.
    start, delimiter = found
    above = (line for line in lines[:start] if not line.startswith(_COMMENTS))
    headers = (cells for line in above if len(cells := _cells(line, delimiter)) > 12)
    return not any(meaning(cell) == "path" for cells in headers for cell in cells)


def read_chroma_table(path: Path) -> RawFeatures:
    """Read a table that has a row a frame or a row a bin."""
    lines = split_lines(loose_text(read_whole(path, _MAX_BYTES)))
    if found := _find_pitch_header(lines):
        return _read_by_header(lines, *found, path)
    if found := _find_start(lines):
        return _read_by_shape(lines, *found, path)
    raise InputError(path, "is not a table of chroma: no row has 12 numbers")


def _read_by_header(lines: list[str], index: int, delimiter: str, path: Path) -> RawFeatures:
    """Pick the columns named after pitch classes and time, wherever they are."""
    header = _cells(lines[index].lstrip("#% "), delimiter)
    pitches = _pitches(header)
    if sorted(pitch for pitch in pitches if pitch is not None) != list(range(12)):
        raise InputError(path, f"line {index + 1}: must name each of the 12 pitch classes once")
    columns = [pitches.index(pitch) for pitch in range(12)]
    times = [n for n, title in enumerate(header) if _TIME_HEADER.fullmatch(title.lower())][:1]

    def picked() -> _Rows:
        for number, cells in _rows(lines, index + 1, delimiter, path):
            if not max(columns + times) < len(cells) <= len(header):
                raise InputError(path, f"line {number}: has {len(cells)} values, not {len(header)}")
            yield number, [cells[column] for column in columns + times]

    table, numbers, _ = _read_numbers(picked(), path)
    frame_rate = _frame_rate(table[:, 12], "time", numbers, path) if times else None
    return RawFeatures(table[:, :12], None, frame_rate, "C")


def _read_by_shape(lines: list[str], start: int, delimiter: str, path: Path) -> RawFeatures:
    """Tell bins from times, and frames from bins, by the size of the table."""
    above = [line for line in lines[:start] if line.strip(delimiter + ' "')]
    header = _trimmed(_cells(above[-1].lstrip("#% "), delimiter)) if above else []
    is_data = sum(map(_is_number, header)) > 6 and not above[-1].startswith(_COMMENTS)
    if is_data and not _numbers_columns(header):
        value = next((cell for cell in header[1:] if not _is_number(cell)), header[0])
        line = lines.index(above[-1]) + 1
        raise InputError(path, f"line {line}: {value!r} is not a number")
    table, numbers, labels = _read_numbers(_rows(lines, start, delimiter, path), path)

    # The NNLS Chroma plugin starts at A, and its "bothchroma" output puts 12 bass bins first.
    both = "bothchroma" in path.name.lower()
    first_pitch = "A" if both or "nnls-chroma" in path.name.lower() else None
    widths = (24,) if both else BIN_COUNTS
    frame_rate = None
    leading = next((n for n in (0, 1, 2) if table.shape[1] - n in widths), None)
    if leading is not None and (leading == 0 or _rises(table[:, 0]) or len(table) not in widths):
        if leading == 2 and not _is_count(table[:, 0]):
            raise InputError(path, "has two columns before the bins; keep only the times")
        if leading:
            title = header[leading - 1 - table.shape[1]] if len(header) >= table.shape[1] else ""
            frame_rate = _frame_rate(table[:, leading - 1], title, numbers, path)
        elif header and _TIME_HEADER.fullmatch(header[0].lower()) and not labels[0]:
            raise InputError(path, f"has a time and {table.shape[1] - 1} bins, not 12 or 36")
        table, labels = table[:, leading:], []
    elif len(table) in widths:
        table = (table[:, 1:] if _is_count(table[:, 0]) else table).T
    else:
        size = f"{len(table)} rows of {table.shape[1]} numbers"
        cause = f"has {size}; chroma is frames by 12 or 36 bins"
        if both:
            cause = f"has {size}; with 'bothchroma' in its name, a file must have 24 bins"
        elif 24 <= table.shape[1] <= 26 or len(table) == 24:
            cause += ", or 24 of NNLS bass and treble if the file's name contains 'bothchroma'"
        raise InputError(path, cause)

    pitches = _pitches(labels)
    if table.shape[1] == len(pitches) == 12 and set(pitches) == set(range(12)):
        table, first_pitch = table[:, [pitches.index(pitch) for pitch in range(12)]], "C"
    if both:
        return RawFeatures(table[:, 12:], table[:, :12], frame_rate, first_pitch)
    return RawFeatures(table, None, frame_rate, first_pitch)


def _number(cell: str) -> float:
    return float(cell.replace(",", "."))


def _is_number(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return False
    return True


def _cells(line: str, delimiter: str) -> list[str]:
    return line.split() if delimiter == " " else split_cells(line, delimiter)


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers_columns(cells: list[str]) -> bool:
    """Whether a row is a header that counts the columns, as pandas writes."""
    last = cells[-12:]
    if len(last) < 12 or not all(cell.isdecimal() and len(cell) < 9 for cell in last):
        return False
    return list(map(int, last)) == list(range(int(last[0]), int(last[0]) + 12))


def _pitches(labels: list[str]) -> list[int | None]:
    return [pitch_class(label.split("/")[0]) for label in labels]


def _find_pitch_header(lines: list[str]) -> tuple[int, str] | None:
    """The index of a row of note names, and its delimiter."""
    for index, line in enumerate(lines[:_PREAMBLE_LINES]):
        for delimiter in (*DELIMITERS, " "):
            cells = _cells(line[:4096].lstrip("#% "), delimiter)
            if 11 <= len(cells) < 24 and len(set(_pitches(cells)) - {None}) >= 11:
                return index, delimiter
    return None


def _find_start(lines: list[str]) -> tuple[int, str] | None:
    """The index of the first row of numbers, and its delimiter."""
    for index, line in enumerate(lines[:_PREAMBLE_LINES]):
        if line.startswith(_COMMENTS):
            continue
        for delimiter in (*DELIMITERS, " "):
            cells = _trimmed(_cells(line[:4096], delimiter))
            if len(line) > 4096:
                cells = cells[:-1]
            if _numbers_columns(cells):
                break
            if sum(map(_is_number, cells)) >= 12 and all(map(_is_number, filter(None, cells[1:]))):
                return index, delimiter
    return None


def _rows(lines: list[str], start: int, delimiter: str, name: Path) -> _Rows:
    if delimiter == " ":
        rows: _Rows = enumerate(map(str.split, lines[start:]), start + 1)
    else:
        rows = read_rows(lines, start, delimiter, name)
    return ((n, _trimmed(row)) for n, row in rows if row and not row[0].startswith(_COMMENTS))


def _read_numbers(rows: _Rows, name: Path) -> tuple[NDArray[np.float64], list[int], list[str]]:
    """The table, with each row's line number and the text of its first column, if any."""
    values = array("d")
    numbers: list[int] = []
    labels: list[str] = []
    width = skip = 0
    for number, cells in rows:
        if not width:
            width, skip = len(cells), int(not _is_number(cells[0]))
        elif skip and _is_number(cells[0]):  # No column of names, but a bad first number.
            raise InputError(name, f"line {numbers[0]}: {labels[0][:40]!r} is not a number")
        if len(cells) != width:
            raise InputError(name, f"line {number}: has {len(cells)} values, not {width}")
        try:
            values.extend(map(_number, cells[skip:]))
        except ValueError:
            value = next(cell for cell in cells[skip:] if not _is_number(cell))
            raise InputError(name, f"line {number}: {value[:40]!r} is not a number") from None
        numbers.append(number)
        labels.append(cells[0] if skip else "")
    if len(numbers) < 2:
        raise InputError(name, "is too short: it has fewer than two rows of numbers")
    table = np.frombuffer(values).reshape(len(numbers), -1)
    valid = (np.abs(table) < 1e30).all(axis=1)
    if not valid.all():
        raise InputError(name, f"line {numbers[valid.argmin()]}: holds NaN or an infinite value")
    return table, numbers, labels


def _is_count(values: NDArray[np.float64]) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _rises(values: NDArray[np.float64]) -> bool:
    return bool((np.diff(values) > 0).all())


def _frame_rate(
    times: NDArray[np.float64], title: str, numbers: list[int], name: Path
) -> float | None:
    """Frames a second from a column of times; None if its unit is in doubt."""
    steps = np.diff(times)
    if (steps < 0).any() or times[-1] == times[0]:
        line = numbers[int((steps < 0).argmax()) + 1]
        cause = "the first column must be a time that rises, and a file must hold one recording"
        raise InputError(name, f"line {line}: {cause}")
    # Untitled whole numbers may count frames, samples or milliseconds.
    in_seconds = _TIME_HEADER.fullmatch(title.lower()) or (
        (times % 1).any() and not re.search(r"ms|milli|min|beat", title.lower())
    )
    step = (times[-1] - times[0]) / len(steps)
    # Sonic Annotator's files are in seconds, unless it was told to count samples.
    if not in_seconds and not ("_vamp_" in name.name and step <= 10):
        return None
    # Rounded times jitter, so only a drift of more than a frame counts as uneven.
    if np.abs(times - times[0] - step * np.arange(len(times))).max() > 1.5 * step:
        line = numbers[int(np.abs(steps - step).argmax()) + 1]
        raise InputError(name, f"line {line}: the times are not evenly spaced")
    return float(f"{1 / float(step):.9g}")
