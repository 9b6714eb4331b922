"""A station's output, as files, a pipe and a stream, gives the timeline of one finished file."""

import csv
import io
import json
import os
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import islice

import numpy as np
import pytest
from typer.testing import CliRunner

from coverindex import Audio, CoverIndexWarning, Index, InputError, Occurrence, UsageError
from coverindex.cli.app import app
from coverindex.results import Unidentified
from coverindex.sources.audio import live
from coverindex.sources.audio.synthesis import compose, perform, write_wav
from coverindex.timeline.sheets import Log, row_of
from tests.music import RATE, VERSIONS, speech

WORK = {"work": "w0", "title": "=Zero", "composer": "Ann", "iswc": "T-034.524.680-1"}


@pytest.fixture(scope="module")
def station(songs, tmp_path_factory):
    """A folder with `index` and `log.wav`; the samples; and the start of each part, in seconds."""
    folder = tmp_path_factory.mktemp("station")
    with Index(folder / "index", create=True) as index:
        index.add_recording("0a", songs / "0a.wav", metadata=WORK)
        index.add_recording("1a", songs / "1a.wav")
        index.add_recording("2a", songs / "2a.wav")
    parts = [
        perform(compose(0), **VERSIONS["a"]),
        speech(20),
        np.concatenate([perform(compose(seed)) for seed in range(10, 15)]),
        speech(30, 1),
        perform(compose(1), **VERSIONS["a"]),
        speech(10, 2),
        perform(compose(0), structure="ABC", transpose=-2, bpm=100, timbre="flute"),
    ]
    samples = np.concatenate(parts)
    write_wav(folder / "log.wav", samples)
    os.utime(folder / "log.wav", (0, 0))  # Or it might still grow.
    return folder, samples, np.cumsum([0, *map(len, parts)]) / RATE


@pytest.fixture(scope="module")
def index(station):
    with Index(station[0] / "index") as opened:
        yield opened


@pytest.fixture(scope="module")
def whole(station, index):
    return index.scan(station[0] / "log.wav")


def times(lines):
    return np.array([(line.start, line.end) for line in lines])


def scan(folder, *arguments):
    return CliRunner().invoke(app, ["scan", str(folder / "index"), *map(str, arguments)])


def rows_in(path):
    return list(csv.DictReader(io.StringIO(path.read_text("utf-8-sig"))))


def test_unknown_music_is_listed_and_speech_is_not(station, whole):
    assert [one.id for one in whole.occurrences] == ["0a", "1a", "0a"]
    assert times(whole.unidentified) == pytest.approx(station[2][None, 2:4], abs=3)


def test_files_cut_anywhere_are_one_recording(station, index, whole, tmp_path):
    cuts = np.sort(np.random.default_rng(0).integers(len(station[1]), size=10))
    for number, part in enumerate(np.split(station[1], [30 * RATE, *cuts[cuts > 30 * RATE]])):
        write_wav(tmp_path / f"hour{number}.wav", part)
    result = index.scan_continuous(tmp_path, starts_at="2025-06-01T23:59:50+03:00")
    assert [one.id for one in result.occurrences] == [one.id for one in whole.occurrences]
    assert times(result.occurrences) == pytest.approx(times(whole.occurrences), abs=0.5)
    assert result.occurrences[0].ended_at.startswith("2025-06-02T00:00:5")


def test_names_give_the_order_and_show_what_is_missing(station, index, tmp_path):
    _, samples, edges = station
    write_wav(tmp_path / "b 250601-1000.wav", samples[: int(edges[2] * RATE)])
    (tmp_path / "c 250601-1100.wav").write_bytes(b"broken")
    write_wav(tmp_path / "a 250601-1200.wav", samples[int(edges[4] * RATE) : int(edges[6] * RATE)])
    result = index.scan_continuous(tmp_path, starts_at="%y%m%d-%H%M", time_zone="UTC")
    played = [(one.id, one.started_at[11:18]) for one in result.occurrences]
    assert played == [("0a", "10:00:0"), ("1a", "12:00:0")]
    [missing], [failure] = result.unidentified, result.failures
    assert (missing.started_at[11:19], missing.ended_at[11:19]) == ("10:01:24", "12:00:00")
    assert "1100" in failure.source
    with pytest.raises(InputError, match="clock times after it"):
        index.scan_continuous(sorted(tmp_path.iterdir(), reverse=True), starts_at="now")


def test_totals_and_the_cue_sheet_go_by_work(station, tmp_path):
    folder, _, edges = station
    outputs = "--totals", tmp_path / "totals.csv", "--csv", tmp_path / "played.csv"
    done = scan(
        folder, folder / "log.wav", *outputs, "--unknown", "--starts-at", "2025-06-01T08:00Z"
    )
    assert done.exit_code == 0 and "unknown" in done.stdout
    first, second = rows_in(tmp_path / "totals.csv")
    names = [first[key] for key in ("work", "title", "writers", "iswc", "plays", "copy_plays")]
    assert names == ["w0", "'=Zero", "Ann", WORK["iswc"], "2", "1"] and second["work"] == "1a"
    seconds = [float(first[key]) for key in ("copy_seconds", "version_seconds")]
    assert seconds == pytest.approx(np.diff(edges)[[0, 6]], abs=3)
    assert float(first["seconds"]) == pytest.approx(sum(seconds))
    played = rows_in(tmp_path / "played.csv")
    assert [row["heard"] for row in played] == ["copy", "unknown", "copy", "version"]
    assert (played[0]["started_at"], played[3]["writers"]) == ("2025-06-01T08:00:00+00:00", "Ann")


def test_a_stream_gives_the_lines_of_the_file_in_good_time(station, index, whole):
    with open(station[0] / "log.wav", "rb") as file:
        told = [(line, file.tell() / 2 / RATE) for line in index.follow(file)]
    expected = sorted(whole.occurrences + whole.unidentified, key=lambda line: line.start)
    assert times(line for line, _ in told) == pytest.approx(times(expected), abs=2)
    assert all(read < line.end + 240 for line, read in told if isinstance(line, Occurrence))


def test_a_growing_file_and_a_track_that_is_added_meanwhile(station, songs, tmp_path, monkeypatch):
    data, path = (station[0] / "log.wav").read_bytes(), tmp_path / "growing.wav"
    path.write_bytes(data[: 300 * 2 * RATE])

    def record_the_rest(_):
        with open(path, "ab") as file:
            file.write(data[300 * 2 * RATE :])
        os.utime(path, (0, 0))

    monkeypatch.setattr(live.time, "sleep", record_the_rest)
    with Index(tmp_path / "index", create=True) as index:
        index.add_recording("0a", songs / "0a.wav")
        lines = (line.id for line in index.follow(path) if isinstance(line, Occurrence))
        assert next(lines) == "0a"
        index.add_recording("1a", songs / "1a.wav")
        assert next(lines) == "1a"


def test_a_restart_repeats_no_line(station, tmp_path):
    folder, log, totals = station[0], tmp_path / "log.csv", tmp_path / "totals.csv"
    arguments = folder / "log.wav", "--follow", "--json", "--csv", log, "--totals", totals
    assert len(scan(folder, *arguments).stdout.splitlines()) == 3
    complete = log.read_bytes(), totals.read_bytes()
    log.write_bytes(complete[0][:-20])  # As a power cut might leave it.
    [line] = scan(folder, *arguments).stdout.splitlines()
    assert json.loads(line)["work"] == "w0" and (log.read_bytes(), totals.read_bytes()) == complete
    log.write_text("someone,else's\n")
    assert "cannot be continued" in str(scan(folder, *arguments).exception)
    assert log.read_text() == "someone,else's\n"


@pytest.mark.parametrize(
    ("source", "time", "kept"),
    [
        ("-", "2025-06-01T08:00:00+00:00", True),
        ("https://radio.example/live.mp3", "2025-06-01T08:00:00+00:00", True),
        ("-", None, False),
        ("monday.wav", "2025-06-01T08:00:00+00:00", False),
    ],
)
def test_the_log_of_a_stream_is_not_written_over(station, songs, tmp_path, source, time, kept):
    line = Unidentified(kind="unknown", start=0, end=60, started_at=time, ended_at=time)
    with closing(Log(path := tmp_path / "log.csv")) as log:
        log.add(row_of(source, line))
    before = path.read_bytes()
    for options in ["--csv"], ["--continuous", "--csv"], ["--follow", "--totals"]:
        done = scan(station[0], songs / "0a.wav", *options, path)
        assert ("plays of a stream" in str(done.exception)) == kept
        assert (path.read_bytes() == before) == kept
        if not kept:
            break


def test_a_station_that_drops_twice_loses_only_what_was_not_sent(station, index, tmp_path):
    _, samples, edges = station
    song, other = samples[: int(edges[1] * RATE)], samples[int(edges[4] * RATE) :][: 64 * RATE]
    sent = [song, None, other, np.concatenate([speech(5), song, speech(240)])]

    class Station(BaseHTTPRequestHandler):
        def do_GET(self):
            if not sent or (part := sent.pop(0)) is None:
                return self.send_error(503)
            write_wav(tmp_path / "part.wav", part)
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + (tmp_path / "part.wav").read_bytes())

    with HTTPServer(("127.0.0.1", 0), Station) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with pytest.warns(CoverIndexWarning, match="connecting again"):
            lines = list(islice(index.follow(f"http://127.0.0.1:{server.server_port}/"), 5))
        server.shutdown()
    played = [line for line in lines if isinstance(line, Occurrence)]
    assert [one.id for one in played] == ["0a", "1a", "0a"]
    assert [one.seconds for one in played] == pytest.approx([64] * 3, abs=3)
    lost = [line for line in lines if line not in played]
    assert all(line.kind == "missing" and line.end - line.start >= 0.49 for line in lost)


def test_what_cannot_be_followed_is_refused(index, tmp_path):
    with pytest.raises(InputError, match="is not audio"):
        list(index.follow(io.BytesIO(b"#EXTM3U\nother.mp3\n")))
    with pytest.raises(InputError, match="no such file"):
        list(index.follow(tmp_path / "absent.mp3"))
    with pytest.raises(UsageError, match="only http"):
        index.follow(f"file://{tmp_path}/absent.mp3")
    with pytest.raises(UsageError, match="a stream is"):
        index.follow(Audio(np.zeros(RATE), RATE))
