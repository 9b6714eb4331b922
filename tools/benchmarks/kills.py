"""Kill `add`, `sync`, an upgrade and `remove` at random moments, and check that nothing is lost.

    python -m tools.benchmarks.kills [--kills 200] [--seed 0]

A reader notes what is committed just before each kill. Afterwards the index must open, verify,
answer a query, and hold whole records of all that was committed. After a few kills the same
command must finish the job. Between the kills come Ctrl-C, a killed worker and a full disk. Half
of the kills fall on an index of one shard, and half on one of three.

With `--workers`, files are analysed by worker processes, which must end with their parent. Windows
has no signals or `ulimit`, so it gets only kills.
"""

import argparse
import os
import random
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from itertools import cycle
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

from coverindex import CoverIndexWarning, Index, StoreError
from coverindex.index import ingest, upgrade
from coverindex.index.catalogue import Catalogue
from coverindex.index.shard import Shard
from coverindex.index.sync import edits
from coverindex.storage import layout, records
from coverindex.storage.store import Store
from tools.benchmarks import stand_ins
from tools.benchmarks.stand_ins import require

KILL, INTERRUPT, KILL_WORKER, FULL_DISK = "kill -9", "Ctrl-C", "killed worker", "full disk"
ADD, SYNC, UPGRADE, REMOVE = COMMANDS = "add", "sync", "upgrade", "remove"
_KILLED = -9, 15  # On Windows, psutil ends a process with the number of SIGTERM.
_STATUSES = {KILL: (0, *_KILLED), INTERRUPT: (0, 3, 1, -2), FULL_DISK: (0, 3)}
_REMOVED_AT_ONCE = 3


def _child(
    folder: Path, command: str, fault: str | None, limit: int, workers: bool, busy: Connection
) -> None:
    """Run a command in small commits, and announce each, so that most kills land in one."""
    ingest._COMMIT_SECONDS, edits._COMMIT_EDITS = 0, 2
    upgrade._JOB_TRACKS = upgrade._COMMIT_TRACKS = 2
    write = Store.write

    def announced(store: Store, apply: Callable[..., Any]) -> Any:
        busy.send(None)
        return write(store, apply)

    Store.write = announced  # type: ignore[method-assign, assignment]
    if not workers and fault != KILL_WORKER:
        stand_ins.analyse_from_memory()
    if fault == FULL_DISK:
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    warnings.simplefilter("error", CoverIndexWarning)
    try:
        with Index(folder / "index") as index:
            if command == ADD:
                require(
                    not (failed := index.add(folder / "list.csv", workers=1).failures), str(failed)
                )
            if command == SYNC:
                require(
                    not (failed := index.sync(folder / "files", workers=1).failures), str(failed)
                )
            ids = [track.id for track in index.tracks()] if command == REMOVE else []
            for start in range(0, len(ids), _REMOVED_AT_ONCE):
                index.remove(ids[start : start + _REMOVED_AT_ONCE])
    except (KeyboardInterrupt, StoreError, CoverIndexWarning):
        sys.exit(3)


class Trial:
    """An index that is filled, made to follow its files, upgraded and emptied, by turns.

    Each track's `work` is the number of its recording, wherever its file goes.
    """

    def __init__(self, folder: Path, seed: int, files: int, shards: int, workers: bool) -> None:
        self._workers = workers
        self._folder, self._index, self._random = folder, folder / "index", random.Random(seed)
        self._shards = layout.shard_paths(self._index, shards)
        self._paths = [folder / "files" / f"{number}.npz" for number in range(files)]
        self.survived: Counter[str] = Counter()
        (folder / "files").mkdir(parents=True)
        for number, path in enumerate(self._paths):
            stand_ins.write_recording(path, number)
            stand_ins.features_of(number)  # Before forking, so that no child has to.
        Index(self._index, create=True, shards=shards).close()

    def run(self, command: str, faults: list[str]) -> None:
        """Run a command with each fault in turn, and then to its end."""
        if command == ADD:
            rows = [f"{path},{number}" for number, path in enumerate(self._paths)]
            (self._folder / "list.csv").write_text("\n".join(["path,work", *rows]))
        if command == SYNC:
            self._shuffle_files()
        for fault in [*faults, None]:
            if command == UPGRADE and fault:  # Checking the index finishes its upgrade.
                stand_ins.make_outdated(self._index)
            self._attempt(command, fault)
        expected = [(str(path), number) for number, path in enumerate(self._paths)]
        done = sorted(self._held().items()) == ([] if command == REMOVE else sorted(expected))
        require(done, f"{command} did not finish its job")

    def _shuffle_files(self) -> None:
        """Most files take each other's names or new ones, and some get a new time as well."""
        names = [self._folder / "files" / f"{n}.npz" for n in range(3 * len(self._paths) // 2)]
        aside = [path.rename(path.with_suffix(".aside")) for path in self._paths]
        self._paths = self._random.sample(names, len(aside))
        for path, name in zip(aside, self._paths, strict=True):
            path.rename(name)
            if self._random.random() < 0.3:
                # Not `touch`: files of one size and time that swap names cannot be told apart.
                os.utime(name, ns=(time.time_ns(),) * 2)

    def _attempt(self, command: str, fault: str | None) -> None:
        context = stand_ins.process_context()
        ours, theirs = context.Pipe(duplex=False)
        limit = self._random.randrange(20_000, 200_000)
        arguments = self._folder, command, fault, limit, self._workers, theirs
        process = context.Process(target=_child, args=arguments)
        process.start()
        theirs.close()
        assert process.pid
        with suppress(EOFError, BrokenPipeError):
            for _ in range(self._random.randint(1, len(self._paths) // 5) if fault else 0):
                ours.recv()
        committed, outdated = set(self._held().values()), self._outdated()
        time.sleep(self._random.uniform(0, 0.003))
        struck, workers = _strike(fault, process.pid)
        with suppress(EOFError, BrokenPipeError), ours:
            while True:
                ours.recv()
        process.join()
        status = process.exitcode
        require(_all_end(workers), f"a worker outlived {fault}")
        self.survived["workers ended with their parent"] += len(workers) * (fault == KILL)
        require(status in _STATUSES.get(fault or "", (0,)), f"exit status {status} after {fault}")
        held = set(self._held().values())
        if command in (SYNC, UPGRADE):
            require(len(held) == len(self._paths), f"{command} lost a track")
        else:
            require(
                held >= committed if command == ADD else held <= committed, "a commit is undone"
            )
        require(self._outdated() <= outdated, "an upgraded summary is undone")
        self._check()
        if fault and (status or (struck and fault == KILL_WORKER)):
            self.survived[f"{fault} in {command}"] += 1

    def _held(self) -> dict[str, int]:
        """Each id with its work. It reads the shards themselves, which upgrades nothing."""
        held: dict[str, int] = {}
        for path in self._shards:
            with closing(Shard(path)) as shard, shard.store.read() as snapshot:
                tracks = map(snapshot.track, snapshot.serials())
                held |= {track.id: int(track.metadata.get("work", -1)) for track in tracks}
        return held

    def _outdated(self) -> int:
        count = 0
        for path in self._shards:
            with closing(Shard(path)) as shard:
                count += len(upgrade.outdated_serials(shard.store))
        return count

    def _check(self) -> None:
        held = self._held()
        require(-1 not in held.values(), "a track lost its metadata")
        with Index(self._index) as index:
            if held:
                name = self._random.choice(sorted(held))
                found = index.query_id(name, method="prefilter", top=len(held)).matches
                require({match.id for match in found} == set(held), "FAISS and the store disagree")
            require(not index.verify().damaged, "a record is damaged")
        require(not self._outdated(), "opening the index did not finish its upgrade")
        with closing(Catalogue(self._index)) as catalogue:
            for name, number in held.items():
                stored, made = catalogue.features(name), stand_ins.features_of(number)
                whole = len({records.encode_analysis(one.analysis) for one in (stored, made)}) == 1
                require(whole, f"{name} does not hold its own analysis")


def _strike(fault: str | None, pid: int) -> tuple[bool, list[psutil.Process]]:
    """Return whether the fault landed, and the workers that the process had then."""
    with suppress(ProcessLookupError, psutil.Error):
        workers = (process := psutil.Process(pid)).children()
        if fault == INTERRUPT:
            os.kill(pid, signal.SIGINT)
        # Wine's own server can crash if a process is killed before it has begun to run.
        started = [one for one in workers if sys.platform != "win32" or one.cpu_times().user > 0.2]
        victims = {KILL: [process], KILL_WORKER: started[:1]}.get(fault or "", [])
        for victim in victims:
            victim.kill()
        return bool(victims), workers
    return False, []


def _all_end(workers: list[psutil.Process]) -> bool:
    """A container may have nobody to collect an orphan that has ended."""

    def is_running(worker: psutil.Process) -> bool:
        with suppress(psutil.NoSuchProcess):
            return worker.is_running() and worker.status() != psutil.STATUS_ZOMBIE
        return False

    deadline = time.monotonic() + 30
    while any(map(is_running, workers)) and time.monotonic() < deadline:
        time.sleep(0.05)
    return not any(map(is_running, workers))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--files", type=int, default=40)
    parser.add_argument("--workers", action="store_true")
    given = parser.parse_args()
    # Three of these in turn, among four commands, so that each command meets each.
    others = cycle(
        [KILL_WORKER] if sys.platform == "win32" else [INTERRUPT, FULL_DISK, KILL_WORKER]
    )
    with tempfile.TemporaryDirectory() as folder:
        trials = [
            Trial(Path(folder, str(n)), given.seed, given.files, n, given.workers) for n in (1, 3)
        ]
        for turn in range(given.kills):
            survived = sum((trial.survived for trial in trials), Counter[str]())
            kills = sum(count for name, count in survived.items() if name.startswith(KILL))
            if kills >= given.kills and turn >= len(trials):
                break
            for command in COMMANDS:
                other = next(others)
                fits = other != KILL_WORKER or command in (ADD, SYNC)
                each = min(4, -(-given.kills // 8))
                trials[turn % 2].run(command, [KILL] * each + [other] * fits)
        require(kills >= given.kills, f"only {kills} kills landed")
    for name, count in sorted((+survived).items()):
        print(f"{count:4} {name}")
    print("Nothing was lost.")


if __name__ == "__main__":
    main()
