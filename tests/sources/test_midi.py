"""MIDI files, written here byte by byte. A tick lasts 5 ms until the tempo changes."""

import struct

import numpy as np
import pytest

from coverindex import Audio, Index, InputError, compare
from coverindex.features.extraction import analyse
from coverindex.features.rendering import PROGRAMS
from coverindex.sources.audio.synthesis import Song, compose, perform, write_midi
from coverindex.sources.midi.reading import MAX_BYTES, read_midi
from tests.media import midi_bytes

NOTE = bytes.fromhex("00 903c40  64 803c00")


@pytest.fixture
def read(tmp_path):
    def run(data):
        (tmp_path / "a.mid").write_bytes(data)
        return read_midi(tmp_path / "a.mid", "a.mid")

    return run


def notes_of(midi):
    columns = midi.notes.starts, midi.notes.lengths, midi.notes.pitches
    return [tuple(round(float(value), 3) for value in note) for note in zip(*columns, strict=True)]


@pytest.mark.parametrize(
    ("tracks", "notes"),
    [
        # Running status, with velocity 0 as note-off, and a tempo that halves in another track.
        (["64 ff5103 0f4240", "00 903c40 64 3c00 00 3e40 64 3e00"], [(0, 0.5, 60), (0.5, 1, 62)]),
        # The pedal holds a note until it is lifted, or the key is struck again.
        (["00 b0407f 00 903c40 0a 3c00 5a 3c40 0a 3c00 5a b04000"], [(0, 0.5, 60), (0.5, 0.5, 60)]),
        # A repeated note whose note-on comes before the last one's note-off.
        (["00 903c40 64 3c40 00 3c00 64 3c00"], [(0, 0.5, 60), (0.5, 0.5, 60)]),
        # Drums: channel 10, a GS rhythm part, an XG drum bank, and a gunshot.
        (["00 992440 64 2400", NOTE.hex()], [(0, 0.5, 60)]),
        (["00 f00a 41104212401a1502 0ff7 00 9a2440 64 2400", NOTE.hex()], [(0, 0.5, 60)]),
        (["00 f008 43104c00007e00f7 00 b1007f 00 912440 64 2400", NOTE.hex()], [(0, 0.5, 60)]),
        (["00 c17f 00 912440 64 2400", NOTE.hex()], [(0, 0.5, 60)]),
        # A key signature that does not exist, and the time before an unknown event.
        (["00 ff5902 20ff 64 ff4b0101" + NOTE.hex()], [(0.5, 0.5, 60)]),
        # Master coarse tuning, and a pitch that it takes out of range.
        (["00 f007 7f7f04040045f7" + NOTE.hex()], [(0, 0.5, 65)]),
        (["00 f007 7f7f04040045f7 00 907f40 64 7f00"], [(0, 0.5, 120)]),
        # A note that is never released.
        (["00 903c40 ff7f b00764"], [(0, 4, 60)]),
    ],
)
def test_notes_are_as_played(read, tracks, notes):
    assert notes_of(read(midi_bytes(*map(bytes.fromhex, tracks)))) == notes


XG_ON, GS_RESET = "00 f008 43104c00007e00f7", "00 f00a 4110421240007f0041f7"


@pytest.mark.parametrize(
    ("setup", "channel", "pitch"),
    [
        pytest.param("00 c172", 1, 62, id="steel drums"),
        pytest.param("00 c170", 1, 62, id="tinkle bell"),
        pytest.param("00 c173", 1, None, id="woodblock"),
        pytest.param("00 f008 43104c08010702f7 00 b10000 00 c100", 1, None, id="XG drum part"),
        pytest.param("00 f008 43104c0801017ff7", 1, None, id="XG drum bank by sysex"),
        pytest.param("00 b1007f 00 c100", 1, None, id="XG drum bank"),
        pytest.param("00 b1007e 00 c100", 1, None, id="XG effects kit"),
        pytest.param(XG_ON + "00 b10040 00 c100", 1, None, id="XG effects"),
        pytest.param(GS_RESET + XG_ON + "00 b1007f 00 c100", 1, None, id="GS, then XG"),
        pytest.param(GS_RESET + "00 b1007f 00 c100", 1, 62, id="MT-32 bank of GS"),
        pytest.param("00 b1007f 00 b2007f 00 b3007f 00 b4007f", 1, 62, id="MT-32 bank throughout"),
        pytest.param("00 b10078 00 c100", 1, None, id="GM2 drums"),
        pytest.param("00 b90079 00 c900", 9, 62, id="GM2 melody on 10"),
        pytest.param(XG_ON + "00 b90000 00 c900", 9, 62, id="XG melody on 10"),
        pytest.param("00 b9007f 00 f008 43104c08090700f7", 9, 62, id="XG normal part on 10"),
        pytest.param("00 b90000 00 c900", 9, None, id="GM bank 0 on 10"),
        pytest.param(XG_ON + "00 c910", 9, None, id="XG kit on 10"),
        pytest.param("00 b16500 00 6402 00 0643", 1, 65, id="coarse tuning"),
        pytest.param("00 b26500 00 6402 00 0643", 1, 62, id="tuning of another channel"),
        pytest.param("00 b16500 00 6400 00 060c", 1, 62, id="pitch bend range"),
        pytest.param("00 b16500 00 6402 00 063e 00 6301 00 6220 00 0650", 1, 60, id="then NRPN"),
        pytest.param("00 f00a 411042124012164157f7", 1, 63, id="GS key shift"),
        pytest.param("00 f008 43104c0801083ff7", 1, 61, id="XG note shift"),
    ],
)
def test_what_a_channel_is_set_to_play(read, setup, channel, pitch):
    midi = read(midi_bytes(bytes.fromhex(f"{setup} 00 9{channel}3e40 64 3e00") + NOTE))
    assert notes_of(midi) == [(0, 0.5, pitch)] * bool(pitch) + [(0.5, 0.5, 60)]
    assert midi.notes.programs.max() < PROGRAMS  # Later ones are not rendered.


def test_no_meta_event_stops_the_notes(read):
    random = np.random.default_rng(0)
    for kind in sorted(set(range(256)) - {0x51}):
        for size in 0, 1, 2, 5:
            meta = bytes([100, 0xFF, kind, size]) + random.bytes(size)
            assert notes_of(read(midi_bytes(meta + NOTE))) == [(0.5, 0.5, 60)]
    for track in b"\0\xff\x51\1\7" + NOTE, NOTE + b"\0\xff\x2f\0\xff\xff":
        assert notes_of(read(midi_bytes(track))) == [(0, 0.5, 60)]


def test_wrappers_foreign_chunks_and_film_time(read):
    plain = midi_bytes(NOTE, form=0)
    info = b"LIST\x12\0\0\0INFOINAM\5\0\0\0Song\0\0"
    riff = b"RIFF\0\0\0\0RMIDdata" + struct.pack("<I", len(plain)) + plain + info
    assert read(riff).tags == {"title": "Song"}
    foreign = plain[:14] + b"XFIH\0\0\0\1x" + plain[14:] + b"\x1a" * 20
    for data in riff, foreign, bytes(128) + plain, midi_bytes(NOTE, division=-25 * 256 + 8):
        assert notes_of(read(data)) == [(0, 0.5, 60)]


def test_titles(read):
    assert read(midi_bytes(b"\0\xff\3\4Caf\xe9", NOTE)).tags == {"title": "Café"}
    assert read(midi_bytes(b"\0\xff\3\10untitled", NOTE)).tags == {}
    karaoke = midi_bytes(b"\0\xff\3\1x", b"\0\xff\1\15@TTitle: Song\0\xff\1\4@TMe" + NOTE)
    assert read(karaoke).tags == {"title": "Song", "artist": "Me"}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"<html>", "is not a MIDI file: it is a web page$"),
        (b"\x89PNG\r\n", "is not a MIDI file: it is a PNG image$"),
        (b"MThd\0\0", "header is cut short"),
        (midi_bytes(NOTE, NOTE)[:-3], "only 1 of its 2 tracks are whole"),
        (midi_bytes(b"\0\x3c\x40"), "is a damaged MIDI file"),
        (midi_bytes(b"\xff" * 100_000), "does not end"),
        (midi_bytes(NOTE, division=0), "division of time"),
        (midi_bytes(NOTE, NOTE, form=2), "type 2"),
        (midi_bytes(b""), "with no notes"),
        (midi_bytes(bytes.fromhex("00 992440 64 2400")), "only drums"),
        (midi_bytes(bytes(MAX_BYTES)), "larger than the limit of 2 MB"),
        (midi_bytes(NOTE + b"\xff\xff\xff\x7f" + NOTE[1:]), "too long: the limit is 4 hours"),
        (midi_bytes(NOTE), "too short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tmp_path, data, cause):
    (tmp_path / "a.mid").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        analyse(tmp_path / "a.mid")


def test_midi_gives_the_right_evidence_against_its_performance(tmp_path):
    score = write_midi(tmp_path / "a.mid", compose(1), bpm=100, rest=50)
    played = Audio(perform(compose(1), structure="BC", transpose=3, bpm=120), 11025)
    found = compare(score, played)
    assert (found.same_work, found.transposition, found.warnings) == (True, 3, [])
    assert found.tempo_ratio == pytest.approx(1.2, abs=0.04)
    assert vars(found.passage_a) == pytest.approx({"start": 49.2, "end": 87.6}, abs=4)
    assert compare(score.read_bytes(), played, start=60).passage_a.start == pytest.approx(60, abs=4)
    assert not compare(write_midi(tmp_path / "b.mid", compose(2)), played).same_work


def test_a_melody_alone_says_so(tmp_path):
    tune = Song({"A": [note for note in compose(1).sections["A"] if note[2] >= 67]})
    (warning,) = analyse(write_midi(tmp_path / "a.mid", tune)).warnings
    assert "melody with no accompaniment" in warning


def test_a_folder_gives_its_midi_files_only_when_asked(tmp_path, songs):
    (folder := tmp_path / "scores").mkdir()
    for seed, name in enumerate(["a.MID", "b.kar"]):
        write_midi(folder / name, compose(seed))
    with Index(tmp_path / "index", create=True) as index:
        report = index.add(folder)
        assert "--scores" in report.failures[0].cause
        assert report.passed_over == {".mid": 1, ".kar": 1}
        assert index.add(folder, scores=True, workers=1).added == 2
        best = index.query(songs / "1b.wav").matches[0]
        assert (best.id, best.same_work) == (str(folder / "b.kar"), True)
        assert best.metadata == {"title": "b"}
