"""The queue of a sheet's doubtful rows, and the whole job from references to the final sheet."""

import csv
import io
import json
import re
import shutil
from pathlib import Path

import openpyxl
import pytest
from playwright.sync_api import expect
from typer.testing import CliRunner

from coverindex import Index, write_sheet
from coverindex.cli.app import app
from coverindex.page import queue
from coverindex.sources.audio.synthesis import write_wav
from tests.music import ROOT, sketch_index, write_sketch
from tests.page.browsing import download, plays, ready, rows
from tests.page.support import MARKUP, running, song


def table(data):
    return list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"))))


@pytest.fixture
def index(tmp_path):
    """Tracks `0` to `2`, and in another work a second take of `0`, which is its rival."""
    with sketch_index(tmp_path / "index", 3) as opened:
        rival = write_sketch(tmp_path / "rival.npz", 0, 4, 2)
        opened.add_recording("rival", rival, metadata={"work": "R", "writers": "Rita"})
        opened.split_work(["0"], "Z")
    return tmp_path / "index"


def queued(serve, index, name="sheet.csv"):
    """A client, and the items of a sheet in which every row is doubtful."""
    files = [write_sketch(index.with_name(f"in{seed}.npz"), seed, 2, 1) for seed in range(3)]
    with Index(index) as opened:
        write_sheet(index.with_name(name), opened.identify(files, workers=1, threshold=1e-99))
    client = serve(queue=index.with_name(name))
    return client, client.get("/api/queue").json["items"]


def advance(client, tab, at=None):
    body = {"tab": tab, "by": tab, "at": at, "advance": True}
    return client.send("POST", "/api/queue", body).json


def test_each_tab_gets_a_row_of_its_own_until_it_falls_silent(serve, index, monkeypatch):
    client, items = queued(serve, index, "sheet.jsonl")
    best = [item["e_value"] for item in items if not item["is_runner_up"]]
    assert best == sorted(best) and len(best) == 3
    given = [advance(client, tab)["at"] for tab in "abcd"]
    assert len({items[place]["row"] for place in given[:3]}) == 3 and given[3] is None
    assert advance(client, "d")["held"][given[1]] == "b"
    monkeypatch.setattr(queue, "HOLD_SECONDS", 0)
    assert advance(client, "b", given[1])["at"] == advance(client, "d")["at"] == given[1]


def test_a_rejected_work_gives_way_to_the_runner_up(serve, index):
    client, items = queued(serve, index, "sheet.xlsx")
    [place] = [place for place, item in enumerate(items) if item["is_runner_up"]]
    best, other = items[place - 1 : place + 1]
    work = {"0": "Z", "rival": "R"}[other["b"]["id"]]

    def finished(*keys):
        row = table(client.get("/api/queue/sheet.csv").body)[0]
        return [row[key] for key in ("status", "decision", "work", "reference", *keys)]

    client.decide(best["a"], best["b"], "different")
    assert advance(client, "a", place - 1)["at"] == place
    assert finished("score") == ["review", "", work, other["b"]["id"], ""]
    client.decide(other["a"], other["b"], "same")
    writers = "Rita" * (work == "R")
    assert finished("work_writers") == ["confirmed", "same", work, other["b"]["id"], writers]
    book = index.with_name("finished.xlsx")
    book.write_bytes(client.get("/api/queue/sheet.xlsx").body)
    header, first, *_ = openpyxl.load_workbook(book).active.values
    assert first[header.index("e_value")] == other["e_value"]
    client.decide(other["a"], other["b"], "different")
    assert finished("work_writers") == ["none", "different", "", best["b"]["id"], ""]
    with Index(index) as opened:
        report = opened.decide_sheet(book)
    assert (report.unchanged, report.updated, report.failures) == (1, 0, [])


def test_a_file_that_has_changed_is_not_played_and_a_moved_reference_is_followed(serve, index):
    client, items = queued(serve, index)
    [item] = [item for item in items if item["b"]["id"] == "1"]
    assert client.send("POST", "/api/pair", item).status == 200
    write_sketch(index.with_name("in1.npz"), 9)
    assert "another recording" in client.send("POST", "/api/pair", item).json["error"]
    assert client.get("/audio/input", id="0" * 32).status == 404
    with Index(index) as opened:
        opened.remove("1")
        opened.add_recording("moved", write_sketch(index.with_name("moved.npz"), 1))
    client.decide(item["a"], item["b"], "same")
    row = table(client.get("/api/queue/sheet.csv").body)[1]
    assert (row["status"], row["reference"]) == ("confirmed", "moved")


def test_two_people_take_a_delivery_to_its_final_sheet(page, browser, tmp_path):
    def run(command, *arguments, status=0):
        done = CliRunner().invoke(app, [command, str(tmp_path / "works"), *map(str, arguments)])
        assert done.exit_code == status, done.output
        return done.stdout

    references, delivery = [["path", "id", "work", "title", "writers"]], [["path", "title", "line"]]
    for seed, title in enumerate(["Lantern", "Meadow", "Harbour"]):
        write_wav(tmp_path / f"{seed}.wav", song(seed))
        write_wav(tmp_path / f"in{seed}.wav", song(seed, bpm=135, transpose=2, timbre="guitar"))
        references.append([f"{seed}.wav", title.lower(), f"W{seed}", title, f"Writer {seed}"])
        delivery.append([f"in{seed}.wav", MARKUP if seed else "=Cue 0", f"00{seed}"])
    for name, lines in ("references", references), ("delivery", [*delivery, ["lost.wav", "", "9"]]):
        with open(tmp_path / f"{name}.csv", "w", newline="") as file:
            csv.writer(file).writerows(lines)
    sheet, identify = (
        tmp_path / "sheet.csv",
        ["identify", tmp_path / "delivery.csv", "--workers", 1],
    )
    run("add", tmp_path / "references.csv", "--workers", 1)
    run(*identify, "--csv", sheet, "--threshold", 1e-99, status=1)  # So that every row is doubtful.
    before = table(sheet.read_bytes())
    first, second, third = sorted(range(3), key=lambda row: float(before[row]["e_value"]))

    with running("ui", tmp_path / "works", "--queue", sheet) as (_, url), browser.new_page() as bo:
        for tab, name, place in (page, "Ada", 0), (bo, "Bo", 1):
            tab.goto(url)
            expect(tab.get_by_role("textbox", name="Your name")).to_be_focused()
            tab.keyboard.type(f"{name}\n")
            expect(rows(tab).nth(place)).to_be_focused()
            ready(tab)
        expect(rows(page).nth(1)).to_contain_text("Bo is on this row")
        page.keyboard.press("Space")
        assert plays(page, "a")
        page.keyboard.press("n")
        expect(rows(page).nth(2)).to_be_focused()  # Past the row that Bo is on.
        page.keyboard.press("Delete")
        expect(page.locator("#saved")).to_contain_text("Taken back")
        page.keyboard.press("y")
        expect(rows(page).nth(2)).to_be_focused()
        ready(page)
        expect(rows(bo).nth(2)).to_contain_text("Ada is on this row")
        bo.keyboard.press("n")
        expect(rows(page).nth(1)).to_contain_text("by Bo")
        page.keyboard.press("u")
        expect(bo.get_by_text("Every doubtful row is done")).to_be_visible()
        after = table(download(bo, "Download CSV", tmp_path / "final.csv").read_bytes())

    keys = "status", "decision", "decided_by", "work", "work_writers"
    assert [tuple(after[row][key] for key in keys) for row in (first, second, third)] == [
        ("confirmed", "same", "Ada", f"W{first}", f"Writer {first}"),
        ("none", "different", "Bo", "", ""),
        ("review", "unsure", "Ada", f"W{third}", f"Writer {third}"),
    ]
    assert after[3] == before[3] and after[3]["status"] == "error"
    assert [(r["title"], r["line"]) for r in after] == [(r["title"], r["line"]) for r in before]
    assert "0 added, 0 updated, 3 unchanged" in run("decide", "--sheet", tmp_path / "final.csv")
    again = [json.loads(line)["status"] for line in run(*identify, "--json", status=1).splitlines()]
    assert [again[row] for row in (first, second, third)] == ["confirmed", "none", "match"]


def test_the_manual_takes_the_demo_s_delivery_to_its_final_sheet(page, demo, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(demo, tmp_path / "demo"))
    manual = (ROOT / "docs/identify.md").read_text("utf-8")

    def command(start):
        return re.search(rf"coverindex ({start}[^`\n]*)", manual)[1].split()

    for start in "add references", "identify references delivery.csv --csv":
        assert CliRunner().invoke(app, command(start)).exit_code == 0
    before = table(Path("sheet.csv").read_bytes())
    assert [row["status"] for row in before] == ["match", "none", "review"]
    with running(*command("ui references")) as (_, url):
        page.goto(url)
        page.get_by_role("textbox", name="Your name").press_sequentially("Ada\n")
        expect(rows(page)).to_have_count(1)
        expect(rows(page)).to_contain_text("clip.wav")
        ready(page)
        page.keyboard.press("y")
        expect(page.get_by_text("Every doubtful row is done")).to_be_visible()
        after = table(download(page, "Download CSV", tmp_path / "final.csv").read_bytes())
    final = [("match", "Composer 2"), ("none", ""), ("confirmed", "Composer 3")]
    assert [(row["status"], row["work_writers"]) for row in after] == final
    assert (
        CliRunner().invoke(app, command("identify references delivery.csv --xlsx")).exit_code == 0
    )
    header, *again = openpyxl.load_workbook("final.xlsx").active.values
    assert [row[header.index("status")] for row in again] == [status for status, _ in final]
