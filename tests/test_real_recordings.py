"""Guards on accuracy, where the real recordings are at hand."""

import json

import pytest

from tests.music import run_command
from tools.benchmarks import accuracy
from tools.datasets import average_precisions


def evaluate(*arguments):
    done = run_command("evaluate", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return {row["method"]: row for row in map(json.loads, done.stdout.splitlines())}


@pytest.fixture(scope="module")
def recordings(shared_data):
    return accuracy.load(shared_data)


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
    assert results["prefilter"]["map"] >= 0.70


def test_fused_ranking_and_verdicts(recordings):
    scores = accuracy.score_all(recordings.whole, recordings.whole)
    assert average_precisions(scores, recordings.works).mean() >= 0.91
    rates = accuracy.verdict_rates(scores, recordings.works)
    assert rates["cover pairs accepted"] >= 0.75
    assert rates["other pairs accepted"] <= 0.001
    assert rates["absent works reported"] <= 0.05


def test_excerpts(recordings):
    rates = accuracy.excerpt_rates(recordings)
    assert rates["30 s clips that find their track first"] >= 0.97
    assert rates["MAP of 60 s clips"] >= 0.70


def test_classical_feature_files(shared_data, tmp_path):
    header, *rows = (shared_data / "classical" / "labels.csv").read_text().splitlines()
    some = [f"{shared_data}/classical/{row}" for row in rows[::5]]
    (tmp_path / "some.csv").write_text("\n".join([header, *some]))
    assert evaluate(tmp_path / "some.csv", "--frame-rate", 1)["fused"]["map"] >= 0.95
