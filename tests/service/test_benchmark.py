"""The load benchmark notices what it claims to check."""

from dataclasses import replace

import pytest

from coverindex import Chroma, Index
from tests.service.support import chords
from tools.benchmarks import load


@pytest.fixture
def side(tmp_path, monkeypatch):
    monkeypatch.setattr(load, "TRACKS", 2)
    with Index(tmp_path / "index", create=True) as index:
        for number in range(2):
            index.add_recording(load.track_id(number), Chroma(chords(number), 3))
        side = load.Side("engine", tmp_path / "index", [index] * 2, index)
        writes = [Chroma(chords(number), 3) for number in (2, 3)]
        load.run_round(side, range(12), [load.track_id(0)], writes, float("inf"))
        yield side


def test_wrong_answers(side):
    full = load.ask(side.writer, load.track_id(0), everything=True)
    assert (len(side.answers), side.written) == (12, 2)
    assert all(load.is_right(answer, full) for answer in side.answers)
    answer = load.Answer(0, 2, 0, full)
    best, *others = full.matches
    for matches in (
        [*others, best],
        [replace(best, distance=best.distance + 1e-12), *others],
        [replace(best, same_work=not best.same_work), *others],
        full.matches[:-1],
    ):
        assert not load.is_right(answer._replace(result=replace(full, matches=matches)), full)


def test_lost_writes(side):
    assert load.lost_writes(side) == 0
    side.writer.remove(load.track_id(2))
    assert load.lost_writes(side) == 1
    side.answers.append(load.Answer(0, 2, 0, load.ask(side.writer, load.track_id(0))))
    assert load.lost_writes(side) == 2
