"""Joined, captured and unfinished recordings: all of the sound is read, at a player's times."""

import re
import struct
from pathlib import Path

import av
import numpy as np
import pytest

from coverindex.errors import InputError
from coverindex.sources.excerpts import Excerpt
from coverindex.sources.recordings import SAMPLE_RATE
from tests.media import ape_tag, id3v1, id3v2, remux, write_audio
from tests.sources.test_audio import NOTES, RATE, decode, notes_of

SCALE = [200 + 20 * step for step in range(24)]


def tune(notes, rate=RATE):
    """One note a second."""
    time = np.arange(rate) / rate
    return np.concatenate([0.4 * np.sin(2 * np.pi * note * time) for note in notes])


def joined(folder, suffix, *options):
    """Three files of 6, 8 and 10 s of `SCALE`, one after another."""
    parts = SCALE[:6], SCALE[6:14], SCALE[14:]
    return b"".join(
        write_audio(folder / f"part.{suffix}", tune(notes), RATE, **settings).read_bytes()
        for notes, settings in zip(parts, options * 3, strict=False)
    )


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("ogg", [{}]),
        ("opus", [{}]),
        ("ogg", [{"codec": "flac"}]),
        ("ogg", [{"options": {"fflags": "bitexact"}}]),  # Every link has one serial number.
        ("ogg", [{"file_rate": 44100}, {"codec": "libopus"}, {"codec": "flac"}]),
        ("opus", [{"delay": 500}, {}, {}]),
        ("flac", [{}]),
        ("wav", [{"codec": "pcm_s24le"}, {"file_rate": 8000}]),
    ],
    ids=str,
)
def test_joined_files_have_one_timeline(tmp_path, suffix, options):
    (path := tmp_path / "all").write_bytes(joined(tmp_path, suffix, *options))
    samples, audio = decode(path)
    assert (notes_of(samples), audio.warnings) == (SCALE, [])
    assert audio.expected_seconds == pytest.approx(24, abs=0.1)
    for start, end in (3, 16), (9, 12), (14, 20), (20, None):
        samples, audio = decode(path, excerpt=Excerpt(start, end))
        assert (notes_of(samples), audio.warnings) == (SCALE[start:end], [])
    with pytest.raises(InputError, match=r"it lasts 24\.0 s"):
        decode(path, excerpt=Excerpt(30))
    with pytest.raises(InputError, match="too long"):
        decode(path, max_seconds=20)


def test_a_link_that_cannot_be_read_is_reported(tmp_path):
    data = joined(tmp_path, "opus", {})
    second = data.index(b"OpusHead", 100)
    (tmp_path / "a.ogg").write_bytes(data[:second] + bytes(8) + data[second + 8 :])
    samples, audio = decode(tmp_path / "a.ogg")
    assert notes_of(samples) == SCALE[:6] + SCALE[14:]
    assert "partly damaged" in audio.warnings[0]


@pytest.mark.parametrize("delay", [3, 100, 20_000])
@pytest.mark.parametrize("codec", ["libopus", "flac", "vorbis"])
def test_a_captured_ogg_stream_counts_from_its_first_sample(tmp_path, codec, delay):
    path = write_audio(tmp_path / "a.ogg", tune(SCALE[:10]), RATE, codec, delay=delay)
    samples, audio = decode(path)
    assert (notes_of(samples), audio.start, audio.warnings) == (SCALE[:10], 0, [])
    assert audio.expected_seconds == pytest.approx(10, abs=0.1)
    assert notes_of(decode(path, excerpt=Excerpt(6, 9))[0]) == SCALE[6:9]


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.ts", "mp2"), ("a.ts", "aac"), ("a.mkv", "aac"), ("a.flv", "aac"), ("a.mp4", "aac")],
)
def test_missing_packets_leave_a_gap_that_is_reported(tmp_path, name, codec):
    whole = write_audio(tmp_path / f"whole-{name}", tune(SCALE), RATE, codec, file_rate=48000)
    path = remux(whole, tmp_path / name, lambda time: not 9 <= time < 15)
    samples, audio = decode(path)
    assert notes_of(samples) == SCALE[:9] + [0] * 6 + SCALE[15:]
    assert re.fullmatch(r"partly damaged: .* missing from 0:0[89] to 0:1[45].*", *audio.warnings)
    samples, audio = decode(path, excerpt=Excerpt(12, 18))
    assert (notes_of(samples), len(audio.warnings)) == ([0] * 3 + SCALE[15:18], 1)
    samples, audio = decode(path, excerpt=Excerpt(19, 22))
    assert (notes_of(samples), audio.warnings) == (SCALE[19:22], [])


@pytest.mark.parametrize("delays", [(0, 0, 0), (900, 50, 20_000)])
def test_a_broadcast_clock_that_starts_again_is_no_gap(tmp_path, delays):
    options = [{"codec": "mp2", "file_rate": 48000, "delay": delay} for delay in delays]
    (tmp_path / "a.ts").write_bytes(joined(tmp_path, "ts", *options))
    samples, audio = decode(tmp_path / "a.ts")
    assert (notes_of(samples), audio.warnings) == (SCALE, [])


def test_one_wrong_timestamp_is_no_gap(tmp_path):
    path = write_audio(tmp_path / "a.ts", tune(SCALE[:8]), RATE, "mp2", file_rate=48000)
    data = bytearray(path.read_bytes())
    data[data.index(b"\0\0\1\xc0", len(data) // 2) + 10] += 2  # 93 s later.
    path.write_bytes(data)
    samples, audio = decode(path)
    assert (notes_of(samples), audio.warnings) == (SCALE[:8], [])


@pytest.mark.parametrize("stated", [0, 2])
@pytest.mark.parametrize("form", ["wav", "rf64", "aiff"])
def test_sound_after_the_stated_end_is_read(tmp_path, form, stated):
    name, options = ("a.wav", {"rf64": "always"}) if form == "rf64" else (f"a.{form}", {})
    path = write_audio(tmp_path / name, tune(SCALE[:8]), RATE, options=options)
    data, size = bytearray(path.read_bytes()), 2 * RATE * stated
    if form == "aiff":
        struct.pack_into(">I", data, data.index(b"COMM") + 10, size // 2)
        struct.pack_into(">I", data, data.index(b"SSND") + 4, size + 8)
        struct.pack_into(">I", data, 4, size and data.index(b"SSND") + size + 8)
    elif form == "rf64":
        struct.pack_into("<QQ", data, 28, size, size // 2)
    else:
        struct.pack_into("<I", data, 4, data.index(b"data") + size)
        struct.pack_into("<I", data, data.index(b"data") + 4, size)
    path.write_bytes(data)
    samples, audio = decode(path)
    assert (notes_of(samples), audio.warnings) == (SCALE[:8], [])
    assert notes_of(decode(path, excerpt=Excerpt(5, 7))[0]) == SCALE[5:7]


@pytest.mark.parametrize("before", [b"", b"id3 \xff\xff\0\0", b"JUNK\0\x20\0\0"])
def test_tags_after_a_wav_are_not_sound(tmp_path, before):
    path = write_audio(tmp_path / "a.wav", tune(NOTES), RATE)
    path.write_bytes(path.read_bytes() + before + id3v2(b"Song", art=30_000))
    assert len(decode(path)[0]) == 4 * SAMPLE_RATE


@pytest.mark.parametrize("xing", ["1", "0"])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (b"", b""),
        (id3v2(b"Song"), b""),
        (b"", id3v1(b"Song")),
        (id3v2(b"Song", art=300_000), ape_tag(Title="Song") + id3v1(b"Song")),
    ],
    ids=["bare", "id3v2", "id3v1", "art"],
)
def test_joined_mp3_files_are_not_damaged(tmp_path, before, after, xing):
    options = {"id3v2_version": "0", "write_xing": xing}
    parts = [
        write_audio(tmp_path / "a.mp3", tune(notes), RATE, options=options).read_bytes()
        for notes in (SCALE[:4], SCALE[4:12])
    ]
    (path := tmp_path / "a.mp3").write_bytes(b"".join(before + part + after for part in parts))
    samples, audio = decode(path)
    assert (notes_of(samples), audio.warnings) == (SCALE[:12], [])
    part = decode(path, excerpt=Excerpt(8, 10))[0]
    np.testing.assert_allclose(part, samples[8 * SAMPLE_RATE : 10 * SAMPLE_RATE], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "codec", "rate", "cut"),
    [
        *[("a.mp3", None, rate, 0) for rate in (8000, 16000, 22050, 44100)],
        ("a.mp3", None, 22050, 1000),  # As recorded from a stream: it starts inside a frame.
        ("a.ac3", "ac3", 44100, 0),
        ("a.flac", None, 48000, 0),
        ("a.ogg", None, 44100, 0),
        ("a.wav", None, 22050, 0),
        ("a.wav", "adpcm_ms", 22050, 0),
    ],
)
def test_a_part_has_the_very_samples_of_the_whole(tmp_path, name, codec, rate, cut):
    path = write_audio(tmp_path / name, tune(SCALE[:12]), RATE, codec, file_rate=rate)
    path.write_bytes(path.read_bytes()[cut:])
    whole = decode(path)[0]
    for start in 0.3, 2.01, 7.31, 9:
        first, part = round(start * SAMPLE_RATE), decode(path, excerpt=Excerpt(start, start + 2))[0]
        np.testing.assert_allclose(part, whole[first : first + 2 * SAMPLE_RATE], atol=1e-4)


@pytest.mark.parametrize("shift", [-3.2, -3.8])
@pytest.mark.parametrize("suffix", ["ogg", "opus"])
def test_a_part_of_an_ogg_file_that_was_cut_without_encoding(tmp_path, suffix, shift):
    uncut = write_audio(tmp_path / f"whole.{suffix}", tune(SCALE[:14]), RATE)
    path = remux(uncut, tmp_path / f"a.{suffix}", lambda time: time >= 3, shift)
    (whole, audio), part = decode(path), decode(path, excerpt=Excerpt(6, 8))[0]
    np.testing.assert_allclose(part, whole[6 * SAMPLE_RATE : 8 * SAMPLE_RATE], atol=1e-3)
    assert audio.warnings == []


@pytest.mark.parametrize("bits", [14, 16])
@pytest.mark.parametrize(
    ("name", "codec"), [("a.flac", None), ("a.wv", "wavpack"), ("a.wav", None)]
)
def test_dts_inside_lossless_audio(tmp_path, name, codec, bits):
    # Two frames from FFmpeg's encoder, which PyAV lacks. Each holds whole periods of one tone.
    tones = np.fromfile(Path(__file__).with_name("tones.dts"), np.uint8).reshape(2, -1)
    padded = np.pad(tones, [(0, 0), (0, 128 * bits - tones.shape[1])])
    digits = np.unpackbits(padded.repeat(259, axis=0))  # 3 s of each.
    digits = digits.reshape(-1, bits)
    words = digits @ (1 << np.arange(bits)[::-1]) - digits[:, 0].astype(int) * (1 << bits)
    pcm = np.concatenate([np.zeros(2 * 44100), words]).astype(np.int16)
    with av.open(str(tmp_path / name), "w") as out:
        stream = out.add_stream(codec or {"a.flac": "flac"}.get(name, "pcm_s16le"), 44100)
        stream.codec_context.format = "s16p" if codec else "s16"
        frame = av.AudioFrame.from_ndarray(pcm[None], "s16", "stereo")
        frame.sample_rate = 44100
        out.mux(stream.encode(frame) + stream.encode(None))
    samples, audio = decode(tmp_path / name)
    assert (notes_of(samples), audio.warnings) == (
        pytest.approx([0] + [431] * 3 + [689] * 3, abs=10),
        [],
    )
    assert notes_of(decode(tmp_path / name, excerpt=Excerpt(3, 5))[0]) == notes_of(samples)[3:5]
