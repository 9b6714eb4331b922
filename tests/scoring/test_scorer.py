from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from coverindex import Chroma, Index, compare
from coverindex.features.extraction import analyse
from coverindex.features.hubness import STYLE_FEATURES
from coverindex.features.model import shipped_model
from coverindex.features.windows import Features
from coverindex.scoring import scorer
from coverindex.scoring.alignment import stored_path
from coverindex.scoring.scorer import COMPONENTS, Component, Scorer, hubness_terms
from tests.music import progression, put, sketch, version
from tools.training.fit_model import with_numbers


@pytest.mark.parametrize(
    ("pair", "expected"),
    [
        (lambda: (version(0), version(0, "b")), 16.530),
        (lambda: (version(1), version(1, "b")), 17.188),
        (lambda: (version(0), version(2, "b")), -0.725),
        (lambda: (sketch(3), sketch(3, 5, 1)), 19.116),
        (lambda: (sketch(3), sketch(4)), 0.061),
    ],
)
def test_scores_are_those_of_release_0_2(pair, expected):
    assert Scorer().score(*pair()).score == pytest.approx(expected, abs=0.02)


def test_contributions_add_up_to_the_score():
    album = Chroma(np.vstack([progression(seed).chroma for seed in range(12)]), 2)
    drone = Chroma(np.tile(progression(0).chroma[:1], (100, 1)), 2)
    song, long, flat = (compare(progression(0, 2, 1), b) for b in (progression(0), album, drone))
    for found in song, long, flat:
        assert sum(found.contributions.values()) == pytest.approx(found.score, abs=1e-9)
        assert [*found.contributions] == [*found.components, "hubness", "length", "no_harmony"]
    assert song.contributions["length"] == song.contributions["no_harmony"] == 0
    assert long.contributions["length"] < 0 < long.score
    assert flat.score <= 0


def test_a_component_is_one_function_and_one_row(tmp_path):
    def transposed(pair):
        return float(pair.alignment.transposition != 0)

    trial = Scorer(components=(*COMPONENTS, Component("trial", transposed, -50.0, 0.0)))
    with Index(tmp_path, create=True) as index:
        put(index, {"moved": sketch(0, 3, 1), "unmoved": sketch(0, 0, 2)})
        before = {match.id: match for match in index.query(progression(0)).matches}
        index._catalogue.scorer = trial
        unmoved, moved = index.query(progression(0)).matches
    assert unmoved.score == before["unmoved"].score
    assert moved.score == pytest.approx(before["moved"].score + moved.contributions["trial"])
    assert before["moved"].same_work and not moved.same_work


def test_a_pairs_chroma_is_in_step_and_in_one_key_through_repeats_and_a_key_change():
    song = np.vstack([progression(seed).chroma for seed in (0, 1)])
    moved = [np.tile(song[:1], (80, 1)), np.roll(song[:130], 2, 1), np.roll(song[130:], 7, 1)]
    a, b = (Features.of(analyse(Chroma(one, 2))) for one in (song, np.vstack(moved)))
    one, other = Scorer().pair(a, b).chroma
    assert len(one) > 200
    assert np.corrcoef(one.ravel(), other.ravel())[0, 1] > 0.9


def test_the_model_that_is_passed_in_is_used():
    wider = replace(shipped_model(), spread_weights=shipped_model().spread_weights.copy())
    wider.spread_weights[0] += np.log(2)
    pair = sketch(0), sketch(0, 3, 1)
    assert Scorer(wider).score(*pair).score == pytest.approx(Scorer().score(*pair).score / 2)


def test_fitting_writes_the_table_as_it_stands():
    source = Path(scorer.__file__).read_text()
    assert with_numbers(source, COMPONENTS) == source
    changed = with_numbers(source, (COMPONENTS[2]._replace(weight=7, typical=-1),))
    assert 'Component("ncd", _ncd, weight=7.000000, typical=-1.000),' in changed


def test_hubness_terms_equal_the_plain_reference():
    low, high = limits = shipped_model().hubness_range
    shares = np.random.default_rng(0).uniform(-0.2, 1.2, (2, len(low)))
    (a, b), (i, j) = 2 * shares.clip(0, 1) - 1, np.triu_indices(STYLE_FEATURES)
    plain = np.hstack([1, a + b, a[i] * b[j] + a[j] * b[i], abs(a - b)[0]])
    found = hubness_terms((low + shares * (high - low)).astype(np.float32), limits)
    np.testing.assert_allclose(found, plain, atol=1e-4)


def test_the_tempo_ratio_is_that_of_the_paths_deviations():
    alignment = Scorer().score(version(0), version(0, "b")).alignment
    a, b = alignment.path.std(axis=0)
    assert alignment.tempo_ratio == pytest.approx(a / b, rel=1e-4)


def test_a_stored_path_skips_the_frames_that_were_left_out():
    path = np.array([[0.5, 0.25], [2.5, 1.75]], np.float32)
    stored = stored_path(path, np.array([0, 1, 9]), np.array([4, 5]))
    assert stored.tolist() == [[0.5, 4.25], [9.5, 5.75]]
