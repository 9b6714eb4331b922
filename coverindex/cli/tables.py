"""Lays out tables in aligned columns, and fits them to a terminal without cutting anything."""

from collections.abc import Iterable, Iterator, Sequence

from coverindex.escaping import printable

_GAP, _INDENT = 2, 3
_NARROWEST_PROSE = 24  # With less room than this, a last column moves to the next line.


class Copyable(str):
    """A cell that is never broken, such as an id or a path."""


def table_lines(rows: Iterable[Sequence[object]], room: int | None = None) -> Iterator[str]:
    """The lines of a table: one for each row, or as many as it takes to fit `room` columns.

    Columns that do not fit go on beneath their row, indented, and long text wraps at its spaces.
    Only a single word or a `Copyable` that is wider than the room sticks out.
    """
    from rich.cells import cell_len  # Slow to import, and `--help` needs no table.

    cells = [[_shown(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    while widths and not widths[-1]:
        widths.pop()
    limit = room or sum(widths) + _GAP * len(widths)
    offsets = _offsets(widths, limit)
    for row in cells:
        line = ""
        for cell, offset in zip(row, offsets, strict=False):
            whole = isinstance(cell, Copyable) or offset + cell_len(cell) <= limit
            for number, piece in enumerate([cell] if whole else cell.split()):
                used, size = cell_len(line), cell_len(piece)
                start = used + 1 if number else offset
                if piece and (start < used or start + size > limit):
                    if line.strip():
                        yield line
                    line, used = "", 0
                    start = next((n for n in (offset, _INDENT) if n + size <= limit), 0)
                line += (" " * (start - used) + piece) if piece else ""
        yield line.rstrip()


def _shown(cell: object) -> str:
    text = printable(str(cell))
    return Copyable(text) if isinstance(cell, Copyable) else text


def _offsets(widths: list[int], room: int) -> list[int]:
    """Where each column starts. One that starts before the last one ends is on a further line."""
    offsets, offset = [], 0
    for number, width in enumerate(widths):
        needed = min(width, _NARROWEST_PROSE) if number == len(widths) - 1 else width
        if offset + needed > room:
            offset = min(offset, _INDENT)
        offsets.append(offset)
        offset += width + _GAP
    return offsets
