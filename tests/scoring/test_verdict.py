"""The E-value follows the catalogue, and nothing else about how it was built."""

import numpy as np
import pytest

from coverindex import Index, compare
from coverindex.parameters import GROUP_RULE, QUERY_RULE, SCAN_RULE
from coverindex.retrieval import vectors
from coverindex.retrieval.selection import Selection
from coverindex.scoring.scorer import Scorer
from coverindex.scoring.verdict import Null, Threshold, work_p_value
from tests.music import progression, put, sketch, sketch_index

SAMPLE_TRACKS = Scorer().verdict.sample_tracks
p_value = Null(Scorer()).p_value


def fitted(scores):
    return Null.fitted(Scorer(), [dict(enumerate(scores))])


def test_the_p_value_falls_steadily_with_the_score():
    assert p_value(-50) == 1
    assert p_value(0) == pytest.approx(0.5, abs=0.1)
    assert (np.diff([p_value(score) for score in np.linspace(-2, 20, 100)]) < 0).all()


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (QUERY_RULE, [2e-4, 0.002, 0.02, 0.05]),
        (GROUP_RULE, [2e-4, 0.002, 0.004, 0.001]),
        (SCAN_RULE, [0.02, 0.2, 0.5, 0.5]),
    ],
)
def test_the_default_thresholds(rule, expected):
    found = [Threshold.of(rule, tracks).e_value for tracks in (1, 10, 100, 10**6)]
    assert found == pytest.approx(expected)
    assert Threshold.of(rule, 10, 3.0).e_value == 3


def test_scores_that_run_high_raise_the_p_value_and_low_ones_hardly_lower_it():
    usual = np.random.default_rng(0).normal(size=SAMPLE_TRACKS)
    usual = (usual - usual.mean()) / usual.std()
    assert fitted(usual).p_value(5) == pytest.approx(p_value(5), rel=0.2)
    assert fitted(1.3 * usual + 1.5).p_value(5) > 10 * p_value(5)
    assert p_value(5) / 2 < fitted(0.5 * usual - 1).p_value(5) < p_value(5)
    assert fitted(1.1 * usual).deviation == 1  # Sampling alone explains that much.
    assert fitted([]).p_value(5) == p_value(5)


@pytest.mark.parametrize("versions", [1, 10, 28, 32])
def test_versions_in_the_sample_do_not_count_as_unrelated(versions):
    random = np.random.default_rng(1)
    scores = [*random.uniform(4.5, 16, versions), *random.normal(size=SAMPLE_TRACKS - versions)]
    assert fitted(scores).p_value(6) < 3 * p_value(6)


def test_the_verdict_ignores_order_ids_shards_and_removed_tracks(tmp_path):
    seeds, answers = list(range(70)), []
    for name, order, shards in ("a", seeds, 1), ("b", seeds[::-1], 1), ("c", seeds, 3):
        with Index(tmp_path / name, create=True, shards=shards) as index:
            put(index, {f"gone {seed}": sketch(seed) for seed in range(70, 70 + 4 * shards)})
            for some in order[:66], order[66:]:
                put(index, {f"{name} {seed}": sketch(seed) for seed in some})
            index.remove(f"gone {seed}" for seed in range(70, 90))
            matches = index.query(progression(5, 2, 1), top=5).matches
            answers.append([(match.id[2:], match.e_value, match.same_work) for match in matches])
    assert answers[0] == answers[1] == answers[2]
    assert [accepted for *_, accepted in answers[0]] == [True, False, False, False, False]


@pytest.mark.parametrize("others", [0, 10])
def test_fifty_versions_are_all_accepted(tmp_path, others):
    with sketch_index(tmp_path, others) as index:
        put(index, {f"version {take}": sketch(99, take % 12, take) for take in range(1, 51)})
        matches = index.query(progression(99), top=60).matches
    assert {m.id for m in matches if m.same_work} == {f"version {n}" for n in range(1, 51)}


def test_one_track_is_decided_nearly_as_by_compare(tmp_path):
    with sketch_index(tmp_path, 1) as index:
        [match] = index.query(progression(0, 3, 1)).matches
    pair = compare(progression(0, 3, 1), progression(0))
    assert (match.score, match.same_work) == (pair.score, True)
    assert match.e_value == pytest.approx(pair.e_value, rel=0.2)


def test_digests_come_in_order_however_many_are_taken():
    digests = np.random.default_rng(0).integers(1 << 32, size=3000, dtype=np.uint32)
    digests[:2] = 0, (1 << 32) - 1
    sets = [
        vectors.VectorSet((), np.arange(3000)[part], digests[part], 0)
        for part in (slice(2900), slice(2900, None))
    ]
    found = vectors.in_digest_order(sets, Selection(None, np.arange(3000) != 7))
    assert list(found) == sorted((d, n) for n, d in enumerate(digests) if n != 7)


def test_versions_that_agree_are_more_evidence_and_chance_is_not():
    null = Null(Scorer())
    assert work_p_value(6.5, [6.5, 5.5, 6.0, 5.0, 6.4], 5, null) < null.p_value(6.5) / 2
    assert work_p_value(6.5, [6.5, 0.0, 1.0, -1.0, 0.5], 5, null) > null.p_value(6.5) * 2
    assert work_p_value(6.5, [6.5] * 8, 300, null) == pytest.approx(null.p_value(6.5))
