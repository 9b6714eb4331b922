import os
import shutil

import numpy as np
import pytest

from coverindex import CoverIndexWarning, Index, InputError, UsageError
from coverindex.evaluation import cache as caching
from coverindex.evaluation import corpus, matrices
from coverindex.evaluation.metrics import standardise_targets
from coverindex.options import METHODS
from tests.music import put, sketch, write_sketch


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    with Index(tmp_path_factory.mktemp("index") / "index", create=True) as index:
        put(index, {f"{s}{'ab'[t]}": sketch(s, 3 * t, t) for s in range(5) for t in range(2)})
        yield index


@pytest.fixture
def computed(monkeypatch):
    """The pairs of each block that is computed; blocks are made small."""
    blocks, compute = [], matrices._compute_block
    monkeypatch.setattr(matrices, "_SIDE", 4)
    monkeypatch.setattr(matrices, "_compute_block", lambda b: blocks.append(b.pairs) or compute(b))
    return blocks


@pytest.mark.parametrize("method", METHODS)
def test_distances_are_those_of_a_query(method, bench, index, computed):
    result = bench(method)
    assert sum(map(len, computed)) == (90 if method in ("ncd", "prefilter") else 45)
    assert (result.queries, result.tracks) == (10, 10)
    for row in 0, 7:
        name = result.track_ids[row]
        matches = index.query_id(name, method=method, exhaustive=True).matches
        expected = {match.id: match.distance for match in matches} | {name: np.inf}
        found = dict(zip(result.track_ids, result.distances[row], strict=True))
        assert found == pytest.approx(expected, abs=1e-5)


def test_worker_processes_give_the_same_distances(bench):
    assert np.array_equal(bench(workers=2).distances, bench("fused", cache=False).distances)


def test_a_constant_distance_ranks_every_cover_last(bench, sketches):
    result = bench(lambda a, b: 1, distractors=sketches / "others")
    assert (result.queries, result.tracks, result.top1, result.mr1) == (10, 13, 0, 12)
    assert (result.map, result.mrr) == pytest.approx((1 / 12, 1 / 12))
    assert result.covers_in_top == {1: 0, 5: 0, 10: 0, 100: 1}


def test_a_function_of_ones_own(bench):
    def lengths(query, target):
        return abs(len(query.chroma) - len(target.chroma))

    result = bench(lengths)
    assert result.method == "lengths"
    assert result.distances[0, 1] == 0
    assert result.distances[0, 2] == abs(sketch(0).analysis.frames - sketch(1).analysis.frames)
    failed = bench(lambda a, b: float("nan"))
    assert (failed.map, failed.mrr, failed.top1, failed.mr1) == (0, 0, 0, 9)
    assert "90 distances are NaN" in failed.warnings[0]
    with pytest.raises(UsageError, match="must return a number, not NoneType"):
        bench(lambda a, b: None)


@pytest.mark.parametrize("method", ["fused", "jensen"])
def test_the_query_takes_no_place_in_the_shortlist(method, bench):
    result, full = bench(method, shortlist=2), bench(method)
    listed = np.isfinite(result.distances)
    assert listed.sum(axis=1).tolist() == [2] * 10
    assert not listed.diagonal().any()
    assert result.distances[listed] == pytest.approx(full.distances[listed], abs=1e-5)
    assert result.prefilter_recall == 1


def test_a_cover_outside_the_shortlist_is_missed(bench, sketches, tmp_path):
    rows = [
        f"{sketches}/{name}.npz,{work}"
        for name, work in zip(["0a", "1a", "0b"], "xx ", strict=True)
    ]
    (tmp_path / "wrong.csv").write_text("\n".join(["path,work", *rows]))
    first = bench(manifest=tmp_path / "wrong.csv", shortlist=1).per_query[0]
    assert (first["ranks"], first["shortlist_ranks"]) == ([None], [None])
    assert (first["average_precision"], first["first_rank"]) == (0, 2)
    assert first["nearest_unrelated"].endswith("0b.npz")


@pytest.mark.parametrize("method", ["fused", "sza", "chord-ncd"])
def test_separate_queries(method, bench, sketches, tmp_path):
    for letter in "ab":
        rows = [f"{sketches}/{seed}{letter}.npz,work{seed}" for seed in range(5)]
        (tmp_path / f"{letter}.csv").write_text("\n".join(["path,work", *rows]))
    result = bench(method, tmp_path / "a.csv", queries=tmp_path / "b.csv")
    assert result.distances == pytest.approx(bench(method).distances[1::2, ::2], abs=1e-5)


def test_normalisation_is_an_option_of_any_method(bench):
    distances = np.ma.masked_invalid(bench("prefilter:normalise=on").distances)
    assert distances.std(axis=0).tolist() == pytest.approx([1] * 10)


@pytest.mark.parametrize("method", ["prefilter", "jensen"])
def test_shortlisted_distances_are_normalised_too(bench, method):
    plain, normalised = (
        bench(f"{method}:normalise={switch}", shortlist=6).distances for switch in ("off", "on")
    )
    assert np.isinf(plain).sum() == 40
    assert normalised == pytest.approx(standardise_targets(plain))


def test_an_interrupted_run_resumes(bench, computed):
    def interrupt(done, total):
        if len(computed) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bench("jensen", progress=interrupt)
    resumed = bench("jensen")
    assert sum(map(len, computed)) == 45
    assert np.isfinite(resumed.distances).sum() == 90
    bench("jensen:shifts=1")
    assert sum(map(len, computed)) == 90


@pytest.fixture
def analysed(monkeypatch):
    """The files that are analysed, here and not in a worker."""
    names = []

    def run_jobs(function, jobs, **options):
        for job in jobs:
            names.append(job.entry.path.name)
            yield job, function(job)

    monkeypatch.setattr(corpus, "run_jobs", run_jobs)
    return names


def test_only_a_changed_file_is_analysed_again(bench, sketches, tmp_path, analysed):
    manifest = shutil.copytree(sketches, tmp_path / "copy") / "labels.csv"
    before = bench(manifest=manifest)
    analysed.clear()
    changed = write_sketch(manifest.with_name("0b.npz"), 99)
    os.utime(changed, ns=(1, 1))
    after = bench(manifest=manifest)
    assert analysed == ["0b.npz"]
    assert after.distances[0, 1] > before.distances[0, 1]


def test_other_code_does_not_use_the_cache(bench, analysed, monkeypatch):
    bench("prefilter")
    assert not analysed
    monkeypatch.setattr(corpus, "FRONT_END_CODE", caching.FRONT_END_CODE[1:])
    bench("prefilter")
    assert len(analysed) == 10


def test_a_damaged_cache_is_ignored(bench, cache, analysed):
    before = bench()
    for number, path in enumerate(cache.glob("*/*")):
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes([data, data[:100], b""][number % 3])
    assert np.array_equal(bench().distances, before.distances)
    assert len(analysed) == 10


def test_an_unwritable_cache_is_only_a_warning(bench, tmp_path, analysed):
    (tmp_path / "file").touch()
    with pytest.warns(CoverIndexWarning, match="cannot write the cache"):
        assert bench(cache=tmp_path / "file").map == 1


def test_refusals(bench, sketches):
    with pytest.raises(UsageError, match=r"hpcp-dtw needs audio, and .*0a\.npz is a feature file"):
        bench("hpcp-dtw")
    with pytest.raises(InputError, match="no query has another version"):
        bench(manifest=sketches / "others")
    with pytest.raises(InputError, match="no such file"):
        bench(manifest=sketches / "absent.csv")
    with pytest.raises(UsageError, match="shortlist"):
        bench(shortlist=0)
