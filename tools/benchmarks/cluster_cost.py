"""What a Dask cluster adds to each track and each query, beside a local run on the same cores.

    OPENBLAS_NUM_THREADS=1 python -m tools.benchmarks.cluster_cost DATA

The scheduler and its workers run on 127.0.0.1, so a real network's delay is not counted.
"""

import argparse
import tempfile
import time
from pathlib import Path
from statistics import median

from distributed import LocalCluster

from coverindex import Index
from coverindex.parallel.threads import cores
from tools.benchmarks.timing import seconds

_SHARDS = 4
_QUERIES = 30


def seconds_a_track(index: Index, manifest: Path) -> float:
    """From the tenth track on, when the workers have started."""
    finished: list[float] = []
    report = index.add(manifest, progress=lambda *_: finished.append(time.perf_counter()))
    if report.failures:
        raise SystemExit(str(report.failures[0]))
    return (finished[-1] - finished[10]) / (len(finished) - 11)


def print_row(what: str, local: float, remote: float) -> None:
    cells = [f"{1000 * time_taken:.0f} ms" for time_taken in (local, remote, remote - local)]
    print("|", " | ".join([what, *cells]), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=cores(), threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Index(Path(folder, "near"), create=True, shards=_SHARDS) as near,
        Index(
            Path(folder, "far"), create=True, shards=_SHARDS, scheduler=cluster.scheduler_address
        ) as far,
    ):
        print("| | local | cluster | added |\n|---|---|---|---|")
        for name, what in ("covers40", "Adding an MP3"), ("billboard", "Adding a feature file"):
            manifest = data / name / "labels.csv"
            print_row(what, seconds_a_track(near, manifest), seconds_a_track(far, manifest))
        ids = [track.id for track in near.tracks()][: _QUERIES + 1]
        times = [[seconds(index.query_id, name) for index in (near, far)] for name in ids][1:]
        local, remote = (median(side) for side in zip(*times, strict=True))
        print_row(f"A query of {len(near)} tracks in {_SHARDS} shards, p50", local, remote)


if __name__ == "__main__":
    main()
