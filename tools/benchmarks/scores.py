"""Measure MIDI files as queries and as tracks.

    python -m tools.benchmarks.scores DATA [--folds FOLDER]

DATA holds `midi`, `covers40`, `unrelated` and `scores`; `--folds` is as for `verdicts`.
"""

import argparse
from pathlib import Path
from statistics import mean

import numpy as np

from coverindex.features.extraction import analyse_notes
from coverindex.features.windows import Features
from coverindex.parallel.threads import map_on_threads
from tools.benchmarks.verdicts import Recorded, Verdicts, index_of, load, print_row, share
from tools.training.score_library import ScoreLibrary

_SCORES = 2000
_AMONG_THEMSELVES = 300


def rendered(library: ScoreLibrary, numbers: list[int]) -> list[Recorded]:
    """Scores as `add` would store them. Those with one title count as one work."""

    def render(number: int) -> Recorded:
        name = f"score {number}"
        features = Features.of(analyse_notes(library[number][0], name))
        return Recorded(name, library.rows[number]["title"] or name, features)

    return map_on_threads(render, numbers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--folds", type=Path)
    arguments = parser.parse_args()
    kinds, verdicts = (
        load(arguments.data, "midi", "covers40", "unrelated"),
        Verdicts(arguments.folds),
    )
    files, recordings = kinds["midi"], kinds["covers40"]
    with index_of(recordings + kinds["unrelated"]) as index:
        answers = verdicts.ask(index, files, recordings)
    print_row("a recording first", (sum(a.matches[0].id in a.covers for a in answers), len(files)))
    print_row("a recording accepted", (sum(a.accepted(cover=True) for a in answers), len(files)))

    library, random = ScoreLibrary(arguments.data / "scores"), np.random.default_rng(1)
    others = rendered(library, random.choice(len(library), _SCORES, replace=False).tolist())
    queries = [one for one in recordings if one.work in {file.work for file in files}]
    with index_of(files + others) as index:
        answers = verdicts.ask(index, queries, files, top=20)
    print_row(f"MAP of {len(queries)} recordings", mean(answer.precision() for answer in answers))

    # Only where every score has its own title is a match known to be false.
    for collection in "karaoke", "pop909":
        rows = [n for n, row in enumerate(library.rows) if row["collection"] == collection]
        some = rendered(library, random.choice(rows, _AMONG_THEMSELVES, replace=False).tolist())
        print_row(f"false, {collection}", share(verdicts.among_themselves(some), cover=False))


if __name__ == "__main__":
    main()
