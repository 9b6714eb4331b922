"""An index that an older model made is brought up to date when it is opened."""

import json
import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from coverindex import CoverIndexWarning, Index, StoreError
from coverindex.index import upgrade
from coverindex.index.shard import Shard
from coverindex.rpc.server import Server
from coverindex.service.settings import Settings
from coverindex.storage import environment, records, store
from tests.music import run_command, sketch, sketch_index
from tools.benchmarks.stand_ins import make_outdated


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(upgrade, "_JOB_TRACKS", 2)
    monkeypatch.setattr(upgrade, "_COMMIT_TRACKS", 4)


def old_index(path, tracks=12, **options):
    """Returns the answer that the index gave before it was turned back."""
    with sketch_index(path, tracks, **options) as index:
        answer = index.query_id("2")
    make_outdated(path)
    return answer


def left_to_do(path):
    with closing(Shard(path)) as shard:
        return len(upgrade.outdated_serials(shard.store))


@pytest.mark.parametrize(("shards", "processes"), [(1, False), (3, False), (1, True)])
def test_it_gives_the_answers_of_a_new_index(tmp_path, monkeypatch, shards, processes):
    expected, steps = old_index(tmp_path, shards=shards), []
    if processes:
        monkeypatch.setattr(upgrade, "_PROCESSES_FROM", 0)
        monkeypatch.setattr(upgrade, "default_workers", lambda: 2)
        monkeypatch.setattr(upgrade, "summarise", None)  # Only the workers have one.
    monkeypatch.setattr(store, "summarise", None)
    for _ in range(2):
        with Index(tmp_path, progress=lambda *step: steps.append(step)) as index:
            assert index.query_id("2") == expected
    assert steps == sorted(set(steps))
    assert (steps[0], steps[-1]) == ((0, 12), (12, 12))


def test_it_goes_on_where_it_was_stopped(tmp_path):
    def stop(done, total):
        if done >= 8:
            raise KeyboardInterrupt

    expected, totals = old_index(tmp_path), set()
    with pytest.raises(KeyboardInterrupt):
        Index(tmp_path, progress=stop)
    with Index(tmp_path, progress=lambda done, total: totals.add(total)) as index:
        assert (index.query_id("2"), totals) == (expected, {4})


def test_others_write_meanwhile_and_a_second_upgrade_waits(tmp_path, monkeypatch):
    old_index(tmp_path)
    following, derived, summarise = threading.Event(), [], upgrade.summarise
    second = []

    def meanwhile(done, total):
        if done == 2:
            with closing(Shard(tmp_path)) as shard:
                assert shard.remove(["0", "11"]) == ["0", "11"]
            second.append(threads.submit(Index, tmp_path, progress=lambda *_: following.set()))
            following.wait()

    monkeypatch.setattr(upgrade, "summarise", lambda one: derived.append(1) or summarise(one))
    with ThreadPoolExecutor(1) as threads, Index(tmp_path, progress=meanwhile) as index:
        second[0].result().close()
        assert (len(index), index.verify().damaged, len(derived)) == (10, [], 11)
        with index._catalogue.shard(0).store.read() as snapshot:
            assert snapshot.raw("summaries", 1) is None
    assert left_to_do(tmp_path) == 0


def test_a_track_that_an_older_release_added_later_is_upgraded_too(tmp_path):
    with sketch_index(tmp_path, 3) as index:
        older = {3: records.seal(b"oldmodel")}
        index._catalogue.shard(0).store.write(lambda change: change.replace_summaries(older))
    Index(tmp_path).close()
    assert left_to_do(tmp_path) == 0


@pytest.mark.parametrize(("size", "growth"), [(1560, 0), (4000, 2048)])
def test_the_old_summaries_room_is_used_again(tmp_path, monkeypatch, size, growth):
    monkeypatch.setattr(records, "encode_summary", lambda *_: bytes(1560))
    with sketch_index(tmp_path, 0) as index, closing(Shard(tmp_path)) as shard:
        shard.put([store.StoredTrack(records.TrackRecord(str(n)), sketch(0)) for n in range(1000)])
        before = index.info().size_bytes
        for start in range(1, 1001, 20):
            batch = dict.fromkeys(range(start, start + 20), bytes(size))
            shard.store.write(lambda change, batch=batch: change.replace_summaries(batch))
        assert (index.info().size_bytes - before) / 1000 < growth + 500


def test_a_read_only_one_warns_once_and_derives_each_summary_once(tmp_path, monkeypatch):
    expected = old_index(tmp_path, shards=2)
    before = {path: path.read_bytes() for path in tmp_path.rglob("data.mdb")}
    monkeypatch.setattr(
        environment, "is_writable", lambda _: False
    )  # Permissions do not bind root.
    with pytest.warns(CoverIndexWarning, match="read-only") as caught, Index(tmp_path) as index:
        assert index.query_id("2") == expected
        monkeypatch.setattr(store, "summarise", None)
        monkeypatch.setattr(upgrade, "summarise", None)
        assert index.query_id("2", exhaustive=True).matches == expected.matches
    assert len(caught) == 1
    assert before == {path: path.read_bytes() for path in before}


def test_one_on_a_full_disk_still_answers(tmp_path, monkeypatch):
    def fail(*arguments):
        raise StoreError("the disk is full")

    expected = old_index(tmp_path)
    monkeypatch.setattr(store.Store, "write", fail)
    with pytest.warns(CoverIndexWarning, match="disk is full"), Index(tmp_path) as index:
        assert index.query_id("2") == expected


def test_a_command_and_a_server_say_what_they_wait_for(tmp_path, caplog):
    old_index(tmp_path)
    done = run_command("info", tmp_path, "--json")
    assert (json.loads(done.stdout)["tracks"], "up to date" in done.stderr) == (12, True)
    make_outdated(tmp_path)
    caplog.set_level(logging.INFO, "coverindex.service")
    Server(tmp_path, Settings(listen="127.0.0.1:0", workers=1)).close()
    lines = [json.loads(record.getMessage()) for record in caplog.records]
    steps = [line["done"] for line in lines if line["event"] == "upgrading"]
    assert (steps[0], steps[-1]) == (0, 12)
