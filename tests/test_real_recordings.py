"""Guards on accuracy, where the real recordings are at hand."""

import json
from statistics import mean

import numpy as np
import pytest

from coverindex import Audio, compare
from coverindex.comparison.pair import compare_features
from coverindex.parameters import SearchParameters
from coverindex.retrieval import vectors
from tests.music import RATE, run_command
from tools.benchmarks import variants, verdicts


def evaluate(*arguments):
    done = run_command("evaluate", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return {row["method"]: row for row in map(json.loads, done.stdout.splitlines())}


@pytest.fixture(scope="module")
def recordings(shared_data):
    return verdicts.load(shared_data, "covers40", "anthems", "unrelated")


def test_a_query_prints_the_track_and_its_cover(shared_data, tmp_path):
    files = sorted((shared_data / "covers40").glob("*.mp3"))
    original, cover = (file for file in files if "Take_On_Me" in file.name)
    assert run_command("add", tmp_path, *files[:6], cover).returncode == 0
    rows = run_command("query", tmp_path, original).stdout.splitlines()[2:5]
    assert str(original) in rows[0] and str(cover) in rows[1]
    assert [row.split()[1] for row in rows] == ["yes", "yes", "no"]


def test_the_thesis_method_and_the_prefilter(shared_data):
    labels = shared_data / "covers40" / "labels.csv"
    results = evaluate(labels, "--method", "ncd", "--method", "prefilter")
    assert results["ncd"]["map"] >= 0.55
    assert results["prefilter"]["map"] >= 0.80


@pytest.mark.parametrize(
    ("name", "min_map", "accepted"), [("covers40", 0.87, 0.70), ("anthems", 0.95, 0.91)]
)
def test_covers_are_found_and_accepted_among_unrelated_music(recordings, name, min_map, accepted):
    answers = verdicts.Verdicts().among(recordings[name], recordings["unrelated"], top=20)
    assert mean(answer.precision() for answer in answers) >= min_map
    assert verdicts.share(answers, cover=True) >= accepted


def test_covers_are_found_through_each_index_of_faiss(recordings, monkeypatch):
    """Each picks 40 of 722 tracks here. With its rows off by one, the segments' MAP is 0.34."""
    monkeypatch.setattr(vectors, "COMPRESS_FROM", 500)
    tracks = [one for name in ("covers40", "anthems", "unrelated") for one in recordings[name]]
    queries = recordings["covers40"] + recordings["anthems"][::2]
    with verdicts.index_of(tracks) as index:
        assert index.info().prefilter == vectors.COMPRESSED
        for segment_share, min_map in (1.0, 0.82), (0.0, 0.73):
            index._catalogue.search_parameters = SearchParameters(
                rescored=4, aligned=2, segment_share=segment_share, expansions=0
            )
            answers = verdicts.Verdicts().ask(index, queries, tracks, top=10, shortlist=10)
            assert verdicts.mean_precision([one for one in answers if one.covers]) >= min_map


@pytest.mark.parametrize("kind", verdicts.KINDS)
def test_few_queries_get_a_false_match_among_their_own_kind(recordings, kind):
    answers = verdicts.Verdicts().among_themselves(recordings[kind])
    assert verdicts.share(answers, cover=False) <= 0.07


def test_compare_accepts_covers_and_hardly_anything_else(recordings):
    accepted, pairs = verdicts.Verdicts().pairs_accepted(recordings["covers40"], covers=True)
    assert accepted / pairs >= 0.75
    accepted, pairs = verdicts.Verdicts().pairs_accepted(recordings["modern-pop"], covers=False)
    assert accepted / pairs <= 0.001


def test_held_chords_match_nothing_and_excerpts_are_copies(shared_data, recordings):
    ways = {"held": variants.clip_then_held_chord, "cut": variants.middle(30)}
    made = verdicts.remade(shared_data, recordings["covers40"], ways)
    assert verdicts.share(verdicts.Verdicts().among_themselves(made["held"]), cover=False) <= 0.07
    pairs = zip(recordings["covers40"], made["cut"], strict=True)
    found = [compare_features(a.features, b.features, "a", "b")[0] for a, b in pairs]
    assert mean(one.same_work and one.same_recording for one in found) >= 0.95


def test_a_song_is_found_behind_two_others(shared_data, recordings):
    wanted = "styx*Lady", "procol_harum", "beatles*Day_Tripper"
    paths = [next((shared_data / "covers40").glob(f"*{name}*")) for name in wanted]
    parts = [variants.decode(path) for path in paths]
    three = Audio(np.concatenate(parts), RATE)
    truth = np.cumsum([len(part) for part in parts])[1:] / RATE
    with verdicts.index_of(recordings["covers40"]) as index:
        queried = next(m for m in index.query(three).matches if m.id.endswith(paths[2].name))
        index.add_recording("three", three)
        stored = next(match for match in index.query(paths[2]).matches if match.id == "three")
        index.remove("three")
        timeline = index.scan(three).occurrences
    forwards, backwards = compare(three, paths[2]), compare(paths[2], three)
    for found, passage in (
        (forwards, forwards.passage_a),
        (backwards, backwards.passage_b),
        (queried, queried.passage_a),
        (stored, stored.passage_b),
        (timeline[2], timeline[2].passage_a),
    ):
        assert found.same_work and found.transposition == 0
        assert found.tempo_ratio == pytest.approx(1, abs=0.01)
        assert [passage.start, passage.end] == pytest.approx(truth, abs=10)
    assert [one.id for one in timeline] == [f"covers40/{path.name}" for path in paths]


def test_classical_feature_files(shared_data, tmp_path):
    header, *rows = (shared_data / "classical" / "labels.csv").read_text().splitlines()
    some = [f"{shared_data}/classical/{row}" for row in rows[::5]]
    (tmp_path / "some.csv").write_text("\n".join([header, *some]))
    assert evaluate(tmp_path / "some.csv", "--frame-rate", 1)["fused"]["map"] >= 0.95
