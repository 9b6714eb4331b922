import json
import sys

import numpy as np
import pytest

from coverindex import CoverIndexError, InputError, UsageError
from coverindex.evaluation.exports import write_matrices
from coverindex.evaluation.matrices import Matrix
from coverindex.evaluation.model_files import read_distances, read_embeddings
from coverindex.evaluation.outside import fuse_matrices
from tests.evaluation.test_commands import command

IDS = [f"{seed}{letter}" for seed in range(5) for letter in "ab"]
PERFECT = np.eye(5).repeat(2, axis=0)


def test_our_own_distances_come_back_in_any_order(bench, sketches, tmp_path):
    # Wrong labels, so that the MAP is not simply 1.
    rows = [f"{sketches / name}.npz,{name},{number % 3}" for number, name in enumerate(IDS)]
    (manifest := tmp_path / "mixed.csv").write_text("\n".join(["path,id,work", *rows]))
    ours = bench(manifest=manifest)
    write_matrices(tmp_path, [ours])
    order = np.random.default_rng(0).permutation(10)
    np.savez(
        tmp_path / "x.npz", distances=ours.distances[order][:, order], ids=np.array(IDS)[order]
    )
    assert ours.map < 0.9
    for name, fused in ("fused.npz", False), ("x.npz", False), ("x.npz", True):
        back = bench(manifest=manifest, distances=tmp_path / name, fuse=fused)
        assert (back.map, back.intervals) == (ours.map, ours.intervals)
        assert back.per_query == ours.per_query


def test_each_kind_stands_in_the_table_alone_and_fused(sketches, cache, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [*sys.path])
    np.savez("e.npz", embeddings=PERFECT * np.arange(1, 11)[:, None], ids=IDS)
    lines = [
        ",".join([name, *map(str, row)]) for name, row in zip(IDS, PERFECT @ PERFECT.T, strict=True)
    ]
    (tmp_path / "d.csv").write_text("\n".join([",".join(["", *IDS]), *lines]))
    (tmp_path / "m.py").write_text("def flat(a, b): return 1\ndef bad(a, b): return 1 / 0")
    common = "evaluate", sketches / "labels.csv", "--cache", cache, "--workers", 1, "--json"
    done = command(
        *common, "--embeddings", "e.npz", "--distances", "d.csv", "--function", "m.py:flat"
    )
    rows = {row["method"]: row for row in map(json.loads, done.stdout.splitlines())}
    assert len(rows) == 7
    assert [rows[name]["map"] for name in ("e.npz", "e.npz+fused", "m.py:flat+fused")] == [1, 1, 1]
    assert rows["d.csv"]["map"] == rows["m.py:flat"]["map"] == pytest.approx(1 / 9)
    assert rows["d.csv"]["friedman"]["mean_rank"] > 5
    assert "d.csv: covers are further" in done.stderr
    with pytest.raises(CoverIndexError, match="bad raised ZeroDivisionError"):
        command(*common, "--function", "m.py:bad")


def test_a_shortlist_bounds_an_outside_model(bench, tmp_path):
    np.savez(tmp_path / "e.npz", embeddings=PERFECT, ids=IDS)
    result = bench(embeddings=tmp_path / "e.npz", shortlist=3)
    assert np.isfinite(result.distances).sum(axis=1).tolist() == [3] * 10
    with pytest.raises(UsageError, match="one model"):
        bench("ncd", embeddings=tmp_path / "e.npz")


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (IDS[:-1], "has no row for '4b'"),
        ([*IDS[:-1], "5z"], "the row '5z' is not in the test"),
        ([*IDS[:-1], "0a"], "the row '0a' is the second"),
    ],
)
def test_a_mismatch_names_the_id(bench, tmp_path, ids, message):
    np.savez(tmp_path / "e.npz", embeddings=PERFECT[: len(ids)], ids=ids)
    with pytest.raises(InputError, match=message):
        bench(embeddings=tmp_path / "e.npz")


def test_a_path_goes_by_its_end(bench, sketches, tmp_path):
    names = [*IDS, "10", "11.npz", "others\\12.npz"]
    np.savez(tmp_path / "e.npz", embeddings=np.vstack([PERFECT, np.ones((3, 5))]), ids=names)
    result = bench(embeddings=tmp_path / "e.npz", distractors=sketches / "others")
    assert (result.tracks, result.map) == (13, 1)


@pytest.mark.parametrize(
    "text",
    [
        ",a,b\na,,0.5\nb,1.5,2\n",
        "My model\n\nid;a;b;\na;NA;0,5;\nb;1,5;2;\n",
        '"a" "b"\n"a" NA 0.5\n"b" 1.5 2',
        "\ufeff\ta\tb\r\na\tnan\t5e-1\r\nb\t1.5\t2\r\n",
    ],
)
def test_tables_as_programs_write_them(tmp_path, text):
    (path := tmp_path / "d.csv").write_bytes(text.encode())
    values, rows, columns = read_distances(path)
    assert rows == columns == ["a", "b"]
    np.testing.assert_array_equal(values, [[np.nan, 0.5], [1.5, 2]])


def test_embeddings_as_text(tmp_path):
    for header in "", ",0,1\n", "song,x,y\n":
        (path := tmp_path / "e.csv").write_text(f"{header}1,2,3\nb,4,5\n")
        values, rows, _ = read_embeddings(path)
        assert (values.tolist(), rows) == ([[2, 3], [4, 5]], ["1", "b"])
    for row, message in ("0,0", "'b' is zero"), ("4", "line 2: 'b' has 1"), ("4,x", "'x' is not"):
        path.write_text(f"a,2,3\nb,{row}\n")
        with pytest.raises(InputError, match=message):
            read_embeddings(path)


def test_fusion_ignores_each_models_scale():
    ours, theirs = np.array([[np.inf, 1, 3.0]]), np.array([[np.inf, 700, 100.0]])
    assert fuse_matrices(Matrix(ours), Matrix(theirs)).distances.tolist() == [[np.inf, 0, 0]]
