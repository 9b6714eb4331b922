"""Measure the verdicts, excerpts and groups on real recordings.

    python -m tools.benchmarks.accuracy DATA

DATA holds `covers40`. The shipped model has seen it.
"""

import argparse
import tempfile
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from coverindex.distance.fusion import fused_score, measure
from coverindex.distance.significance import chance, default_threshold
from coverindex.features.extraction import analyse_samples
from coverindex.features.windows import Features
from coverindex.index.catalogue import Catalogue
from coverindex.index.grouping import NEIGHBOURS, find_groups
from coverindex.options import QueryOptions
from coverindex.parallel.threads import map_on_threads
from coverindex.sources.audio.decoding import SAMPLE_RATE, AudioFile
from coverindex.storage.records import TrackRecord
from coverindex.storage.store import StoredTrack
from tools.datasets import average_precisions, entries_of, works_of

Scores = NDArray[np.float64]


@dataclass(frozen=True)
class Recordings:
    """Each recording whole, and the 30 and the 60 seconds in its middle."""

    works: NDArray[np.str_]
    whole: list[Features]
    short_clips: list[Features]
    long_clips: list[Features]


def load(data: Path) -> Recordings:
    def cut(path: Path) -> list[Features]:
        with AudioFile(path) as audio:
            samples = np.concatenate(list(audio.blocks()))
        lengths = len(samples), 30 * SAMPLE_RATE, 60 * SAMPLE_RATE
        parts = [samples[(len(samples) - length) // 2 :][:length] for length in lengths]
        return [Features.of(analyse_samples([part], path.name)) for part in parts]

    entries = entries_of(data, "covers40")
    with ThreadPoolExecutor(2) as threads:
        cuts = list(threads.map(cut, [entry.path for entry in entries]))
    return Recordings(works_of(entries), *(list(side) for side in zip(*cuts, strict=True)))


def score_all(queries: list[Features], targets: list[Features]) -> Scores:
    return np.array(
        map_on_threads(lambda a: [fused_score(measure(a, b), a, b) for b in targets], queries)
    )


def verdict_rates(scores: Scores, works: NDArray[np.str_]) -> dict[str, float]:
    chances = np.vectorize(chance)(scores)
    same = works[:, None] == works
    pairs = np.triu(np.ones_like(same), 1)
    accepted = chances <= default_threshold(1)
    left = (~same).sum(axis=1)
    thresholds = np.array([default_threshold(tracks) for tracks in left])
    best_unrelated = np.where(same, 1, chances).min(axis=1)
    return {
        "cover pairs accepted": accepted[pairs & same].mean(),
        "other pairs accepted": accepted[pairs & ~same].mean(),
        "absent works reported": (best_unrelated * left <= thresholds).mean(),
    }


def excerpt_rates(recordings: Recordings) -> dict[str, float]:
    short = score_all(recordings.short_clips, recordings.whole)
    long = score_all(recordings.long_clips, recordings.whole)
    return {
        "30 s clips that find their track first": (short.argmax(1) == range(len(short))).mean(),
        "MAP of 60 s clips": average_precisions(long, recordings.works).mean(),
    }


def group_rates(recordings: Recordings) -> dict[str, float]:
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Catalogue(Path(folder), create=True)) as catalogue,
    ):
        numbered = enumerate(recordings.whole)
        catalogue.put([StoredTrack(TrackRecord(str(number)), found) for number, found in numbered])
        found_groups = find_groups(catalogue, QueryOptions(NEIGHBOURS))
    groups = [[track.id for track in group] for group in found_groups]
    by_work = defaultdict(list)
    for number, work in enumerate(recordings.works):
        by_work[work].append(str(number))
    found, true = (
        {frozenset(pair) for members in sets for pair in combinations(members, 2)}
        for sets in (groups, list(by_work.values()))
    )
    return {
        "grouped pairs that are covers": len(found & true) / len(found),
        "cover pairs grouped": len(found & true) / len(true),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    recordings = load(parser.parse_args().data)
    scores = score_all(recordings.whole, recordings.whole)
    rates = {"MAP": average_precisions(scores, recordings.works).mean()}
    rates |= verdict_rates(scores, recordings.works) | excerpt_rates(recordings)
    for name, rate in (rates | group_rates(recordings)).items():
        print(f"| {name} | {rate:.4f} |")


if __name__ == "__main__":
    main()
