"""The page in a real Chromium, against the real command and server."""

import csv
import json
import re
import shutil
from contextlib import closing

import numpy as np
import pytest
from playwright.sync_api import expect

from coverindex import Index, Transcriber, evaluate
from coverindex.features.windows import Features
from coverindex.index.catalogue import Catalogue
from coverindex.index.transcribing import store_words
from coverindex.page.server import PageServer
from coverindex.service.core import Service
from coverindex.service.settings import Settings
from coverindex.sources.audio.synthesis import write_wav
from coverindex.storage.records import TrackRecord
from coverindex.storage.store import StoredTrack
from tests.page.browsing import download, drop, loaded, pick, place, plays, ready, rows
from tests.page.support import (
    ALBUM_START,
    COVER_BPM,
    MARKUP,
    QUERY_BPM,
    QUERY_INTRO,
    running,
    song,
)
from tests.systems import WINDOWS
from tests.words.texts import LANTERN, timed


def in_query(seconds_in_cover):
    return QUERY_INTRO + seconds_in_cover * COVER_BPM / QUERY_BPM


def test_a_cover_is_found_heard_marked_and_exported_after_a_kill(page, library, index, tmp_path):
    with running("ui", index) as (_, url):
        page.goto(url)
        drop(page, library / "query.wav")
        expect(rows(page).first).to_contain_text(
            re.compile(r"Lantern Björk's Guitar.*ikely a version · 2 semitones higher, 3\d% faster")
        )
        ready(page)
        page.keyboard.press("Space")
        assert plays(page, "b")

        lane = page.locator(".lane.b .whole").bounding_box()
        page.mouse.click(lane["x"] + 0.6 * lane["width"], lane["y"] + 5)
        assert plays(page, "b")
        loaded(page, "a")
        page.keyboard.press("s")
        assert plays(page, "a")
        left_at = place(page, "b")
        expect(page.locator("#audio-b")).to_have_js_property("paused", True)
        landed = page.locator("#audio-a").evaluate("(audio) => audio.played.start(0)")
        assert left_at > 25 and landed == pytest.approx(in_query(left_at), abs=2)

        page.keyboard.press("Space")
        lane = page.locator(".lane.a .whole").bounding_box()
        page.mouse.click(lane["x"] + 0.4 * lane["width"], lane["y"] + 5)
        assert place(page, "a") == pytest.approx(0.4 * 4 * QUERY_INTRO, abs=1)
        assert place(page, "a") == pytest.approx(in_query(place(page, "b")), abs=2)

        page.keyboard.press("y")
        expect(rows(page).first).to_contain_text("Same work")
        expect(rows(page).nth(1)).to_be_focused()

    page.keyboard.press("n")
    expect(page.locator("#notices")).to_contain_text("was not saved")
    expect(rows(page).nth(1)).to_be_focused()
    expect(page.locator(".mark")).to_have_count(1)

    with running("ui", index) as (server, url):
        page.goto(f"{url}#decisions")
        expect(rows(page)).to_have_text([re.compile("query.wav.*Lantern.*Same work")])
        table = download(page, "Export CSV", tmp_path / "decisions.csv")
        manifest = download(page, "Export manifest", tmp_path / "works.jsonl")
        ready(page)
        for key in "sp":
            page.keyboard.press(key)
        assert plays(page, "a")  # The dropped file was kept.
        server.terminate()
        assert server.wait() == 0 or WINDOWS  # There, that is a kill.
    [row] = csv.DictReader(table.read_text("utf-8-sig").splitlines())
    assert [row[key] for key in ("decision", "id_a", "id_b")] == ["same", "query.wav", "cover"]
    assert (row["artist_b"], row["transposition"], row["semitones"]) == ("Björk's Guitar", "2", "2")
    with Index(tmp_path / "labelled", create=True) as labelled:
        assert labelled.add(manifest, workers=1).added == 2
        assert len({track.metadata["work"] for track in labelled.tracks()}) == 1
    scores = evaluate(manifest, workers=1)
    assert (scores.queries, scores.map) == (2, 1)


def test_markup_in_titles_and_file_names_stays_text(page, serve, tmp_path):
    page.goto(serve().url)
    expect(page.get_by_text(MARKUP, exact=True)).to_be_visible()
    name = "<b onmouseover=alert(1)>song.wav"
    (tmp_path / "notes").write_bytes(bytes(1000))
    drop(page, tmp_path / "notes", name)
    expect(page.locator(".notice.error")).to_contain_text(f"{name}: is not audio")
    write_wav(tmp_path / "version.wav", song(1, bpm=130, transpose=1))
    drop(page, tmp_path / "version.wav", name)
    expect(page.locator(".recording .title")).to_have_text([name, MARKUP])
    page.keyboard.press("u")
    expect(page.locator("#saved")).to_contain_text(MARKUP)
    page.keyboard.press("4")
    expect(rows(page).locator(".title")).to_have_text([name, MARKUP])
    assert page.locator("img, b").count() == 0 and page.title() == "index · coverindex"


def test_groups_are_reviewed_by_keyboard_alone_at_a_tablets_width(page, serve):
    client = serve()
    page.set_viewport_size({"width": 768, "height": 1024})
    page.goto(f"{client.url}#groups")
    expect(page.get_by_text("A group is a set")).to_be_visible()
    for key in [*["Tab"] * 7, "Enter"]:
        page.keyboard.press(key)
    expect(rows(page)).to_have_count(3)
    expect(page.locator(".group").first).to_contain_text("Compared with Meadow (live)")
    page.keyboard.press("r")
    expect(page.locator(".group").first).to_contain_text("Compared with Meadow (score)")
    expect(page.locator(".recording.a")).to_contain_text("MIDI")
    for key in "y", "n", "u":
        page.keyboard.press(key)
    expect(page.locator(".mark")).to_have_text(["Same work", "Not the same", "Unsure"])
    expect(page.locator(".silent")).to_have_text([re.compile("No audio: ")] * 2)
    expect(page.locator("#play")).to_be_disabled()
    for key in "ArrowUp", "Delete":
        page.keyboard.press(key)
    expect(page.locator(".mark")).to_have_text(["Same work", "Unsure"])
    assert client.get("/api/decisions").json["counts"] == {"same": 1, "different": 0, "unsure": 1}
    page.keyboard.press("a")
    expect(page.locator(".mark")).to_have_text(["Same work", "Same work", "Unsure"])
    assert page.evaluate("document.documentElement.scrollWidth") <= 768


def test_a_part_of_a_file_plays_on_the_clock_of_its_file(page, serve):
    page.goto(serve().url)
    pick(page, "meadow SECOND")
    rows(page).filter(has_text="(live)").click()
    expect(page.locator(".recording.b")).to_contain_text("(live)")
    for key in "Shift+ArrowRight", "s":
        page.keyboard.press(key)
    assert place(page, "b") > 29
    assert place(page, "a") == pytest.approx(place(page, "b") * 140 / 120, abs=2)
    minutes, seconds = page.locator(".recording.a .clock").inner_text().split(":")
    assert 60 * int(minutes) + int(seconds) == pytest.approx(ALBUM_START + place(page, "a"), abs=1)


def test_a_timeline_plays_each_occurrence_beside_its_track(page, serve, tmp_path):
    """One song comes twice, and each time has its own alignment and its own decision."""
    songs = [song(0, bpm=120), song(1, bpm=128, transpose=2), song(8), song(0, transpose=5)]
    write_wav(tmp_path / "concert.wav", np.concatenate(songs))
    client = serve()
    page.goto(f"{client.url}#timeline")
    drop(page, tmp_path / "concert.wav")
    expect(rows(page).locator(".title")).to_have_text(
        ["Lantern", MARKUP, "Unknown music", "Lantern"]
    )
    for block, start in (0, 0), (3, 141):
        page.locator(".strip div").nth(block).click()
        ready(page)
        page.keyboard.press("ArrowRight")
        assert place(page, "a") == pytest.approx(start + place(page, "b") * COVER_BPM / 120, abs=2)
    page.keyboard.press("y")
    expect(page.locator(".mark")).to_have_count(1)
    page.keyboard.press("/")
    drop(page, tmp_path / "concert.wav")
    expect(rows(page).filter(has=page.locator(".mark"))).to_have_text([re.compile(r"^2:\d\d")])
    listed = map(json.loads, client.get("/api/manifest").json["text"].splitlines())
    assert sorted(row.get("start", 0) for row in listed) == pytest.approx([0, 141], abs=8)


def test_a_timeline_is_corrected_by_ear_and_later_scans_follow(page, serve, index, tmp_path):
    songs = [song(8), song(0, bpm=120), song(9, transpose=4), song(1, bpm=128, transpose=2)]
    write_wav(concert := tmp_path / "concert.wav", np.concatenate(songs))
    client = serve()
    page.goto(f"{client.url}#timeline")
    drop(page, concert)
    titles = rows(page).locator(".title")
    expect(titles).to_have_text(["Unknown music", "Lantern", "Unknown music", MARKUP])
    page.get_by_role("textbox", name="Your name").fill("Ada")
    rows(page).first.click()
    ready(page)
    page.keyboard.press("Space")
    assert plays(page, "a") and place(page, "a") < 20
    page.keyboard.press("y")
    expect(page.locator("#saved")).to_contain_text("has no name yet")

    page.keyboard.press("t")
    page.keyboard.type("=<b>Our own song")
    page.get_by_role("button", name="Use this name").click()
    expect(rows(page).first).to_contain_text("Same work")
    for key in "jn":  # Lantern is rejected, and the choice moves on.
        page.keyboard.press(key)
    expect(rows(page).nth(2)).to_be_focused()
    page.keyboard.press("t")
    page.keyboard.type("meadow score\n")
    page.get_by_role("button", name="Meadow (score)").click()
    expect(page.locator(".mark")).to_have_text(["Same work", "Not the same", "Same work"])
    page.reload()
    expect(titles).to_have_text(["=<b>Our own song", "Lantern", "Meadow (score)", MARKUP])

    def table(button):
        saved = download(page, button, tmp_path / "saved.csv")
        return list(csv.DictReader(saved.read_text("utf-8-sig").splitlines()))

    heard = [("'=<b>Our own song", "True"), ("score", "True"), ("first", "False")]
    assert [(row["id"], row["confirmed"]) for row in table("CSV")] == heard
    assert sorted(row["work"] for row in table("Totals")) == sorted(name for name, _ in heard)
    listed = map(json.loads, client.get("/api/manifest").json["text"].splitlines())
    assert "=<b>Our own song" in [row["metadata"]["work"] for row in listed]
    with Index(index) as opened:
        again = opened.scan(shutil.copy(concert, tmp_path / "renamed.wav"))
        assert {one.by for one in opened.decisions()} == {"Ada"}
    assert [one.id for one in again.occurrences] == ["=<b>Our own song", "score", "first"]
    assert [line.start for line in again.unidentified] == pytest.approx([48], abs=8)
    page.goto(f"{client.url}#decisions")
    rows(page).filter(has_text="Our own song").click()
    expect(page.locator("#verdict")).to_have_text("Not in the catalogue")


def test_long_work_shows_progress_and_is_cancelled(page, serve, monkeypatch):
    def endless(catalogue, ids, options, progress, words):
        while True:
            progress(1, 4)
            catalogue.count()

    monkeypatch.setattr("coverindex.index.grouping.find_links", endless)
    client = serve()
    page.goto(f"{client.url}#groups")
    page.get_by_role("button", name="Find groups").click()
    expect(page.get_by_role("progressbar")).to_have_js_property("position", 0.25)
    page.reload()  # It goes on without the page.
    expect(page.get_by_role("progressbar")).to_have_js_property("position", 0.25)
    job = client.get("/api/groups").json["job"]
    page.keyboard.press("Escape")
    expect(page.get_by_text("Cancelled.")).to_be_visible()
    assert client.finish(job)["state"] == "cancelled"


def test_the_page_asks_for_the_token_and_then_plays(page, serve):
    page.goto(serve(token="s3cret").url)
    for token in "wrong", "s3creté", "s3cret€", "s3cret":
        page.locator("#sign-in .error").evaluate("(line) => line.replaceChildren('…')")
        page.get_by_label("Token", exact=True).fill(token)
        page.keyboard.press("Enter")
        expect(page.locator("#sign-in .error")).to_have_text(
            "That token is wrong." * (token != "s3cret")
        )
    pick(page, "bjork")
    page.keyboard.press("s")
    page.get_by_role("button", name="From the passage").click()
    expect(page.locator("#play")).to_contain_text("Pause")
    assert plays(page, "a")


def test_a_shared_phrase_plays_from_its_time(page, index, monkeypatch):
    pytest.importorskip("anyascii", reason="the words extra is not installed")
    monkeypatch.setattr(Service, "warm", lambda service, cancelled: None)
    with closing(Catalogue(index)) as catalogue:
        ids = [track.id for _, track in catalogue.tracks()]
        tracks = [catalogue.stored(one, with_features=False).track for one in ids]
        store_words(catalogue, [(track, timed(LANTERN, 11, 1)) for track in tracks])
        catalogue.put([StoredTrack(TrackRecord("sheet"), Features.of_sheet(timed(LANTERN)))])
        settings = Settings(listen="127.0.0.1:0", words=Transcriber())
        with PageServer(catalogue, settings) as server:
            page.goto(server.url)
            pick(page, "Lantern")
            expect(rows(page).first).to_contain_text("sheet")
            loaded(page, "a")
            page.get_by_role("button", name="copper lantern rattles").click()
            assert plays(page, "a")
            start = page.locator("#audio-a").evaluate("(audio) => audio.played.start(0)")
            assert start == pytest.approx(10, abs=0.2)
