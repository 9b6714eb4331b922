"""MIREX's cover song task: two lists of files in, one distance matrix out.

Files are numbered by their line in the collection, so every line keeps its column: a repeated
file, and one that cannot be read, too. A query outside the collection is numbered after it.
"""

from pathlib import Path

import numpy as np

from coverindex.errors import InputError
from coverindex.evaluation.corpus import Corpus, Resources, load_corpus
from coverindex.evaluation.labels import LabelledEntry, Listing
from coverindex.evaluation.matrices import compute_matrices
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
) -> Corpus:
    """Write the matrix, and return the corpus, for its failures and warnings."""
    check_destination(destination, [collection, queries])
    lines = read_list(collection)
    columns, rows = [file for _, file in lines], [file for _, file in read_list(queries)]
    targets, asked = set(columns), set(rows)
    files = list(dict.fromkeys(columns + rows))
    entries = [LabelledEntry(Entry(f, Path(f)), None, f in asked, f in targets) for f in files]
    corpus = load_corpus(Listing(entries), [method], options, resources, progress)
    if not len(corpus.queries) or not len(corpus.targets):
        empty = collection if len(corpus.queries) else queries
        raise InputError(empty, f"none of its files can be used; for one, {corpus.failures[0]}")
    (matrix,) = compute_matrices(corpus, [method], corpus.others(), resources, progress)
    table = _finite(np.pad(matrix.distances, ((0, 1), (0, 1)), constant_values=np.inf))
    row_of = {corpus.tracks[at].id: row for row, at in enumerate(corpus.queries)}
    column_of = {corpus.tracks[at].id: column for column, at in enumerate(corpus.targets)}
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
    return corpus


def _finite(distances: Doubles) -> Doubles:
    """The same order, with nothing negative, and what is unknown beyond everything else."""
    known = np.isfinite(distances)
    lowest = distances[known].min(initial=0)
    shifted = distances - lowest + (lowest < 0)  # Only a file's distance to itself is then 0.
    return np.where(known, shifted, shifted[known].max(initial=0) + 1)
