"""A real scheduler with worker processes, all on 127.0.0.1."""

import json
import os
import shutil
import socket
import time
from contextlib import closing
from itertools import count, islice

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, Future, KilledWorker, LocalCluster, Status

from coverindex import Chroma, Index, StoreError
from coverindex.parallel import cluster as cluster_module
from coverindex.parallel.jobs import run_jobs
from tests.music import progression, put, run_command, sketch, sketch_index, write_sketch
from tests.parallel.chores import chore
from tests.systems import needs

pytestmark = needs("Dask")


def local_cluster(workers, port=0):
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": port}
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **loopback,
    )


@pytest.fixture(scope="module")
def client():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        local_cluster(2) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture
def scheduler(client):
    client.wait_for_workers(2, timeout=120)
    return client.scheduler.address


def raw_records(index):
    with index._catalogue.shard(0).store.read() as snapshot:
        tables = ("tracks", "analyses", "summaries")
        return {
            snapshot.name(serial): [bytes(snapshot.raw(table, serial)) for table in tables]
            for serial in snapshot.serials()
        }


def test_a_distributed_add_stores_the_same_records_though_a_worker_is_killed(
    client, scheduler, songs, tmp_path
):
    sources = [songs, *(write_sketch(tmp_path / f"{seed}.npz", seed) for seed in range(20))]
    (tmp_path / "bad.wav").write_bytes(b"\x00junk")
    pids = set(client.run(os.getpid).values())

    def kill_midway(done, total):
        if done == 3:
            psutil.Process(min(pids)).kill()

    with Index(tmp_path / "far", create=True, scheduler=scheduler) as far:
        report = far.add([*sources, tmp_path / "bad.wav"], progress=kill_midway)
        assert (report.added, [f.source for f in report.failures]) == (
            28,
            [str(tmp_path / "bad.wav")],
        )
        with Index(tmp_path / "near", create=True) as near:
            near.add(sources)
            assert raw_records(far) == raw_records(near)
    client.wait_for_workers(2, timeout=120)
    assert set(client.run(os.getpid).values()) != pids


def test_a_job_that_kills_workers_is_reported_and_skipped():
    """On a cluster of its own: after deaths in quick succession, Dask may not restart a worker."""
    with dask.config.set({"distributed.scheduler.allowed-failures": 1}), local_cluster(2) as own:
        outcomes = dict(run_jobs(chore, [1, "crash", 2, 3, 4, 6], scheduler=own.scheduler_address))
    assert "crashed every worker" in str(outcomes.pop("crash"))
    assert outcomes == {1: 12, 2: 6, 3: 4, 4: 3, 6: 2}


def test_a_finished_job_that_is_blamed_while_its_result_is_fetched_runs_again(
    scheduler, monkeypatch
):
    blamed, result = [], Future.result

    def lost_once(future, timeout):
        if not blamed:
            blamed.append(future.key)
            raise KilledWorker(future.key, None, 1)
        return result(future, timeout)

    monkeypatch.setattr(Future, "result", lost_once)
    assert dict(run_jobs(chore, [2], scheduler=scheduler)) == {2: 6}
    assert blamed


def test_identify_gives_the_same_rows(scheduler, tmp_path):
    files = [write_sketch(tmp_path / "cover.npz", 2, 3, 1), write_sketch(tmp_path / "new.npz", 99)]
    with sketch_index(tmp_path / "index", 6, shards=2) as near:
        near.merge_works("2", ["3", "4", "5"])
        rows = list(near.identify(files, workers=1))
    with Index(tmp_path / "index", scheduler=scheduler) as far:
        assert list(far.identify(files)) == rows
    assert [row.status for row in rows] == ["match", "none"]


def test_work_in_flight_is_bounded(scheduler):
    endless = count(1)
    outcomes = run_jobs(chore, endless, scheduler=scheduler)
    assert len(list(islice(outcomes, 10))) == 10
    outcomes.close()
    assert next(endless) <= 10 + 6 + 1


def test_an_exhaustive_query_over_four_shards_equals_one_over_a_single_index(scheduler, tmp_path):
    sketch_index(tmp_path / "four", 40, shards=4).close()
    query, options = progression(5, 2, 1), {"exhaustive": True, "top": 15}
    with (
        sketch_index(tmp_path / "one", 40) as one,
        Index(tmp_path / "four", scheduler=scheduler) as four,
    ):
        assert four.query(query, **options) == one.query(query, **options)
        assert not four._catalogue._shards

        shutil.rmtree(tmp_path / "four" / "shard-003")
        with pytest.raises(StoreError, match="shard 3"):
            four.query(query)
        assert four.query(query, allow_partial=True).partial


def test_a_scan_on_the_cluster_equals_one_here(scheduler, tmp_path):
    recording = Chroma(np.vstack([progression(seed, 2, 1).chroma for seed in (4, 40, 1)]), 2)
    with sketch_index(tmp_path, 6, shards=2) as here, Index(tmp_path, scheduler=scheduler) as far:
        result = far.scan(recording)
        assert result == here.scan(recording)
    assert [one.id for one in result.occurrences] == ["4", "1"]


def test_a_distributed_evaluate_gives_the_same_figures(scheduler, songs, tmp_path):
    rows = (
        (songs / "labels.csv").read_text().replace("song1", "song0").replace("2b,song2", "2b,song3")
    )
    header, *lines = rows.splitlines()
    (tmp_path / "muddled.csv").write_text(
        "\n".join([header, *(f"{songs}/{line}" for line in lines)])
    )

    def figures(cache, *more):
        command = ["evaluate", tmp_path / "muddled.csv", "--method", "fused", "--method", "ncd"]
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / cache)}
        done = run_command(*command, "--json", *more, env=environment)
        keys = ("method", "map", "mrr", "top1", "mr1", "queries", "tracks")
        return [{key: json.loads(line)[key] for key in keys} for line in done.stdout.splitlines()]

    local = figures("near")
    assert 0 < local[0]["map"] < 1
    assert figures("far", "--scheduler", scheduler) == local


def test_a_worker_notices_that_its_shard_was_replaced(scheduler, tmp_path):
    for tracks in 3, 5:
        sketch_index(tmp_path / "index", tracks).close()
        with Index(tmp_path / "index", scheduler=scheduler) as index:
            assert index.query(progression(0)).tracks == tracks
        shutil.rmtree(tmp_path / "index")


def test_an_index_connects_again_to_a_scheduler_that_is_back(tmp_path):
    sketch_index(tmp_path, 3).close()
    with local_cluster(1) as first:
        address = first.scheduler_address
        index = Index(tmp_path, scheduler=address)
        expected = index.query(progression(0))
    with index, local_cluster(1, int(address.rpartition(":")[2])):
        assert index.query(progression(0)) == expected


def test_a_scheduler_that_is_absent_or_has_no_workers_is_an_error(monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 1)
    monkeypatch.setattr(cluster_module, "_NO_WORKER_SECONDS", 0.5)
    with socket.socket() as unused, pytest.raises(StoreError, match="cannot reach"):
        unused.bind(("127.0.0.1", 0))
        list(run_jobs(chore, [1], scheduler=f"tcp://127.0.0.1:{unused.getsockname()[1]}"))
    with local_cluster(0) as empty, pytest.raises(StoreError, match="no workers"):
        list(run_jobs(chore, [1], scheduler=empty.scheduler_address))


def test_a_result_that_died_with_the_last_worker_is_an_error(monkeypatch):
    monkeypatch.setattr(cluster_module, "_FETCH_SECONDS", 0.2)
    monkeypatch.setattr(cluster_module, "_NO_WORKER_SECONDS", 0.5)
    with local_cluster(1) as dask_cluster:
        ours = cluster_module.Cluster(dask_cluster.scheduler_address)
        fetch = ours._outcome

        def fetch_too_late(future):
            dask_cluster.scale(0)
            while ours._client.nthreads():
                time.sleep(0.05)
            return fetch(future)

        monkeypatch.setattr(ours, "_outcome", fetch_too_late)
        with closing(ours), pytest.raises(StoreError, match="no workers"):
            list(ours.run(abs, [-1]))


def test_a_paused_cluster_is_an_error(client, scheduler, monkeypatch):
    def pause_at(fraction, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = fraction
        dask_worker.status = Status.running if fraction else Status.paused

    monkeypatch.setattr(cluster_module, "_NO_WORKER_SECONDS", 0.5)
    client.run(pause_at, 0.0)
    try:
        with pytest.raises(StoreError, match="paused for lack of memory"):
            list(run_jobs(chore, [1], scheduler=scheduler))
    finally:
        client.run(pause_at, 0.8)


def test_a_worker_short_of_memory_lets_go_of_its_shards_pages(client, scheduler, tmp_path):
    def set_share(share):
        from coverindex.parallel import cluster

        cluster._MEMORY_SHARE = share

    def resident():
        maps = psutil.Process().memory_maps()
        return sum(one.rss for one in maps if one.path == str(tmp_path / "data.mdb"))

    with sketch_index(tmp_path, 0) as index:
        put(index, {str(n): sketch(0) for n in range(300)})
    with Index(tmp_path, scheduler=scheduler) as index:
        index.query(progression(0), exhaustive=True, top=1)
        mapped = sum(client.run(resident).values())
        client.run(set_share, 0)
        index.query(progression(0), method="prefilter", top=1, shortlist=1)
        client.run(set_share, cluster_module._MEMORY_SHARE)
    assert sum(client.run(resident).values()) < 0.8 * mapped


def test_a_query_on_a_cluster_follows_decisions(scheduler, tmp_path):
    with sketch_index(tmp_path / "index", 6, shards=2) as near:
        near.decide("0", "5", "same")
    with Index(tmp_path / "index", scheduler=scheduler) as far:
        [best] = far.query_id("0", top=1).matches
    assert (best.id, best.confirmed) == ("5", True)
