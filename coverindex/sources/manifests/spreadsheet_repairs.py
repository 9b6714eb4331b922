"""Undoes what spreadsheets do to cells, whether the table is a workbook or was saved as text."""

import re
from pathlib import Path

from coverindex.sources.manifests.rows import ERROR_VALUE, Row, warn

_OVER_A_DAY = re.compile(r"(2[4-9]|[3-9]\d|[1-9]\d\d):[0-5]\d:00")
_TIMES = ("start", "end")


def repair_rows(rows: list[Row], manifest: Path) -> list[Row]:
    """The rows without error values, and with their times in one unit. Warns of each repair.

    A spreadsheet keeps a typed 20:00 as it is, but turns 25:10 into 25:10:00. So in a table
    that has times without hours, 24 hours or more with no seconds are minutes and seconds.
    """
    times = (row.fields[key] for row in rows for key in _TIMES if key in row.fields)
    has_minutes = any(time.count(":") < 2 for time in times)
    errors, clocks, repaired = [], [], []
    for row in rows:
        changes = {}
        for key, text in row.fields.items() if row.verbatim is None else ():
            if key not in _TIMES:  # An empty time would mean the whole file, so it stays an error.
                if ERROR_VALUE.fullmatch(text):
                    changes[key] = ""
                    errors.append(
                        f"{row.place}: the {key} is an error value, and was read as empty"
                    )
            elif has_minutes and _OVER_A_DAY.fullmatch(text):
                changes[key] = text.removesuffix(":00")
                clocks.append(f"{row.place}: the {key} {text} was read as minutes and seconds")
        if changes:
            row = row._replace(fields={k: v for k, v in {**row.fields, **changes}.items() if v})
        repaired.append(row)
    for first, *others in filter(None, (errors, clocks)):
        warn(manifest, first + f" (and {len(others):,} more)" * bool(others))
    return repaired
