"""Check that two writers and a reader, in three processes, lose no track.

    python -m tools.benchmarks.writers [--adds 5000]

Each add is a commit of its own. One writer keeps scanning the folder that holds the index, where
links to the index's files lie among the recordings. The reader must see every acknowledged track
at once, and at the end each must be there, with its own analysis.
"""

import argparse
import os
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from coverindex import Index
from coverindex.index import ingest
from coverindex.index.catalogue import Catalogue
from coverindex.storage import records
from coverindex.storage.environment import DATA_FILE, LOCK_FILE
from coverindex.storage.records import TrackRecord
from tools.benchmarks import stand_ins
from tools.benchmarks.stand_ins import features_of, require

_RECORDINGS = 64
_FILES_A_SCAN = 5
_LOOK_SECONDS, _LOOKS_A_QUERY = 0.02, 50


def _name(folder: Path, writer: int, number: int) -> str:
    return str(folder / f"{writer}-{number}.npz")


def _scan(folder: Path, adds: int, acknowledged: Any) -> None:
    stand_ins.analyse_from_memory()
    ingest._COMMIT_SECONDS = 0
    with Index(folder / "index") as index:
        for start in range(0, adds, _FILES_A_SCAN):
            numbers = range(start, min(adds, start + _FILES_A_SCAN))
            for number in numbers:
                stand_ins.write_recording(Path(_name(folder, 0, number)), number % _RECORDINGS)
            require(index.add(folder).added == len(numbers), "the scan missed a file")
            acknowledged[0] = numbers.stop
            for number in numbers:  # The tracks stay, and the next scan is as short.
                os.remove(_name(folder, 0, number))


def _put(folder: Path, adds: int, acknowledged: Any) -> None:
    with closing(Catalogue(folder / "index")) as catalogue:
        for number in range(adds):
            while number > acknowledged[0] + 4 * _FILES_A_SCAN:  # Keep pace, to keep overlapping.
                time.sleep(0.001)
            track = TrackRecord(_name(folder, 1, number))
            added = catalogue.put([ingest.new_track(track, features_of(number % _RECORDINGS))])
            require(added == 1, "a new track was not counted as one")
            acknowledged[1] = number + 1


def _watch(folder: Path, writers: list[Any], acknowledged: Any) -> int:
    """Read beside the writers until they end or one fails. Returns how often it looked."""
    looks = 0
    with Index(folder / "index") as index:
        while any(one.is_alive() for one in writers) and not any(one.exitcode for one in writers):
            counts = list(acknowledged)
            latest = [_name(folder, writer, n - 1) for writer, n in enumerate(counts) if n]
            seen = len(index) >= sum(counts) and all(name in index for name in latest)
            require(seen, "the reader missed an acknowledged track")
            if latest and looks % _LOOKS_A_QUERY == 0:
                result = index.query_id(latest[0], top=1, shortlist=1)
                require(result.matches and not result.warnings, "a query went wrong")
            looks += bool(latest)
            time.sleep(_LOOK_SECONDS)
    return looks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--adds", type=int, default=5000)
    adds = parser.parse_args().adds
    shares = adds - adds // 2, adds // 2
    for number in range(min(shares[0], _RECORDINGS)):
        features_of(number)  # Before forking, so that no child has to.
    context = stand_ins.process_context()
    acknowledged = context.RawArray("q", 2)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        Index(folder / "index", create=True).close()
        os.link(folder / "index" / LOCK_FILE, folder / "linked")
        for name in LOCK_FILE, DATA_FILE:
            with suppress(OSError):  # Windows lets few users make one.
                (folder / f"{name}.mp3").symlink_to(folder / "index" / name)
        writers = [
            context.Process(target=write, args=(folder, share, acknowledged), daemon=True)
            for write, share in zip((_scan, _put), shares, strict=True)
        ]
        for writer in writers:
            writer.start()
        looks = _watch(folder, writers, acknowledged)
        require([writer.exitcode for writer in writers] == [0, 0], "a writer failed")
        with Index(folder / "index") as index:
            require((len(index), index.verify().damaged) == (adds, []), "the index is not whole")
        with closing(Catalogue(folder / "index")) as catalogue:
            for which, share in enumerate(shares):
                for number in range(share):
                    stored = catalogue.features(_name(folder, which, number))
                    both = stored.analysis, features_of(number % _RECORDINGS).analysis
                    require(len(set(map(records.encode_analysis, both))) == 1, "a track is wrong")
    print(f"{adds:,} adds by two writers, and {looks:,} looks by a reader. Nothing was lost.")


if __name__ == "__main__":
    main()
