"""Each published method still finds covers among real recordings: 34, of 16 works.

A random ranking has a MAP of about 0.13 here. Each floor is some 0.08 under what was measured.
"""

import csv

import pytest

from coverindex.evaluation import bench
from coverindex.evaluation.cache import Cache
from coverindex.evaluation.corpus import Resources
from coverindex.methods import engine
from coverindex.methods.registry import FAMILIES, resolve

FLOORS = {
    "chord-ncd": 0.41,
    "ncd": 0.61,
    "ssa": 0.66,
    "sza": 0.72,
    "ahonen2010": 0.45,
    "jensen": 0.52,
    "foster-discrete": 0.36,
    "foster-continuous": 0.50,
    "foster-continuous:distance=ncd": 0.28,
    "foster-continuous:distance=mse": 0.60,
    "hpcp-xcorr": 0.32,
    "hpcp-dtw": 0.34,
}
RESOURCES = Resources(Cache(None), workers=1)


@pytest.fixture(scope="module")
def corpus(shared_data, tmp_path_factory):
    folder, manifest = shared_data / "covers40", tmp_path_factory.mktemp("floors") / "labels.csv"
    rows = list(csv.DictReader((folder / "labels.csv").read_text().splitlines()))
    works = sorted({row["work"] for row in rows})[:16]
    chosen = [(folder / row["path"], row["work"]) for row in rows if row["work"] in works]
    with open(manifest, "w", newline="") as file:
        csv.writer(file).writerows([("path", "work"), *chosen])
    return bench.gather(manifest, [resolve(name) for name in FLOORS], RESOURCES)


def test_every_published_method_has_a_floor():
    assert set(FAMILIES) - set(FLOORS) == {family.name for family in engine.FAMILIES}


@pytest.mark.parametrize("name", FLOORS)
def test_the_floor_holds(corpus, name):
    (result,) = bench.run(corpus, [resolve(name)], RESOURCES)
    assert result.tracks == 34
    assert result.map >= FLOORS[name]
