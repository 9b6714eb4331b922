"""Fast keys, reloads, small screens and the like, in a real Chromium against one server."""

import csv
import re
import shutil
import threading
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from coverindex import Index
from coverindex.index.catalogue import Catalogue
from coverindex.page.server import PageServer
from coverindex.service.core import Service
from coverindex.service.settings import Settings
from coverindex.sources.audio.synthesis import write_wav
from tests.music import progression, put, run_command, sketch
from tests.page.browsing import download, drop, pick, ready, rows
from tests.page.support import Client, song

LONG_NAME = "A_very_long_name_of_a_file_" * 4 + "take_2.wav"
# The visible elements that are wider than the screen, or that cut their text off.
OVERFLOWING = """() => [...document.querySelectorAll("body :not(.strip *, .ticks, .ticks *)")]
  .filter((one) => one.checkVisibility() && (one.getBoundingClientRect().right > innerWidth + 1
    || (getComputedStyle(one).overflowX !== "visible" && one.scrollWidth > one.clientWidth + 1)))
  .map((one) => one.outerHTML.slice(0, 80))"""


@pytest.fixture(scope="module")
def folder(library, tmp_path_factory):
    """The library's `index` with more tracks than one page of matches holds, and a concert."""
    folder = tmp_path_factory.mktemp("everyday")
    with Index(shutil.copytree(library / "index", folder / "index")) as index:
        put(index, {f"/music/tricky/{seed}.npz": sketch(seed) for seed in range(20, 36)})
        index.add_recording("by", progression(40), metadata={"title": "Hush", "artist": "Tricky"})
        index.add_recording("its", progression(41), metadata={"title": "It's Tricky"})
    write_wav(folder / "concert.wav", np.concatenate([song(0, bpm=120), song(2, transpose=1)]))
    return folder


@pytest.fixture(scope="module")
def server(folder):
    with (
        closing(Catalogue(folder / "index")) as catalogue,
        PageServer(catalogue, Settings(listen="127.0.0.1:0")) as started,
    ):
        yield started


@pytest.fixture
def client(server, page):
    """The page, open on a review with no decisions."""
    with closing(Catalogue(server.review)) as catalogue:
        log = catalogue.decisions()
        log.record([replace(decision, decision=None) for _, decision in log.standing()])
    page.goto(server.url)
    return Client(server.url)


@pytest.fixture
def held_scans(monkeypatch):
    """Scans wait halfway until `release` is set. `started` counts them."""
    release, started, scan = threading.Event(), [], Service.scan

    def held(service, analysis, name, *others):
        started.append(name)
        while not release.wait(0.02):
            yield 0.5
        yield from scan(service, analysis, name, *others)

    monkeypatch.setattr(Service, "scan", held)
    yield release, started
    release.set()


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def halfway(page):
    expect(page.get_by_role("progressbar")).to_have_js_property("position", 0.5)


def test_delete_undoes_the_last_marks_in_turn(page, client):
    pick(page, "lantern")
    press(page, "u", "ArrowUp", "y", "n", "Delete")
    expect(page.locator("#saved")).to_contain_text("Taken back")
    expect(page.locator(".mark")).to_have_text(["Same work"])
    expect(rows(page).nth(1)).to_be_focused()
    press(page, "Delete")
    expect(page.locator("#saved")).to_contain_text("Back to unsure")
    expect(page.locator(".mark")).to_have_text(["Unsure"])
    press(page, "Delete", "Delete")
    expect(page.locator("#saved")).to_have_text("There is no mark to take back.")
    assert client.get("/api/decisions").json["decisions"] == []


def test_no_key_marks_a_pair_while_the_next_rows_load_or_after_the_last(page, client):
    pick(page, "lantern")
    shown, held = rows(page).locator(".title").all_inner_texts(), []
    page.route("**/api/search", lambda route: held.append(route))
    press(page, *"y" * 10, "n", "n")
    expect(page.locator("#saved")).to_contain_text("still loading")
    held[0].continue_()
    expect(rows(page).nth(10)).to_be_focused()
    page.unroute("**/api/search")
    assert rows(page).locator(".title").all_inner_texts()[:10] == shown
    press(page, *"u" * 10)
    expect(rows(page).nth(20)).to_be_focused()
    press(page, *"u" * 4, "n")
    expect(page.locator("#saved")).to_contain_text("no next pair")
    assert client.get("/api/decisions").json["counts"] == {"same": 10, "different": 0, "unsure": 14}


def test_tracks_are_found_without_their_punctuation_and_titles_first(page, client):
    titles = page.locator("button.row:visible .title")
    for words, wanted in [
        ("its tricky", ["It's Tricky"]),
        ("tricky", ["It's Tricky", "Hush"]),
        ("it’s", ["It's Tricky"]),
        ("tricky/35", ["35.npz"]),
    ]:
        page.get_by_role("searchbox").fill(words)
        expect(titles).to_have_text(wanted)


def test_results_come_back_after_a_reload_and_with_back_and_forward(page, client, library):
    heading = page.locator("#search-view .heading h2")
    pick(page, "lantern")
    drop(page, library / "query.wav")
    expect(heading).to_have_text("query.wav")
    expect(rows(page).first).to_be_focused()
    press(page, "j", "j")
    page.reload()
    expect(rows(page).nth(2)).to_be_focused()
    expect(heading).to_have_text("query.wav")
    page.get_by_role("link", name="Decisions").click()
    page.go_back()
    expect(heading).to_be_visible()
    page.go_back()
    expect(heading).to_contain_text("Lantern")
    page.go_back()
    expect(page.get_by_role("searchbox")).to_have_value("lantern")
    expect(page.locator("#player")).to_be_hidden()
    page.go_forward()
    expect(rows(page)).to_have_count(10)


def test_a_scan_outlives_the_page_and_gives_its_set_list(page, client, folder, held_scans):
    release, started = held_scans
    press(page, "2")
    drop(page, folder / "concert.wav")
    halfway(page)
    page.reload()
    halfway(page)
    page.goto("about:blank")
    page.goto(f"{client.url}#timeline")
    expect(page.get_by_text("concert.wav is being scanned.")).to_be_visible()
    page.get_by_role("button", name="Show", exact=True).click()
    halfway(page)
    release.set()
    expect(rows(page)).to_have_count(2)
    page.reload()
    expect(rows(page)).to_have_count(2)
    assert started == ["concert.wav"]
    options = "--csv", "scan.csv", "--cue", "scan.cue", "--labels", "scan.txt"
    assert run_command("scan", "index", "concert.wav", *options, cwd=folder).returncode == 0
    for button, kind in ("CSV", "csv"), ("CUE sheet", "cue"), ("Audacity labels", "txt"):
        saved = download(page, button, folder / f"page.{kind}")
        assert saved.read_bytes() == (folder / f"scan.{kind}").read_bytes()


def test_escape_in_the_search_box_only_leaves_it(page, client, folder, held_scans):
    press(page, "2")
    drop(page, folder / "concert.wav")
    halfway(page)
    job, box = client.get("/api/scan").json["job"], page.get_by_role("searchbox")
    press(page, "/", "a", "Escape")
    expect(box).not_to_be_focused()
    expect(box).to_have_value("a")
    halfway(page)
    press(page, "Escape")
    assert client.finish(job)["state"] == "cancelled"
    page.reload()
    expect(page.locator("button.row:visible").first).to_be_visible()
    expect(page.get_by_role("progressbar")).to_have_count(0)


def test_groups_follow_tracks_that_are_added_and_removed(page, serve, index):
    page.goto(f"{serve().url}#groups")
    page.get_by_role("button", name="Find groups").click()
    expect(rows(page)).to_have_count(3)
    with Index(index) as opened:
        opened.remove("score")
        opened.add_recording("third", progression(7, 5, 2), metadata={"title": "More triads"})
    held = []
    page.route("**/api/groups", lambda r: held.append(r) if r.request.post_data else r.continue_())
    page.reload()
    expect(page.get_by_text("The catalogue has changed")).to_be_visible()
    expect(rows(page).locator(".title")).to_have_text(["Meadow", "Triads"])
    expect(rows(page).first).to_be_focused()
    held[0].continue_()
    expect(rows(page).locator(".title")).to_have_text(["Triads", "More triads", "Meadow"])
    expect(page.get_by_text("The catalogue has changed")).to_be_hidden()
    expect(rows(page).last).to_be_focused()  # Still the same pair.


def test_a_pair_without_audio_does_not_seem_to_play(page, client):
    pick(page, "triads again")
    press(page, "Space", "p")
    expect(page.locator("#unplayable")).to_contain_text("neither recording has audio")
    expect(page.locator(".recording[aria-pressed=true]")).to_have_count(0)
    page.route("**/api/pair", lambda route: route.fulfill(status=404, json={"error": "gone"}))
    press(page, "j")
    expect(page.locator("#axis")).to_have_text("gone")
    press(page, "Space")
    expect(page.locator("#play")).to_be_disabled()
    expect(page.locator("#play span")).to_have_text("Play")


def test_notices_go_and_an_empty_filter_says_what_it_lacks(page, client):
    page.clock.install()
    pick(page, "triads again")
    press(page, "y", "k")
    ready(page)
    press(page, "s")
    expect(page.locator("#notices")).to_contain_text("has no audio to switch to")
    page.clock.fast_forward(9_000)
    assert page.locator("#notices").inner_text() == ""
    press(page, "4")
    page.get_by_role("button", name="Unsure 0").click()
    expect(page.get_by_text("No pair is marked “Unsure”.")).to_be_visible()


def test_the_csv_has_the_key_as_the_page_gives_it(page, client, tmp_path):
    pick(page, "lantern")
    write_wav(tmp_path / "high.wav", song(0, transpose=4))
    drop(page, tmp_path / "high.wav")
    expect(rows(page).first).to_contain_text(re.compile("Lantern.*2 semitones lower"))
    press(page, "y", "4")
    expect(rows(page)).to_have_count(1)
    table = download(page, "Export CSV", tmp_path / "decisions.csv")
    [row] = csv.DictReader(table.read_text("utf-8-sig").splitlines())
    assert (row["transposition"], row["semitones"]) == ("10", "-2")


def test_a_picture_is_refused_as_what_it_is(page, client, tmp_path):
    page.screenshot(path=tmp_path / "cover.png")
    drop(page, tmp_path / "cover.png")
    error = page.locator(".notice.error span")
    expect(error).to_contain_text("cover.png: is ")
    assert not re.search("MThd|manifest|is text|/", error.inner_text())
    page.get_by_role("button", name="Dismiss").click()
    expect(error).to_have_count(0)


@pytest.mark.parametrize("width", [390, 1280])
def test_every_view_fits_the_screen_with_a_long_file_name(page, client, folder, width):
    page.set_viewport_size({"width": width, "height": 664})
    expect(page.locator("button.row:visible").first).to_be_visible()
    assert page.evaluate(OVERFLOWING) == []
    for view in "Search", "Timeline", "Decisions", "Groups":
        page.get_by_role("link", name=view).click()
        if view in ("Search", "Timeline"):
            drop(page, folder / "concert.wav", LONG_NAME)
        elif view == "Groups":
            page.get_by_role("button", name="Find").click()
            expect(page.get_by_role("button", name="Find again")).to_be_enabled()
        rows(page).first.click()
        ready(page)
        page.locator("#marks").get_by_role("button", name="Same work").click()
        expect(page.locator("#saved")).to_contain_text(re.compile("Saved|Taken back"))
        ready(page)
        assert page.evaluate(OVERFLOWING) == [], view
        for button in page.locator(".controls button").all():
            expect(button).to_be_in_viewport(ratio=1)
        row = page.locator("[aria-selected=true]:visible").bounding_box()
        player = page.locator("#player").bounding_box()
        assert row["y"] + row["height"] <= player["y"] or row["x"] + row["width"] <= player["x"]
