"""Parts of recordings, and recordings that are not files."""

import io
import json
import os
import subprocess
import tempfile
import threading

import numpy as np
import pytest

from coverindex import Audio, Chroma, Index, InputError, UsageError, evaluate
from coverindex.features.extraction import analyse
from coverindex.sources import streams
from coverindex.sources.audio.synthesis import compose, perform, write_midi, write_wav
from coverindex.sources.excerpts import Excerpt, checked_excerpt
from coverindex.sources.manifests.entries import Entry
from coverindex.sources.manifests.expansion import expand_sources
from coverindex.storage.records import encode_analysis
from tests.media import write_audio
from tests.music import COMMAND
from tests.systems import HAS, needs

CUE = """FILE "album.ape" WAVE
TRACK 01 AUDIO\nTITLE "One"\nINDEX 01 00:00:00
TRACK 02 AUDIO\nTITLE "Two"\nINDEX 01 00:48:00
"""


@pytest.fixture(scope="module")
def album(tmp_path_factory):
    """Songs 0 and 1, of 48 s each, with an index of the tracks of their CUE sheet."""
    folder = tmp_path_factory.mktemp("album")
    samples = np.concatenate([perform(compose(seed), structure="ABC") for seed in (0, 1)])
    write_wav(folder / "album.wav", samples)
    (folder / "album.cue").write_text(CUE)
    with Index(folder / "index", create=True) as index:
        assert index.add(folder / "album.cue", workers=1).added == 2
    return folder / "album.wav"


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("1:30.5", 90.5), ("75:00", 4500), ("1:02:03", 3723), ("3E+01", 30), (2, 2)],
)
def test_times(text, seconds):
    assert checked_excerpt(text, None) == Excerpt(seconds)


@pytest.mark.parametrize(
    "time", ["", "1:75", "1:5", "1:75:00", "-1", "1,234", "nan", -1, True, 1e9]
)
def test_bad_times(time):
    with pytest.raises(UsageError, match="start"):
        checked_excerpt(time, None)


def test_the_tracks_of_a_cue_sheet_keep_the_times_of_the_file(album, songs):
    with Index(album.parent / "index") as index:
        assert [track.duration for track in index.tracks()] == pytest.approx([48, 48], abs=0.4)
        best = index.query(songs / "1b.wav").matches[0]
        assert (best.id, best.metadata["title"], best.same_work) == (f"{album}#02", "Two", True)
        assert 48 <= best.passage_b.start < best.passage_b.end <= 96
        assert index.add(album.with_suffix(".cue")).unchanged == 2
        own = index.query(album, start="0:48").matches[0]
        assert own.id == best.id and own.passage_a == own.passage_b


def test_evaluate_takes_parts_of_one_file_and_scores(album):
    for seed in 0, 1:
        write_midi(album.parent / f"{seed}.mid", compose(seed))
    rows = "path,work,start,end", "album.wav,x,,48", "album.wav,y,48,", "0.mid,x", "1.mid,y"
    (manifest := album.parent / "labels.csv").write_text("\n".join(rows))
    result = evaluate(manifest, cache=False, workers=1)
    assert (result.queries, result.map, result.failures) == (4, 1, [])


def test_a_manifest_from_standard_input(album, monkeypatch):
    monkeypatch.chdir(album.parent)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"./album.wav\n")))
    assert expand_sources(["-"]) == ([Entry(str(album), album)], [])


def test_parts_of_arrays():
    samples = perform(compose(0), structure="AB")
    part = analyse(Audio(samples, 11025), excerpt=Excerpt(10, 20))
    assert np.array_equal(part.chroma, analyse(Audio(samples[110250:220500], 11025)).chroma)
    assert (part.start, part.duration) == (10, pytest.approx(20, abs=0.4))
    chroma = np.random.default_rng(0).random((300, 12))
    part = analyse(Chroma(chroma, 10), excerpt=Excerpt(10, 20))
    assert np.array_equal(part.chroma, analyse(Chroma(chroma[100:200], 10)).chroma)
    assert part.start == 10
    with pytest.raises(InputError, match=r"nothing from 40 s to its end: it lasts 30\.0 s"):
        analyse(Chroma(chroma, 10), excerpt=Excerpt(40))


@pytest.mark.parametrize("name", ["a.m4a", "a.npz", "a.csv"])
def test_bytes_file_objects_and_pipes_are_read_as_files_are(tmp_path, monkeypatch, name):
    path, chroma = tmp_path / name, np.random.default_rng(0).random((40, 12))
    write_audio(tmp_path / "a.m4a", perform(compose(0), structure="A")[:80_000], 11025)
    np.savez(tmp_path / "a.npz", chroma=chroma, frame_rate=2)
    np.savetxt(tmp_path / "a.csv", np.c_[np.arange(40) / 2, chroma], delimiter=",")
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    if HAS["POSIX"]:
        os.mkfifo(pipe := tmp_path / "pipe")
        threading.Thread(target=pipe.write_bytes, args=[path.read_bytes()], daemon=True).start()
    else:
        pipe = path
    with open(path, "rb") as file:
        for recording in path.read_bytes(), io.BytesIO(path.read_bytes()), file, pipe:
            assert encode_analysis(analyse(recording)) == encode_analysis(analyse(path))
        assert not file.closed
    assert not list(scratch.iterdir())


@needs("POSIX")
def test_errors_name_the_stream_and_not_its_copy(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "_WRITER_SECONDS", 0.01)
    os.mkfifo(tmp_path / "pipe")
    for recording, message in [
        (b"PK\3\4 and no more", "^bytes: is damaged"),
        (io.BytesIO(b"<html>"), "^file object: is not audio"),
        (io.BytesIO(), "^file object: is empty"),
        (tmp_path / "pipe", "a pipe that nothing writes to"),
    ]:
        with pytest.raises(InputError, match=message):
            analyse(recording)
    with pytest.raises(UsageError, match="open it with 'rb'"):
        analyse(io.StringIO("text"))


def test_a_part_of_standard_input(album):
    command = [COMMAND, "query", album.parent / "index", "-", "--start", "1:00", "--end", "90"]
    done = subprocess.run([*command, "--json"], input=album.read_bytes(), capture_output=True)
    result = json.loads(done.stdout)
    best = result["matches"][0]
    assert (result["query"], best["id"]) == ("-", f"{album}#02")
    assert best["passage_a"] == pytest.approx({"start": 60, "end": 90}, abs=3)


def test_tags_beat_a_playlist_which_fills_what_they_lack(tmp_path):
    samples = perform(compose(0), structure="A")
    write_audio(tmp_path / "a.flac", samples, 11025, tags={"title": "Yesterday"})
    write_audio(tmp_path / "b.flac", samples, 11025)
    with Index(tmp_path / "index", create=True) as index:
        index.add(tmp_path, workers=1)
        for title in "Hlep", "Help":
            lines = "#EXTINF:9,Yesterday - Beatles", "a.flac", f"#EXTINF:9,{title}", "b.flac"
            (tmp_path / "a.m3u").write_text("\n".join(lines))
            assert not index.add(tmp_path / "a.m3u").failures
        assert index.add(tmp_path).unchanged == 2
        assert [index.get(str(tmp_path / f"{name}.flac")).metadata for name in "ab"] == [
            {"title": "Yesterday", "artist": "Beatles"},
            {"title": "Help"},
        ]
