import os
from pathlib import Path

import av
import numpy as np
import psutil
import pytest

from coverindex.errors import InputError
from coverindex.sources.audio.decoding import AudioFile, array_blocks
from coverindex.sources.recordings import SAMPLE_RATE
from tests.media import write_audio

RATE = 22050
NOTES = [220, 330, 440, 660]


def melody(rate=RATE):
    """One note a second."""
    time = np.arange(rate) / rate
    return np.concatenate([0.4 * np.sin(2 * np.pi * note * time) for note in NOTES])


def decode(path, **options):
    with AudioFile(path, **options) as audio:
        blocks = list(audio.blocks())
    assert all(block.dtype == np.float32 and block.ndim == 1 and block.size for block in blocks)
    return np.concatenate(blocks), audio


def notes_of(samples):
    """The frequency in the middle of each second."""
    starts = np.arange(round(len(samples) / SAMPLE_RATE)) * SAMPLE_RATE + SAMPLE_RATE // 4
    spectra = [np.fft.rfft(samples[at : at + SAMPLE_RATE // 2], SAMPLE_RATE) for at in starts]
    return [int(np.abs(spectrum).argmax()) for spectrum in spectra]


def amplitude(samples):
    return np.sqrt(2) * samples.astype(float).std()


FORMS = [
    *[("a.wav", {"codec": f"pcm_{kind}"}) for kind in ("u8", "s16le", "s24le", "s32le")],
    *[("a.wav", {"codec": f"pcm_{kind}"}) for kind in ("f32le", "f64le", "mulaw")],
    *[
        (f"a.{suffix}", {})
        for suffix in ("mp3", "flac", "aiff", "ogg", "opus", "m4a", "aac", "wma")
    ],
    ("a.m4a", {"codec": "alac"}),
    ("a.mp3", {"options": {"write_xing": "0"}}),
    *[(f"a.{suffix}", {"picture": "video"}) for suffix in ("mp4", "mkv", "webm")],
    *[(f"a.{suffix}", {"picture": "cover"}) for suffix in ("mp3", "flac")],
    ("a.m4a", {"picture": "cover", "container": "mp4"}),
    *[("a.flac", {"file_rate": rate}) for rate in (8000, 11025, 44100, 96000, 192000)],
    ("A.MP3", {}),
    ("flac.mp3", {"codec": "flac", "container": "flac"}),
    ("mp3.wav", {"codec": "libmp3lame", "container": "mp3"}),
    ("none", {"codec": "aac", "container": "mp4"}),
]


@pytest.mark.parametrize(("name", "options"), FORMS, ids=str)
def test_every_form_gives_the_same_sound_and_no_warning(tmp_path, name, options):
    samples, audio = decode(write_audio(tmp_path / name, melody(), RATE, **options))
    assert notes_of(samples) == NOTES
    assert amplitude(samples) == pytest.approx(0.4, rel=0.1)
    assert audio.warnings == []


@pytest.mark.parametrize(
    ("name", "gains"),
    [
        ("a.wav", [1, 1]),
        ("a.wav", [1, -1]),
        ("a.mp3", [1, -1]),
        ("a.wav", [0, 1]),
        ("a.flac", [1, -1, 0, 0, -1, 1]),
        ("a.wav", [0, 0, 1, 0, 0, 0]),
        ("a.wv", [1, -1] * 4),
    ],
)
def test_channels_never_cancel(tmp_path, name, gains):
    codec = "wavpack" if name == "a.wv" else None
    samples, _ = decode(write_audio(tmp_path / name, np.outer(melody(), gains), RATE, codec))
    assert notes_of(samples) == NOTES
    assert amplitude(samples) == pytest.approx(0.4 * np.abs(gains).mean(), rel=0.1)


def test_a_very_low_level_survives(tmp_path):
    quiet = np.outer(melody(), [1e-9, -1e-9])
    samples, _ = decode(write_audio(tmp_path / "a.wav", quiet, RATE, "pcm_f32le"))
    assert notes_of(samples) == NOTES
    assert amplitude(samples) == pytest.approx(0.4e-9, rel=0.01)


def test_rate_and_layout_may_change_midstream(tmp_path):
    bare = {"write_xing": "0", "id3v2_version": "0"}
    first = write_audio(tmp_path / "1.mp3", melody(), RATE, options=bare)
    second = write_audio(tmp_path / "2.mp3", np.outer(melody(44100), [1, 1]), 44100, options=bare)
    (tmp_path / "a.mp3").write_bytes(first.read_bytes() + second.read_bytes())
    assert notes_of(decode(tmp_path / "a.mp3")[0]) == NOTES * 2


@pytest.mark.parametrize("suffix", ["mp3", "flac", "ogg", "opus", "m4a", "wma", "wav", "mkv"])
def test_tags(tmp_path, suffix):
    tags = {"title": "Déjà Vu", "artist": "Björk"}
    with AudioFile(
        write_audio(tmp_path / f"a.{suffix}", melody()[:RATE], RATE, tags=tags)
    ) as audio:
        assert audio.tags == tags


def test_tags_in_a_code_page_or_with_control_characters(tmp_path):
    path = write_audio(tmp_path / "a.wav", melody(), RATE, tags={"title": "Cafe\x1b\nBar"})
    path.write_bytes(path.read_bytes().replace(b"Cafe", b"Caf\xe9"))
    assert decode(path)[1].tags == {"title": "Café Bar"}


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (b"ID3\3\0\0\0\0\0\x40TIT2\x7f\xff\xff\xff" + b"\xee" * 56, b""),
        (b"ID3\3\0\0\1\0\0\0" + bytes(1 << 21), b""),
        (b"", b"TAG" + b"\xe9a" * 62 + b"\xe9"),
        (b"", b"APETAGEX" + b"\x01" * 3000),
    ],
    ids=["broken", "huge", "id3v1", "ape"],
)
def test_odd_tags_do_not_touch_the_sound(tmp_path, before, after):
    path = write_audio(tmp_path / "a.mp3", melody(), RATE, options={"id3v2_version": "0"})
    path.write_bytes(before + path.read_bytes() + after)
    samples, audio = decode(path)
    assert (notes_of(samples), audio.warnings) == (NOTES, [])


DAMAGEABLE = [
    *[(f"a.{suffix}", {}) for suffix in ("mp3", "flac", "ogg", "opus", "mkv", "wma", "aac")],
    ("a.mp3", {"write_xing": "0"}),
    ("a.m4a", {"movflags": "faststart"}),
]


@pytest.mark.parametrize(("name", "options"), [*DAMAGEABLE, ("a.wav", {}), ("a.aiff", {})], ids=str)
def test_a_truncated_file_is_used_with_a_warning(tmp_path, name, options):
    path = write_audio(tmp_path / name, np.tile(melody(), 2), RATE, options=options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 7 // 10])
    samples, audio = decode(path)
    assert notes_of(samples)[:3] == NOTES[:3]
    assert len(samples) < 7 * SAMPLE_RATE
    assert len(audio.warnings) == 1
    assert "truncated" in audio.warnings[0]


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize(("name", "options"), DAMAGEABLE, ids=str)
def test_decoding_goes_on_after_damage(tmp_path, name, options, noise):
    path = write_audio(tmp_path / name, np.tile(melody(), 4), RATE, options=options)
    data = bytearray(path.read_bytes())
    start, size = len(data) * 4 // 10, len(data) // 10
    data[start : start + size] = np.random.default_rng(0).bytes(size) if noise else bytes(size)
    path.write_bytes(data)
    samples, audio = decode(path)
    assert notes_of(samples[-2 * SAMPLE_RATE :]) == NOTES[2:]
    assert "damaged" in audio.warnings[0]


def test_nan_samples_are_silenced_with_a_warning(tmp_path):
    broken = melody()
    broken[[5, 6, 7]] = np.nan, np.inf, 1e38
    samples, audio = decode(write_audio(tmp_path / "a.wav", broken, RATE, "pcm_f32le"))
    assert notes_of(samples) == NOTES
    assert audio.warnings == ["partly damaged: 3 NaN or infinite samples were silenced"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"<html>Not found</html>", "not audio"),
        (np.random.default_rng(0).bytes(50000), "not audio"),
        (b"RIFF\x24\0\0\0WAVEfmt ", "not audio"),
        (None, "no such file"),
    ],
    ids=["empty", "text", "noise", "header", "missing"],
)
def test_refusals_give_the_name_and_not_the_path(tmp_path, content, cause):
    path = tmp_path / "a.mp3"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match=f"^upload: .*{cause}") as caught:
        decode(path, name="upload")
    assert tmp_path.name not in str(caught.value)


def test_a_header_without_samples_is_refused(tmp_path):
    path = write_audio(tmp_path / "a.wav", melody(), RATE)
    path.write_bytes(path.read_bytes().partition(b"data")[0] + b"data\0\0\0\0")
    with pytest.raises(InputError, match="no audio"):
        decode(path)


def test_a_silent_film_is_refused(tmp_path):
    with av.open(str(tmp_path / "a.mp4"), "w") as out:
        stream = out.add_stream("mpeg4", 1, width=32, height=32)
        out.mux(stream.encode(av.VideoFrame(32, 32, "yuv420p")) + stream.encode(None))
    with pytest.raises(InputError, match="no audio track"):
        decode(tmp_path / "a.mp4")


@pytest.mark.parametrize("name", ["a.flac", "a.mp3", "a.aac"])
def test_a_long_file_is_refused_on_opening(tmp_path, name):
    with pytest.raises(InputError, match="too long: the limit is 2 s"):
        AudioFile(write_audio(tmp_path / name, melody(), RATE), max_seconds=2)


def silent_wav(path, seconds):
    """A sparse file, which costs no time or space to write."""
    size = seconds * RATE * 2
    header = write_audio(path, np.zeros(10), RATE).read_bytes().partition(b"data")[0]
    total = len(header) + size
    path.write_bytes(
        b"RIFF%b%bdata%b" % (total.to_bytes(4, "little"), header[8:], size.to_bytes(4, "little"))
    )
    os.truncate(path, total + 8)
    return path


def test_an_hour_is_streamed_in_little_memory(tmp_path):
    process = psutil.Process()
    before = process.memory_info().rss
    with AudioFile(silent_wav(tmp_path / "a.wav", 3600)) as audio:
        sizes, memory = np.transpose([(len(b), process.memory_info().rss) for b in audio.blocks()])
    assert sizes.sum() == 3600 * SAMPLE_RATE
    assert memory.max() - before < 50e6


def test_the_default_limit_is_four_hours(tmp_path):
    with pytest.raises(InputError, match="the limit is 4 hours"):
        AudioFile(silent_wav(tmp_path / "a.wav", 4 * 3600 + 1))


def test_a_header_that_understates_the_length_does_not_lift_the_limit(tmp_path):
    path = write_audio(tmp_path / "a.flac", melody(), RATE)
    data = path.read_bytes()
    path.write_bytes(data[:22] + RATE.to_bytes(4, "big") + data[26:])
    with AudioFile(path, max_seconds=2) as audio, pytest.raises(InputError, match="too long"):
        list(audio.blocks())


def test_a_length_overestimated_from_the_bit_rate_is_not_refused(tmp_path):
    bare = {"write_xing": "0", "id3v2_version": "0"}
    parts = [
        write_audio(tmp_path / f"{bits}.mp3", melody(), RATE, bit_rate=bits, options=bare)
        for bits in (16000, 160000)
    ]
    (tmp_path / "a.mp3").write_bytes(b"".join(part.read_bytes() for part in parts))
    samples, audio = decode(tmp_path / "a.mp3", max_seconds=9)
    assert (notes_of(samples), audio.warnings) == (NOTES * 2, [])


@pytest.mark.parametrize(
    ("name", "script"),
    [
        ("a.ffconcat", "ffconcat version 1.0\nfile other.mp3\n"),
        ("a.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\nother.mp3\n#EXT-X-ENDLIST\n"),
        ("a.m3u", "other.mp3\n"),
    ],
)
def test_a_playlist_never_opens_another_file(tmp_path, monkeypatch, name, script):
    monkeypatch.chdir(tmp_path)
    write_audio("other.mp3", melody(), RATE)
    Path(name).write_text(script)
    with pytest.raises(InputError, match="not audio"):
        decode(Path(name))


def test_a_name_like_a_url_is_only_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_audio("other.mp3", melody(), RATE)
    with pytest.raises(InputError, match="no such file"):
        decode(Path("concat:other.mp3"))
    assert notes_of(decode(Path("other.mp3").rename("concat:%d.mp3"))[0]) == NOTES


@pytest.mark.parametrize(
    "samples",
    [
        melody(),
        np.outer(melody(), [1, -1]),
        np.outer([1, 1], melody()),
        (melody() * 2**15).astype(np.int16),
        (melody() * 128 + 128).astype(np.uint8),
    ],
)
def test_arrays_of_any_shape_and_type(samples):
    mono = np.concatenate(list(array_blocks(samples, RATE)))
    assert notes_of(mono) == NOTES
    assert amplitude(mono) == pytest.approx(0.4, rel=0.02)
