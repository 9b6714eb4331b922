"""Files that other programs read: per-query results and distance matrices."""

import csv
import io
import os
import re
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from coverindex.errors import InputError, UsageError
from coverindex.escaping import printable
from coverindex.evaluation.scoring import Evaluation


def check_destination(path: Path, taken: Iterable[str | Path], *, folder: bool = False) -> None:
    """Refuse before a long run what could not be written after it, or would overwrite `taken`."""
    if path.resolve() in [Path(other).resolve() for other in taken]:
        raise UsageError(f"{path}: is an input or another output of this run; write somewhere else")
    if path.exists() and path.is_dir() != folder:
        raise InputError(path, "is not a folder" if folder else "is a folder")
    if not path.parent.is_dir():
        raise InputError(path, "cannot be written: its folder does not exist")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(path, "cannot be written: permission denied")


def write_file(path: Path, data: bytes) -> None:
    """All of it or nothing, so that an interrupt leaves an earlier result whole."""
    unfinished = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if path.is_symlink() or (path.exists() and not path.is_file()):  # Such as /dev/stdout.
            path.write_bytes(data)
        else:
            unfinished.write_bytes(data)
            unfinished.replace(path)
    except OSError as error:
        raise InputError(path, f"cannot be written: {error.strerror}") from None
    finally:
        with suppress(OSError):
            unfinished.unlink()


def write_per_query(path: Path, results: Sequence[Evaluation]) -> None:
    """CSV, with a row for each method and query."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["method", *results[0].per_query[0]])
    for result in results:
        writer.writerows(map(_cell, [result.method, *row.values()]) for row in result.per_query)
    write_file(path, text.getvalue().encode())


def _cell(value: object) -> object:
    if isinstance(value, list):
        return " ".join(str(rank or "missed") for rank in value)
    if not isinstance(value, str):
        return value
    # A spreadsheet would run such text as a formula.
    return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)


def write_matrices(folder: Path, results: Sequence[Evaluation]) -> None:
    """An `.npz` for each method, named after it."""
    folder.mkdir(exist_ok=True)
    for result in results:
        buffer = io.BytesIO()
        np.savez(
            buffer,
            method=result.method,
            distances=result.distances,
            queries=[row["query"] for row in result.per_query],
            tracks=result.track_ids,
        )
        name = re.sub(r"[^\w=+.-]", "_", result.method)[:200]
        write_file(folder / f"{name}.npz", buffer.getvalue())
