"""Kill `add` and `remove` at random moments, and check that the index loses nothing.

    python -m tools.benchmarks.kills [--kills 200] [--seed 0]

A reader notes what is committed just before each kill. Afterwards the index must open, verify,
answer a query, and hold whole records of all that was committed. The same command then runs
again until it finishes. Between the kills come Ctrl-C, a killed worker and a full disk.
"""

import argparse
import multiprocessing
import os
import random
import resource
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing, suppress
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import psutil

from coverindex import Index, StoreError
from coverindex.features.extraction import analyse
from coverindex.index import ingest
from coverindex.index.catalogue import Catalogue
from coverindex.storage import records

KILL, INTERRUPT, KILL_WORKER, FULL_DISK = "kill -9", "Ctrl-C", "killed worker", "full disk"
_REMOVED_AT_ONCE = 3


def _command(folder: Path, adding: bool, size_limit: int | None, busy: Connection) -> None:
    # Commit after every track, so that most kills land in a commit or in writing the FAISS file.
    ingest._COMMIT_SECONDS = 0
    if size_limit:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size_limit, size_limit))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with Index(folder / "index") as index:
            if adding:
                report = index.add(
                    folder / "files", workers=1, progress=lambda done, _: busy.send(done)
                )
                sys.exit(1 if report.failures else 0)
            ids = [track.id for track in index.tracks()]
            for start in range(0, len(ids), _REMOVED_AT_ONCE):
                busy.send(1)
                index.remove(ids[start : start + _REMOVED_AT_ONCE])
    except (KeyboardInterrupt, StoreError):
        sys.exit(3)


class Trial:
    """An index that is filled and emptied by turns."""

    def __init__(self, folder: Path, seed: int, files: int) -> None:
        self._folder, self._random = folder, random.Random(seed)
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(["coverindex.index.api"])
        self._expected = {}
        self._adding = True
        self.survived: Counter[str] = Counter()
        (folder / "files").mkdir()
        for number in range(files):
            path = folder / "files" / f"{number}.npz"
            chroma = np.random.default_rng([seed, number]).random((40, 12)) ** 4
            np.savez(path, chroma=chroma, frame_rate=0.5)
            self._expected[str(path)] = records.encode_analysis(analyse(path))
        Index(folder / "index", create=True).close()

    def run(self, fault: str | None) -> None:
        """Run the command that is due, with one fault or to its end, and check the index."""
        limit = self._random.randrange(20_000, 200_000) if fault == FULL_DISK else None
        ours, theirs = self._context.Pipe(duplex=False)
        arguments = (self._folder, self._adding, limit, theirs)
        process = self._context.Process(target=_command, args=arguments)
        process.start()
        theirs.close()
        with suppress(EOFError):
            while fault and not ours.recv():
                pass
        time.sleep(self._random.uniform(0, 0.1 if self._adding else 0.03))
        committed = self._ids()
        struck = self._strike(fault, process.pid)
        with suppress(EOFError):
            while True:
                ours.recv()
        process.join()
        allowed = {KILL: (0, -9), INTERRUPT: (0, 3, 1, -2), FULL_DISK: (0, 3)}.get(
            fault or "", (0,)
        )
        _require(process.exitcode in allowed, f"exit status {process.exitcode} after {fault}")
        held = self._check(committed)
        if fault and (process.exitcode or (struck and fault == KILL_WORKER)):
            self.survived[f"{fault} in {'add' if self._adding else 'remove'}"] += 1
        if process.exitcode == 0:
            _require(
                held == (set(self._expected) if self._adding else set()), "the job is not done"
            )
            self._adding = not self._adding

    def _strike(self, fault: str | None, pid: int | None) -> bool:
        assert pid
        with suppress(ProcessLookupError, psutil.NoSuchProcess):
            if fault in (KILL, INTERRUPT):
                os.kill(pid, signal.SIGKILL if fault == KILL else signal.SIGINT)
                return True
            if fault == KILL_WORKER:
                for worker in psutil.Process(pid).children():
                    worker.kill()
                    return True
        return False

    def _ids(self) -> set[str]:
        with Index(self._folder / "index") as index:
            return {track.id for track in index.tracks()}

    def _check(self, committed: set[str]) -> set[str]:
        held = self._ids()
        _require(held >= committed if self._adding else held <= committed, "a commit was undone")
        with Index(self._folder / "index") as index:
            if held:
                name = self._random.choice(sorted(held))
                found = index.query_id(name, method="prefilter", top=len(self._expected)).matches
                _require({match.id for match in found} == held, "FAISS disagrees with the store")
            _require(not index.verify().damaged, "a record is damaged")
        with closing(Catalogue(self._folder / "index")) as catalogue:
            for name in held:
                stored = records.encode_analysis(catalogue.features(name).analysis)
                _require(stored == self._expected[name], f"{name} is not whole")
        return held


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise SystemExit(f"FAILED: {otherwise}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--files", type=int, default=120)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        trial = Trial(Path(folder), arguments.seed, arguments.files)
        for turn in range(20 * arguments.kills):
            kills = sum(count for name, count in trial.survived.items() if name.startswith(KILL))
            if kills >= arguments.kills:
                break
            others = {1: INTERRUPT, 3: FULL_DISK, 5: KILL_WORKER}
            trial.run(others.get(turn % 25, KILL))
        _require(kills >= arguments.kills, f"only {kills} kills landed")
        trial.run(None)
    for name, count in sorted(trial.survived.items()):
        print(f"{count:4} {name}")
    print("Nothing was lost.")


if __name__ == "__main__":
    main()
