"""Decisions belong to the sound, and later answers follow them."""

import json
import random
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from coverindex import Index, InputError, UsageError
from coverindex.cli.app import app
from coverindex.features.windows import Features
from coverindex.storage import decisions
from tests.music import progression, put, sketch, sketch_index, write_sketch


def decided(result):
    return {m.id: m.same_work for m in result.matches if m.confirmed or m.rejected}


def grouped(index):
    return [[track.id for track in group] for group in index.group()]


@pytest.mark.parametrize("shards", [1, 3])
def test_a_query_follows_decisions_and_their_undoing(tmp_path, shards):
    query = progression(1, 3, 1)
    with sketch_index(tmp_path / "index", 12, shards=shards) as index:
        before = index.query(query, top=12).matches
        assert (before[0].id, before[0].same_work) == ("1", True)
        farthest = before[-1]
        index.decide(query, farthest.id, "same")
        index.decide("1", query, "different")
        index.decide(query, before[1].id, "unsure")
        [best] = index.query(query, top=1, shortlist=1).matches  # Stage one would not propose it.
        assert best == replace(farthest, rank=1, confirmed=True, same_work=True)
        after = index.query(query, top=12)
        assert decided(after) == {farthest.id: True, "1": False} and after.matches[-1].id == "1"
        for name in farthest.id, "1":
            index.decide(query, name, None)
        assert index.query(query, top=12).matches == before


def test_a_sound_that_shares_a_short_digest_is_not_taken_for_the_decided_one(tmp_path):
    with sketch_index(tmp_path / "index", 2) as index:
        summary = replace(sketch(5).summary, digest=sketch(1).summary.digest)
        put(index, {"twin": Features(sketch(5).analysis, summary)})
        index.decide("0", "1", "same")
        assert decided(index.query_id("0")) == {"1": True}


def test_groups_join_the_confirmed_and_never_hold_a_rejected_pair(tmp_path):
    with sketch_index(tmp_path / "index", 3) as index:
        put(index, {"0b": sketch(0, 2, 1), "0c": sketch(0, 5, 2)})
        assert grouped(index) == [["0", "0b", "0c"]]
        index.decide("1", "2", "same")
        index.decide("0", "0b", "same")
        index.decide("0c", "0b", "different")
        assert grouped(index) == [["0", "0b"], ["1", "2"]]


def test_an_accepted_group_is_a_work_until_that_is_undone(tmp_path):
    with sketch_index(tmp_path / "index", 2) as index:
        put(index, {"0b": sketch(0, 2, 1)})
        assert [len(index.accept_groups(index.group())) for _ in range(2)] == [1, 0]
        assert sorted(work.tracks for work in index.works()) == [["0", "0b"], ["1"]]
        index.decide("0", "0b", None)
        assert len(list(index.works())) == 3


def test_decisions_survive_moves_swaps_adding_again_backup_and_merge(tmp_path):
    (music := tmp_path / "music").mkdir()
    one, other = write_sketch(music / "one.npz", 11), write_sketch(music / "other.npz", 12)
    with sketch_index(tmp_path / "index", 2) as index:
        index.add(music, workers=1)
        made = index.decide(one, "0", "same", by="Ada")
        one.rename(music / "spare"), other.rename(one), (music / "spare").rename(other)
        assert index.decide(other, "0", "same", by="Ada").a.digest == made.a.digest  # Before sync.
        index.sync(music, workers=1)
        assert decided(index.query_id("0")) == {str(other): True}
        moved = other.rename(music / "moved.npz")
        index.sync(music, workers=1)
        assert [(one.a.name, one.by) for one in index.decisions()] == [(str(moved), "Ada")]
        index.remove(str(moved))
        assert decided(index.query_id("0")) == {} and decided(index.query(moved)) == {"0": True}
        index.add_recording("again", moved)
        index.backup(tmp_path / "backup")
    with Index(tmp_path / "merged", create=True, shards=2) as merged:
        merged.merge(tmp_path / "backup")
        assert decided(merged.query_id("0")) == {"again": True}


def test_the_newest_decision_stands_however_two_indexes_are_merged(tmp_path):
    choose, expected = random.Random(0), {}
    with sketch_index(tmp_path / "a", 4) as a, sketch_index(tmp_path / "b", 4) as b:
        for _ in range(30):
            index, pair = choose.choice([a, b]), choose.sample("0123", 2)
            expected[frozenset(pair)] = mark = choose.choice(decisions.MARKS)
            index.decide(*pair, mark)
            if choose.random() < 0.3:
                expected[frozenset(pair)] = index.decide(*pair, None).decision
        for index, other in (a, "b"), (b, "a"), (a, "b"):
            index.merge(tmp_path / other)
            found = {frozenset([one.a.name, one.b.name]): one.decision for one in index.decisions()}
            assert found == {pair: mark for pair, mark in expected.items() if mark}
        assert a.decisions(history=True) == b.decisions(history=True)


def test_a_correction_wins_after_the_clock_is_put_back(tmp_path, monkeypatch):
    with sketch_index(tmp_path / "index", 2) as index:
        index.decide("0", "1", "same")
        monkeypatch.setattr(decisions.time, "time_ns", lambda: 10**18)
        index.decide("1", "0", "different")
        assert [one.decision for one in index.decisions()] == ["different"]


def test_one_damaged_record_loses_nothing_and_two_are_named(tmp_path):
    with sketch_index(tmp_path / "index", 2) as index:
        index.decide("0", "1", "same")
        store = index._catalogue.shard(0).store
        with store.read() as snapshot:
            keys = snapshot.keys("decisions")
        for key, lost in zip(keys, (0, 1), strict=True):
            store.write(lambda change, key=key: change.put_record("decisions", key, b"spoilt"))
            assert len(index.verify().damaged) == lost
            assert [len(decided(index.query_id(name))) for name in "01"] == [1 - lost] * 2


def test_what_is_no_decision_is_refused(tmp_path):
    with sketch_index(tmp_path / "index", 2) as index:
        for arguments, error, cause in (
            (("0", "1", "yes"), UsageError, "one of same, different"),
            (("0", "0", "same"), UsageError, "two recordings"),
            (("0", "1", None), UsageError, "no decision to undo"),
            (("0", "nothing", "same"), InputError, "neither a file nor the id"),
        ):
            with pytest.raises(error, match=cause):
                index.decide(*arguments)
        assert index.decisions(history=True) == []


def test_the_commands_decide_list_and_undo(tmp_path):
    def run(command, *arguments):
        done = CliRunner().invoke(app, [command, str(tmp_path / "index"), *map(str, arguments)])
        assert done.exit_code == 0, done.exception
        return done.stdout

    sketch_index(tmp_path / "index", 3).close()
    file = write_sketch(tmp_path / "new.npz", 1, 2, 1)
    assert "not the same work" in run("decide", file, 1, "different", "--by", "Ada")
    assert "no (rejected)" in run("query", file)
    listed = json.loads(run("decisions", "--json"))
    assert (listed["a"]["path"], listed["b"]["name"], listed["by"]) == (str(file), "1", "Ada")
    run("decide", 1, file, "undo")
    assert run("decisions") == "" and "undo" in run("decisions", "--history")
