"""Loads the in-process engine, and servers of its own over gRPC and HTTP, with the same work.

Checks every answer, every write and the servers' memory, and prints a Markdown table.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # As the command sets it for the server.

import argparse
import io
import json
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from http.client import HTTPConnection
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode

import numpy as np
import psutil

from coverindex import Audio, Chroma, CoverIndexError, Index, Match, QueryResult, RemoteIndex
from coverindex.features.chroma import BASS, MIDDLE
from coverindex.features.extraction import analyse
from coverindex.features.frames import FRAME_SECONDS
from coverindex.parallel.threads import cores
from coverindex.results import from_json
from coverindex.sources.audio.synthesis import compose, perform, write_wav

TRACKS, WRITES, TOP, ROUNDS = 24, 20, 10, 5
LEAST_THROUGHPUT, MOST_GROWTH = 0.85, 0.05
LEAST_HTTP_THROUGHPUT = 0.9  # Of gRPC's.

Query = str | Chroma | Path  # A str is an id.


class Answer(NamedTuple):
    query: int
    written_before: int
    seconds: float
    result: QueryResult


class HttpIndex:
    """The calls of `Index` that the load makes, over HTTP. Chroma travels as an `.npz` file."""

    def __init__(self, address: str, timeout: float) -> None:
        self._address, self._timeout = address, timeout

    def query_id(self, id: str, **options: Any) -> QueryResult:
        return from_json(QueryResult, self._post("query", None, id=id, **options))

    def query(self, recording: Chroma | Path, **options: Any) -> QueryResult:
        return from_json(QueryResult, self._post("query", recording, **options))

    def add_recording(self, id: str, recording: Chroma) -> None:
        self._post("tracks", recording, id=id)

    def _post(self, route: str, recording: Chroma | Path | None, **options: Any) -> Any:
        body = io.BytesIO(recording.read_bytes() if isinstance(recording, Path) else b"")
        if isinstance(recording, Chroma):
            arrays: Any = {key: getattr(recording, key) for key in ("chroma", "bass", "frame_rate")}
            np.savez(body, **arrays)
        # A connection for each request, as `curl` makes.
        with closing(HTTPConnection(self._address, timeout=self._timeout)) as connection:
            connection.request("POST", f"/v1/{route}?{urlencode(options)}", body.getvalue())
            reply = connection.getresponse()
            if reply.status >= 300:
                raise CoverIndexError(f"HTTP {reply.status}: {reply.read().decode()}")
            return json.load(reply)


Client = Index | RemoteIndex | HttpIndex


@dataclass
class Side:
    """The engine or a server: a handle for each client, and what they saw."""

    name: str
    folder: Path
    clients: list[Client]
    writer: Client
    server: psutil.Process | None = None
    memory: list[float] = field(default_factory=list)  # The server's, in MiB, after each round.
    answers: list[Answer] = field(default_factory=list)
    written: int = 0
    seconds: float = 0.0


def track_id(number: int) -> str:
    return f"track-{number:02}"


def chroma_of(seed: int, transpose: int = 0, bpm: float = 120) -> Chroma:
    """A song of about three minutes."""
    samples = perform(compose(seed), structure="ABACABACABA", transpose=transpose, bpm=bpm)
    chroma = analyse(Audio(samples, 11025)).chroma
    return Chroma(chroma[MIDDLE], 1 / FRAME_SECONDS, bass=chroma[BASS])


def make_queries(folder: Path) -> list[Query]:
    """Twenty, of which some are versions of tracks that the writer has yet to add."""
    queries: list[Query] = []
    for number in range(10):
        seed = number * (TRACKS + WRITES) // 10
        if number % 5:
            queries.append(chroma_of(seed, transpose=number - 5, bpm=105 + 3 * number))
        else:
            queries.append(path := folder / f"excerpt-{number}.wav")
            write_wav(path, perform(compose(seed), structure="BA", transpose=2, timbre="organ"))
        queries.append(track_id(number))
    return queries


def ask(index: Client, query: Query, *, everything: bool = False) -> QueryResult:
    """The shortlist holds the whole catalogue, so that an exhaustive ranking can check it."""
    size = TRACKS + WRITES
    top, shortlist = (size, None) if everything else (TOP, size)
    if isinstance(query, str):
        return index.query_id(query, top=top, shortlist=shortlist, exhaustive=everything)
    return index.query(query, top=top, shortlist=shortlist, exhaustive=everything)


@contextmanager
def serving(index: Path, deadline: float, *, http: bool) -> Iterator[tuple[str, psutil.Process]]:
    command = [sys.executable, "-m", "coverindex", "serve", str(index), "--writable"]
    command += ["--http", "127.0.0.1:0"] * http
    log, event = index.with_suffix(".log"), '"listening_http"' if http else '"listening"'
    with open(log, "w") as output:
        process = subprocess.Popen([*command, "--listen", "127.0.0.1:0"], stderr=output)
    try:
        while '"serving"' not in log.read_text():
            if process.poll() is not None or time.monotonic() > deadline:
                raise CoverIndexError(f"the server did not start: {log.read_text()}")
            time.sleep(0.1)
        line = next(line for line in log.read_text().splitlines() if event in line)
        yield json.loads(line)["address"], psutil.Process(process.pid)
    finally:
        process.terminate()
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def run_round(
    side: Side, numbers: range, queries: list[Query], writes: list[Chroma], deadline: float
) -> None:
    """The writer is paced by the answers, so all sides search catalogues of the same sizes."""
    waiting = iter(numbers)
    answered, over = threading.Semaphore(0), threading.Event()

    def client(index: Client) -> None:
        for number in waiting:
            if time.monotonic() > deadline:
                raise CoverIndexError("the time is up")
            written, started = side.written, time.perf_counter()
            result = ask(index, queries[which := number % len(queries)])
            side.answers.append(Answer(which, written, time.perf_counter() - started, result))
            answered.release()

    def writer() -> None:
        for recording in writes:
            for _ in range(len(numbers) // (len(writes) + 1)):
                answered.acquire()
            if over.is_set():
                return
            side.writer.add_recording(track_id(TRACKS + side.written), recording)
            side.written += 1

    started = time.perf_counter()
    with ThreadPoolExecutor(len(side.clients) + 1) as threads:
        writing = threads.submit(writer)
        try:
            list(threads.map(client, side.clients))
        except BaseException:
            over.set()
            answered.release(len(numbers))
            list(waiting)
            raise
        writing.result()
    side.seconds += time.perf_counter() - started


def is_right(answer: Answer, full: QueryResult) -> bool:
    """`full` ranks the final catalogue. A write made during the query may be seen, or not."""
    result = answer.result
    return any(
        _ranks(result, full, {track_id(number) for number in range(size)})
        for size in range(TRACKS + answer.written_before, result.tracks + 1)
    )


def _ranks(result: QueryResult, full: QueryResult, present: set[str]) -> bool:
    def of_the_pair(match: Match) -> Match:
        return replace(match, rank=0, e_value=0, same_work=False)

    expected = [match for match in full.matches if match.id in present][:TOP]
    return len(result.matches) == len(expected) and all(
        of_the_pair(found) == of_the_pair(wanted)
        and found.rank == rank
        # An E-value depends on the catalogue, so only the final one's is known.
        and (result.tracks < full.tracks or np.isclose(found.e_value, wanted.e_value, atol=0))
        and found.same_work == (found.score > 0 and found.e_value <= result.threshold)
        for rank, (found, wanted) in enumerate(zip(result.matches, expected, strict=True), 1)
    )


def lost_writes(side: Side) -> int:
    """Acknowledged tracks that a later answer did not count, or that are not on disk."""
    lost = {
        track_id(number)
        for answer in side.answers
        for number in range(answer.result.tracks, TRACKS + answer.written_before)
    }
    with Index(side.folder) as index:
        lost |= {id for id in map(track_id, range(TRACKS + side.written)) if id not in index}
        lost |= {failure.source for failure in index.verify().damaged}
    return len(lost)


def resident_mib(server: psutil.Process) -> float:
    return sum(one.memory_info().rss for one in [server, *server.children()]) / 2**20


def measure(
    folder: Path, count: int, clients: int, deadline: float
) -> tuple[list[Side], list[QueryResult]]:
    """Return the three sides, and the right ranking for each query."""
    recordings = [chroma_of(seed) for seed in range(TRACKS + WRITES)]
    queries = make_queries(folder)
    with ExitStack() as stack:
        engine = stack.enter_context(Index(folder / "engine", create=True))
        for number in range(TRACKS):
            engine.add_recording(track_id(number), recordings[number])
        sides = [Side("in process", folder / "engine", [engine] * clients, engine)]
        for name in "gRPC", "HTTP":
            engine.backup(index := folder / name)
            address, server = stack.enter_context(serving(index, deadline, http=name == "HTTP"))
            timeout = max(1.0, min(60.0, deadline - time.monotonic()))
            writer, *others = (
                HttpIndex(address, timeout)
                if name == "HTTP"
                else stack.enter_context(RemoteIndex(address, timeout=timeout))
                for _ in range(clients + 1)
            )
            sides.append(Side(name, index, [*others], writer, server))
        for side in sides:
            for query in queries[:3]:  # One of each kind, untimed.
                ask(side.writer, query)
        edges = [(n * count // ROUNDS, TRACKS + n * WRITES // ROUNDS) for n in range(ROUNDS + 1)]
        for turn, ((start, first), (stop, last)) in enumerate(pairwise(edges), 1):
            for side in sides if turn % 2 else sides[::-1]:
                run_round(side, range(start, stop), queries, recordings[first:last], deadline)
                side.memory += [resident_mib(side.server)] if side.server else []
            print(f"round {turn} of {ROUNDS}", file=sys.stderr)
        return sides, [ask(engine, query, everything=True) for query in queries]


def report(sides: list[Side], right: list[QueryResult]) -> list[str]:
    """Print the figures, and return what failed."""
    failures = []
    print("| | queries | queries a second | p50, ms | p99, ms | wrong answers | lost writes |")
    print("|---|---|---|---|---|---|---|")
    for side in sides:
        count = len(side.answers)
        p50, p99 = np.percentile([1000 * answer.seconds for answer in side.answers], [50, 99])
        wrong = sum(not is_right(answer, right[answer.query]) for answer in side.answers)
        lost = lost_writes(side)
        print(
            f"| {side.name} | {count:,} | {count / side.seconds:.1f} | {p50:,.0f} | {p99:,.0f} "
            f"| {wrong} | {lost} of {side.written} |"
        )
        if wrong or lost:
            failures.append(f"{side.name}: {wrong} wrong answers and {lost} lost writes")
    print(f"\nWith {len(sides[0].clients)} clients on {cores()} cores:")
    for (base, side), least in zip(
        pairwise(sides), (LEAST_THROUGHPUT, LEAST_HTTP_THROUGHPUT), strict=True
    ):
        share, growth = base.seconds / side.seconds, side.memory[-1] / side.memory[1] - 1
        print(
            f"{side.name} ran for {side.seconds:.0f} s, at {share:.0%} of the throughput of the "
            "row above. Its memory after each round, with its workers: "
            f"{', '.join(f'{size:,.0f}' for size in side.memory)} MiB."
        )
        if share < least:
            failures.append(f"{side.name}: throughput is under {least:.0%} of the row above")
        if growth > MOST_GROWTH:
            failures.append(f"{side.name}: memory grew by {growth:.1%}")
    return failures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=int, default=2000, help="for each side")
    parser.add_argument("--clients", type=int, default=16)
    parser.add_argument("--max-seconds", type=float, default=600, help="give up after this long")
    options = parser.parse_args()
    if not (ROUNDS <= options.queries <= 100_000 and 1 <= options.clients <= 31):
        parser.error(f"--queries is {ROUNDS} to 100,000, and --clients is 1 to 31")
    for name in "COVERINDEX_TOKEN", "COVERINDEX_TLS_CA":  # They are meant for another server.
        os.environ.pop(name, None)
    deadline = time.monotonic() + options.max_seconds
    with tempfile.TemporaryDirectory() as folder:
        try:
            failures = report(*measure(Path(folder), options.queries, options.clients, deadline))
        except CoverIndexError as error:
            failures = [str(error)]
    for failure in failures:
        print(f"FAILED: {failure}", file=sys.stderr)
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
