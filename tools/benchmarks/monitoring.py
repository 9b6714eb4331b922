"""Measures `scan` on a station's log: covers40 with talk between the songs, half of them unknown.

    python -m tools.benchmarks.monitoring ../shared/data
    python -m tools.benchmarks.monitoring ../shared/data --hours 24

The log is scanned as one file, as files that are cut at random, and through a pipe. It lasts 2.8
hours, and `--hours` cuts or repeats it, at 80 MB of disk an hour. Speech comes from espeak-ng.
"""

import argparse
import subprocess
import tempfile
import time
import wave
from collections.abc import Iterable, Iterator, Sequence
from itertools import cycle
from pathlib import Path
from typing import IO, cast

import numpy as np
import psutil

from coverindex import Index, Occurrence, Unidentified
from coverindex.sources.recordings import SAMPLE_RATE
from tools.benchmarks.timelines import Played, build_index, decode, programme, versions

_NEAR_SECONDS = 10


def write_log(songs: Sequence[tuple[str, Path]], path: Path, hours: float) -> list[Played]:
    """Write whole songs, each after some talk, for up to `hours`. Returns where they lie."""
    truth = []
    with _open_wave(path) as log:
        for seed, (work, song) in enumerate(cycle(songs)):
            audio, [played] = programme([(work, decode(song))], ["speech"], seed)
            offset = log.getnframes() / SAMPLE_RATE
            if offset + played.end > 3600 * hours:
                break
            truth.append(Played(work, offset + played.start, offset + played.end))
            log.writeframes((np.clip(audio.samples, -1, 1) * 32767).astype("<i2").tobytes())
    return truth


def _open_wave(path: Path) -> wave.Wave_write:
    file = wave.open(str(path), "wb")  # noqa: SIM115
    file.setparams((1, 2, SAMPLE_RATE, 0, "NONE", ""))
    return file


def cut(log: Path, folder: Path) -> Path:
    """Copy the log into a new folder, as files of 10 to 60 minutes."""
    folder.mkdir()
    random, number = np.random.default_rng(0), 0
    with wave.open(str(log)) as whole:
        while data := whole.readframes(int(random.uniform(600, 3600) * SAMPLE_RATE)):
            with _open_wave(folder / f"{(number := number + 1)}.wav") as part:
                part.writeframes(data)
    return folder


class _Counted:
    """A pipe that knows how many seconds of the log have been read from it."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe, self.seconds = pipe, 0.0

    def read(self, size: int) -> bytes:
        data = self._pipe.read(size)
        self.seconds += len(data) / 2 / SAMPLE_RATE
        return data


def piped(index: Index, log: Path) -> Iterator[Occurrence | Unidentified]:
    """Yield the lines of `follow`, and then print its longest delay and its memory by the hour."""
    delay, megabytes = 0.0, dict[int, int]()
    with subprocess.Popen(["cat", log], stdout=subprocess.PIPE) as cat:
        pipe = _Counted(cast(IO[bytes], cat.stdout))
        for line in index.follow(cast(IO[bytes], pipe)):
            if isinstance(line, Occurrence):
                delay = max(delay, pipe.seconds - line.end)
            memory, hour = psutil.Process().memory_info(), int(pipe.seconds // 3600)
            megabytes[hour] = max(megabytes.get(hour, 0), (memory.rss - memory.shared) // 10**6)
            yield line
    print(f"pipe: longest delay {delay:.0f} s; MB in each hour {list(megabytes.values())}")


def _shared(lines: Iterable[Unidentified], spans: Sequence[Played]) -> float:
    return sum(max(0, min(a.end, b.end) - max(a.start, b.start)) for a in lines for b in spans)


def _seconds(spans: Iterable[Played]) -> float:
    return sum(span.end - span.start for span in spans)


def report(
    lines: Sequence[Occurrence | Unidentified],
    reference: Sequence[Occurrence],
    truth: Sequence[Played],
    indexed: set[str],
) -> str:
    """Compare a timeline with the truth, and with the occurrences of the one file."""
    found = [line for line in lines if isinstance(line, Occurrence)]
    music = [line for line in lines if isinstance(line, Unidentified)]
    known = [song for song in truth if song.work in indexed]
    unknown = [song for song in truth if song.work not in indexed]
    same = sum(
        a.id == b.id and max(abs(a.start - b.start), abs(a.end - b.end)) <= _NEAR_SECONDS
        for a in found
        for b in reference
    )
    talk = sum(line.end - line.start for line in music) - _shared(music, truth)
    return (
        f"{len(found)} plays of {len(known)}, {same} as in the one file; seconds of copies "
        f"{sum(one.seconds for one in found if one.same_recording) / _seconds(known):.1%}; "
        f"listed as unknown: {_shared(music, unknown) / _seconds(unknown):.1%} of that music, "
        f"{talk / (truth[-1].end - _seconds(truth)):.1%} of the talk"
    )


def measure(data: Path, folder: Path, hours: float) -> None:
    entries, log = versions(data)[0], folder / "log.wav"
    truth = write_log([(entry.metadata["work"], entry.path) for entry in entries], log, hours)
    indexed, reference = {entry.metadata["work"] for entry in entries[::2]}, list[Occurrence]()
    with build_index(folder / "index", entries[::2], [data / "unrelated" / "labels.csv"]) as index:
        for name in "one file", "cut files", "pipe":
            started = time.process_time()
            if name == "pipe":
                lines = list(piped(index, log))
            else:
                is_cut = name == "cut files"
                result = (
                    index.scan_continuous(cut(log, folder / "cut")) if is_cut else index.scan(log)
                )
                lines = [*result.occurrences, *result.unidentified]
                reference = reference or result.occurrences
            cost = time.process_time() - started
            print(f"{name}: {report(lines, reference, truth, indexed)}; {cost:.0f} s of a core")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--hours", type=float, default=2.8, help="the length of the log")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        measure(arguments.data, Path(folder), arguments.hours)


if __name__ == "__main__":
    main()
