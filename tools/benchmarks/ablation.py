"""Switch off each component and each special case in turn, and print what that costs.

    python -m tools.benchmarks.ablation DATA FOLDER CATALOGUE [--only NAME ...]

FOLDER is what `fit_model` wrote, and CATALOGUE the first of `build_catalogues`. Without a
component, the other weights are fitted again. Each query is scored with weights that were fitted
without its work. Covers count as accepted at the E-value that gives 5% of the queries a false
match, so a row cannot gain by saying "yes" more often.
"""

import argparse
import math
import pickle
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from coverindex import Index
from coverindex.parameters import RescoringParameters, SearchParameters
from coverindex.scoring.scorer import COMPONENTS, Scorer
from tools.benchmarks.verdicts import Ranking, Verdicts, load, mean_precision
from tools.training.weights import fit_folds

SETS = "covers40", "anthems"


def _alignment(scorer: Scorer, **changes: Any) -> Scorer:
    return replace(scorer, alignment=scorer.alignment._replace(**changes))


def _no_hubness(scorer: Scorer) -> Scorer:
    """Leave only the regressions' constants."""
    model, constant = scorer.model, np.arange(len(scorer.model.hubness_weights)) == 0
    weights = {n: getattr(model, n) * constant for n in ("hubness_weights", "spread_weights")}
    return replace(scorer, model=replace(model, **weights))


def _shipped_null(scorer: Scorer) -> Scorer:
    priors: Any = {"prior_tracks_for_mean": 1e9, "prior_tracks_for_deviation": 1e9}
    return replace(scorer, verdict=scorer.verdict._replace(**priors))


SCORING: dict[str, Callable[[Scorer], Scorer]] = {
    "hubness correction": _no_hubness,
    "null fitted to the catalogue": _shipped_null,
    "second transposition": partial(_alignment, transpositions=1),
    "other tempi in the alignment": partial(_alignment, other_tempi=False),
    "key change": partial(_alignment, key_change_min_log_odds=math.inf),
    "chord profile in the choice of key": partial(_alignment, profile_weight=0.0),
}
SEARCH = {
    "query expansion": SearchParameters(expansions=0),
    "two extreme query tempi": SearchParameters(tempi=3),
    "all other query tempi": SearchParameters(tempi=1),
    "proposals by embedding": SearchParameters(segment_share=1.0),
    "coarse alignment": SearchParameters(aligned=1),
    "embedding in rescoring": SearchParameters(rescoring=RescoringParameters(embedding_weight=0.0)),
    "best pair in rescoring": SearchParameters(rescoring=RescoringParameters(best_pair_weight=0.0)),
    "length penalties": SearchParameters(
        rescoring=RescoringParameters(length_penalty=0.0, coarse_length_penalty=0.0)
    ),
}


def best_e_value(ranking: Ranking, *, cover: bool) -> float:
    """Return the lowest E-value among the listed covers, or among the other tracks."""
    values = (one.e_value for one in ranking.matches if (one.id in ranking.covers) == cover)
    return min(values, default=math.inf)


def summary(rankings: dict[str, list[Ranking]]) -> list[str]:
    """Return each set's MAP, and its queries with a cover accepted at 5% of false matches."""
    false = [best_e_value(one, cover=False) for some in rankings.values() for one in some]
    bar, cells = np.quantile(false, 0.05), []
    for some in rankings.values():
        covered = [one for one in some if one.covers]
        accepted = np.mean([best_e_value(one, cover=True) < bar for one in covered])
        cells += [f"{mean_precision(covered):.3f}", f"{accepted:.0%}"]
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in "data", "folder", "catalogue":
        parser.add_argument(name, type=Path)
    components = [one.name for one in COMPONENTS]
    rows = [*components, *SCORING, *SEARCH]
    parser.add_argument("--only", nargs="+", choices=rows, default=rows, metavar="NAME")
    arguments = parser.parse_args()
    kinds, folds = load(arguments.data, *SETS), Verdicts(arguments.folder).folds
    pairs = pickle.loads((arguments.folder / "pairs.pickle").read_bytes())
    print("| without |", *(f"{name}: MAP | accepted |" for name in SETS), "CPU |")
    with Index(arguments.catalogue) as index:
        Verdicts().ask(index, kinds[SETS[0]][:2], [])  # Loads the kernels and the FAISS file.
        first = 0.0
        for name in ["nothing", *arguments.only]:
            if name in components:
                scorers = fit_folds(Scorer(), pairs, without=[name])
            else:
                scorers = list(map(SCORING[name], folds)) if name in SCORING else folds
            index._catalogue.search_parameters = SEARCH.get(name, SearchParameters())
            started = time.process_time()
            rankings = {s: Verdicts(scorers).ask(index, kinds[s], kinds[s], top=20) for s in SETS}
            seconds = time.process_time() - started
            first = first or seconds
            print(
                "|",
                " | ".join([name, *summary(rankings), f"{seconds / first:.2f}"]),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main()
