import os

import pytest

from coverindex.platform import machine
from tests.systems import needs

GIB = 1 << 30


@pytest.fixture
def large_host(tmp_path, monkeypatch):
    """64 cores and 256 GiB, with the cgroup files that the test gives."""

    def forget():
        machine._cpu_quota.cache_clear()
        machine._memory_limit.cache_clear()

    def set_up(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        forget()

    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 64 << 20, "SC_PAGE_SIZE": 4096}.get)
    yield set_up
    forget()


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, (64, 256 * GIB, 64)),
        ("0::/", {"cpu.max": "200000 100000"}, (2, 256 * GIB, 2)),
        ("0::/", {"cpu.max": "50000 100000"}, (1, 256 * GIB, 1)),
        ("0::/", {"memory.max": GIB}, (64, GIB, 2)),
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 1"}, (3, 256 * GIB, 3)),
        (
            "4:memory:/docker/1f\n1:cpu,cpuacct:/docker/1f",
            {
                "cpu/cpu.cfs_quota_us": 400000,
                "cpu/cpu.cfs_period_us": 100000,
                "memory/memory.limit_in_bytes": 8 * GIB,
            },
            (4, 8 * GIB, 4),
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 1}, (64, 256 * GIB, 64)),
    ],
)
@needs("Linux")
def test_a_containers_limits_count(large_host, membership, files, expected):
    large_host(membership, files)
    assert (machine.cores(), machine.memory_bytes(), machine.default_workers()) == expected
