"""What is peculiar to the exports of iTunes and Apple Music."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from coverindex.sources.manifests.paths import PathResolver
from coverindex.sources.manifests.rows import Row


def is_itunes_header(header: Sequence[str]) -> bool:
    """Whether a table has the columns of a playlist that was exported as text."""
    return {"name", "artist", "composer", "location"} <= {cell.lower() for cell in header}


def itunes_rows(rows: Iterable[Row], manifest: Path) -> Iterator[Row]:
    """The rows of a text export, with their titles, works and paths in the usual form."""
    resolve = PathResolver(manifest)
    for row in rows:
        fields = itunes_fields(row.fields)
        if path := fields.get("path"):
            fields["path"] = resolve.first_usable(_spellings(path))
        yield row._replace(fields=fields)


def itunes_fields(fields: Mapping[str, str]) -> dict[str, str]:
    """Add the title, which iTunes calls `name`, and make each movement a work of its own."""
    added = {"title": fields["name"]} if "name" in fields and "title" not in fields else {}
    movement = fields.get("movement name") or fields.get("movement number")
    if movement and "work" in fields:
        added["work"] = f"{fields['work']}: {movement}"
    return {**fields, **added}


def _spellings(path: str) -> list[str]:
    """On a Mac, a path starts with the name of its disk, and may have colons for slashes."""
    if re.match(r"[^:/\\]{2,}:[^/\\]", path):
        posix = path.translate(str.maketrans(":/", "/:"))
    elif re.match(r"[^:/\\]+/", path):
        posix = path
    else:
        return [path]
    return [posix, f"/Volumes/{posix}", "/" + posix.partition("/")[2], path]
