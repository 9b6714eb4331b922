"""Recordings as WAV files that are made as they are read."""

import io
import wave

import numpy as np
import pytest

from coverindex import Audio, InputError, compare
from coverindex.page.playback import byte_range, open_sound
from tests.media import write_audio
from tests.page.support import ALBUM_START, song

RATE = 44100


def samples_of(data):
    return np.frombuffer(data, "<i2").reshape(-1, 2) / 32768


def pitch_of(samples):
    return np.abs(np.fft.rfft(samples)).argmax() * RATE / len(samples)


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.mp3", {}), ("a.m4a", {}), ("a.wma", {}), ("a.mkv", {"picture": "video", "delay": 3})],
)
def test_a_byte_stands_for_one_time_in_any_format(tmp_path, name, options):
    """The left channel rises by 100 Hz each second, and the right one stays at 150."""
    seconds = np.arange(20 * 16000) / 16000
    both = 0.5 * np.sin(2 * np.pi * seconds * [200 + 100 * (seconds // 1), 150 + 0 * seconds])
    path = write_audio(tmp_path / name, both.T, 16000, **options)
    sound = open_sound(path, name, 2, 19)
    for second in 4, 15:
        first = 44 + 4 * round((second - 2 + 0.15) * RATE)
        left, right = samples_of(b"".join(sound.read(first, first + 4 * 30870))).T
        assert pitch_of(left) == pytest.approx(
            200 + 100 * (second - options.get("delay", 0)), abs=3
        )
        assert pitch_of(right) == pytest.approx(150, abs=3)
    with wave.open(io.BytesIO(b"".join(sound.read(0, sound.size)))) as whole:
        assert len(whole.readframes(1 << 30)) == 4 * whole.getnframes() == 4 * 17 * RATE


def test_a_part_or_a_score_sounds_like_its_song_and_any_range_can_be_had(serve):
    client = serve()
    for name in "second", "score":
        body = client.get("/audio/track", id=name).body
        with wave.open(io.BytesIO(body)) as played:
            heard = Audio(samples_of(played.readframes(1 << 30)), played.getframerate())
        found = compare(heard, Audio(song(2), 11025))
        assert (
            found.same_work and found.transposition == 0 and found.passage_a.end < ALBUM_START + 8
        )
    for first, last in (3, 9), (41, 100_002), (700_001, 800_000):
        answer = client.get("/audio/track", {"Range": f"bytes={first}-{last}"}, id="score")
        assert answer.headers["Content-Range"] == f"bytes {first}-{last}/{len(body)}"
        assert (answer.status, answer.body) == (206, body[first : last + 1])
    assert client.get("/audio/track", {"Range": f"bytes={len(body)}-"}, id="score").status == 416


def test_ranges_are_read_as_the_standard_has_them():
    headers = "bytes=0-499", "bytes=9500-", "bytes=-500", "bytes=9-99999", "bytes=0-0,-1", ""
    expected = range(500), range(9500, 10000), range(9500, 10000), range(9, 10000), None, None
    assert tuple(byte_range(header, 10000) for header in headers) == expected


def test_a_file_that_has_gone_or_is_no_longer_audio_says_so(tmp_path):
    with pytest.raises(InputError, match="moved or deleted"):
        open_sound(tmp_path / "a.wav", "a", 0, 9)
    (tmp_path / "a.wav").write_text("private words")
    with pytest.raises(InputError, match="cannot be played: is not audio"):
        open_sound(tmp_path / "a.wav", "a", 0, 9)
