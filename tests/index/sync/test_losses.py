"""`sync` loses no id and no metadata: it keeps what is out of reach, and trashes what is gone."""

import json
import os
import random
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from coverindex import Index
from coverindex.cli.app import app
from coverindex.sources.audio.synthesis import compose, perform, write_wav
from tests.index.sync.helpers import ALL, counts, killed_runs, works
from tests.music import progression, write_sketch
from tests.systems import needs


def ids(tracks):
    return [track.id for track in tracks]


def test_nothing_is_removed_while_a_part_cannot_be_listed(index, music, monkeypatch):
    (locked := music / "locked").mkdir()
    (music / "5.npz").rename(locked / "5.npz")
    scandir = os.scandir

    def refusing(path):  # Permissions do not bind root.
        if path == str(locked):
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", refusing)
        report = index.sync(music)
    assert (counts(report), report.failures[0].source) == ({"failed": 1}, str(locked))
    assert "none was removed" in report.warnings[0]
    assert (counts(index.sync(music)), works(index)) == ({"moved": 1}, ALL)


@pytest.mark.parametrize("mount_point_stays", [False, True])
@needs("symbolic links")
def test_tracks_behind_a_broken_link_are_out_of_reach(index, music, mount_point_stays):
    (drive := music.with_name("drive")).mkdir()
    (music / "5.npz").rename(drive / "5.npz")
    (link := music / "link").symlink_to(drive)
    assert counts(index.sync(music)) == {"moved": 1}
    drive.rename(drive.with_name("unmounted"))
    if mount_point_stays:
        drive.mkdir()
    (failure,) = index.sync(music).failures
    assert (failure.source, "out of reach" in failure.cause) == (str(link), True)
    assert works(index) == ALL
    assert index.sync(music, force=True).removed_ids == ["five"]


@pytest.mark.parametrize("name", ["5.npz", "0.npz"])
@pytest.mark.parametrize("place", ["{}", "other {}"])
@pytest.mark.parametrize("times_kept", [True, False])
def test_a_file_that_returns_gets_its_track_back(index, music, decoded, name, place, times_kept):
    away = (music / name).rename(music.with_name(name))
    assert counts(index.sync(music)) == {"removed": 1}
    assert [track.metadata["work"] for track in index.trash()] == [ALL[name]]
    assert len(index.query(progression(int(name[0]))).matches) == len(index) == 5
    back = away.rename(music / place.format(name))
    if not times_kept:
        back.touch()
    report = index.sync(music)
    assert (counts(report), report.restored, len(decoded)) == ({}, 1, not times_kept)
    assert (works(index)[back.name], "five" in index, index.trash()) == (ALL[name], True, [])
    assert index.query(progression(int(name[0]))).matches[0].metadata["work"] == ALL[name]


@pytest.mark.parametrize("own_id", ["mine", ""])
def test_a_file_that_was_half_copied_gets_its_track_back(index, music, own_id):
    write_wav(song := music / "song.wav", perform(compose(0), structure="AB"))
    (music.parent / "song.csv").write_text(f"path,id,title\nmusic/song.wav,{own_id},Typed")
    index.add(music.parent / "song.csv")
    (music / "sub").mkdir()
    whole, copy = song.read_bytes(), music / "sub" / "song.wav"
    song.unlink()
    copy.write_bytes(whole[: len(whole) // 2])
    assert counts(index.sync(music)) == {"added": 1, "removed": 1}
    copy.write_bytes(whole)
    assert index.sync(music).restored == 1
    (track,) = [track for track in index.tracks() if track.path == str(copy)]
    assert (track.id, track.metadata, len(index)) == (own_id or str(copy), {"title": "Typed"}, 7)


def test_the_tracks_of_a_cue_sheet_return_together(index, music):
    write_wav(disc := music / "disc.wav", perform(compose(0), structure="AB"))
    tracks = "TRACK 01 AUDIO\nTITLE One\nINDEX 01 00:00:00\nTRACK 02 AUDIO\nINDEX 01 00:15:00"
    (music / "disc.cue").write_text(f"FILE disc.wav WAVE\n{tracks}")
    index.add(music / "disc.cue")
    before, audio = set(map(repr, index.tracks())), disc.read_bytes()
    disc.unlink()
    assert counts(index.sync(music)) == {"removed": 2}
    disc.write_bytes(audio)
    assert (index.sync(music).restored, set(map(repr, index.tracks()))) == (2, before)


def test_add_of_a_returned_file_restores_its_metadata_or_points_to_sync(index, music):
    for name in "0.npz", "5.npz":
        (music / name).unlink()
    index.sync(music)
    for seed in 0, 5:
        write_sketch(music / f"{seed}.npz", seed)
    (warning,) = index.add(music).warnings
    assert "in the trash as five" in warning and works(index)["0.npz"] == "w0"
    assert index.sync(music).restored == 1
    assert (works(index), "five" in index, index.trash()) == (ALL, True, [])


def test_the_copy_on_an_unmounted_drive_keeps_its_track(index, music):
    local = shutil.copytree(music, music.with_name("local"))
    assert counts(index.sync(local)) == {"added": 6}
    before = list(index.tracks())
    music.rename(music.with_name("unmounted"))
    report = index.sync(local)
    assert (counts(report), list(index.tracks())) == ({}, before)
    assert "name their old folder too" in report.warnings[0]
    index.sync([local, music], force=True)
    assert (works(index), "five" in index) == (ALL, True)


def test_a_copy_beside_its_original_is_a_track_until_one_of_them_goes(index, music):
    shutil.copy2(music / "5.npz", music / "copy.npz")
    assert counts(index.sync(music)) == {"added": 1}
    assert (counts(index.sync(music)), len(index)) == ({}, 7)
    (music / "5.npz").unlink()
    index.sync(music)
    assert (index.get("five").path, len(index)) == (str(music / "copy.npz"), 6)


@pytest.mark.parametrize(
    "bin", ["#recycle", "@Recycle", ".recycle", "$Recycle.Bin", ".Trash-1000", "#snapshot"]
)
def test_a_file_in_a_recycle_bin_is_deleted(index, music, bin):
    (music / bin).mkdir()
    (music / "5.npz").rename(music / bin / "5.npz")
    assert (index.sync(music).removed_ids, index.add(music).added) == (["five"], 0)


def test_a_returning_track_may_have_the_old_path_of_one_that_moves(index, music):
    away = (music / "0.npz").rename(music.with_name("0.npz"))
    (music / "1.npz").rename(music / "0.npz")
    index.sync(music)
    (music / "0.npz").replace(music / "5.npz")
    away.rename(music / "back.npz")
    assert index.sync(music).removed_ids == ids(index.trash()) == ["five"]
    assert (works(index)["5.npz"], works(index)["back.npz"]) == ("w1", "w0")


def test_restore_and_purge(index, music):
    five, zero = index.get("five"), str(music / "0.npz")
    for name in "0.npz", "5.npz":
        (music / name).unlink()
        index.sync(music)
    assert ids(index.trash()) == ["five", zero]
    index.add_recording("five", progression(9))
    assert [failure.source for failure in index.restore(["five", "x"]).failures] == ["five", "x"]
    index.remove("five")
    assert (index.restore("five").added, index.get("five")) == (1, five)
    assert index.query(progression(5)).matches[0].id == "five"
    assert (index.purge([zero, "five"]), index.trash()) == ([zero], [])
    write_sketch(zero, 0)
    assert (index.sync(music).added, works(index)["0.npz"]) == (1, None)


def test_a_backup_and_a_merge_hold_the_trash(index, music, tmp_path):
    (music / "5.npz").unlink()
    index.sync(music)
    index.backup(tmp_path / "copy")
    with Index(tmp_path / "merged", create=True, shards=2) as merged:
        merged.merge(tmp_path / "copy")
        assert merged.trash() == index.trash() != []
        assert (merged.restore("five").added, works(merged)) == (1, ALL)


def test_a_return_from_the_trash_is_finished_after_any_commit(tmp_path, music):
    with Index(tmp_path / "before", create=True, shards=3) as index:
        index.add(tmp_path / "list.csv")
        away = music.rename(tmp_path / "away")
        index.sync(music, force=True)
    for index in killed_runs(tmp_path / "before", away):
        assert index.sync(away).failures == []
        assert (works(index), "five" in index, index.trash()) == (ALL, True, [])


@pytest.mark.parametrize("seed", range(8))
def test_wherever_files_wander_their_ids_and_metadata_end_up_with_them(tmp_path, music, seed):
    (away := tmp_path / "away").mkdir()
    files, choose = sorted(music.iterdir()), random.Random(seed).choice
    places = [*files, music / "new.npz", away / "0.npz", away / "5.npz"]
    with Index(tmp_path / "index", create=True, shards=1 + seed % 2) as index:
        index.add(tmp_path / "list.csv")
        for step in range(10, 40):
            action, n, target = choose("mmmts"), choose(range(6)), choose(places)
            if action == "s":
                assert index.sync(music, force=True).failures == []
            elif action == "t":
                os.utime(files[n], (step, step))
            elif target != files[n]:
                if target in files:  # Whatever is in the way goes aside.
                    files[files.index(target)] = target.rename(away / f"{step}.npz")
                files[n] = files[n].rename(target)
        index.sync([music, away], force=True)
        assert {t.metadata.get("work"): (t.id, Path(t.path)) for t in index.tracks()} == {
            f"w{n}": ("five" if n == 5 else str(file), file) for n, file in enumerate(files)
        }
        assert (len(index), index.trash()) == (6, [])


def test_the_command(index, music):
    def run(*arguments):
        return CliRunner().invoke(app, ["trash", str(music.with_name("index")), *arguments])

    assert "empty" in run().stderr
    for name in "0.npz", "5.npz":
        (music / name).unlink()
    index.sync(music)
    assert "w5" in run().stdout
    assert json.loads(run("five", "--json").stdout)["metadata"] == {"work": "w5"}
    assert run("typo", "--purge").exit_code == 1 and len(index.trash()) == 2
    assert (run("five", "--restore").exit_code, "five" in index) == (0, True)
    assert (run("--purge").stdout, index.trash()) == ("1 purged\n", [])
