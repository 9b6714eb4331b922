"""Rarer formats, tags of every kind, and the times of late sound and of parts."""

import struct
from collections import Counter

import numpy as np
import pytest

from coverindex.errors import InputError, UsageError
from coverindex.sources.audio.decoding import AudioFile
from coverindex.sources.excerpts import Excerpt
from coverindex.sources.manifests.expansion import expand_sources
from coverindex.sources.recordings import SAMPLE_RATE
from tests.media import ape_tag, id3v1, id3v2, write_audio
from tests.sources.test_audio import NOTES, RATE, decode, melody, notes_of

BARE = {"id3v2_version": "0", "write_xing": "0"}


@pytest.fixture(scope="module")
def bare_mp3(tmp_path_factory):
    path = tmp_path_factory.mktemp("bare") / "a.mp3"
    return write_audio(path, melody()[:RATE], RATE, options=BARE).read_bytes()


@pytest.fixture
def tags_of(tmp_path, bare_mp3):
    def read(before=b"", after=b"", **options):
        (tmp_path / "a.mp3").write_bytes(before + bare_mp3 + after)
        audio = decode(tmp_path / "a.mp3", **options)[1]
        return audio.tags, audio.warnings

    return read


@pytest.mark.parametrize("title", ["Don’t Stop", "Déjà vu – l’été", "Þú ert", "« Ça ira »", "MØ"])
def test_western_tags_need_no_warning(tags_of, title):
    for encoding in "cp1252", "utf-8":
        assert tags_of(id3v2(title.encode(encoding))) == ({"title": title}, [])
        assert tags_of(after=id3v1(title.encode(encoding))) == ({"title": title}, [])


@pytest.mark.parametrize(
    ("title", "encoding"),
    [
        ("Песня", "cp1251"),
        ("Ты моя", "cp1251"),
        ("上を向いて歩こう", "cp932"),
        ("月亮代表我的心", "gbk"),
        ("사랑해", "cp949"),
        ("Αγάπη", "cp1253"),
        ("Miłość", "cp1250"),
    ],
)
def test_other_code_pages_are_guessed_with_a_warning(tags_of, title, encoding):
    for place in (
        {"before": id3v2(title.encode(encoding))},
        {"after": id3v1(title.encode(encoding))},
    ):
        tags, (warning,) = tags_of(**place)
        assert tags == {"title": title} and encoding in warning and "--encoding" in warning


def test_the_option_settles_a_code_page_and_leaves_unicode_alone(tags_of):
    assert tags_of(id3v2("Şarkı".encode("cp1254")), encoding="cp1254") == ({"title": "Şarkı"}, [])
    unicode = id3v2("Björk".encode("utf-16"), encoding=1)
    assert tags_of(unicode, encoding="cp1251") == ({"title": "Björk"}, [])
    with pytest.raises(UsageError, match="such as cp1251"):
        expand_sources([], encoding="base64")


def test_a_title_cut_inside_a_character(tags_of):
    assert tags_of(after=id3v1(f"a{'я' * 20}".encode())) == ({"title": f"a{'я' * 14}"}, [])


def test_ape_tags_rank_between_id3v2_and_id3v1(tags_of):
    ape = ape_tag(Title="Песня", Artist="Кино")
    for after in ape, ape + id3v1(b"Pesnya"):
        assert tags_of(after=after) == ({"title": "Песня", "artist": "Кино"}, [])
    assert tags_of(id3v2(b"Song"), ape) == ({"title": "Song", "artist": "Кино"}, [])


@pytest.mark.parametrize(
    ("number", "encoding"), list(enumerate(["latin-1", "utf-16", "utf-16-be", "utf-8"]))
)
def test_every_artist_of_an_id3_tag_is_kept(tmp_path, tags_of, number, encoding):
    artists = b"".join(f"{name}\0".encode(encoding) for name in ("Björk", "Thom Yorke"))
    tag = id3v2("Song".encode(encoding), encoding=number, version=4, TPE1=artists)
    expected = {"title": "Song", "artist": "Björk;Thom Yorke"}
    assert tags_of(tag) == (expected, [])
    wav = write_audio(tmp_path / "a.wav", melody()[:RATE], RATE)
    data = wav.read_bytes() + b"id3 " + struct.pack("<I", len(tag)) + tag
    wav.write_bytes(b"RIFF" + struct.pack("<I", len(data) - 8) + data[8:])
    assert decode(wav)[1].tags == expected


def test_every_artist_of_an_ape_tag_is_kept(tags_of):
    assert tags_of(after=ape_tag(Artist="Кино\0Ария")) == ({"artist": "Кино;Ария"}, [])


def test_every_artist_of_an_mp4_tag_is_kept(tmp_path):
    def box(text):
        return struct.pack(">I4sII", 16 + len(text), b"data", 1, 0) + text

    path = write_audio(tmp_path / "a.m4a", melody()[:RATE], RATE, tags={"artist": "x" * 22})
    path.write_bytes(path.read_bytes().replace(box(b"x" * 22), box(b"Ike") + box(b"Joe")))
    assert decode(path)[1].tags == {"artist": "Ike;Joe"}


CREDITS = {"composer": "Dvořák", "work": "Largo", "isrc": "GBAYE6500521", "iswc": "T-010.140.236-1"}


@pytest.mark.parametrize("suffix", ["mp3", "flac", "ogg", "opus", "mkv", "wma"])
def test_credits_are_kept(tmp_path, suffix):
    tags = {key.upper(): text for key, text in CREDITS.items()}
    path = write_audio(tmp_path / f"a.{suffix}", melody()[:RATE], RATE, tags=tags)
    assert decode(path)[1].tags == CREDITS


def test_credits_under_a_formats_own_names(tmp_path, tags_of):
    tag = id3v2(b"Song", TCOM=b"Lennon", TSRC=b"GBAYE6500521")
    assert tags_of(tag)[0] == {"title": "Song", "composer": "Lennon", "isrc": "GBAYE6500521"}
    path = write_audio(tmp_path / "a.m4a", melody()[:RATE], RATE, tags={"grouping": "Largo"})
    path.write_bytes(path.read_bytes().replace(b"\xa9grp", b"\xa9wrk"))
    assert decode(path)[1].tags == {"work": "Largo"}
    path = write_audio(tmp_path / "a.wav", melody()[:RATE], RATE, tags={"ISRC": "Vinyl"})
    assert b"ISRC" in path.read_bytes() and decode(path)[1].tags == {}


@pytest.mark.parametrize(
    ("head", "kind"),
    [
        (b"\x89PNG\r\n\x1a\n", "a PNG image"),
        (b"\xff\xd8\xff\xe0", "a JPEG image"),
        (b"%PDF-1.7", "a PDF document"),
        (b"PK\3\4", "an archive, which must be unpacked first"),
        (b"<!DOCTYPE html>", "a web page"),
        (b"Dear all,", "text"),
    ],
)
def test_a_refusal_says_what_the_file_is(tmp_path, head, kind):
    (tmp_path / "a.mp3").write_bytes(head + b" " * 2000)
    with pytest.raises(InputError) as refusal:
        decode(tmp_path / "a.mp3")
    assert refusal.value.cause == f"is not audio: it is {kind}"


@pytest.mark.parametrize(("name", "codec"), [("a.aac", None), ("a.flac", None), ("a.tta", "tta")])
def test_any_format_after_an_id3_tag_with_large_art(tmp_path, name, codec):
    path = write_audio(tmp_path / name, melody(), RATE, codec)
    path.write_bytes(id3v2(b"Song", art=1_500_000) + path.read_bytes())
    samples, audio = decode(path)
    assert (notes_of(samples), audio.tags, audio.warnings) == (NOTES, {"title": "Song"}, [])


def dsf(rate):
    """A second of 440 Hz, by pulse-width modulation."""
    time = np.arange(rate // 32768 * 32768)
    bits = np.packbits(0.5 + 0.3 * np.sin(2 * np.pi * 440 / rate * time) > time % 32 / 32)
    form = struct.pack("<4sQ6IQ2I", b"fmt ", 52, 1, 0, 1, 1, rate, 8, len(time), 4096, 0)
    data = struct.pack("<4sQ", b"data", len(bits) + 12) + bits.tobytes()
    return struct.pack("<4s3Q", b"DSD ", 28, 80 + len(data), 0) + form + data


def shorten():
    """A second of 440 Hz, in Rice codes with no prediction."""

    def rice(value, width):
        return "0" * (value >> width) + "1" + f"{value % (1 << width):0{width}b}"

    wav = struct.pack(
        "<4sI8sIHHIIHH4sI",
        b"RIFF",
        16036,
        b"WAVEfmt ",
        16,
        1,
        1,
        8000,
        16000,
        2,
        16,
        b"data",
        16000,
    )
    codes = [rice(8, 2) + rice(value, 8) for value in (5, 1, 250, 0, 0, 0)]
    codes += [rice(9, 2), rice(len(wav), 5), *(rice(byte, 8) for byte in wav)]
    for block in (
        (np.sin(2 * np.pi * 440 / 8000 * np.arange(8000)) * 999).astype(int).reshape(-1, 250)
    ):
        codes += [rice(0, 2), rice(9, 3), *(rice(2 * v if v >= 0 else ~(2 * v), 10) for v in block)]
    bits = "".join([*codes, rice(4, 2)])
    return b"ajkg\2" + np.packbits([bit == "1" for bit in bits]).tobytes() + bytes(4)


@pytest.mark.parametrize("make", [lambda: dsf(2_822_400), lambda: dsf(11_289_600), shorten])
def test_formats_that_ffmpeg_cannot_write(tmp_path, make):
    (tmp_path / "a").write_bytes(make())
    samples, audio = decode(tmp_path / "a")
    assert (notes_of(samples), audio.warnings) == ([440], [])


def test_monkeys_audio_after_an_id3_tag(tmp_path):
    frame = struct.pack("<II", 1 << 31, 1) + bytes(24)  # The flags say that it is silent.
    descriptor = struct.pack("<4sHH7I16x", b"MAC ", 3990, 0, 52, 24, 4, 0, len(frame), 0, 0)
    header = struct.pack("<HH3IHHII", 2000, 0, 73728, 8000, 1, 16, 1, 8000, 80)
    (tmp_path / "a.ape").write_bytes(id3v2(b"Song", art=5000) + descriptor + header + frame)
    samples, audio = decode(tmp_path / "a.ape")
    assert (len(samples), audio.tags) == (SAMPLE_RATE, {"title": "Song"})


def test_amr(tmp_path):
    (tmp_path / "a.amr").write_bytes(b"#!AMR\n" + (b"\x3c" + bytes(range(31))) * 100)
    assert len(decode(tmp_path / "a.amr")[0]) == 2 * SAMPLE_RATE


def test_a_scan_takes_broadcasts_and_discs_and_counts_the_rest(tmp_path):
    codecs = {"a.3g2": "aac", "a.eac3": "eac3", "a.mpg": "mp2", "a.ts": "mp2", "a.vob": "ac3"}
    for name, codec in codecs.items():
        write_audio(tmp_path / name, melody(), RATE, codec, file_rate=48000)
    for name in (
        "code.ts",
        "a.JPG",
        "b.jpg",
        "notes",
        "index/coverindex.json",
        "index/data.mdb",
        "index/a.mp3",
    ):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("let a = 1;")
    entries, _ = expand_sources([tmp_path], skipped=(others := Counter()))
    assert [entry.path.name for entry in entries] == list(codecs)
    assert all(notes_of(decode(entry.path)[0]) == NOTES for entry in entries)
    assert others == {".jpg": 2, ".ts": 1, "": 1}


@pytest.mark.parametrize("picture", ["video", None])
@pytest.mark.parametrize("name", ["a.mkv", "a.webm"])
def test_sound_that_starts_late(tmp_path, name, picture):
    path = write_audio(tmp_path / name, melody(), RATE, picture=picture, delay=40)
    samples, audio = decode(path)
    assert (notes_of(samples), audio.warnings) == (NOTES, [])
    assert audio.start == pytest.approx(40, abs=0.05)
    assert notes_of(decode(path, excerpt=Excerpt(43))[0]) == NOTES[3:]


def test_opus_with_a_long_pre_skip(tmp_path):
    path = write_audio(tmp_path / "a.opus", melody(), RATE)
    data = bytearray(path.read_bytes())
    struct.pack_into("<H", data, data.index(b"OpusHead") + 10, 48312)
    data[22:26], checksum = bytes(4), 0
    for byte in data[: data.index(b"OggS", 4)]:
        checksum ^= byte << 24
        for _ in range(8):
            checksum = checksum << 1 ^ (0x104C11DB7 if checksum >> 31 else 0)
    struct.pack_into("<I", data, 22, checksum)
    path.write_bytes(data)
    samples, audio = decode(path)
    assert (notes_of(samples), audio.start, audio.warnings) == (NOTES[1:], 0, [])


@pytest.mark.parametrize("suffix", ["wav", "flac", "mp3", "ogg", "opus", "m4a", "mkv", "wma"])
def test_a_part_is_the_same_sound_as_in_the_whole(tmp_path, monkeypatch, suffix):
    path = write_audio(tmp_path / f"a.{suffix}", np.tile(melody(), 5), RATE)
    frames, decoded = AudioFile._frames, []
    monkeypatch.setattr(
        AudioFile,
        "_frames",
        lambda self: (decoded.append(f.samples / f.rate) or f for f in frames(self)),
    )
    samples, audio = decode(path, excerpt=Excerpt(15, 18), max_seconds=4)
    assert (notes_of(samples), audio.start, audio.warnings) == ([660, 220, 330], 15, [])
    assert len(samples) == pytest.approx(3 * SAMPLE_RATE, abs=2)
    assert sum(decoded) < 12 or suffix == "wma"
    with pytest.raises(InputError, match=r"has nothing from 90 s to its end: it lasts (20|19\.9)"):
        decode(path, excerpt=Excerpt(90))
