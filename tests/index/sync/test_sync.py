"""`sync` makes an index follow its folders."""

import hashlib
import json
import os
import shutil

import pytest
from typer.testing import CliRunner

from coverindex import FeatureOptions, Index
from coverindex.cli.app import app
from coverindex.sources.audio.synthesis import compose, perform, write_wav
from coverindex.sources.manifests.entries import Entry, file_signature
from tests.index.sync.helpers import ALL, counts, killed_runs, rotate, works
from tests.media import write_audio
from tests.music import progression, write_sketch
from tests.systems import needs


def test_a_moved_folder_decodes_nothing_and_answers_the_same(index, music, decoded):
    before = index.query(progression(2, 3, 1))
    moved = music.rename(music.with_name("moved"))
    assert counts(index.sync(moved)) == {"moved": 6}
    assert (decoded, works(index)) == ([], ALL)
    assert index.get("five").path == str(moved / "5.npz")
    after = index.query(progression(2, 3, 1))
    assert repr(after) == repr(before).replace(*(repr(str(one))[1:-1] for one in (music, moved)))
    assert (index.sync(moved).unchanged, index.add(moved / "0.npz").unchanged) == (6, 1)


def test_added_changed_renamed_and_deleted_at_once(index, music, decoded):
    write_sketch(music / "new.npz", 9)
    write_sketch(music / "0.npz", 0)
    (music / "1.npz").rename(music / "one.npz")
    (music / "2.npz").unlink()
    expected = {"added": 1, "updated": 1, "moved": 1, "removed": 1}
    assert counts(forecast := index.sync(music, dry_run=True)) == expected
    assert (decoded, works(index)) == ([], ALL)
    assert index.sync(music) == forecast
    assert (forecast.unchanged, forecast.removed_ids) == (3, [str(music / "2.npz")])
    assert sorted(decoded) == ["0.npz", "new.npz"]
    kept = {name: ALL[name] for name in ("0.npz", "3.npz", "4.npz", "5.npz")}
    assert works(index) == kept | {"one.npz": "w1", "new.npz": None}


@pytest.mark.parametrize("retagged", [False, True])
def test_files_that_trade_names_take_their_tracks_along(index, music, decoded, retagged):
    rotate(music, "0.npz", "1.npz", "5.npz")
    (music / "2.npz").replace(music / "3.npz")
    for path in music.iterdir() if retagged else ():
        os.utime(path, (99, 99))
    report = index.sync(music)
    assert counts(report) == {"moved": 4, "removed": 1} | ({"updated": 1} if retagged else {})
    assert len(decoded) == 5 * retagged
    assert works(index) == {
        "1.npz": "w0",
        "5.npz": "w1",
        "0.npz": "w5",
        "3.npz": "w2",
        "4.npz": "w4",
    }


def test_a_copy_with_new_times_is_known_by_its_analysis(index, music):
    copy = shutil.copytree(music, music.with_name("copy"), copy_function=shutil.copyfile)
    shutil.rmtree(music)
    assert counts(index.sync([music, copy])) == {"moved": 6}
    assert works(index) == ALL


def test_another_file_of_the_same_size_and_time_is_not_taken_for_a_move(index, music, decoded):
    for name, take in ("twin.npz", 1), ("triplet.npz", 2):
        os.utime(write_sketch(music / name, 0, shift=5, take=take), (0, 0))
    assert (music / "twin.npz").stat().st_size == (music / "0.npz").stat().st_size
    (music / "0.npz").rename(music / "zero.npz")
    assert counts(index.sync(music)) == {"added": 2, "moved": 1}
    assert (works(index)["zero.npz"], works(index)["twin.npz"]) == ("w0", None)


@pytest.mark.parametrize("mount_point_stays", [False, True])
def test_an_unmounted_drive_removes_nothing_unless_forced(index, music, mount_point_stays):
    index.add_recording("no file", progression(7))
    shutil.rmtree(music)
    if mount_point_stays:
        music.mkdir()
    (failure,) = index.sync(music).failures
    assert (failure.source, "6 of its 6" in failure.cause, len(index)) == (str(music), True, 7)
    assert counts(index.sync(music, force=True)) == {"removed": 6}
    assert [track.id for track in index.tracks()] == ["no file"]


def test_only_the_named_folders_lose_tracks(index, music):
    (other := music.with_name("music 2")).mkdir()
    write_sketch(other / "9.npz", 9)
    (music / "0.npz").unlink()
    assert counts(index.sync(other)) == {"added": 1}
    assert [f.cause for f in index.sync([other / "9.npz", other / "typo"]).failures] == [
        "is not a folder",
        "no such folder",
    ]
    assert len(index) == 7


@needs("symbolic links")
def test_a_folder_reached_through_a_link_is_the_same_folder(index, music):
    (link := music.with_name("link")).symlink_to(music)
    (music / "0.npz").unlink()
    assert counts(index.sync(link)) == {"removed": 1}


def test_a_file_that_cannot_be_read_any_more_keeps_its_track(index, music):
    (music / "0.npz").write_bytes(b"junk")
    (music / "sub").mkdir()
    (music / "1.npz").rename(music / "sub" / "1.npz").write_bytes(b"junk")
    assert counts(index.sync(music)) == {"failed": 2}
    assert works(index) == ALL


@pytest.mark.parametrize("times_kept", [True, False])
def test_add_points_to_sync_which_heals_the_duplicates(index, music, decoded, times_kept):
    moved = music.rename(music.with_name("moved"))
    for path in () if times_kept else moved.iterdir():
        path.touch()
    (warning,) = index.add(moved).warnings
    assert "`coverindex sync`" in warning
    decoded.clear()
    assert counts(index.sync(moved)) == {"moved": 1, "removed": 6}
    assert (decoded, works(index), "five" in index) == ([], ALL, True)
    assert index.add(shutil.copy(moved / "0.npz", moved / "copy.npz")).warnings == []


@pytest.mark.parametrize("retagged", [False, True])
def test_the_tracks_of_a_cue_sheet_follow_their_file(tmp_path, decoded, retagged):
    (old := tmp_path / "old").mkdir()
    write_wav(old / "disc.wav", perform(compose(0), structure="AB"))
    tracks = "TRACK 01 AUDIO\nTITLE One\nINDEX 01 00:00:00\nTRACK 02 AUDIO\nINDEX 01 00:15:00"
    (old / "disc.cue").write_text(f"FILE disc.wav WAVE\n{tracks}")
    with Index(tmp_path / "index", create=True, shards=2) as index:
        index.add(old / "disc.cue")
        assert (index.sync(old).unchanged, len(index)) == (2, 2)
        new = old.rename(tmp_path / "new")
        file = new / "disc.wav" if retagged else (new / "disc.wav").rename(new / "album.wav")
        if retagged:
            os.utime(file, (9, 9))
        decoded.clear()
        assert (counts(index.sync(new)), len(decoded)) == ({"moved": 2}, 2 * retagged)
        assert {track.id for track in index.tracks()} == {f"{file}#01", f"{file}#02"}
        os.utime(file, (10, 10))
        assert counts(index.sync(new)) == {"updated": 2}
        first = index.get(f"{file}#01")
        assert (first.metadata["title"], first.duration) == ("One", pytest.approx(15, abs=0.5))
        file.unlink()
        assert counts(index.sync(new, force=True)) == {"removed": 2}


@pytest.fixture
def album(music):
    sheet = "FILE x.wav WAVE\nTRACK 01 AUDIO\nTITLE One\nINDEX 01 00:00:00\n"
    sheet += "TRACK 02 AUDIO\nINDEX 01 00:15:00"
    samples = perform(compose(0), structure="AB")
    write_audio(music / "album.flac", samples, 11025, tags={"CUESHEET": sheet})
    return music / "album.flac"


def test_a_new_album_gets_the_tracks_that_add_would_give_it(index, music, album):
    (music / "0.npz").unlink()
    assert counts(index.sync(music)) == {"added": 2, "removed": 1}
    assert (index.get(f"{album}#01").metadata["title"], index.add(album).unchanged) == ("One", 2)
    index.remove(f"{album}#02")  # As if the run had been killed.
    assert (counts(index.sync(music)), counts(index.sync(music))) == ({"added": 1}, {})


def test_an_album_that_is_one_track_stays_so_when_moved_and_retagged(index, music, album):
    (music.parent / "album.csv").write_text("path,id\nmusic/album.flac,whole")
    index.add(music.parent / "album.csv")
    album.rename(music / "renamed.flac").touch()
    assert (counts(index.sync(music)), counts(index.sync(music))) == ({"moved": 1}, {})


def test_signatures_are_those_of_the_first_release(tmp_path):
    path = write_sketch(tmp_path / "déjà's.npz", 0)
    facts = str(path), path.stat().st_size, path.stat().st_mtime_ns, ["2", None, "A"]
    signature = file_signature(Entry("", path), FeatureOptions(2.0, None, "A"))
    assert signature == hashlib.sha256(ascii(facts).encode()).hexdigest()[:32]


@pytest.mark.parametrize("shards", [1, 3])
def test_a_run_that_dies_after_any_commit_is_finished_by_the_next(tmp_path, music, shards):
    with Index(tmp_path / "before", create=True, shards=shards) as index:
        index.add(tmp_path / "list.csv")
    rotate(music, "0.npz", "1.npz", "2.npz")
    (music / "3.npz").rename(music / "three.npz").touch()
    os.utime(music / "0.npz", (99, 99))
    write_sketch(music / "3.npz", 9)
    expected = {"1.npz": "w0", "2.npz": "w1", "0.npz": "w2", "three.npz": "w3", "3.npz": None}
    for index in killed_runs(tmp_path / "before", music):
        assert {track.metadata.get("work") for track in index.tracks()} >= set(ALL.values())
        assert index.sync(music).failures == []
        assert works(index) == expected | {"4.npz": "w4", "5.npz": "w5"}


@pytest.mark.parametrize("times_kept", [True, False])
@pytest.mark.parametrize("renamed", [False, True])
def test_a_file_with_several_ids_keeps_them_all_after_any_commit(
    tmp_path, music, times_kept, renamed
):
    rows = [f"music/0.npz,{name},{name}" for name in ("a", "b", "c", "d")]
    (tmp_path / "ids.csv").write_text("\n".join(["path,id,work", *rows, "music/0.npz,,path"]))
    with Index(tmp_path / "before", create=True, shards=3) as index:
        assert index.add(tmp_path / "ids.csv").added == 5
    (moved := tmp_path / "moved").mkdir()
    file = (music / "0.npz").rename(moved / ("zero.npz" if renamed else "0.npz"))
    if not times_kept:
        file.touch()
    expected = {name: name for name in "abcd"} | {str(file): "path"}
    for index in killed_runs(tmp_path / "before", moved):
        assert index.sync(moved).failures == []
        assert {track.id: track.metadata["work"] for track in index.tracks()} == expected
        assert {track.path for track in index.tracks()} == {str(file)}


def test_the_command(tmp_path, music):
    def run(*arguments):
        return CliRunner().invoke(app, ["sync", str(tmp_path / "index"), *map(str, arguments)])

    assert run(tmp_path / "typo").exit_code == run(music, "--dry-run").exit_code == 1
    assert not (tmp_path / "index").exists()
    assert run(music).stdout == "6 added, 0 updated, 0 moved, 0 removed, 0 unchanged, 0 failed\n"
    (music / "0.npz").rename(music / "\u202e.npz")
    assert (
        f"would move {music / '0.npz'} to {music}{os.sep}\\u202e.npz"
        in run(music, "--dry-run").stdout
    )
    assert json.loads(run(music, "--json").stdout).items() >= {"moved": 1, "removed": 0}.items()
    shutil.rmtree(music)
    assert (run(music).exit_code, run(music, "--force").exit_code) == (1, 0)
