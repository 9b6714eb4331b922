"""Measure `--where` on a twentieth of a catalogue from `build_catalogues`.

    python -m tools.benchmarks.filters CATALOGUE

The labelled recordings and every twentieth other track get the metadata `part=chosen`, in
CATALOGUE itself. Rankings are compared with those of an index of only these tracks, and times
with those of a query that has no filter.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from itertools import product
from pathlib import Path

from coverindex import Index
from coverindex.storage.store import StoredTrack
from tools.benchmarks.scale import accuracy, labelled_queries

WHERE = {"part": "chosen"}
_ONE_IN, _BATCH = 20, 500


def choose(index: Index, apart: Index) -> None:
    """Label the chosen tracks, and copy them into `apart`."""
    tracks = enumerate(index.tracks())
    ids = [one.id for number, one in tracks if "work" in one.metadata or not number % _ONE_IN]
    for first in range(0, len(ids), _BATCH):
        stored = [index._catalogue.stored(one, with_features=True) for one in ids[first:][:_BATCH]]
        apart._catalogue.put(stored)
        labelled = (replace(one.track, metadata=one.track.metadata | WHERE) for one in stored)
        index._catalogue.put([StoredTrack(track, None) for track in labelled])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("catalogue", type=Path)
    with (
        Index(parser.parse_args().catalogue) as index,
        tempfile.TemporaryDirectory() as folder,
        Index(folder, create=True) as apart,
    ):
        choose(index, apart)
        queries = labelled_queries(index)
        print(f"{len(apart):,} tracks alone:", accuracy(apart, queries))
        print(f"chosen among {len(index):,}:", accuracy(index, queries, where=WHERE))
        for _ in range(2):  # The first run loads the pages, which would count against no filter.
            seconds = {False: 0.0, True: 0.0}
            for name, filtered in product(list(queries)[::4], seconds):
                started = time.perf_counter()
                index.query_id(name, where=WHERE if filtered else None)
                seconds[filtered] += time.perf_counter() - started
        print(
            f"a warm query with the filter, over one without: {seconds[True] / seconds[False]:.2f}"
        )


if __name__ == "__main__":
    main()
