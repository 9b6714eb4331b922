"""Measure the verdict on real recordings: its false matches, its true ones, groups and copies.

    python -m tools.benchmarks.verdicts DATA [--folds FOLDER] [--catalogue BASE --plot OUT.png]

With `--folds`, the folder that `fit_model` wrote, each query is scored with weights that were
fitted without its work. BASE is the first catalogue of `build_catalogues`.
"""

import argparse
import pickle
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from coverindex import Index, Match
from coverindex.comparison.pair import compare_features
from coverindex.features.extraction import analyse
from coverindex.features.windows import Features
from coverindex.options import QueryOptions
from coverindex.parallel.threads import map_on_threads
from coverindex.parameters import QUERY_RULE
from coverindex.scoring.scorer import Scorer
from coverindex.scoring.verdict import Null, Threshold
from coverindex.storage.records import TrackRecord
from coverindex.storage.store import StoredTrack
from tools.benchmarks.variants import COPIES, clip_then_held_chord, decode, middle
from tools.datasets import FOLDS, entries_of, fold_of, work_of

KINDS = "modern-pop", "preview", "beatles", "anthems"


class Recorded(NamedTuple):
    """A recording, with the id that it has in every catalogue."""

    id: str
    work: str
    features: Features


class Ranking(NamedTuple):
    """What a query listed, without the recording itself."""

    covers: set[str]
    matches: list[Match]

    def accepted(self, *, cover: bool) -> bool:
        return any(m.same_work and (m.id in self.covers) == cover for m in self.matches)

    def precision(self) -> float:
        ranks = [rank for rank, match in enumerate(self.matches, 1) if match.id in self.covers]
        return sum(found / rank for found, rank in enumerate(ranks, 1)) / len(self.covers)


def load(data: Path, *names: str) -> dict[str, list[Recorded]]:
    """The recordings of these sets, by set and by kind."""
    kinds, data = defaultdict(list), data.resolve()
    for name in names:
        entries = entries_of(data, name)
        analysed = map_on_threads(lambda entry: Features.of(analyse(entry.path)), entries)
        for entry, features in zip(entries, analysed, strict=True):
            track = Recorded(entry.path.relative_to(data).as_posix(), work_of(entry), features)
            for kind in {name, entry.metadata.get("kind", name)}:
                kinds[kind].append(track)
    return kinds


@contextmanager
def index_of(tracks: list[Recorded]) -> Iterator[Index]:
    with tempfile.TemporaryDirectory() as folder, Index(folder, create=True) as index:
        index._catalogue.put([StoredTrack(TrackRecord(one.id), one.features) for one in tracks])
        yield index


class Verdicts:
    """Queries and comparisons, each with the scorer of its work's fold, or else the shipped one."""

    def __init__(self, folds: Path | list[Scorer] | None = None) -> None:
        if isinstance(folds, Path):
            folds = pickle.loads((folds / "folds.pickle").read_bytes())
        self.folds: list[Scorer] = folds if isinstance(folds, list) else [Scorer()] * FOLDS

    def scorer_for(self, work: str) -> Scorer:
        return self.folds[fold_of(work)]

    def ask(
        self,
        index: Index,
        queries: list[Recorded],
        known: list[Recorded],
        top: int = 12,
        **options: Any,
    ) -> list[Ranking]:
        """Query with recordings, stored or not. `known` holds their covers."""
        answers = []
        for query in queries:
            index._catalogue.scorer = self.scorer_for(query.work)
            covers = {one.id for one in known if one.work == query.work} - {query.id}
            matches = index._catalogue.query(
                query.features, query.id, QueryOptions(top, **options)
            ).matches
            answers.append(Ranking(covers, [match for match in matches if match.id != query.id]))
        return answers

    def among_themselves(self, tracks: list[Recorded]) -> list[Ranking]:
        with index_of(tracks) as index:
            return self.ask(index, tracks, tracks)

    def among(
        self, tracks: list[Recorded], others: list[Recorded], **options: Any
    ) -> list[Ranking]:
        """The answers for those of `tracks` that have a cover."""
        works = [track.work for track in tracks]
        with index_of(tracks + others) as index:
            return self.ask(
                index, [t for t in tracks if works.count(t.work) > 1], tracks, **options
            )

    def pairs_accepted(self, tracks: list[Recorded], *, covers: bool) -> tuple[int, int]:
        """How many of the cover pairs, or of the others, `compare` accepts; and of how many."""
        pairs = [(a, b) for a, b in combinations(tracks, 2) if (a.work == b.work) == covers]

        def accepted(pair: tuple[Recorded, Recorded]) -> bool:
            scorer = self.scorer_for(pair[0].work)
            p_value = Null(scorer).p_value(scorer.score(pair[0].features, pair[1].features).score)
            return p_value <= Threshold.of(QUERY_RULE, 1).p_value

        return sum(map_on_threads(accepted, pairs)), len(pairs)


def share(answers: list[Ranking], *, cover: bool) -> float:
    return float(np.mean([answer.accepted(cover=cover) for answer in answers]))


def mean_precision(answers: list[Ranking]) -> float:
    return float(np.mean([answer.precision() for answer in answers]))


def remade(
    data: Path, tracks: list[Recorded], ways: dict[str, Callable[..., Any]]
) -> dict[str, list[Recorded]]:
    """The recordings of `covers40`, changed in each of these ways and analysed again."""

    def remake(numbered: tuple[int, Recorded]) -> list[Recorded]:
        number, track = numbered
        audio = decode(data / track.id)
        return [
            Recorded(f"{name} {track.id}", track.work, Features.of(analyse(way(audio, number))))
            for name, way in ways.items()
        ]

    made = map_on_threads(remake, list(enumerate(tracks)))
    return dict(zip(ways, map(list, zip(*made, strict=True)), strict=True))


def draw(curves: dict[str, dict[str, list[Ranking]]], path: Path) -> None:
    """For each catalogue and kind: the queries with a false match, against the threshold."""
    figure, thresholds = Figure(figsize=(10, 4), layout="constrained"), np.geomspace(0.003, 3, 60)
    panels = np.atleast_1d(figure.subplots(1, len(curves), sharey=True))
    for axes, (title, kinds) in zip(panels, curves.items(), strict=True):
        axes.plot(thresholds, -np.expm1(-thresholds), "k:", label="promised")
        for kind, answers in kinds.items():
            lowest = [min(m.e_value for m in a.matches if m.id not in a.covers) for a in answers]
            observed = (np.array(lowest)[:, None] <= thresholds).mean(axis=0)
            axes.step(thresholds, observed, label=kind, color=f"C{KINDS.index(kind)}")
        axes.set(xscale="log", yscale="log", ylim=(0.003, 1), title=title, xlabel="E-value")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("queries with a false match that good")
    panels[0].legend()
    figure.savefig(path, dpi=80)


def print_row(what: str, value: object) -> None:
    print(f"| {what} | {f'{value:.3f}' if isinstance(value, float) else value} |", flush=True)


def _report_variants(data: Path, kinds: dict[str, list[Recorded]], verdicts: Verdicts) -> None:
    covers, unrelated = kinds["covers40"], kinds["unrelated"]
    made = remade(data, covers, {"held": clip_then_held_chord, "minute": middle(60), **COPIES})
    print_row("false, held chords", share(verdicts.among_themselves(made["held"]), cover=False))
    answers = verdicts.among(made["held"], unrelated)
    print_row("false, held chords among unrelated", share(answers, cover=False))
    for name in COPIES:
        pairs = zip(covers, made[name], strict=True)
        found = [compare_features(a.features, b.features, "", "", None)[0] for a, b in pairs]
        print_row(
            f"copies recognised, {name}", f"{sum(f.same_recording for f in found)} of {len(found)}"
        )
    pairs_of_covers = [(a, b) for a, b in combinations(covers, 2) if a.work == b.work]
    found = [compare_features(a.features, b.features, "", "", None)[0] for a, b in pairs_of_covers]
    print_row("covers taken for copies", sum(one.same_recording for one in found))
    print_row("covers of the chords only", sum(one.chords_only for one in found))
    with index_of(covers + unrelated) as index:
        rankings = []
        for whole, clip in zip(covers, made["minute"], strict=True):
            [answer] = verdicts.ask(index, [clip], [one for one in covers if one is not whole])
            others = [match for match in answer.matches if match.id != whole.id]
            rankings.append(Ranking(answer.covers, others))
    print_row("MAP of 60 s clips among unrelated", mean_precision(rankings))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--folds", type=Path)
    parser.add_argument("--catalogue", type=Path)
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    data, folds = arguments.data.resolve(), arguments.folds
    kinds = load(data, "covers40", "anthems", "unrelated")
    with index_of(kinds["unrelated"]) as index:
        print_row("groups in unrelated, by the shipped model", len(index.group()))
    verdicts = Verdicts(folds)
    curves = {"among their own kind": {k: verdicts.among_themselves(kinds[k]) for k in KINDS}}
    for kind, answers in curves["among their own kind"].items():
        print_row(f"false, {kind}", share(answers, cover=False))
    for name in "covers40", "anthems":
        answers = verdicts.among(kinds[name], kinds["unrelated"], top=20)
        print_row(f"MAP among unrelated, {name}", mean_precision(answers))
        print_row(f"a cover accepted, {name}", share(answers, cover=True))
        print_row(f"false among unrelated, {name}", share(answers, cover=False))
        print_row(
            f"cover pairs accepted, {name}", verdicts.pairs_accepted(kinds[name], covers=True)
        )
    answers = verdicts.among(kinds["covers40"], kinds["unrelated"], exhaustive=True, top=50)
    print_row("MAP with all reranked, covers40", mean_precision(answers))
    for kind in (*KINDS, "covers40"):
        print_row(
            f"other pairs accepted, {kind}", verdicts.pairs_accepted(kinds[kind], covers=False)
        )
    _report_variants(data, kinds, verdicts)
    if arguments.catalogue:
        with Index(arguments.catalogue) as index:
            # The scores hold many of the Beatles' songs, so no match of those is known to be false.
            large = {
                k: verdicts.ask(index, kinds[k], kinds[k], top=20) for k in KINDS if k != "beatles"
            }
            curves[f"among {len(index):,} tracks"] = large
            covers = verdicts.ask(index, kinds["covers40"], kinds["covers40"], top=20)
        for kind, answers in (large | {"covers40": covers}).items():
            print_row(f"false in the large catalogue, {kind}", share(answers, cover=False))
            if answers := [answer for answer in answers if answer.covers]:
                print_row(f"MAP there, {kind}", mean_precision(answers))
                print_row(f"a cover accepted there, {kind}", share(answers, cover=True))
    if arguments.plot:
        draw(curves, arguments.plot)


if __name__ == "__main__":
    main()
