"""Undoes what spreadsheets do to cells, whether the table is a workbook or was saved as text."""

import re
from collections import Counter, defaultdict
from pathlib import Path

from coverindex.sources.manifests.rows import ERROR_VALUE, Row, warn

_OVER_A_DAY = re.compile(r"(2[4-9]|[3-9]\d|[1-9]\d\d):[0-5]\d:00")
_WHOLE_MINUTES = re.compile(r"(\d+):[0-5]\d:00")
_ROUNDED = re.compile(r"\d([.,]\d{1,5})?E\+[12]\d")  # How Excel saves a barcode as text.
# How R, pandas, databases and people write that a value is missing.
_PLACEHOLDER = re.compile(r"n/?a|nan|null|none|unknown|\\N|[-–—?]+", re.IGNORECASE)
_TIMES = ("start", "end")


def repair_rows(rows: list[Row], manifest: Path) -> list[Row]:
    """The rows without error values, and with their times in one unit.

    Warns of each kind of repair, and of cells that may not mean what they say.

    A spreadsheet keeps a typed 20:00 as it is, but turns 25:10 into 25:10:00. So in a table
    that has times without hours, 24 hours or more with no seconds are minutes and seconds.
    """
    typed = [row for row in rows if row.verbatim is None]
    times = [row.fields[key] for row in typed for key in _TIMES if key in row.fields]
    times = [time for time in times if time[:1].isdigit()]
    has_minutes = any(time.count(":") < 2 for time in times)
    notes, repaired = defaultdict(list), []
    for row in rows:
        changes = {}
        for key, text in row.fields.items() if row.verbatim is None else ():
            if key in _TIMES:  # An empty time would mean the whole file, so an error stays one.
                if _PLACEHOLDER.fullmatch(text):
                    changes[key] = ""
                elif has_minutes and _OVER_A_DAY.fullmatch(text):
                    changes[key] = text.removesuffix(":00")
                    note = f"the {key} {text} was read as minutes and seconds"
                    notes["time"].append(f"{row.place}: {note}")
            elif ERROR_VALUE.fullmatch(text):
                changes[key] = ""
                note = f"the {key} is an error value, and was read as empty"
                notes["error"].append(f"{row.place}: {note}")
            elif key in ("id", "work") and _ROUNDED.fullmatch(text):
                note = f"the {key} {text} may have lost digits; format its column as text"
                notes["rounded"].append(f"{row.place}: {note}")
        if changes:
            row = row._replace(fields={k: v for k, v in {**row.fields, **changes}.items() if v})
        repaired.append(row)
    for first, *others in notes.values():
        warn(manifest, first + f" (and {len(others):,} more)" * bool(others))
    _warn_of_hours(times, manifest)
    _warn_of_placeholders(typed, manifest)
    return repaired


def _warn_of_hours(times: list[str], manifest: Path) -> None:
    """LibreOffice shows a typed 3:20 as 3:20:00, like a true time."""
    found = [_WHOLE_MINUTES.fullmatch(time) for time in times if time != "0"]
    if all(found) and (time := next((one[0] for one in found if one and int(one[1])), None)):
        advice = "if minutes and seconds were meant, write them as in 0:03:20"
        warn(manifest, f"times such as {time} were read as hours and minutes; {advice}")


def _warn_of_placeholders(rows: list[Row], manifest: Path) -> None:
    """Such a label is kept, since it may be a true one: NA also stands for Namibia."""
    for work, count in Counter(row.fields.get("work", "") for row in rows).items():
        if count > 1 and _PLACEHOLDER.fullmatch(work):
            advice = "leave the cell empty if the work is not known"
            warn(manifest, f"{count:,} rows have the work {work!r}, so they are one work; {advice}")
