"""Decisions: how they are kept, and what they export."""

import csv
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from coverindex import Index
from coverindex.page.works import label_works
from tests.music import write_sketch
from tests.page.support import ALBUM_START, MARKUP, ODD_ID, track


def marks(client, *pairs):
    body = {"pairs": [{"a": a, "b": b} for a, b in pairs]}
    return client.send("POST", "/api/marks", body).json["marks"]


def manifest(client):
    answer = client.get("/api/manifest").json
    return {row["id"]: row for row in map(json.loads, answer["text"].splitlines())}, answer


def test_a_pair_has_one_decision_in_either_order_and_a_part_has_its_own(serve):
    client = serve()
    cover, first = track("cover"), track("first")
    client.decide(cover, first, "same")
    client.decide(first, cover, "different")
    client.decide(track("cover", [0, 20]), first, "unsure")
    pairs = [(track("cover", part), first) for part in (None, [2, 23], [15, 40])]
    assert marks(client, *pairs) == ["different", "unsure", None]
    client.decide(cover, first, None)
    assert marks(client, *pairs) == [None, "unsure", None]


def test_two_servers_lose_nothing_and_a_backup_has_it_all(serve, index, tmp_path):
    clients = serve(), serve()

    def decide(number):
        clients[number % 2].decide(track("cover", [number, number + 1]), track("first"), "same")

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(decide, range(60)))
    page = clients[0].get("/api/decisions").json
    rest = clients[1].get("/api/decisions", before=page["next"]).json
    starts = [decision["a"]["part"][0] for decision in page["decisions"] + rest["decisions"]]
    assert sorted(starts) == list(range(60)) and rest["next"] is None
    with Index(index) as opened:
        opened.backup(tmp_path / "backup")
    with Index(tmp_path / "backup") as copy:
        assert [one.decision for one in copy.decisions()] == ["same"] * 60


def test_the_csv_keeps_formulas_and_odd_names_as_text(serve):
    client = serve()
    client.decide(track("first"), track(ODD_ID), "unsure")
    [row] = csv.DictReader(client.get("/api/decisions.csv").body.decode("utf-8-sig").splitlines())
    assert (row["title_a"], row["artist_a"], row["id_b"]) == (MARKUP, "'=1+1", ascii(ODD_ID)[1:-1])


def test_the_manifest_labels_an_index_in_place_and_makes_a_new_one(serve, index, tmp_path):
    client = serve()
    client.decide(track("second"), track("score"), "same")
    client.decide(track("sketch"), track(ODD_ID), "same")
    client.decide(track("second"), track("first"), "different")
    client.decide(track("cover"), track("first"), "unsure")
    path = tmp_path / "works.jsonl"
    path.write_text(manifest(client)[1]["text"])
    with Index(index) as old, Index(tmp_path / "new", create=True) as new:
        before = {track.id: track for track in old.tracks()}
        assert (old.add(path, workers=1).updated, new.add(path, workers=1).added) == (5, 5)
        works = {track.id: track.metadata["work"] for track in new.tracks()}
        for name, work in works.items():
            for now in old.get(name), new.get(name):
                assert now.metadata == before[name].metadata | {"work": work}
                assert now.duration == before[name].duration
    assert works["second"] == works["score"] != works["first"] != works["sketch"] == works[ODD_ID]


def test_decisions_outlive_the_moving_and_removal_of_their_tracks(serve, library, index, tmp_path):
    (music := tmp_path / "music").mkdir()
    file = shutil.copy(library / "sketch.npz", music / "old.npz")
    client = serve()
    with Index(index) as opened:
        opened.add(music, workers=1)
        opened.remove("sketch")
        client.decide(track(file), track("score"), "same")
        client.decide(track("first"), track("score"), "different")
        moved = file.rename(music / "new.npz")
        assert opened.sync(music).moved == 1
        opened.remove("first")
    rows, answer = manifest(client)
    assert rows[str(moved)]["metadata"]["work"] == rows["score"]["metadata"]["work"]
    assert answer["warnings"] == ["first: is left out, since it is no longer here"]
    gone, followed = client.get("/api/decisions").json["decisions"]
    assert followed["a"]["id"] == str(moved) and marks(client, (track(moved), track("score"))) == [
        "same"
    ]
    assert client.send("POST", "/api/pair", followed).status == 200
    client.decide(gone["a"], gone["b"], "unsure")
    assert client.get("/api/decisions", mark="unsure").json["decisions"][0]["a"]["title"] == MARKUP


def test_a_mark_stays_with_its_sound_when_two_files_swap_names(serve, index, tmp_path):
    (music := tmp_path / "music").mkdir()
    one, other = write_sketch(music / "one.npz", 11), write_sketch(music / "other.npz", 12)
    client = serve()
    with Index(index) as opened:
        opened.add(music, workers=1)
        client.decide(track(one), track("score"), "same")
        [listed_before] = client.get("/api/decisions").json["decisions"]
        one.rename(music / "spare"), other.rename(one), (music / "spare").rename(other)
        opened.sync(music, workers=1)
    pairs = [(track(name), track("score")) for name in (one, other)]
    assert marks(client, *pairs) == [None, "same"]
    assert client.get("/api/decisions").json["decisions"][0]["a"]["id"] == str(other)
    # A page that has been open all along neither plays nor marks the other song.
    assert "another recording" in client.send("POST", "/api/pair", listed_before).json["error"]
    client.decide(listed_before["a"], listed_before["b"], "different")
    assert marks(client, *pairs) == [None, "different"]


def test_decisions_that_are_kept_apart_can_be_merged_in(serve, index, tmp_path):
    serve(review=tmp_path / "apart").decide(track("cover"), track("score"), "same")
    with Index(index) as opened:
        assert opened.decisions() == []
        opened.merge(tmp_path / "apart" / "decisions")
        assert [one.a.name for one in opened.decisions()] == ["cover"]


def test_the_newest_decision_wins_after_a_move(serve, index, tmp_path):
    (music := tmp_path / "music").mkdir()
    file = write_sketch(music / "old.npz", 11)
    client = serve()
    with Index(index) as opened:
        opened.add(music, workers=1)
        client.decide(track(file), track("score"), "different")
        moved = file.rename(music / "new.npz")
        assert opened.sync(music).moved == 1
    for mark, works in ("same", 1), ("unsure", 0), ("different", 2):
        client.decide(track("score"), track(moved), mark)
        rows, answer = manifest(client)
        assert len({row["metadata"]["work"] for row in rows.values()}) == works
        assert answer["warnings"] == []
        table = client.get("/api/decisions.csv").body.decode("utf-8-sig").splitlines()
        assert [row["decision"] for row in csv.DictReader(table)] == [mark]


def upload(client, path):
    return client.send("POST", "/api/files", path.read_bytes(), name=path.name).json


def test_a_rejection_adds_no_track_but_undoes_an_earlier_label(serve, index, tmp_path):
    client, path = serve(), tmp_path / "works.jsonl"
    file = upload(client, write_sketch(tmp_path / "new.npz", 11))
    client.decide(file, track("cover"), "different")
    client.decide(track("first", [0, 20]), track("cover"), "different")
    assert manifest(client)[1] == {"text": "", "warnings": []}
    with Index(index) as opened:
        for mark, added, works in ("same", 1, 1), ("different", 0, 2):
            client.decide(file, track("cover"), mark)
            rows, answer = manifest(client)
            path.write_text(answer["text"])
            assert opened.add(path, workers=1).added == added and len(rows) == 2
            assert len({opened.get(name).metadata["work"] for name in rows}) == works


def test_a_decided_file_is_exported_again_once_it_is_dropped_again(serve, index, tmp_path):
    path = write_sketch(tmp_path / "new.npz", 11)
    client = serve()
    client.decide(upload(client, path), track("cover"), "same")
    shutil.rmtree(index / "review" / "dropped")
    assert manifest(client)[1]["warnings"] == ["new.npz: is left out, since it is no longer here"]
    upload(client, write_sketch(tmp_path / "undecided.npz", 12))
    upload(client, path)
    rows, answer = manifest(client)
    assert (len(rows), answer["warnings"]) == (2, [])
    assert [kept.read_bytes() for kept in index.glob("review/dropped/*")] == [path.read_bytes()]


def test_a_track_is_scanned_for_all_but_itself(serve, library):
    client = serve()
    job = client.finish(client.send("POST", "/api/scan", {"query": track("second")}).json)
    [heard] = job["result"]["occurrences"]
    assert heard["track"]["id"] in ("score", str(library / "live.wav"))
    assert job["result"]["start"] == pytest.approx(ALBUM_START)
    assert heard["evidence"]["start"] == pytest.approx(ALBUM_START, abs=5)


def test_labels_follow_the_decisions_before_the_catalogue():
    metadata = {name: {} for name in "abcdefg"} | {name: {"work": "Hurt"} for name in "adef"}
    same, different = [("a", "b"), ("b", "c"), ("c", "d")], [("a", "d"), ("d", "f")]
    labels, contradicted = label_works(metadata, same, different)
    assert [name for name in sorted(labels) if labels[name] == "Hurt"] == list("abcef")
    assert len({labels["a"], labels["d"], labels["g"]}) == 3
    assert contradicted == [("c", "d")]
