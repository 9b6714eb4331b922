"""Time analysis, one pair, `add` and start-up, beside Essentia in the same run.

    pip install essentia
    OPENBLAS_NUM_THREADS=1 python -m tools.benchmarks.speed DATA

The two take turns, so that a change in the machine's speed falls on both.
"""

import argparse
import tempfile
from collections import defaultdict, deque
from itertools import combinations
from pathlib import Path
from statistics import mean, median

from coverindex import Index
from coverindex.features.extraction import analyse
from coverindex.features.windows import Features
from coverindex.scoring.scorer import Scorer
from coverindex.sources.audio.decoding import AudioFile
from tools.benchmarks.peer import peer_analyse, peer_score
from tools.benchmarks.timing import command_seconds, seconds, write_repeated_manifest
from tools.datasets import entries_of


def decode(path: Path) -> None:
    with AudioFile(path) as audio:
        deque(audio.blocks(), maxlen=0)


def time_analysis(paths: list[Path], folder: Path) -> None:
    times = defaultdict(list)
    with Index(folder / "analysis", create=True) as index:
        index.add_recording("warm-up", paths[0])
        for path in paths:
            times["decoding"].append(seconds(decode, path))
            times["ours"].append(seconds(index.add_recording, path.name, path))
            times["peer"].append(seconds(peer_analyse, path))
        length = mean(track.duration for track in index.tracks())
    decoding, ours, peer = (mean(values) for values in times.values())
    print(
        f"Analysis, {len(paths)} tracks of {length:.0f} s: ours {ours:.3f} s, "
        f"Essentia {peer:.2f} s ({peer / ours:.1f} times), "
        f"decoding {decoding:.3f} s (ours is {ours / decoding:.2f} times)"
    )


def time_pairs(paths: list[Path]) -> None:
    ours = [Features.of(analyse(path)) for path in paths]
    peers, scorer = [peer_analyse(path) for path in paths], Scorer()

    def fused(query: Features, stored: Features) -> None:
        scorer.score(query, Features(stored.analysis, stored.summary))  # Bare, as read from LMDB.

    fused(ours[0], ours[1])
    pairs = list(combinations(range(len(paths)), 2))
    our_total = peer_total = 0.0
    for query in range(len(paths)):
        row = [candidate for one, candidate in pairs if one == query]
        our_total += sum(seconds(fused, ours[query], ours[other]) for other in row)
        peer_total += sum(seconds(peer_score, peers[query], peers[other]) for other in row)
    print(
        f"One pair, of {len(pairs)}: ours {1000 * our_total / len(pairs):.2f} ms, "
        f"Essentia {1000 * peer_total / len(pairs):.0f} ms ({peer_total / our_total:.0f} times)"
    )


def time_commands(paths: list[Path], folder: Path) -> None:
    manifest = write_repeated_manifest(folder / "tracks.csv", paths, 2)
    one = command_seconds("add", folder / "one", manifest, before=("taskset", "-c", "0"))
    two = command_seconds("add", folder / "two", manifest, before=("taskset", "-c", "0,1"))
    print(
        f"add, {2 * len(paths)} tracks: {one:.1f} s on one core, "
        f"{two:.1f} s on two ({one / two:.2f} times)"
    )
    print(f"--help: {median(command_seconds('--help') for _ in range(9)):.2f} s")
    cold = median(command_seconds("query", folder / "two", path) for path in paths[:7])
    print(f"Cold query of an MP3: {cold:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    paths = [entry.path for entry in entries_of(parser.parse_args().data, "covers40")]
    with tempfile.TemporaryDirectory() as folder:
        time_analysis(paths[::6], Path(folder))
        time_pairs(paths[::6])
        time_commands(paths, Path(folder))


if __name__ == "__main__":
    main()
