"""Files with several audio tracks."""

import json

import numpy as np
import pytest
from av.stream import Disposition
from typer.testing import CliRunner

from coverindex import FeatureOptions, Index, InputError, UsageError
from coverindex.cli.app import app
from coverindex.sources.audio.synthesis import compose, perform
from coverindex.sources.excerpts import Excerpt
from coverindex.sources.recordings import SAMPLE_RATE
from tests.media import write_tracks
from tests.sources.test_audio import NOTES, RATE, decode, melody, notes_of

MUSIC = melody()
HUM = 0.2 * np.sin(2 * np.pi * 100 / RATE * np.arange(len(MUSIC)))
DEFAULT = {"disposition": Disposition.default}


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("a.mkv", {"disposition": Disposition.comment | Disposition.default}, {}),
        ("a.mkv", {"title": "Director's commentary", **DEFAULT}, {}),
        ("a.mp4", {"handler_name": "Audio Description", **DEFAULT}, {}),
        ("a.mkv", {}, DEFAULT),
        ("a.mp4", {"layout": "mono", **DEFAULT}, {}),
        ("a.ts", {"disposition": Disposition.visual_impaired, "language": "eng"}, {}),
        ("a.mp4", {"samples": 0 * HUM, **DEFAULT}, {}),
    ],
    ids=["flag", "title", "handler", "default", "mono", "described", "silent"],
)
def test_the_main_programme_is_chosen_and_the_others_are_named(tmp_path, name, first, second):
    path = write_tracks(
        tmp_path / name, RATE, {"samples": HUM} | first, {"samples": MUSIC} | second
    )
    samples, audio = decode(path)
    (warning,) = audio.warnings
    assert notes_of(samples) == NOTES
    assert "tracks 1 (" in warning and "used track 2" in warning and "--audio-track" in warning


def test_a_track_can_be_picked(tmp_path):
    tracks = {"samples": MUSIC}, {"samples": HUM, "title": "Talk\x1b", "language": "fin"}
    path = write_tracks(tmp_path / "a.mkv", RATE, *tracks)
    assert notes_of(decode(path)[0]) == NOTES
    samples, audio = decode(path, audio_track=2, excerpt=Excerpt(2))
    assert (notes_of(samples), audio.warnings) == ([100, 100], [])
    with pytest.raises(InputError) as refusal:
        decode(path, audio_track=3)
    assert refusal.value.cause == (
        r"has no audio track 3; it has 1 (stereo), 2 ('Talk\x1b', fin, stereo)"
    )
    for number in 0, 1 << 32:
        with pytest.raises(UsageError, match="audio_track"):
            FeatureOptions(audio_track=number)


@pytest.mark.parametrize("name", ["a.mxf", "a.mov"])
def test_mono_tracks_of_a_master_are_its_channels(tmp_path, name):
    channels = [HUM, MUSIC, *[0 * HUM] * 6]
    tracks = [{"samples": one, "layout": "mono", "codec": "pcm_s24le"} for one in channels]
    path = write_tracks(tmp_path / name, RATE, *tracks)
    samples, audio = decode(path)
    assert notes_of(samples) == NOTES
    assert len(audio.warnings) == 1 and "a mix of all" in audio.warnings[0]
    assert notes_of(decode(path, audio_track=1)[0]) == [100] * 4


def test_every_command_takes_the_option(tmp_path):
    def run(*arguments):
        result = CliRunner().invoke(app, [*map(str, arguments), "--audio-track", "2", "--json"])
        return json.loads(result.stdout)

    songs = [{"samples": perform(compose(seed))[: 40 * SAMPLE_RATE]} for seed in (0, 1)]
    film = write_tracks(tmp_path / "film.mkv", SAMPLE_RATE, *songs, codec="pcm_s16le")
    song = write_tracks(tmp_path / "song.mkv", SAMPLE_RATE, songs[1], codec="pcm_s16le")
    assert run("compare", film, song)["same_work"]
    assert run("add", tmp_path / "index", song, "--workers", 1)["added"] == 1
    assert run("query", tmp_path / "index", film)["matches"][0]["same_work"]
    assert len(run("scan", tmp_path / "index", film)["occurrences"]) == 1
    with Index(tmp_path / "films", create=True) as index:
        index.add(film, workers=1)
        assert not index.query(song).matches[0].same_work
        assert index.add(film, features=FeatureOptions(audio_track=2), workers=1).updated == 1
        assert index.query(song).matches[0].same_work
