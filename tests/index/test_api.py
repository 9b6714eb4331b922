import os
import shutil
from dataclasses import asdict
from pathlib import Path

import pytest

import coverindex
from coverindex import Audio, FeatureOptions, Index, InputError, UnknownTrackError, UsageError
from coverindex.errors import CancelledError
from coverindex.features.extraction import analyse
from coverindex.options import METHODS, QueryOptions
from coverindex.scoring.compression import ThesisSequences
from coverindex.sources.audio.synthesis import compose, perform
from coverindex.storage import records
from tests.media import write_audio
from tests.music import RATE, progression, put, sketch, sketch_index, write_sketch
from tests.systems import WINDOWS, odd_name


@pytest.fixture(scope="module")
def index(songs, tmp_path_factory):
    with Index(tmp_path_factory.mktemp("index"), create=True) as opened:
        assert opened.add(songs / "labels.csv").added == 8
        yield opened


def test_every_public_name_resolves():
    assert all(getattr(coverindex, name).__name__ == name for name in coverindex.__all__)
    assert not hasattr(coverindex, "Catalogue")


@pytest.mark.parametrize("method", METHODS)
def test_each_method_finds_the_track_and_then_its_version(index, songs, method):
    matches = index.query(songs / "2a.wav", method=method, top=3).matches
    assert [(match.rank, match.id) for match in matches[:2]] == [(1, "2a"), (2, "2b")]
    assert [match.same_work for match in matches] == [True, True, False]
    assert matches[0].distance < matches[1].distance < matches[2].distance
    assert matches[1].metadata == {"work": "song2"}


def test_a_query_gives_the_numbers_of_compare(index, songs):
    match = index.query(songs / "1a.wav").matches[1]
    pair = coverindex.compare(songs / "1a.wav", songs / "1b.wav")
    for name in "distance", "score", "components", "transposition", "tempo_ratio", "passage_b":
        assert getattr(match, name) == getattr(pair, name)
    assert match.e_value == pytest.approx(8 * pair.e_value)


def test_the_ncd_method_is_the_thesis_distance(index, songs):
    query, target = (ThesisSequences(analyse(songs / name)) for name in ("1a.wav", "1b.wav"))
    assert index.query_id("1a", method="ncd").matches[1].distance == query.distance(target)


def test_a_stored_id_and_an_exhaustive_query_answer_as_the_file_does(index, songs):
    expected = index.query(songs / "0b.wav").matches
    assert index.query_id("0b").matches == index.query_id("0b", exhaustive=True).matches == expected


def test_a_clip_as_an_array_finds_its_place(index):
    clip = perform(compose(3), structure="ABAC", rate=22050)[33 * 22050 : 63 * 22050]
    match = index.query(Audio(clip, 22050)).matches[0]
    assert (match.id, match.same_work) == ("3a", True)
    assert match.passage_b.start == pytest.approx(33, abs=3)


def test_an_absent_song_has_no_version(index):
    result = index.query(Audio(perform(compose(77)), RATE))
    assert len(result.matches) == result.tracks == 8
    assert not any(match.same_work for match in result.matches)


def test_distances_depend_on_neither_the_catalogue_nor_the_order(tmp_path):
    def evidence(name, seeds):
        with Index(tmp_path / name, create=True) as index:
            for seed in seeds:
                put(index, {str(seed): sketch(seed)})
            matches = index.query(progression(3, shift=2, take=1), top=99).matches
        return {m.id: asdict(m) | {"rank": 0, "e_value": 0, "same_work": 0} for m in matches}

    forward, backward = evidence("forward", range(20)), evidence("backward", range(19, -1, -1))
    assert list(forward.items()) == list(backward.items())
    assert evidence("one", [3]) == {"3": forward["3"]}
    assert evidence("few", [9, 5]) == {name: forward[name] for name in "95"}


def test_ties_go_by_id_even_at_the_cut(tmp_path):
    with Index(tmp_path, create=True) as index:
        put(index, dict.fromkeys("dbeac", sketch(0)))
        assert [match.id for match in index.query_id("e", shortlist=2).matches] == ["a", "b"]


def test_the_cascade_keeps_the_version(tmp_path):
    with sketch_index(tmp_path, 90) as index:
        for seed in range(0, 90, 15):
            result = index.query(progression(seed, shift=5, take=1), shortlist=1)
            assert [(m.id, m.transposition) for m in result.matches] == [(str(seed), 7)]


def test_add_skips_what_is_unchanged_and_analyses_what_changed(tmp_path):
    files = tmp_path / "files"
    files.mkdir()
    for seed in range(3):
        write_sketch(files / f"{seed}.npz", seed)
    (files / "bad.mp3").write_bytes(b"\x00not audio")
    manifest = tmp_path / "list.csv"
    with Index(tmp_path / "index", create=True) as index:
        seen = []
        report = index.add([files, tmp_path / "nowhere"], progress=lambda *pair: seen.append(pair))
        assert (report.added, report.updated, report.unchanged) == (3, 0, 0)
        assert [os.path.basename(f.source) for f in report.failures] == ["nowhere", "bad.mp3"]
        assert seen == [(done, 4) for done in range(5)]

        (files / "bad.mp3").unlink()
        write_sketch(files / "1.npz", 9)
        manifest.write_text("path,work\nfiles/0.npz,007\nfiles/1.npz,x\nfiles/2.npz,\n")
        report = index.add(manifest, progress=lambda *pair: seen.append(pair))
        assert (report.added, report.updated, report.unchanged, seen[-1]) == (0, 2, 1, (1, 1))
        assert index.query(progression(9)).matches[0].id == str(files / "1.npz")

        assert index.add(files).unchanged == len(index) == 3
        assert index.get(str(files / "0.npz")).metadata == {"work": "007"}
        assert index.add(files / "2.npz", features=FeatureOptions(first_pitch="A")).updated == 1

        (files / "0.npz").write_bytes(b"spoilt")
        assert len(index.add(files / "0.npz").failures) == 1
        assert index.query(progression(0)).matches[0].id == str(files / "0.npz")


def test_tags_give_title_and_artist_unless_the_user_does(tmp_path):
    tags = {"title": "Tagged", "artist": "Band"}
    path = write_audio(tmp_path / "a.flac", perform(compose(0), structure="A"), RATE, tags=tags)
    with Index(tmp_path / "index", create=True) as index:
        index.add_recording("a", path, metadata={"title": "Given"})
        assert index.get("a").metadata == {"title": "Given", "artist": "Band"}
        assert index.get("a").duration == pytest.approx(16, abs=0.4)


def test_any_text_is_an_id_and_any_name_a_folder(tmp_path):
    ids = ["x" * 5000, "caf\udce9", "a\x00b", "歌"]
    with Index(tmp_path / odd_name(), create=True) as index:
        put(index, {name: sketch(seed) for seed, name in enumerate(ids)})
        assert [track.id for track in index.tracks()] == ids
        index.backup(tmp_path / odd_name(" copy"))
        assert index.remove([*ids[:2], "absent"]) == ids[:2]
        assert (ids[0] in index, ids[2] in index) == (False, True)


def test_an_empty_index_answers_with_nothing(tmp_path):
    with Index(tmp_path, create=True) as index:
        assert index.query(progression(0)).matches == []
        assert (index.group(), index.verify().tracks, index.info().tracks) == ([], 0, 0)
    with pytest.raises(UsageError, match="closed"):
        len(index)


def test_a_four_minute_track_takes_under_34_kb(tmp_path):
    with Index(tmp_path, create=True) as index:
        index.add_recording("0", Audio(perform(compose(0), structure="ABC" * 5), RATE))
        features = index._catalogue.features("0")
        assert features.analysis.duration == pytest.approx(240, abs=1)
        assert len(records.encode_analysis(features.analysis)) < 26_000
        put(index, dict.fromkeys(map(str, range(1, 300)), features))
        assert index.info().size_bytes / 300 < 34_000 * (1.5 if WINDOWS else 1)  # With spare room.


def test_a_moved_index_needs_no_audio(index, tmp_path):
    shutil.copytree(index._catalogue.path, tmp_path / "moved")
    with Index(tmp_path / "moved") as moved:
        assert moved.query_id("0a") == index.query_id("0a")


@pytest.mark.parametrize(
    "options",
    [{"top": 0}, {"top": 2.5}, {"shortlist": 0}, {"method": "best"}, {"threshold": -1}],
    ids=str,
)
def test_bad_options_are_named(index, options):
    with pytest.raises(UsageError, match=next(iter(options))):
        index.query_id("0a", **options)


def test_bad_arguments_raise_the_family_of_errors(index, tmp_path):
    with pytest.raises(UnknownTrackError, match="nobody"):
        index.query_id("nobody")
    with pytest.raises(InputError, match=r"absent\.wav"):
        index.query(tmp_path / "absent.wav")
    with pytest.raises(UsageError, match="id"):
        index.add_recording("", progression(0))
    with pytest.raises(UsageError, match="metadata"):
        index.add_recording("a", progression(0), metadata={"year": 1999})


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda index: index.get(7), "an id is text"),
        (lambda index: Path("x") in index, "an id is text"),
        (lambda index: index.remove(Path("x")), "an id is text"),
        (lambda index: index.add(progression(0)), "add_recording"),
        (lambda index: index.query("a.npy", features={"frame_rate": 1}), "FeatureOptions"),
        (lambda index: FeatureOptions(frame_rate=0), "--frame-rate"),
        (lambda index: FeatureOptions(first_pitch="H"), "--first-pitch"),
    ],
)
def test_arguments_of_the_wrong_kind_are_usage_errors(index, mistake, message):
    with pytest.raises(UsageError, match=message):
        mistake(index)


def test_a_file_that_is_indexed_twice_is_pointed_out(tmp_path):
    file = write_sketch(tmp_path / "a.npz", 0)
    (tmp_path / "list.csv").write_text("path,id\na.npz,named")
    with Index(tmp_path / "index", create=True) as index:
        put(index, {str(file): sketch(0)})
        assert "under its path too" in index.add(tmp_path / "list.csv").warnings[0]


def test_a_file_that_a_manifest_named_is_pointed_out_when_its_path_is_added(tmp_path):
    file = write_sketch(tmp_path / "a.npz", 0)
    (tmp_path / "list.csv").write_text("path,id\na.npz,named")
    with Index(tmp_path / "index", create=True) as index:
        assert index.add(tmp_path / "list.csv").warnings == []
        [warning] = index.add(file).warnings
        assert "is in the index as named too" in warning
        assert index.add(write_sketch(tmp_path / "b.npz", 1)).warnings == []


def test_a_cancelled_query_stops(index):
    with pytest.raises(CancelledError):
        index._catalogue.query(sketch(0), "q", QueryOptions(), cancelled=lambda: True)
