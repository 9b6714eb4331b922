"""Fit all of the model but its networks, and write it into the package.

    python -m tools.training.fit_model DATA FOLDER [--vectors | --folds-only]

DATA holds `covers40`, `anthems`, `unrelated`, `billboard` and `scores`. By default this fits the
components' weights, the hubness correction and the null distribution, and no index needs an
upgrade. After `train_segments`, add `--vectors`. FOLDER gets the measured pairs, and a scorer for
each fold, fitted without the fold's works, with which the benchmarks cross-validate.
"""

import argparse
import pickle
import re
from dataclasses import fields, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator

from coverindex.features.model import MODEL_PATH, Model, shipped_model
from coverindex.features.segments import segment_vectors
from coverindex.parallel.threads import map_on_threads
from coverindex.scoring import scorer as scorer_module
from coverindex.scoring.scorer import Component, Scorer
from tools.datasets import analyse_all, entries_of
from tools.training.centroids import fit_centroids
from tools.training.pairs import Labelled, gather_recordings, measure_pairs
from tools.training.projections import describe, fit_modulation, fit_profile
from tools.training.weights import fit_folds, fit_scorer, scores_of

_VECTORS_A_TRACK = 30


def ship(model: Model) -> None:
    """Write the model's arrays into the package."""
    values = {field.name: getattr(model, field.name) for field in fields(model)}
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    arrays["modulation_projection"] = model.modulation_projection.astype(np.float16)
    arrays["centroids"] = model.centroids.astype(np.int8)
    np.savez_compressed(MODEL_PATH, allow_pickle=False, **arrays)
    shipped_model.cache_clear()


def with_numbers(source: str, components: tuple[Component, ...]) -> str:
    """Return the source of `scoring/scorer.py` with these components' numbers in its table."""
    for name, _, weight, typical in components:
        row = rf'(Component\("{name}", \w+, )[^)]*'
        source, count = re.subn(row, rf"\1weight={weight:.6f}, typical={typical:.3f}", source)
        if count != 1:
            raise SystemExit(
                f"COMPONENTS needs one row for {name}, on one line, with a named function"
            )
    return source


def fit_vectors(data: Path, recordings: dict[str, Labelled], random: Generator) -> Model:
    """Fit the embedding's projections and the centroids, on recordings that have no labels."""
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
    embed = partial(segment_vectors, network=model.segment_network)
    vectors = map_on_threads(embed, [one for kind in kinds for one in chroma[kind]])
    some = [random.permutation(one)[:_VECTORS_A_TRACK] for one in vectors]
    return fit_centroids(model, np.vstack(some))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    extent = parser.add_mutually_exclusive_group()
    extent.add_argument("--vectors", action="store_true", help="also fit projections and centroids")
    extent.add_argument("--folds-only", action="store_true", help="leave the package as it is")
    arguments = parser.parse_args()
    random, table = np.random.default_rng(0), Path(scorer_module.__file__)
    with_numbers(table.read_text(), Scorer().components)  # A malformed row should fail at once.
    recordings = gather_recordings(arguments.data, random)
    if arguments.vectors:
        ship(fit_vectors(arguments.data, recordings, random))  # Measuring a pair needs these.
    pairs = measure_pairs(recordings, random, Scorer())
    folds = fit_folds(Scorer(), pairs)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    (arguments.folder / "folds.pickle").write_bytes(pickle.dumps(folds))
    (arguments.folder / "pairs.pickle").write_bytes(pickle.dumps(pairs))
    fitted = fit_scorer(Scorer(), pairs)
    if not arguments.folds_only:
        table.write_text(with_numbers(table.read_text(), fitted.components))
        ship(fitted.model)
    for name, _, weight, typical in fitted.components:
        print(f"{name}: weight {weight:.3f}, typical {typical:.3f}")
    print(f"{pairs.typical.sum():,} unrelated pairs, with an exponential tail from", end=" ")
    print(f"{fitted.model.null_scores[-1]:.2f} of scale {fitted.model.null_tail_scale:.3f}")
    scores = np.choose(pairs.folds[:, 0], [scores_of(pairs, scorer) for scorer in folds])
    null, weights = scores[pairs.typical], pairs.weights[pairs.typical]
    bar = np.quantile(null, 0.999, weights=weights, method="inverted_cdf")
    for kind in dict.fromkeys(pairs.kinds[pairs.same]):
        share = (scores[pairs.same & (pairs.kinds == kind)] > bar).mean()
        print(f"{kind}: {share:.0%} of held-out covers beat 99.9% of unrelated pairs")


if __name__ == "__main__":
    main()
