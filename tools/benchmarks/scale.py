"""Accuracy, latency and memory against the size of the catalogue and of the shortlist.

    python -m tools.benchmarks.scale FOLDER [--plot docs/scale.png]

FOLDER comes from `build_catalogues`. The queries are the planted recordings. Each size is
measured in a new process; each shortlist is run twice, and the second run is the warm one.
"""

import argparse
import json
import time
from contextlib import closing
from pathlib import Path
from statistics import median
from typing import Any

import faiss
import numpy as np
from matplotlib.figure import Figure

from coverindex.features.summary import Features
from coverindex.index.catalogue import Catalogue
from coverindex.options import DEFAULT_SHORTLIST, QueryOptions
from coverindex.parallel.processes import Worker
from coverindex.parallel.threads import never
from coverindex.search.cascade import CANDIDATES_PER_PLACE, Cascade
from coverindex.search.vectors import VectorSet
from coverindex.storage.records import TrackRecord
from coverindex.storage.store import StoredTrack
from tools.benchmarks.timing import seconds

SHORTLISTS = (12, 25, 50, 100)
Query = tuple[str, Features, set[str]]


def planted_queries(folder: Path) -> list[Query]:
    """Each recording's id, features and covers."""
    with closing(Catalogue(folder / "covers40")) as planted:
        works = {track.id: track.metadata["work"] for _, track in planted.tracks()}
        return [
            (name, planted.features(name), {n for n in works if works[n] == work} - {name})
            for name, work in works.items()
        ]


def average_precision(ranking: list[str], query: str, covers: set[str]) -> float:
    others = [name for name in ranking if name != query]
    ranks = [rank for rank, name in enumerate(others, 1) if name in covers]
    return sum(found / rank for found, rank in enumerate(ranks, 1)) / len(covers)


def run_queries(catalogue: Catalogue, queries: list[Query], shortlist: int) -> tuple[float, float]:
    """The median seconds, and MAP over the ten matches returned."""
    times, precisions = [], []
    for name, features, covers in queries:
        started = time.perf_counter()
        result = catalogue.query(
            Features.of(features.analysis), name, QueryOptions(shortlist=shortlist)
        )
        times.append(time.perf_counter() - started)
        precisions.append(average_precision([match.id for match in result.matches], name, covers))
    return median(times), float(np.mean(precisions))


def measure_size(folder: Path, size: int) -> dict[str, Any]:
    queries = planted_queries(folder)
    opening = median(seconds(lambda: Catalogue(folder / str(size)).close()) for _ in range(9))
    with closing(Catalogue(folder / str(size))) as catalogue:
        loading = seconds(catalogue.shard(0).prefilter.refresh)
        runs = {}
        for shortlist in sorted(SHORTLISTS, key=lambda length: length != DEFAULT_SHORTLIST):
            first, _ = run_queries(catalogue, queries, shortlist)
            warm, precision = run_queries(catalogue, queries, shortlist)
            runs[shortlist] = {"first_p50": first, "warm_p50": warm, "map": precision}
        status = Path("/proc/self/status").read_text()
        extras = [StoredTrack(TrackRecord(f"extra-{n}"), queries[n][1]) for n in range(9)]
        adding = median(seconds(catalogue.put, [item]) for item in extras)
        catalogue.remove(item.track.id for item in extras)
        return {
            "tracks": catalogue.count(),
            "structure": catalogue.info().prefilter,
            "gigabytes_on_disk": catalogue.info().size_bytes / 1e9,
            "open_seconds": opening,
            "load_faiss_seconds": loading,
            "store_one_seconds": adding,
            "megabytes_unmapped": int(status.split("RssAnon:")[1].split()[0]) / 1000,
            "shortlists": dict(sorted(runs.items())),
        }


def covers_kept(folder: Path, size: int) -> dict[str, int]:
    """Of the covers that stage one passes on with exact vectors, how many it does with its own."""
    faiss.cvar.distance_compute_blas_threshold = 1
    counts = {"covers": 0, "covers_by_exact_search": 0, "of_those_kept": 0}
    with closing(Catalogue(folder / str(size))) as catalogue:
        shard = catalogue.shard(0)
        searches = shard.prefilter.refresh(), (shard.prefilter.extend(VectorSet.empty()),)
        for _, features, covers in planted_queries(folder):
            with shard.store.read() as snapshot:
                cascade = Cascade(snapshot, features, QueryOptions(), never)
                wanted = {snapshot.serial_of(cover) for cover in covers}
                count = CANDIDATES_PER_PLACE * DEFAULT_SHORTLIST
                own, exact = ({c.serial for c in cascade.nearest(sets, count)} for sets in searches)
            counts["covers"] += len(wanted)
            counts["covers_by_exact_search"] += len(wanted & exact)
            counts["of_those_kept"] += len(wanted & exact & own)
    return counts


def draw(results: list[dict[str, Any]], path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    accuracy, latency = figure.subplots(1, 2)
    for result in results:
        runs, label = result["shortlists"].values(), f"{result['tracks']:,} tracks"
        accuracy.plot(SHORTLISTS, [run["map"] for run in runs], "o-", label=label)
        latency.plot(SHORTLISTS, [run["warm_p50"] for run in runs], "o-")
    for axes, name in (accuracy, "MAP of the top 10"), (latency, "warm p50, seconds"):
        axes.set(xscale="log", xlabel="shortlist (dotted: the default)", ylabel=name)
        axes.set_xticks(SHORTLISTS, [str(length) for length in SHORTLISTS])
        axes.minorticks_off()
        axes.axvline(DEFAULT_SHORTLIST, color="grey", linestyle=":")
        axes.grid(alpha=0.3)
    latency.set_ylim(bottom=0)
    figure.legend(loc="outside upper center", ncols=len(results))
    figure.savefig(path, dpi=90)


def main() -> None:
    from tools.benchmarks.scale import (  # Not from `__main__`, for workers.
        covers_kept,
        measure_size,
    )

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sizes", type=int, nargs="+", help="by default, all that are built")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    built = sorted(int(path.name) for path in arguments.folder.iterdir() if path.name.isdigit())
    results = []
    for size in arguments.sizes or built:
        with closing(Worker()) as worker:
            results.append(worker.call(measure_size, arguments.folder, size))
            results[-1] |= worker.call(covers_kept, arguments.folder, size)
        print(json.dumps(results[-1]), flush=True)
    if arguments.plot:
        draw(results, arguments.plot)


if __name__ == "__main__":
    main()
