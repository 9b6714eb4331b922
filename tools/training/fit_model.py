"""Fit all of the model but its networks, and print what each component adds.

    python -m tools.training.fit_model DATA FOLDER [--components]

Run it after `train_segments` and `train_judge`. DATA holds `covers40`, `anthems`, `unrelated`,
`billboard` and `scores`. Only the fusion sees labels. FOLDER gets a fusion for each fold, fitted
without the fold's works, with which the benchmarks cross-validate.
"""

import argparse
import pickle
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from coverindex.distance.measures import COMPONENTS
from coverindex.features.model import MODEL_PATH, Model, shipped_model
from coverindex.features.segments import segment_vectors
from coverindex.parallel.threads import map_on_threads
from tools.datasets import FOLDS, analyse_all, entries_of
from tools.training.cells import fit_cells
from tools.training.fusion_weights import fit_fusion, fit_null, scores_of
from tools.training.pairs import Labelled, Pairs, gather_recordings, measure_pairs
from tools.training.projections import describe, fit_modulation, fit_profile

_EVERY_COMPONENT = list(range(len(COMPONENTS)))
_VECTORS_A_TRACK = 30


def ship(model: Model) -> None:
    arrays = {f.name: getattr(model, f.name) for f in fields(model) if f.name != "id"}
    arrays["modulation_projection"] = model.modulation_projection.astype(np.float16)
    arrays["cells"] = model.cells.astype(np.int8)
    np.savez_compressed(MODEL_PATH, **arrays)
    shipped_model.cache_clear()


def fit_vectors(data: Path, recordings: dict[str, Labelled], random: Generator) -> Model:
    """The embedding's projections and the cells, from recordings that have no labels."""
    chroma = {kind: [one.chroma for _, one in some] for kind, some in recordings.items()}
    descriptors = describe([a.chroma for a in analyse_all(entries_of(data, "billboard"))], random)
    mean, projection = fit_modulation(descriptors, chroma["modern-pop"] + chroma["beatles"])
    model = replace(
        shipped_model(),
        modulation_mean=mean,
        modulation_projection=projection,
        profile_projection=fit_profile(descriptors),
    )
    kinds = "performances", "scores", "billboard", "modern-pop", "beatles", "preview", "classical"
    vectors = map_on_threads(segment_vectors, [one for kind in kinds for one in chroma[kind]])
    return fit_cells(model, np.vstack([random.permutation(v)[:_VECTORS_A_TRACK] for v in vectors]))


def fit_folds(pairs: Pairs, used: list[int]) -> list[Model]:
    """A model for each fold, from the pairs that hold none of its works."""
    seen = [pairs.where((pairs.folds != fold).all(axis=1)) for fold in range(FOLDS)]
    return [fit_null(fit_fusion(shipped_model(), some, used), some) for some in seen]


def report(name: str, pairs: Pairs, models: list[Model]) -> None:
    """Print the covers of each kind that beat 99.9% of the unrelated pairs, all held out."""
    scores = np.choose(pairs.folds[:, 0], [scores_of(pairs, model) for model in models])
    typical = pairs.typical
    bar = np.quantile(scores[typical], 0.999, weights=pairs.weights[typical], method="inverted_cdf")
    kinds = dict.fromkeys(pairs.kinds[pairs.same])
    shares = [(scores[pairs.same & (pairs.kinds == kind)] > bar).mean() for kind in kinds]
    print(f"| {name} |", " | ".join(f"{share:.0%}" for share in shares), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--components", action="store_true", help="also fit parts of the fusion")
    arguments = parser.parse_args()
    random = np.random.default_rng(0)
    recordings = gather_recordings(arguments.data, random)
    ship(fit_vectors(arguments.data, recordings, random))  # Measuring a pair needs these.
    pairs = measure_pairs(recordings, random)
    model = fit_null(fit_fusion(shipped_model(), pairs, _EVERY_COMPONENT), pairs)
    ship(model)
    folds = fit_folds(pairs, _EVERY_COMPONENT)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    (arguments.folder / "folds.pickle").write_bytes(pickle.dumps(folds))
    (arguments.folder / "pairs.pickle").write_bytes(pickle.dumps(pairs))
    print(f"{pairs.typical.sum():,} unrelated pairs, with an exponential tail from", end=" ")
    print(f"{model.null_scores[-1]:.2f} of scale {model.null_tail_scale:.3f}")
    print("| components |", " | ".join(dict.fromkeys(pairs.kinds[pairs.same])), "|")
    if arguments.components:
        for used in [0], [5], [6], [0, 1, 2, 3], [0, 1, 2, 3, 4, 5]:
            report(" + ".join(COMPONENTS[part] for part in used), pairs, fit_folds(pairs, used))
    report("fused", pairs, folds)


if __name__ == "__main__":
    main()
