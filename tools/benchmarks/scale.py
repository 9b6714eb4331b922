"""Accuracy, latency and memory in a catalogue from `build_catalogues`, for any release.

    python tools/benchmarks/scale.py CATALOGUE [--shortlists 25 50] [--prefilter] [--group]
    PYTHONPATH=CHECKOUT python tools/benchmarks/scale.py COPY      # another release

It uses the public API alone. The queries are the labelled recordings that have a cover, and each
lists 20 tracks, itself among them. Times are those of a second run, with all its pages cached.
"""

import argparse
import json
import time
from collections import defaultdict
from pathlib import Path
from statistics import mean, median
from typing import Any

from coverindex import Index

TOP = 20
_TIMED_ONE_IN = 2


def labelled_queries(index: Index) -> dict[str, set[str]]:
    """Each query's id, and the ids of its covers. The labelled tracks were added first."""
    works = defaultdict(set)
    for track in index.tracks():
        if "work" not in track.metadata:
            break
        works[track.metadata["work"]].add(track.id)
    return {name: ids - {name} for ids in works.values() for name in sorted(ids) if len(ids) > 1}


def accuracy(index: Index, queries: dict[str, set[str]], **options: Any) -> dict[str, Any]:
    """For each set: MAP, the covers listed, and the queries with a true and with a false yes."""
    rows = defaultdict(list)
    for name, covers in queries.items():
        matches = [m for m in index.query_id(name, top=TOP, **options).matches if m.id != name]
        ranks = [rank for rank, match in enumerate(matches, 1) if match.id in covers]
        precision = sum(found / rank for found, rank in enumerate(ranks, 1)) / len(covers)
        accepted = {match.id for match in matches if match.same_work}
        verdicts = bool(accepted & covers), bool(accepted - covers)
        rows[name.partition("/")[0]].append((precision, len(ranks), len(covers), *verdicts))
    return {
        name: {
            "map": round(mean(row[0] for row in some), 3),
            "covers_listed": round(sum(row[1] for row in some) / sum(row[2] for row in some), 3),
            "cover_accepted": round(mean(row[3] for row in some), 3),
            "other_accepted": round(mean(row[4] for row in some), 3),
        }
        for name, some in rows.items()
    }


def warm_seconds(index: Index, queries: dict[str, set[str]], **options: Any) -> dict[str, float]:
    """The median for each set."""
    times = defaultdict(list)
    for name in list(queries)[::_TIMED_ONE_IN]:
        started = time.perf_counter()
        index.query_id(name, **options)
        times[name.partition("/")[0]].append(time.perf_counter() - started)
    return {name: round(median(some), 3) for name, some in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("catalogue", type=Path)
    parser.add_argument("--shortlists", type=int, nargs="*", default=[50])
    parser.add_argument("--prefilter", action="store_true", help="also rank by stage one alone")
    parser.add_argument("--group", action="store_true", help="also time `group`")
    arguments = parser.parse_args()
    with Index(arguments.catalogue) as index:
        queries, tracks = labelled_queries(index), len(index)
        for shortlist in arguments.shortlists:
            result = accuracy(index, queries, shortlist=shortlist)
            result["warm_seconds"] = warm_seconds(index, queries, shortlist=shortlist)
            print(json.dumps({"shortlist": shortlist} | result), flush=True)
        unmapped = int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0])
        size = sum(file.stat().st_size for file in arguments.catalogue.iterdir())
        print(json.dumps({"tracks": tracks, "memory_mb": unmapped // 1000, "bytes": size}))
        if arguments.prefilter:
            print(json.dumps({"prefilter": accuracy(index, queries, method="prefilter")}))
        if arguments.group:
            started, groups = time.perf_counter(), len(index.group())
            each = (time.perf_counter() - started) / tracks
            print(json.dumps({"groups": groups, "group_seconds_a_track": round(each, 4)}))


if __name__ == "__main__":
    main()
