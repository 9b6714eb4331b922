"""Files that other programs read: per-query results and distance matrices."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from coverindex.escaping import spreadsheet_text
from coverindex.evaluation.scoring import Evaluation
from coverindex.outputs import write_file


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
    return spreadsheet_text(value) if isinstance(value, str) else value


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
