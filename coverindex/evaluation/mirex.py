"""MIREX's cover song task: two lists of files in, one distance matrix out.

Files are numbered by their line in the collection, so every line keeps its column: a repeated
file, and one that cannot be read, too. A query outside the collection is numbered after it.
"""

from pathlib import Path

import numpy as np

from coverindex.errors import InputError
from coverindex.evaluation.bench import distance_matrices
from coverindex.evaluation.corpus import Corpus, Resources, load_tracks
from coverindex.evaluation.labels import LabelledEntry, Listing
from coverindex.evaluation.metrics import Doubles
from coverindex.methods.registry import Method
from coverindex.outputs import check_destination, write_file
from coverindex.parallel.threads import Progress
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.manifests.entries import Entry
from coverindex.sources.manifests.lists import read_list


def run_mirex(
    collection: str,
    queries: str,
    destination: Path,
    method: Method,
    options: FeatureOptions,
    resources: Resources,
    progress: Progress | None = None,
) -> Listing:
    """Write the matrix, and return the failures and warnings."""
    check_destination(destination, [collection, queries])
    lines = read_list(collection)
    columns, rows = [file for _, file in lines], [file for _, file in read_list(queries)]
    targets, asked = set(columns), set(rows)
    files = list(dict.fromkeys(columns + rows))
    listing = Listing(
        [LabelledEntry(Entry(f, Path(f)), None, f in asked, f in targets) for f in files]
    )
    tracks = load_tracks(listing, [method], options, resources, progress)
    corpus = Corpus(
        tracks,
        np.flatnonzero([track.labelled.may_query for track in tracks]),
        np.flatnonzero([track.labelled.is_target for track in tracks]),
        listing.failures,
        listing.warnings,
    )
    if not len(corpus.queries) or not len(corpus.targets):
        empty = collection if len(corpus.queries) else queries
        raise InputError(empty, f"none of its files can be used; for one, {listing.failures[0]}")
    (matrix,) = distance_matrices(corpus, [method], resources, progress=progress)
    table = _finite(np.pad(matrix.distances, ((0, 1), (0, 1)), constant_values=np.inf))
    row_of = {tracks[place].id: row for row, place in enumerate(corpus.queries)}
    column_of = {tracks[place].id: column for column, place in enumerate(corpus.targets)}
    table = table[
        np.ix_([row_of.get(f, -1) for f in rows], [column_of.get(f, -1) for f in columns])
    ]
    table[np.array(rows)[:, None] == np.array(columns)] = 0
    numbered = columns + files[len(targets) :]
    text = [
        f"coverindex {method.name}",
        *(f"{number}\t{line}" for number, (line, _) in enumerate(lines, 1)),
        "\t".join(["Q/R", *map(str, range(1, len(lines) + 1))]),
        *(
            "\t".join([str(numbered.index(file) + 1), *(f"{value:.9g}" for value in row)])
            for file, row in zip(rows, table, strict=True)
        ),
    ]
    write_file(destination, "\n".join([*text, ""]).encode(errors="surrogateescape"))
    return listing


def _finite(distances: Doubles) -> Doubles:
    """The same order, with nothing negative, and what is unknown beyond everything else."""
    known = np.isfinite(distances)
    least = distances[known].min(initial=0)
    shifted = distances - least + (least < 0)  # Only a file's distance to itself is then 0.
    return np.where(known, shifted, shifted[known].max(initial=0) + 1)
