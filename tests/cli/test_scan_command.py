import csv
import io
import json
import os
import subprocess

import numpy as np
import pytest

from coverindex import Index
from coverindex.sources.audio.synthesis import compose, perform, write_wav
from coverindex.sources.manifests.expansion import expand_sources
from coverindex.timeline.writing import cue_file_name
from tests.music import COMMAND, RATE, VERSIONS, run_command
from tests.systems import WINDOWS, needs

TITLE = '=HYPERLINK("x")\tÉté\n$\\b$'


@pytest.fixture(scope="module")
def folder(songs, tmp_path_factory):
    """`index`, and `show.wav`: 20 s of silence, song 0, an unknown song, and song 1."""
    folder = tmp_path_factory.mktemp("show")
    with Index(folder / "index", create=True) as index:
        index.add_recording("0a", songs / "0a.wav", metadata={"title": TITLE, "artist": "@me"})
        for name in "1a", "1b":
            index.add_recording(name, songs / f"{name}.wav")
    played = [perform(compose(seed), **VERSIONS["a"]) for seed in (0, 9, 1)]
    write_wav(folder / "show.wav", np.concatenate([np.zeros(20 * RATE), *played]))
    return folder


@pytest.fixture(scope="module")
def scanned(folder):
    outputs = "--csv", "a.csv", "--cue", "a.cue", "--labels", "a.txt", "--plot", "a.png"
    done = run_command("scan", "index", "show.wav", "--json", *outputs, cwd=folder)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def times(scanned):
    return np.array([(one["start"], one["end"]) for one in scanned["occurrences"]])


def test_json(scanned):
    assert (scanned["query"], round(scanned["duration"])) == ("show.wav", 212)
    assert times(scanned) == pytest.approx(np.array([(20, 84), (148, 212)]), abs=3)
    assert [one["same_recording"] for one in scanned["occurrences"]] == [True, True]


def test_the_table_goes_on_past_a_bad_file(folder):
    done = run_command("scan", "index", "absent.mp3", "show.wav", cwd=folder)
    assert done.returncode == 1 and "absent.mp3: no such file" in done.stderr
    summary, header, first, second = done.stdout.strip().splitlines()
    assert summary == "show.wav: 2 occurrences in 3:32, of 3 tracks"
    assert first.split()[:3] == ["0:20", "1:24", "copy"] and r"\tÉté\n" in first
    assert header.endswith("other versions") and second.split()[-2:] == ["1a", "1b"]


def test_text_stays_text_in_csv(folder, scanned):
    first, second = csv.DictReader(io.StringIO((folder / "a.csv").read_text("utf-8-sig")))
    assert first["title"].startswith("'=HYPERLINK") and first["artist"] == "'@me"
    assert (float(second["start"]), second["other_versions"]) == (times(scanned)[1, 0], "1b")


def test_the_cue_sheet_is_a_source_of_the_songs(folder, scanned):
    entries, problems = expand_sources([folder / "a.cue"])
    assert not problems and {entry.path for entry in entries} == {folder / "show.wav"}
    assert [e.excerpt.start for e in entries] == pytest.approx(times(scanned)[:, 0], abs=0.01)
    assert [entry.metadata["title"][:12] for entry in entries] == ["=HYPERLINK('", "1a"]


def test_labels_and_the_plot(folder, scanned):
    rows = [line.split("\t") for line in (folder / "a.txt").read_text("utf-8").splitlines()]
    assert np.array([row[:2] for row in rows], float) == pytest.approx(times(scanned))
    assert [len(row) for row in rows] == [3, 3]
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")


def test_standard_input_and_output(folder):
    with open(folder / "show.wav", "rb") as show:
        arguments = "scan", "index", "-", "--start", "1:40", "--labels", "-", "--cue", "piped.cue"
        done = run_command(*arguments, cwd=folder, stdin=show)
    assert (folder / "piped.cue").read_text().startswith('FILE "recording.wav" WAVE\n')
    assert "expects the audio as recording.wav" in done.stderr
    start, _, label = done.stdout.split("\t")
    assert (float(start), label) == (pytest.approx(148, abs=3), "1a\n")


def test_files_are_written_though_nobody_reads_the_table(folder, scanned):
    reader, writer = os.pipe()
    os.close(reader)
    command = [COMMAND, "scan", "index", "show.wav", "--csv", "unread.csv"]
    subprocess.run(command, cwd=folder, stdout=writer, env=os.environ | {"PYTHONUNBUFFERED": "1"})
    os.close(writer)
    assert (folder / "unread.csv").read_bytes() == (folder / "a.csv").read_bytes()


@needs("ulimit")
def test_a_failed_write_through_a_link_leaves_the_old_file(folder, scanned):
    (folder / "old.csv").write_text("old\n" * 100)
    (folder / "link.csv").symlink_to("old.csv")
    arguments = "scan", "index", "show.wav", "--csv", "link.csv"
    done = run_command(*arguments, cwd=folder, limit="fsize=100")
    assert done.returncode == 1 and "link.csv: cannot be written" in done.stderr
    assert (folder / "link.csv").read_text() == "old\n" * 100 and "2 occurrences" in done.stdout


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("/music/Été 1.wav", ("/music/Été 1.wav", True)),
        ('/music/12" mix.wav', ("12_ mix.wav", False)),
        ("two\nlines.wav", ("two_lines.wav", False)),
        (os.devnull if WINDOWS else "/dev/fd/63", ("recording.wav", False)),
    ],
)
def test_the_name_in_a_cue_sheet(tmp_path, query, expected):
    assert cue_file_name(query, tmp_path) == expected


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--csv", "show.wav"], "is an input"),
        (["--csv", "x", "--cue", "x"], "another output"),
        (["--csv", "index/data.mdb"], "a file of an index"),
        (["--labels", "no/such.txt"], "does not exist"),
        (["--plot", "x.docx"], "cannot write the plot"),
        (["--csv", "-", "--json"], "only one"),
        (["show.wav", "--cue", "x.cue"], "one FILE"),
    ],
)
def test_a_bad_output_is_refused_before_the_work(folder, options, cause):
    done = run_command("scan", "index", "show.wav", *options, cwd=folder)
    assert done.returncode and cause in done.stderr and not done.stdout
