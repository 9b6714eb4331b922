"""An index that release 0.2 stored opens with all its decisions. The fixture is never made again.

In it, one pair was corrected, one mark was taken back, and the track `gone` was removed at the end.
"""

import csv
import json
import shutil
from pathlib import Path

import pytest

from coverindex import CoverIndexWarning, Index
from tests.music import ROOT, progression
from tests.page.support import track


@pytest.fixture
def index(tmp_path):
    return shutil.copytree(ROOT / "tests" / "fixtures" / "format-1-reviewed", tmp_path / "index")


def exported(client):
    return list(
        csv.DictReader(client.get("/api/decisions.csv").body.decode("utf-8-sig").splitlines())
    )


def test_the_tracks_are_whole(index):
    with Index(index) as opened:
        assert [(one.id, one.metadata) for one in opened.tracks()] == [
            ("first", {"title": "Déjà", "artist": "Trio", "work": "007"}),
            ("second", {"title": "Déjà (live)"}),
            ("other", {}),
        ]
        assert opened.verify().damaged == []
        assert opened.query(progression(2, 3, 1)).matches[0].id == "other"


def test_the_decisions_stand_with_their_evidence(serve):
    rows = exported(serve())
    assert [(row["decision"], row["id_a"], row["id_b"]) for row in rows] == [
        ("same", "first", "second"),
        ("different", "first", "other"),
        ("unsure", "other", "second"),
        ("unsure", "gone", "other"),
        ("same", "dropped.npz", "first"),
    ]
    numbers = "transposition", "tempo_ratio", "start_a", "end_a", "start_b", "end_b"
    assert [float(rows[0][column]) for column in numbers] == [5, 1, 0, 55, 1, 56]
    assert (rows[0]["time"], rows[3]["title_a"]) == ("2026-12-24T22:59:03Z", "Removed since")


def test_the_decisions_are_found_by_their_pairs_and_can_be_corrected(serve):
    client = serve()
    pairs = [
        {"a": track(name, part), "b": track("second")}
        for name, part in (("first", None), ("other", [10, 40]), ("other", None))
    ]
    marks = client.send("POST", "/api/marks", {"pairs": pairs}).json["marks"]
    assert marks == ["same", "unsure", None]
    client.decide(track("second"), track("first"), "unsure")
    marks = [row["decision"] for row in exported(client)]
    assert marks == ["different", "unsure", "unsure", "same", "unsure"]


def test_the_dropped_file_is_still_a_version_of_its_work(serve):
    rows = map(json.loads, serve().get("/api/manifest").json["text"].splitlines())
    [dropped] = [row for row in rows if row["id"].startswith("dropped.npz")]
    assert dropped["metadata"]["work"] == "007" and Path(dropped["path"]).is_file()


def test_the_whole_history_is_migrated_once_and_counts(index, tmp_path):
    kept = shutil.copy(index / "review" / "decisions.sqlite", tmp_path)
    for _ in range(2):  # As after a kill between the commit and the renaming.
        shutil.copy(kept, index / "review")
        with Index(index) as opened:
            assert [one.decision for one in opened.decisions(history=True)] == [
                *["different", "same", "different", "unsure"],
                *["same", None, "unsure", "same"],
            ]
        assert not (index / "review" / "decisions.sqlite").exists()
    [dropped] = index.glob("review/dropped/*")
    with Index(index) as opened, Index(tmp_path / "merged", create=True) as merged:
        assert opened.query(dropped).matches[0].confirmed
        assert [m.id for m in opened.query_id("first").matches if m.rejected] == ["other"]
        merged.merge(index)
        assert merged.decisions(history=True) == opened.decisions(history=True)
    assert (tmp_path / "merged" / dropped.relative_to(index)).is_file()


def test_a_file_whose_copy_was_lost_gets_its_decision_when_dropped_again(index, serve, tmp_path):
    [copy] = index.glob("review/dropped/*")
    dropped = copy.rename(tmp_path / "dropped.npz")
    client = serve()
    assert len(exported(client)) == 5
    matches = client.drop("dropped.npz", dropped.read_bytes())["result"]["matches"]
    assert [one["track"]["id"] for one in matches if one["evidence"]["confirmed"]] == ["first"]
    assert len(exported(client)) == 5


def test_the_groups_that_were_found_are_kept(serve):
    found = serve().get("/api/groups").json
    assert (found["time"][:10], found["total"]) == ("2026-12-24", 1)
    assert [one["id"] for one in found["groups"][0]["members"]] == ["first", "second"]


def test_a_damaged_file_of_decisions_is_named_and_left_alone(index):
    (old := index / "review" / "decisions.sqlite").write_text("someone's notes, and no database")
    with pytest.warns(CoverIndexWarning, match="sqlite: cannot be read"), Index(index) as opened:
        assert len(opened) == 3
    assert old.read_text().startswith("someone's")
