"""Measure `identify` among 21,000 tracks: its statuses, what more references earn, and its cost.

    python -m tools.benchmarks.identify DATA BASE [--folds FOLDER] [--transcripts FOLDER]
    python -m tools.benchmarks.identify DATA BASE --cost 500

BASE is the first catalogue of `build_catalogues`; a copy of it is changed. With `--folds`, the
folder that `fit_model` wrote, each query is scored with weights fitted without its work.
`--transcripts`, from `tools.benchmarks.transcripts`, adds the statuses with sung words.
"""

import argparse
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from functools import partial
from itertools import combinations, cycle, islice
from pathlib import Path
from statistics import mean, variance
from typing import NamedTuple

from coverindex.features.extraction import analyse
from coverindex.features.windows import Features
from coverindex.index.catalogue import Catalogue
from coverindex.index.identifying import identify
from coverindex.index.transcribing import store_words
from coverindex.options import IdentifyOptions
from coverindex.parallel.threads import map_on_threads
from coverindex.parameters import MATCH_RULE
from coverindex.results import Identification
from coverindex.scoring.scorer import Scorer
from coverindex.scoring.verdict import Null, Threshold, work_p_value
from coverindex.words.transcript import Transcript
from tools.benchmarks.verdicts import Verdicts, print_row
from tools.benchmarks.words import Bench
from tools.datasets import entries_of, work_of

ABSENT = 200


class Answer(NamedTuple):
    """The row of a recording of `work`."""

    work: str
    row: Identification

    def is_in(self, *statuses: str, right: bool) -> bool:
        return self.row.status in statuses and (self.row.works[0].work == self.work) == right


class Delivery:
    """Takes tracks out of a catalogue, and identifies them against the rest."""

    def __init__(self, data: Path, catalogue: Catalogue, verdicts: Verdicts) -> None:
        self.catalogue, self.verdicts = catalogue, verdicts
        self.answers: list[Answer] = []
        self.versions: dict[str, dict[str, list[str]]] = {}
        self.heard: dict[str, Transcript] = {}
        self.work: dict[str, str] = {}
        for name in "covers40", "anthems", "unrelated":
            self.versions[name] = defaultdict(list)
            for entry in entries_of(data, name):
                # The rendered scores hold many of these songs, so they are not absent.
                if entry.metadata.get("kind") not in ("beatles", "classical"):
                    self.work[track := str(entry.path.relative_to(data))] = work_of(entry)
                    self.versions[name][work_of(entry)].append(track)

    @contextmanager
    def without(self, ids: list[str]) -> Iterator[dict[str, Answer]]:
        """Yield the answer for each of these tracks, while all of them are out."""
        catalogue, answers = self.catalogue, {}
        taken = [catalogue.stored(track, with_features=True) for track in ids]
        catalogue.remove(ids)
        for track, features in taken:
            assert features
            catalogue.scorer = self.verdicts.scorer_for(work := self.work[track.id])
            features = features.with_words(self.heard.get(track.id))
            row = identify(catalogue, features, track.id, IdentifyOptions())
            answers[track.id] = Answer(work, row)
        self.answers += answers.values()
        yield answers
        catalogue.put(taken)


def count(answers: Iterable[Answer], *statuses: str, right: bool) -> int:
    return sum(answer.is_in(*statuses, right=right) for answer in answers)


def fraction(part: int, whole: int) -> str:
    return f"{part} of {whole} ({part / max(1, whole):.1%})"


def report_statuses(delivery: Delivery) -> None:
    """One version of each work is the reference; the others and absent songs are the delivery."""
    covers = {
        name: [track for tracks in delivery.versions[name].values() for track in tracks[1:]]
        for name in ("covers40", "anthems")
    }
    covers["both"] = covers["covers40"] + covers["anthems"]
    unrelated = [tracks[0] for tracks in delivery.versions["unrelated"].values()]
    absent = random.Random(0).sample(unrelated, ABSENT)
    with delivery.without(covers["both"] + absent) as answers:
        wrong, right = (count(answers.values(), "match", right=one) for one in (False, True))
        print_row("match rows that name a wrong work", fraction(wrong, wrong + right))
        for name, ids in covers.items():
            for statuses in ("match",), ("match", "review"):
                found = count(map(answers.__getitem__, ids), *statuses, right=True)
                print_row(f"right in {' or '.join(statuses)}, {name}", fraction(found, len(ids)))
        for status in "match", "review":
            found = count(map(answers.__getitem__, absent), status, right=False)
            print_row(f"absent recordings in {status}", fraction(found, len(absent)))


def report_absent(delivery: Delivery) -> None:
    """Half of the labelled works at a time are taken out whole, so their recordings are absent.

    Some of `unrelated` have no title, and may be songs that the rendered scores hold.
    """
    works = [ids for name in ("covers40", "anthems") for ids in delivery.versions[name].values()]
    answers: list[Answer] = []
    for half in works[::2], works[1::2]:
        with delivery.without([track for tracks in half for track in tracks]) as some:
            answers += some.values()
    for status in "match", "review":
        found = count(answers, status, right=False)
        print_row(f"recordings of absent works in {status}", fraction(found, len(answers)))


def report_references(delivery: Delivery) -> None:
    """Each anthem in turn is the query, with all its other versions as references.

    Those with no other version are absent works. Those with one could show no difference.
    """
    works = [tracks for tracks in delivery.versions["anthems"].values() if len(tracks) != 2]
    answers: list[Answer] = []
    for turn in range(max(map(len, works))):
        with delivery.without([tracks[turn] for tracks in works if tracks[turn:]]) as some:
            answers += some.values()
    limit = Threshold.of(MATCH_RULE, delivery.catalogue.count()).e_value
    by_track = []
    for work, row in answers:
        best = min(row.works, key=lambda one: one.matches[0].e_value)
        if best.matches[0].e_value <= limit and not best.matches[0].chords_only:
            by_track.append(best.work == work)
    several = sum(len(tracks) for tracks in works if tracks[1:])
    print_row("right match by work", fraction(count(answers, "match", right=True), several))
    print_row("right match by the best track", fraction(sum(by_track), several))
    print_row("false match by work", fraction(count(answers, "match", right=False), len(answers)))
    print_row("false match by the best track", fraction(by_track.count(False), len(answers)))


def report_words(delivery: Delivery, bench: Bench) -> None:
    """`covers40` has its transcripts, and the rendered scores have real lyrics at random.

    Of the other recordings only the analyses are at hand, so the absent ones are `words/pop`.
    """
    catalogue, heard = delivery.catalogue, bench.words.heard
    delivery.heard = {str(path.relative_to(bench.data)): text for path, text in heard.items()}
    tracks = [catalogue.stored(t.id, with_features=False).track for _, t in catalogue.tracks()]
    scores = [track for track in tracks if track.id.startswith("synthetic")]
    store_words(catalogue, zip(scores, bench.words.lyrics, strict=False))
    store_words(catalogue, [(t, delivery.heard[t.id]) for t in tracks if t.id in delivery.heard])
    covers = [track for tracks in delivery.versions["covers40"].values() for track in tracks[1:]]
    with delivery.without(covers) as answers:
        for statuses in ("match",), ("match", "review"):
            found = count(answers.values(), *statuses, right=True)
            print_row(f"with words, right in {' or '.join(statuses)}", fraction(found, len(covers)))
        print_row("with words, wrong in match", count(answers.values(), "match", right=False))
        absent = []
        for path in bench.files("words/pop"):
            features = Features.of(analyse(path)).with_words(heard[path])
            ask = partial(identify, catalogue, features, path.name, IdentifyOptions())
            while (row := ask()).works[0].matches[0].same_recording:  # They are in `unrelated` too.
                catalogue.remove([row.works[0].matches[0].id])
            absent.append(Answer("", row))
        delivery.answers += absent
        for status in "match", "review":
            found = count(absent, status, right=False)
            print_row(f"with words, absent recordings in {status}", fraction(found, len(absent)))


def report_chance(delivery: Delivery) -> None:
    """How often an anthem reaches a p-value of 0.01 against another work, by its versions."""
    works, null = delivery.versions["anthems"], Null(Scorer())
    features = {t: delivery.catalogue.features(t) for tracks in works.values() for t in tracks}
    pairs = [pair for pair in combinations(features, 2) if len({*map(delivery.work.get, pair)}) > 1]
    found = map_on_threads(
        lambda ab: null.scorer.score(*map(features.__getitem__, ab)).score, pairs
    )
    score = dict(zip(map(frozenset, pairs), found, strict=True))
    trials = [
        [score[frozenset((query, track))] for track in tracks]
        for query in features
        for tracks in works.values()
        if query not in tracks
    ]
    several = [scores for scores in trials if scores[1:]]
    print_row("variance among versions", mean(map(variance, several)))
    for name, p_values in {
        "one version": [null.p_value(scores[0]) for scores in trials if not scores[1:]],
        "several, by work": [work_p_value(max(s), s, len(s), null) for s in several],
        "several, by the best track": [null.p_value(max(scores)) for scores in several],
    }.items():
        print_row(f"by chance, {name}", fraction(sum(p <= 0.01 for p in p_values), len(p_values)))


def run(*arguments: object) -> tuple[float, float]:
    """Run the command. Returns the CPU seconds of it and its workers, and the peak memory in MB."""
    process = subprocess.Popen([sys.executable, "-m", "coverindex", *map(str, arguments)])
    peak = 0
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        status = Path(f"/proc/{process.pid}/status").read_text().partition("RssAnon:")[2]
        peak = max(peak, int(status.split()[0]) if status else 0)  # Without the mapped index.
        time.sleep(0.2)
    if ended[1]:
        raise SystemExit(f"{arguments[0]} failed")
    return ended[2].ru_utime + ended[2].ru_stime, peak / 1000


def report_cost(data: Path, index: Path, files: int) -> None:
    """The MP3s of `covers40`, as often as it takes, are added to a new index and identified."""
    paths = [entry.path for entry in entries_of(data, "covers40")]
    for size in files // 5, files:
        manifest, repeated = index.with_name(f"{size}.jsonl"), enumerate(islice(cycle(paths), size))
        rows = [json.dumps({"id": str(number), "path": str(path)}) for number, path in repeated]
        manifest.write_text("\n".join(rows))
        seconds, memory = run("identify", index, manifest, "--csv", index.with_name("sheet.csv"))
        print_row(f"memory for {size} files, MB", round(memory))
    print_row("CPU, identify over add", seconds / run("add", index.with_name("new"), manifest)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("base", type=Path)
    parser.add_argument("--folds", type=Path)
    parser.add_argument("--transcripts", type=Path)
    parser.add_argument("--rows", type=Path, help="Write each answer here, with its true work.")
    parser.add_argument("--cost", type=int, metavar="FILES", help="Measure only the cost.")
    arguments = parser.parse_args()
    data = arguments.data.resolve()
    with tempfile.TemporaryDirectory() as folder:
        index = shutil.copytree(arguments.base, Path(folder) / "index")
        with closing(Catalogue(index)) as catalogue:  # Any upgrade is not part of the cost.
            delivery = Delivery(data, catalogue, Verdicts(arguments.folds))
            if not arguments.cost:
                report_statuses(delivery)
                report_absent(delivery)
                report_references(delivery)
                report_chance(delivery)
            if arguments.transcripts:
                report_words(delivery, Bench(data, arguments.transcripts, index, arguments.folds))
            if arguments.rows:
                lines = (json.dumps(one, default=asdict) + "\n" for one in delivery.answers)
                arguments.rows.write_text("".join(lines))
        if arguments.cost:
            report_cost(data, index, arguments.cost)


if __name__ == "__main__":
    main()
