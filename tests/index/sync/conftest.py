import os

import pytest

from coverindex import Index
from coverindex.index import ingest
from coverindex.parallel.processes import attempt
from tests.music import write_sketch


@pytest.fixture(autouse=True)
def decoded(monkeypatch):
    """The names of the files analysed. It is done in this process, which is much quicker."""
    names = []

    def run_here(function, jobs, **settings):
        for job in jobs:
            names.append(os.path.basename(job.track.path))
            yield job, attempt(function, job)

    monkeypatch.setattr(ingest, "run_jobs", run_here)
    return names


@pytest.fixture
def music(tmp_path):
    """`0.npz` to `5.npz`. A manifest gives each its `work`, and the last an id."""
    (folder := tmp_path / "music").mkdir()
    for seed in range(6):
        os.utime(write_sketch(folder / f"{seed}.npz", seed), (seed, seed))
    rows = [f"music/{seed}.npz,{'five' * (seed == 5)},w{seed}" for seed in range(6)]
    (tmp_path / "list.csv").write_text("\n".join(["path,id,work", *rows]))
    return folder


@pytest.fixture(params=[1, 3], ids=["one shard", "three shards"])
def index(request, tmp_path, music, decoded):
    with Index(tmp_path / "index", create=True, shards=request.param) as opened:
        assert opened.add(tmp_path / "list.csv").added == 6
        decoded.clear()
        yield opened
        assert opened.verify().damaged == []
