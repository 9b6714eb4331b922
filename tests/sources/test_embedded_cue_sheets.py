"""Albums in one file that hold their own CUE sheet."""

import os
import random
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

from coverindex import Index
from coverindex.errors import CoverIndexWarning
from coverindex.sources.audio.synthesis import compose, perform
from coverindex.sources.excerpts import WHOLE
from coverindex.sources.manifests.entries import split_albums
from coverindex.sources.manifests.expansion import expand_sources
from tests.media import id3v1, id3v2, write_audio

# 16 s of silence with a sheet like `SHEET`, from `flac --cuesheet` and `wavpack -w Cuesheet=@`.
SAVED = Path(__file__).with_name("albums")
SHEET = """PERFORMER "Café Band"\r\nFILE "CDImage.wav" WAVE
TRACK 01 AUDIO\nTITLE "One"\nINDEX 01 00:00:00
TRACK 02 AUDIO\nTITLE "Two"\nINDEX 00 00:06:00\nINDEX 01 00:08:30
"""
PARTS = [(0, 8.4), (8.4, None)]


def tracks_of(*sources, **options):
    return split_albums(expand_sources(sources, **options)[0], lambda name: False)


def album(folder, sheet=SHEET, seconds=16, **tags):
    tags["cuesheet"] = sheet
    return write_audio(folder / "a.flac", np.zeros(8000 * seconds), 8000, tags=tags)


@pytest.mark.parametrize("sheet", [SHEET, "\ufeff" + SHEET, SHEET.replace("FILE", "REM")])
def test_a_sheet_in_a_tag_gives_tracks_with_titles(tmp_path, sheet):
    path = album(tmp_path, sheet, album="Live", CUE_TRACK02_ARTIST="Guest")
    tracks = tracks_of(tmp_path)
    assert [(t.id, t.path, t.excerpt) for t in tracks] == [
        (f"{path}#01", path, PARTS[0]),
        (f"{path}#02", path, PARTS[1]),
    ]
    labels = [[t.metadata[key] for key in ("title", "artist", "album")] for t in tracks]
    assert labels == [["One", "Café Band", "Live"], ["Two", "Guest", "Live"]]


@pytest.mark.parametrize("has_id3", [False, True])
def test_the_files_of_the_reference_encoders(tmp_path, has_id3):
    before, after = (id3v2(b"Old", art=300), id3v1(b"Old")) if has_id3 else (b"", b"")
    (tmp_path / "a.flac").write_bytes(before + (SAVED / "block.flac").read_bytes())
    (tmp_path / "b.wv").write_bytes((SAVED / "tag.wv").read_bytes() + after)
    tracks = tracks_of(tmp_path)
    assert [track.excerpt for track in tracks] == PARTS * 2
    assert [track.metadata.get("title") for track in tracks] == [None, None, "One", "Two"]
    assert tracks[0].metadata["isrc"] == "GBAYE0601498"


def test_a_sheet_in_a_code_page(tmp_path):
    path = album(tmp_path, SHEET.replace("Café Band", "????"))
    path.write_bytes(path.read_bytes().replace(b"????", "Кино".encode("cp1251")))
    assert tracks_of(path, encoding="cp1251")[0].metadata["artist"] == "Кино"
    with pytest.warns(CoverIndexWarning, match="its cuesheet tag was read as"):
        assert len(tracks_of(path)) == 2


@pytest.mark.parametrize(
    ("sheet", "seconds"),
    [
        (SHEET, 7),  # Left behind by a splitter.
        (SHEET.partition("TRACK 02")[0], 16),
        (SHEET.replace("TRACK 02", "FILE b.wav WAVE\nTRACK 02"), 16),
    ],
)
def test_a_sheet_that_does_not_divide_the_file(tmp_path, sheet, seconds):
    assert [track.excerpt for track in tracks_of(album(tmp_path, sheet, seconds))] == [WHOLE]


@pytest.mark.parametrize("time", ["soon", "00:00:00"])
def test_a_faulty_sheet_gives_one_track_and_a_warning(tmp_path, time):
    with pytest.warns(CoverIndexWarning, match="is one track, since its CUE sheet is faulty"):
        (track,) = tracks_of(album(tmp_path, SHEET.replace("00:08:30", time)))
    assert track.excerpt == WHOLE


def test_what_the_user_lists_wins(tmp_path):
    path = album(tmp_path)
    (tmp_path / "a.csv").write_text("path,work\na.flac,medley")
    assert [track.id for track in tracks_of(tmp_path / "a.csv", tmp_path)] == [str(path)]
    (tmp_path / "a.cue").write_text(SHEET.replace("One", "First"), "utf-8")
    tracks = tracks_of(tmp_path, tmp_path / "a.cue")
    assert [track.metadata["title"] for track in tracks] == ["First", "Two"]


@pytest.mark.parametrize("name", ["block.flac", "tag.wv"])
def test_damage_raises_nothing(tmp_path, name):
    rng, whole = random.Random(0), (SAVED / name).read_bytes()
    for _ in range(300):
        data = bytearray(whole)
        for _ in range(8):  # The sheet is at one end.
            data[rng.randrange(-350, 700)] = rng.choice([0, 255, rng.randrange(256)])
        (tmp_path / name).write_bytes(data[: rng.choice([None, None, rng.randrange(1, 700)])])
        with warnings.catch_warnings(action="ignore", category=CoverIndexWarning):
            assert {track.path for track in tracks_of(tmp_path / name)} == {tmp_path / name}


@pytest.fixture(scope="module")
def music(tmp_path_factory):
    """A folder with an album of songs 0 and 1."""
    folder = tmp_path_factory.mktemp("music")
    samples = np.concatenate([perform(compose(seed), structure="ABC") for seed in (0, 1)])
    tags = {"cuesheet": SHEET.replace("00:08:30", "00:48:00")}
    write_audio(folder / "a.flac", samples, 11025, tags=tags)
    return folder


def test_the_tracks_are_added_and_found_and_keep_their_labels(tmp_path, music, songs):
    second = str(music / "a.flac#02")
    with Index(tmp_path / "index", create=True) as index:
        assert index.add(music, workers=1).added == 2
        best = index.query(songs / "1b.wav").matches[0]
        assert (best.id, best.metadata["title"], best.same_work) == (second, "Two", True)
        (tmp_path / "a.csv").write_text(f"path,id,start,work\n{music}/a.flac,{second},48,w")
        assert index.add(tmp_path / "a.csv").updated == 1
        assert index.add(music).unchanged == index.sync(music).unchanged == 2
        assert index.get(second).metadata["work"] == "w"


def test_an_album_that_is_stored_as_one_track_stays_so(tmp_path, music):
    path = shutil.copy(music / "a.flac", tmp_path)
    (tmp_path / "a.csv").write_text("path,work\na.flac,medley")
    with Index(tmp_path / "index", create=True) as index:
        index.add(tmp_path / "a.csv", workers=1)
        with pytest.warns(CoverIndexWarning, match="is in the index as one track"):
            assert (index.add(path).unchanged, len(index)) == (1, 1)
        os.utime(renamed := shutil.move(path, tmp_path / "b.flac"), (1, 1))
        assert (index.sync(tmp_path, workers=1).moved, len(index)) == (1, 1)
        assert index.get(str(renamed)).metadata == {"work": "medley"}


def test_sync_adds_the_tracks_of_a_new_album_and_follows_them(tmp_path, music):
    path = shutil.copy(music / "a.flac", tmp_path)
    with Index(tmp_path / "index", create=True) as index:
        assert index.sync(tmp_path, dry_run=True).added == 2
        assert index.sync(tmp_path, workers=1).added == index.add(path).unchanged == 2
        os.utime(renamed := shutil.move(path, tmp_path / "b.flac"), (1, 1))
        assert index.sync(tmp_path, workers=1).moved == 2
        titles = {track.id: track.metadata["title"] for track in index.tracks()}
        assert titles == {f"{renamed}#01": "One", f"{renamed}#02": "Two"}
