"""The pairs of recordings that the weights are fitted on, with their components measured.

Unrelated pairs are mostly of one style and length, since those are the ones that get confused.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from coverindex.features.analysis import BASS_LINE, MELODY, Analysis
from coverindex.features.chroma import MIDDLE
from coverindex.features.extraction import analyse_notes
from coverindex.features.frames import FRAME_SECONDS, Doubles
from coverindex.features.repeats import select_frames
from coverindex.features.windows import Features
from coverindex.parallel.threads import map_on_threads
from coverindex.scoring.scorer import Scorer
from tools.datasets import analyse_all, entries_of, fold_of, work_of
from tools.training.arrangements import performed_analysis
from tools.training.generated import chord_chart, synthesised_song
from tools.training.score_library import ScoreLibrary

Labelled = list[tuple[str, Analysis]]

_REAL = "covers40", "anthems", "modern-pop", "preview", "beatles", "classical", "other"
_SONGS = "covers40", "modern-pop", "beatles"
# Two kinds, how many of their unrelated pairs are measured, the weight of those in the hubness
# correction, and whether their scores go into the null distribution.
_UNRELATED = (
    ("covers40", "covers40", 3300, 1.5, True),
    ("anthems", "anthems", 13_000, 1, True),
    ("modern-pop", "modern-pop", 3300, 2, True),
    ("preview", "preview", 17_000, 1, True),
    ("beatles", "beatles", 15_000, 1, True),
    ("songs", "songs", 40_000, 1, True),
    ("real", "real", 40_000, 1, True),
    ("clips", "songs", 30_000, 1, True),
    ("clips", "clips", 30_000, 1, True),
    ("pop clips", "modern-pop", 13_000, 0.7, True),
    ("pop clips", "pop clips", 13_000, 0.7, True),
    ("loops", "songs", 10_000, 0.4, True),
    ("scores", "scores", 30_000, 1, True),
    ("scores", "real", 15_000, 0.6, True),
    ("performances", "performances", 10_000, 0.3, True),
    ("performances", "real", 15_000, 0.6, True),
    ("one register", "one register", 3000, 0.4, False),
    ("billboard", "billboard", 3000, 0.4, False),
    ("billboard", "songs", 1500, 0.2, False),
    ("synthesised", "synthesised", 2400, 0.4, False),
    ("charts", "charts", 2400, 0.4, False),
)
# Two kinds, and the weight of their covers in the fit.
_COVERS = ("covers40", "covers40", 1), ("anthems", "anthems", 0.7), ("clips", "covers40", 0.8)


@dataclass(frozen=True)
class Pairs:
    """Arrays with a row for each pair; in `hubness` and `folds`, that holds both members."""

    kinds: NDArray[np.str_]
    similarities: Doubles
    hubness: Doubles
    folds: NDArray[np.intp]
    same: NDArray[np.bool_]
    weights: Doubles
    typical: NDArray[np.bool_]

    def where(self, chosen: NDArray[np.bool_]) -> "Pairs":
        return Pairs(*(values[chosen] for values in vars(self).values()))


def gather_recordings(data: Path, random: Generator) -> dict[str, Labelled]:
    """Works and analyses by kind."""
    kinds: dict[str, Labelled] = defaultdict(list)
    for name in "covers40", "anthems", "unrelated", "billboard":
        entries = entries_of(data, name)[:: 3 if name == "billboard" else 1]
        for entry, analysis in zip(entries, analyse_all(entries), strict=True):
            kinds[entry.metadata.get("kind", name)].append((work_of(entry), analysis))
    kinds["real"] = [one for name in _REAL for one in kinds[name]]
    songs = kinds["songs"] = [one for name in _SONGS for one in kinds[name]]
    library = ScoreLibrary(data / "scores")
    # One collection of untitled scores repeats the songs of the others.
    apart = [n for n, row in enumerate(library.rows) if row["collection"] != "web"]
    numbers = random.choice(apart, 700, replace=False)
    names = [library.rows[number]["title"] or f"score {number}" for number in numbers]
    for place, (name, number) in enumerate(zip(names, numbers, strict=True)):
        if place % 2:
            kinds["scores"].append((name, analyse_notes(library[number][0], name)))
        else:
            kinds["performances"].append((name, performed_analysis(*library[number], random)))
    return kinds | {
        "clips": [(work, excerpt(one, random, 8, 120)) for work, one in songs + kinds["covers40"]],
        "pop clips": [
            (work, excerpt(one, random, 12, 60)) for work, one in 2 * kinds["modern-pop"]
        ],
        "loops": [(work, excerpt(one, random, 10, 25, 5)) for work, one in songs[::3]],
        "one register": [(work, one_register(one)) for work, one in kinds["real"][::4]],
        "synthesised": [(f"synthesised {n}", synthesised_song(n)) for n in range(70)],
        "charts": [(f"chart {n}", chord_chart(n)) for n in range(70)],
    }


def measure_pairs(recordings: dict[str, Labelled], random: Generator, scorer: Scorer) -> Pairs:
    """Draw pairs of each kind, and measure the scorer's components on them."""
    analyses = list({id(a): a for some in recordings.values() for _, a in some}.values())
    features = dict(zip(map(id, analyses), map_on_threads(Features.of, analyses), strict=True))
    wanted = [(row, False) for row in _UNRELATED]
    wanted += [((one, other, 1000, weight, False), True) for one, other, weight in _COVERS]

    def measure(members: Sequence[tuple[str, Analysis]]) -> tuple[list[float], Doubles] | None:
        a, b = sorted((features[id(one)] for _, one in members), key=lambda x: x.summary.digest)
        if a.songs() * b.songs() > 1:
            return None
        pair = scorer.pair(a, b)
        return [c.similarity(pair) for c in scorer.components], pair.hubness_features().astype(
            float
        )

    rows = []
    for (one, other, count, weight, typical), same in wanted:
        works_a, works_b = (np.array([work for work, _ in recordings[k]]) for k in (one, other))
        possible = (works_a[:, None] == works_b) == same
        members = random.permutation(
            np.argwhere(np.triu(possible, 1) if one == other else possible)
        )
        chosen = [(recordings[one][a], recordings[other][b]) for a, b in members[:count]]
        measured = map_on_threads(measure, chosen)
        rows += [
            (
                f"{one} / {other}",
                *found,
                [fold_of(work) for work, _ in pair],
                same,
                weight / len(chosen),
                typical,
            )
            for pair, found in zip(chosen, measured, strict=True)
            # A clip is no cover of the recording that it was cut from.
            if found and not (same and _is_cut_from(pair[0][1], pair[1][1]))
        ]
    return Pairs(*map(np.array, zip(*rows, strict=True)))


def _is_cut_from(clip: Analysis, whole: Analysis) -> bool:
    return clip.chroma[0].tobytes() in whole.chroma[0].tobytes()


def excerpt(
    analysis: Analysis, random: Generator, shortest: float, longest: float, times: int = 1
) -> Analysis:
    """Some seconds of the recording, played a number of `times`."""
    seconds = np.exp(random.uniform(np.log(shortest), np.log(longest)))
    length = min(analysis.frames, int(seconds / FRAME_SECONDS))
    start = random.integers(analysis.frames - length + 1)
    return select_frames(analysis, np.tile(np.arange(start, start + length), times))


def one_register(analysis: Analysis) -> Analysis:
    """As a feature file with one chromagram would give it."""
    return replace(
        analysis,
        chroma=analysis.chroma[[MIDDLE] * 3],
        sequences=analysis.sequences[[*range(BASS_LINE), MELODY]],
    )
