import os

from tests.music import run_command

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from coverindex.sources.audio.synthesis import compose, perform, write_wav
from tests.music import DATA, VERSIONS

# What `tools/run.py quick` leaves out: each test whose `path::name` starts with one of these.
SLOW = (
    # Servers, the browser and the cluster.
    "page/",
    "service/",
    "parallel/test_cluster.py",
    "timeline/test_monitoring.py",
    # Many processes, kills and random trials.
    "cli/test_commands.py",
    "cli/test_scan_command.py",
    "evaluation/test_commands.py",
    "index/test_durability.py",
    "index/test_stateful.py",
    "parallel/test_jobs.py",
    "platform/test_windows.py",
    "sources/test_fuzz.py",
    "sources/test_tracks.py::test_every_command",
    "storage/test_limits.py",
    "storage/test_locks.py",
    "test_kernels.py",
    "features/test_extraction.py::test_an_hour",
    "index/test_upgrade.py",
    "index/sync/test_losses.py",
    "words/test_transcriber.py",
    # Real recordings, speech models and the bench's methods.
    "test_real_recordings.py",
    "evaluation/test_bench.py",
    "methods/",
    "words/",
    # The manual's examples.
    "test_project.py::test_the_examples",
    "test_project.py::test_the_readme",
    "test_project.py::test_the_worked",
)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_itemcollected(item):
    if item.nodeid.removeprefix("tests/").startswith(SLOW):
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def songs(tmp_path_factory):
    """A folder of `0a.wav` to `3b.wav`, two versions of four songs, and their `labels.csv`."""
    folder = tmp_path_factory.mktemp("songs")
    rows = ["path,id,work"]
    for seed in range(4):
        for version, style in VERSIONS.items():
            write_wav(folder / f"{seed}{version}.wav", perform(compose(seed), **style))
            rows.append(f"{seed}{version}.wav,{seed}{version},song{seed}")
    (folder / "labels.csv").write_text("\n".join(rows))
    return folder


@pytest.fixture(scope="session")
def shared_data():
    if not DATA.is_dir():
        pytest.skip("../shared/data is not here")
    return DATA


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The folder that `demo --keep` makes. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("demo")
    assert run_command("demo", "--keep", folder).returncode == 0
    return folder
