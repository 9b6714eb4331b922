"""Fit the shipped model, and print its accuracy cross-validated by work.

    python -m tools.training.fit_model DATA [--dry-run]

DATA holds `billboard` (unrelated songs) and `covers40` (labelled recordings). Everything that
sees `covers40` is fitted again for each fold, without the fold's works.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coverindex.features.analysis import Analysis
from coverindex.features.model import MODEL_PATH, Model
from coverindex.features.traits import TRAITS
from tools.datasets import analyse_all, average_precisions, entries_of, works_of
from tools.training.fusion_weights import fit_fusion, fit_null
from tools.training.generated import chord_chart, synthesised_song
from tools.training.pairs import Doubles, Pairs, all_pairs, excerpt, measure_pairs, without_bass
from tools.training.projections import Descriptors, describe, fit_modulation, fit_profile

SEED = 0
FOLDS = 5
COMPONENTS = ("alignment", "chord profile", "NCD", "embedding")
_SONG_PAIRS = 100_000
_CLIPS = 3
_GENERATED = 70
_SAME_RECORDING = 0.95


@dataclass(frozen=True)
class TrainingPairs:
    """`labelled` and `clips` are of the recordings that `works` labels."""

    works: NDArray[np.str_]
    descriptors: Descriptors
    start: Model
    labelled: Pairs
    clips: Pairs
    songs: Pairs
    others: list[Pairs]

    @property
    def same(self) -> NDArray[np.bool_]:
        works = self.works[self.labelled.members]
        return np.asarray(works[:, 0] == works[:, 1])

    def without(self, held_out: NDArray[np.bool_]) -> tuple[Model, Pairs, list[Pairs]]:
        """A new embedding, all labelled pairs measured with it, and the unrelated pairs left."""
        kept = [self.labelled.analyses[track].chroma for track in np.flatnonzero(~held_out)]
        mean, projection = fit_modulation(self.descriptors, kept)
        model = replace(self.start, modulation_mean=mean, modulation_projection=projection)
        clips = self.clips.where(held_out[self.clips.members % len(self.works)].sum(axis=1) == 0)
        unrelated = [pairs.embedded_by(model) for pairs in (self.songs, clips, *self.others)]
        return model, self.labelled.embedded_by(model), unrelated


def gather(data: Path) -> TrainingPairs:
    random = np.random.default_rng(SEED)
    entries = entries_of(data, "covers40")
    recordings, works = analyse_all(entries), works_of(entries)
    songs = analyse_all(entries_of(data, "billboard"))
    descriptors = describe([song.chroma for song in songs], random)
    modulation = fit_modulation(descriptors, [recording.chroma for recording in recordings])
    unfitted: dict[str, Any] = {field.name: np.zeros(TRAITS + 1) for field in fields(Model)}
    start = replace(
        Model(**unfitted),
        modulation_mean=modulation[0],
        modulation_projection=modulation[1],
        profile_projection=fit_profile(descriptors),
        trait_range=np.zeros((2, TRAITS), np.float32),
    )

    def clip_pairs(whole: list[Analysis], labels: NDArray[np.generic], count: int) -> Pairs:
        clips = [excerpt(analysis, random) for analysis in whole * _CLIPS]
        members = random.integers([0, len(whole)], [len(whole), len(whole + clips)], (count, 2))
        apart = labels[members[:, 0]] != labels[members[:, 1] % len(whole)]
        return measure_pairs(whole + clips, members[apart], start)

    def generated_pairs(generate: Callable[[int], Analysis]) -> Pairs:
        generated = [generate(number) for number in range(_GENERATED)]
        return replace(measure_pairs(generated, all_pairs(_GENERATED), start), weight=0.25)

    song_pairs = random.permutation(all_pairs(len(songs)))
    measured = measure_pairs(songs, song_pairs[:_SONG_PAIRS], start)
    return TrainingPairs(
        works,
        descriptors,
        start,
        replace(measure_pairs(recordings, all_pairs(len(recordings)), start), weight=2),
        clip_pairs(recordings, works, 7000),
        # One recording is in `billboard` twice, under two titles.
        measured.where(measured.components[:, 3] < _SAME_RECORDING),
        [
            clip_pairs(songs, np.arange(len(songs)), 6000),
            measure_pairs([without_bass(song) for song in songs], song_pairs[-4000:], start),
            generated_pairs(synthesised_song),
            generated_pairs(chord_chart),
        ],
    )


def cross_validate(material: TrainingPairs) -> None:
    """Print what each component adds. A query is scored by a model that never saw its work."""
    works, same, members = material.works, material.same, material.labelled.members
    names, places = np.unique(works, return_inverse=True)
    folds = (np.random.default_rng(SEED).permutation(len(names)) % FOLDS)[places]
    tables: dict[str, Doubles] = {}
    for fold in range(FOLDS):
        held_out = folds == fold
        model, labelled, unrelated = material.without(held_out)
        seen = ~held_out[members].any(axis=1)
        rows = {
            f"{name} alone, uncorrected": labelled.components[:, part]
            for part, name in enumerate(COMPONENTS)
        }
        for count in range(1, 5):
            fitted = fit_fusion(model, labelled.where(seen), same[seen], unrelated, [*range(count)])
            rows[" + ".join(COMPONENTS[:count])] = labelled.scores(fitted)
        for name, scores in rows.items():
            square = np.zeros((len(works), len(works)))
            square[tuple(members.T)] = square[tuple(members.T[::-1])] = scores
            tables.setdefault(name, np.zeros_like(square))[held_out] = square[held_out]
    print("| components | MAP | covers above 99.9% of the other pairs |\n|---|---|---|")
    for name, table in tables.items():
        scores = table[tuple(members.T)]
        accepted = (scores[same] > np.quantile(scores[~same], 0.999, method="higher")).mean()
        print(f"| {name} | {average_precisions(table, works).mean():.3f} | {accepted:.0%} |")


def fit(material: TrainingPairs) -> Model:
    same = material.same
    model, labelled, unrelated = material.without(np.zeros(len(material.works), bool))
    model = fit_fusion(model, labelled, same, unrelated, [0, 1, 2, 3])
    scores = np.concatenate([unrelated[0].scores(model), labelled.where(~same).scores(model)])
    model = fit_null(model, scores)
    print(f"\nWeights: {model.fusion_weights * labelled.components[~same].std(axis=0)}")
    print(f"{len(scores)} unrelated pairs; the highest scores are {np.sort(scores)[-3:]}")
    print(f"The tail starts at {model.null_scores[-1]:.2f}, with scale {model.null_tail_scale:.3f}")
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--dry-run", action="store_true", help="leave the shipped model as it is")
    arguments = parser.parse_args()
    material = gather(arguments.data)
    cross_validate(material)
    model = fit(material)
    arrays = {
        field.name: getattr(model, field.name) for field in fields(model) if field.name != "id"
    }
    arrays["modulation_projection"] = model.modulation_projection.astype(np.float16)
    if not arguments.dry_run:
        np.savez_compressed(MODEL_PATH, **arrays)


if __name__ == "__main__":
    main()
