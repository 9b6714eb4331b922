import shutil

import pytest

from coverindex import evaluate
from tests.music import write_sketch


@pytest.fixture(scope="session")
def sketches(tmp_path_factory):
    """Two takes of five works as feature files, their `labels.csv`, and a folder `others`."""
    folder = tmp_path_factory.mktemp("sketches")
    rows = ["path,id,work"]
    for seed in range(5):
        for take, letter in enumerate("ab"):
            write_sketch(folder / f"{seed}{letter}.npz", seed, shift=3 * take, take=take)
            rows.append(f"{seed}{letter}.npz,{seed}{letter},work{seed}")
    (folder / "labels.csv").write_text("\n".join(rows))
    (folder / "others").mkdir()
    for seed in range(10, 13):
        write_sketch(folder / "others" / f"{seed}.npz", seed)
    return folder


@pytest.fixture(scope="session")
def _analysed(sketches, tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysed")
    others = sketches / "others"
    evaluate(sketches / "labels.csv", lambda a, b: 0, distractors=others, cache=folder, workers=1)
    return folder


@pytest.fixture
def cache(_analysed, tmp_path):
    """A cache of this test's own, which holds the analyses of the sketches and no distances."""
    return shutil.copytree(_analysed, tmp_path / "cache")


@pytest.fixture
def bench(sketches, cache):
    def run(method="fused", manifest=sketches / "labels.csv", **options):
        return evaluate(manifest, method, **{"cache": cache, "workers": 1} | options)

    return run
