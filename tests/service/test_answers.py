"""Every call gives what the local API gives."""

import logging
import shutil
from dataclasses import replace

import numpy as np
import pytest
from grpc import StatusCode
from hypothesis import given
from hypothesis import strategies as st

import coverindex
from coverindex import (
    Audio,
    Chroma,
    CoverIndexError,
    FeatureOptions,
    Index,
    InputError,
    RemoteIndex,
)
from coverindex.rpc import connection, wire
from coverindex.service import coverindex_pb2 as pb
from coverindex.sources.audio.synthesis import compose, perform, write_midi, write_wav
from tests.media import write_audio, write_tracks
from tests.service.support import ask, by_id, chords, logged, refusal
from tests.systems import needs, odd_name


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ncd", "top": 2},
        {"method": "alignment", "exhaustive": True},
        {"method": "prefilter", "shortlist": 2},
        {"threshold": 3.5},
        {"where": {"work": ["song0", "song2"]}, "fold_copies": True},
    ],
)
def test_query_by_audio_and_by_id(remote, local, songs, options):
    file = songs / "version.wav"
    assert remote.query(file, **options) == local.query(file, **options)
    assert remote.query_id("song-2", **options) == local.query_id("song-2", **options)


def test_identify_and_works(remote, local, songs, tmp_path):
    (tmp_path / "broken.mp3").write_bytes(bytes(100))
    sources = [songs / "version.wav", tmp_path / "broken.mp3", tmp_path / "gone.wav"]
    rows = list(remote.identify(sources))
    assert rows == list(local.identify(sources, workers=1))
    assert [row.status for row in rows] == ["match", "error", "error"]
    (tmp_path / "works.csv").write_text("ISWC,Writer\nT-034.524.680-1,Ann\n")
    assert remote.add(tmp_path / "works.csv").works == 1
    assert list(remote.works()) == list(local.works())
    assert next(remote.works("T0345246801")).metadata["writers"] == "Ann"


def test_the_version_is_found(remote, songs):
    best = remote.query(songs / "version.wav").matches[0]
    assert (best.id, best.same_work, best.transposition) == ("song-1", True, 9)


def test_audio_beyond_the_size_of_a_message(remote, local, tmp_path):
    file = tmp_path / "big.wav"
    write_wav(file, perform(compose(2), structure="AB", rate=12000).repeat(8), 96000)
    assert file.stat().st_size > 4 << 20
    assert remote.query(file) == local.query(file)


def test_chroma_beyond_the_size_of_a_message(remote, local):
    chroma = Chroma(chords(1, 100_000, 2000), 1000, bass=chords(2, 100_000, 2000))
    assert remote.query(chroma) == local.query(chroma)


def test_arrays_and_feature_files(remote, local, tmp_path):
    mono = perform(compose(3), structure="A", rate=22050)
    audio = Audio((np.stack([mono, mono / 2]) * 30000).astype(np.int16), 22050)
    assert remote.query(audio) == local.query(audio)
    np.save(file := tmp_path / "chroma.npy", chords(3).T)
    features = FeatureOptions(frame_rate=4, first_pitch="A")
    assert remote.query(file, features=features) == local.query(file, features=features)


def test_warnings_about_a_damaged_file(remote, local, songs, tmp_path):
    (cut := tmp_path / "cut.wav").write_bytes((songs / "song-0.wav").read_bytes()[:500_000])
    result = remote.query(cut)
    assert result.warnings
    assert result == local.query(cut)


def test_scan(remote, local, songs, tmp_path):
    played = [perform(compose(seed), structure="ABC", bpm=110) for seed in (2, 8, 0)]
    write_wav(tmp_path / "show.wav", np.concatenate(played))
    steps = []
    result = remote.scan(tmp_path / "show.wav", start=5, progress=lambda *step: steps.append(step))
    assert result == local.scan(tmp_path / "show.wav", start=5)
    assert [one.id for one in result.occurrences] == ["song-2", "song-0"]
    assert steps == sorted(steps) and steps[-1] == (1000, 1000)


def test_only_a_scan_takes_over_four_hours(remote):
    silent = np.zeros((5 * 3600 // 2, 12))
    recording = Chroma(np.vstack([silent, np.random.default_rng(0).random((30, 12))]), 0.5)
    assert remote.scan(recording).duration == pytest.approx(5 * 3600 + 60, abs=2)
    with pytest.raises(InputError, match="too long"):
        remote.query(recording)


def test_compare(remote, songs):
    a = songs / "song-1.wav"
    for b, threshold in (songs / "version.wav", None), (Chroma(chords(4), 3), 0.5):
        assert remote.compare(a, b, threshold=threshold) == coverindex.compare(
            a, b, threshold=threshold
        )


def test_compare_stored_tracks(stub, songs):
    request = pb.CompareRequest(a=pb.Recording(id="song-0"), b=pb.Recording(id="song-1"))
    expected = coverindex.compare(songs / "song-0.wav", songs / "song-1.wav")
    found = wire.decode(coverindex.Comparison, stub.Compare(iter([request])))
    assert found == replace(expected, a="song-0", b="song-1")


def test_get_list_and_info(remote, local):
    assert remote.get("song-3") == local.get("song-3")
    assert list(remote.tracks()) == list(local.tracks())
    assert remote.info() == local.info()
    assert (len(remote), "song-3" in remote, "song-9" in remote) == (4, True, False)


def test_add_recording_and_remove(remote, local, tmp_path):
    samples = perform(compose(7), structure="A")
    file = write_audio(tmp_path / "a.flac", samples, 11025, tags={"title": "T", "artist": "A"})
    for id, index in ("far", remote), ("near", local):
        assert index.add_recording(id, file, metadata={"work": "w"}).added == 1
        assert index.add_recording(id, file, metadata={"title": "Mine"}).updated == 1
    assert local.get("far").metadata == {"title": "Mine", "artist": "A"}
    assert local.get("far") == replace(local.get("near"), id="far")
    assert local.query_id("far").matches == local.query_id("near").matches
    assert remote.remove(["near", "nothing", "far", "near"]) == ["near", "far"]
    assert "far" not in local


def test_add_reports_what_a_local_add_does(remote, local, songs, tmp_path):
    (folder := tmp_path / "music").mkdir()
    shutil.copy(songs / "song-0.wav", folder / "good.wav")
    np.savez(folder / "chroma.npz", chroma=chords(5), frame_rate=3)
    (folder / "bad.mp3").write_bytes(b"\1\2\3" * 999)
    (manifest := tmp_path / "list.csv").write_text(
        "path,work\nmusic/good.wav,w\nmusic/gone.wav,w\n"
    )
    with Index(tmp_path / "index", create=True) as other:

        def add_to_both(*sources):
            report = remote.add(sources)
            assert report == other.add(sources, workers=1)
            for track in other.tracks():
                assert remote.get(track.id) == replace(track, path=None)
            return report.added, report.updated, report.unchanged, len(report.failures)

        assert add_to_both(folder, tmp_path / "nowhere") == (2, 0, 0, 2)
        (folder / "bad.mp3").unlink()
        assert add_to_both(manifest) == (0, 1, 0, 1)
        assert add_to_both(folder) == (0, 0, 2, 0)
    shutil.copy(songs / "version.wav", folder / "good.wav")
    assert remote.add(folder).updated == 1
    changed = local.get(str(folder / "good.wav"))
    assert (round(changed.duration), changed.metadata) == (43, {"work": "w"})


@pytest.mark.parametrize(
    "use",
    [
        lambda index, folder: index.query(folder / "missing.wav"),
        lambda index, folder: index.query(folder / "text.mp3"),
        lambda index, folder: index.query(Audio(np.zeros(99999), 11025)),
        lambda index, folder: index.query(Chroma(chords(0, 10), 5)),
        lambda index, folder: index.query(Chroma(np.ones((50, 7)), 5)),
        lambda index, folder: index.query(42),
        lambda index, folder: index.query_id("song-0", method="best"),
        lambda index, folder: index.query_id("no\udcffsuch"),
        lambda index, folder: index.get("nothing"),
        lambda index, folder: index.add_recording("", Chroma(chords(0), 3)),
        lambda index, folder: index.add_recording("x", Chroma(chords(0), 3), metadata={"n": 1}),
    ],
)
def test_errors_are_the_local_ones(remote, local, tmp_path, use):
    (tmp_path / "text.mp3").write_text("This is not audio. " * 50)
    errors = []
    for index in remote, local:
        with pytest.raises(CoverIndexError) as caught:
            use(index, tmp_path)
        errors.append((type(caught.value), str(caught.value)))
    assert errors[0] == errors[1]


def test_names_that_are_not_utf8(remote, local, songs, tmp_path):
    file = shutil.copy(songs / "version.wav", tmp_path / odd_name(".wav"))
    id, metadata = str(file), {"k\udc80": "v\udcff \ufdd0DC80"}
    remote.add_recording(id, file, metadata=metadata)
    assert local.get(id).metadata == metadata
    assert remote.query(file) == local.query(file)
    assert list(remote.tracks()) == list(local.tracks())
    assert remote.remove(id) == [id]


@given(st.lists(st.sampled_from(["\ufdd0", "\udc80", "\ud800", "DC80", "FDD0", "D", "é"])))
def test_any_text_survives_the_wire(parts):
    text = "".join(parts)
    sent = pb.GetRequest(id=wire.escape(text)).SerializeToString()
    assert wire.unescape(pb.GetRequest.FromString(sent).id) == text


def test_long_answers_fit_a_client_with_default_limits(remote, local, stub):
    for number in range(8):
        metadata = {"lyrics": "la " * 200_000}
        local.add_recording(f"long-{number}", Chroma(chords(number), 3), metadata=metadata)
    messages = ask(stub, by_id("song-0", top=10_000))
    assert sum(message.ByteSize() for message in messages) > 4 << 20
    assert wire.decode(coverindex.QueryResult, *messages) == local.query_id("song-0", top=10_000)
    assert stub.List(pb.ListRequest()).next_page_token
    assert list(remote.tracks()) == list(local.tracks())
    many = [f"{number:0100}" for number in range(45_000)]
    assert remote.remove([*many, "long-3"]) == ["long-3"]


def test_pages(stub):
    first = stub.List(pb.ListRequest(page_size=2))
    second = stub.List(pb.ListRequest(page_size=2, page_token=first.next_page_token))
    assert [track.id for track in [*first.tracks, *second.tracks]] == [
        f"song-{number}" for number in range(4)
    ]
    assert not second.next_page_token


def test_a_lost_shard_is_an_error_or_a_partial_answer(make_index, start_server):
    path = make_index(shards=3)
    shutil.rmtree(path / "shard-001")
    server = start_server(path)
    server.warm()
    chroma = Chroma(chords(0), 3)
    with RemoteIndex(str(server.address)) as remote, Index(path) as local:
        with pytest.raises(coverindex.StoreError, match="shard 1 cannot be searched") as caught:
            remote.query(chroma)
        result = remote.query(chroma, allow_partial=True)
        assert result.partial
        assert result.matches == local.query(chroma, allow_partial=True).matches
    assert "shard 1" in result.warnings[0]
    assert str(path.parent) not in f"{caught.value} {result.warnings}"


@needs("Dask")
def test_shards_searched_on_a_cluster(make_index, start_server):
    distributed = pytest.importorskip("distributed")
    path = make_index(shards=2)
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **settings) as cluster:
        with start_server(path, scheduler=cluster.scheduler_address) as server:
            server.warm()
            before = cluster.scheduler.n_tasks
            with RemoteIndex(str(server.address)) as remote:
                result = remote.query_id("song-0")
        assert cluster.scheduler.n_tasks > before
    with Index(path) as local:
        assert result == local.query_id("song-0")


def test_a_damaged_track_is_reported_and_repaired(remote, local, stub, tmp_path):
    np.savez(file := tmp_path / "chroma.npz", chroma=chords(5), frame_rate=3)
    remote.add(file)

    def damage(change):
        key = change.serial_of(str(file)).to_bytes(8, "big")
        change.put_record("analyses", key, b"damaged" * 20)

    local._catalogue.shard(0).store.write(damage)
    assert refusal(lambda: ask(stub, by_id(str(file))))[0] is StatusCode.DATA_LOSS
    assert remote.add(file).updated == 1
    assert remote.query_id(str(file)).matches[0].id == str(file)


def test_a_whole_analysis_travels_whole(remote, local, tmp_path):
    registers = {key: chords(seed) for seed, key in enumerate(("bass", "chroma", "high"))}
    line = np.arange(len(registers["bass"])) // 3 % 12
    times = {"frame_rate": 11025 / 4096, "start": 70.5, "duration": 4000}
    np.savez(file := tmp_path / "a.npz", **registers, melody=line, bass_line=11 - line, **times)
    remote.add_recording("whole", file)
    assert local.get("whole").duration == 4000
    assert remote.query(file) == local.query(file)
    assert local.query(file).matches == local.query_id("whole").matches


def test_parts_and_streams(remote, local, songs, tmp_path):
    file = songs / "version.wav"
    part = {"start": "0:15", "end": 40}
    assert remote.query(file, **part) == local.query(file, **part) != local.query(file)
    assert remote.query(file.read_bytes()) == local.query(file.read_bytes())
    chroma = Chroma(chords(1), 4)
    assert remote.query(chroma, start=9) == local.query(chroma, start=9) != local.query(chroma)
    parts = {"end": 30, "start_b": 10}
    assert remote.compare(file, file, **parts) == coverindex.compare(file, file, **parts)


def test_an_audio_track_can_be_picked(remote, local, tmp_path):
    tracks = [{"samples": perform(compose(seed))} for seed in (0, 1)]
    film = write_tracks(tmp_path / "film.mkv", 11025, *tracks, codec="pcm_s16le")
    second = FeatureOptions(audio_track=2)
    picked = remote.query(film, features=second)
    assert picked.matches == local.query(film, features=second).matches
    assert picked.matches[0].id != remote.query(film).matches[0].id
    assert remote.scan(film, features=second).occurrences[0].id == picked.matches[0].id
    (failure,) = remote.add(film, features=FeatureOptions(audio_track=3)).failures
    assert "has no audio track 3" in failure.cause


def test_scores_cue_sheets_and_playlists(remote, local, songs, tmp_path):
    score = write_midi(tmp_path / "a.mid", compose(2))
    assert remote.query(score) == local.query(score)
    shutil.copy(songs / "version.wav", tmp_path)
    (tmp_path / "a.m3u").write_text("#EXTINF:9,Me - Shown\nversion.wav")
    (tmp_path / "a.cue").write_text("FILE version.wav\nTRACK 2 AUDIO\nINDEX 01 00:30:00")
    sources = [tmp_path / "a.m3u", tmp_path / "a.cue"]
    assert remote.add(sources).added == remote.add(sources).unchanged == 2
    whole, part = (local.get(f"{tmp_path / 'version.wav'}{end}") for end in ("", "#02"))
    assert whole.metadata == {"artist": "Me", "title": "Shown"}
    assert part.duration == pytest.approx(whole.duration - 30, abs=0.4)
    sheet = "TRACK 1 AUDIO\nINDEX 01 00:00:00\nTRACK 2 AUDIO\nTITLE Two\nINDEX 01 00:30:00"
    album = write_audio(tmp_path / "b.flac", perform(compose(3)), 11025, tags={"cuesheet": sheet})
    assert remote.add(album).added == remote.add(album).unchanged == 2
    assert local.get(f"{album}#02").metadata["title"] == "Two"


@pytest.fixture
def album(songs, tmp_path):
    """A CUE sheet of four tracks in one file. The first and the third are too short."""
    shutil.copy(songs / "version.wav", tmp_path / "album.wav")
    tracks = [f"TRACK {n} AUDIO\nINDEX 01 00:{s:02}:00" for n, s in enumerate((0, 2, 20, 22), 1)]
    (sheet := tmp_path / "album.cue").write_text("\n".join(["FILE album.wav", *tracks]))
    return sheet


def uploads(caplog):
    return sum(line["bytes"] > 100_000 for line in logged(caplog))


def test_an_album_is_uploaded_once(remote, local, album, tmp_path, caplog):
    caplog.set_level(logging.INFO, "coverindex.service")
    steps = []
    report = remote.add(album, progress=lambda *step: steps.append(step))
    assert (report.added, len(report.failures), uploads(caplog)) == (2, 2, 1)
    assert steps == [(done, 4) for done in range(5)]
    with Index(tmp_path / "index", create=True) as other:
        assert report == other.add(album, workers=1)
        for track in other.tracks():
            assert remote.get(track.id) == replace(track, path=None)
            assert local.query_id(track.id, top=1).matches[0].passage_b == (
                other.query_id(track.id, top=1).matches[0].passage_b
            )
    assert remote.add(album) == replace(report, added=0, unchanged=2)


def test_an_album_reaches_a_server_that_takes_one_track_a_call(remote, local, album, monkeypatch):
    def as_an_older_server_reads_it(request, recordings):
        request.ClearField("more_tracks")
        return requests(request, recordings)

    requests = connection._requests
    monkeypatch.setattr(connection, "_requests", as_an_older_server_reads_it)
    report = remote.add(album)
    assert (report.added, len(report.failures), len(local)) == (2, 2, 6)
