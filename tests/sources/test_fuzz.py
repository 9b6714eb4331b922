"""Whatever the bytes, a parser gives a valid result or a refusal that it meant."""

import csv
import io

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from coverindex.errors import InputError
from coverindex.sources.audio.decoding import AudioFile
from coverindex.sources.excerpts import Excerpt
from coverindex.sources.feature_files import delimited
from coverindex.sources.feature_files.reading import FeatureOptions, read_feature_file
from coverindex.sources.files import ParserFaultError
from coverindex.sources.manifests.expansion import expand_sources
from coverindex.sources.midi.reading import read_midi
from tests.media import ape_tag, id3v1, id3v2, midi_bytes, write_audio

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)
edits = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 4), st.binary(max_size=4)), max_size=5)
PIECES = [
    b"path",
    b"id",
    b"work",
    b"a.mp3",
    b"\xe9",
    b"\xff\xfe",
    b"#EXTINF:",
    b'{"path":',
    b"file://",
]
PIECES += [bytes([byte]) for byte in b',;\t"\n\r\\/#}[1\0 ']


LISTS = {
    "a.cue": 'TITLE "é"\nFILE "a.wav" WAVE\nTRACK 01 AUDIO\nINDEX 01 00:00:00\n'
    'TRACK 02 AUDIO\nTITLE "B"\nINDEX 01 03:20:74\n',
    "a.pls": "[playlist]\nFile1=a%20b.mp3\nTitle1=A - B\n",
    "a.xspf": '<?xml version="1.0" encoding="cp1251"?><playlist><trackList><track>'
    "<location>a.mp3</location><title>A</title></track></trackList></playlist>",
    "a.json": '[{"id": "a", "path": "a.mp3", "metadata": {}}, {"path": "b.mp3", "end": "1:02"}]',
}
MIDI = midi_bytes(
    b"\0\xff\x03\2Hi\0\xff\x51\3\7\xa1\x20\0\xf0\3\x43\x10\xf7",
    b"\0\xc0\5\0\xb0\x40\x7f\0\x90\x3c\x40\x60\x3c\0\0\x40\x40\x81\0\xb0\x40\0",
)


def is_meant(error):
    return not isinstance(error, ParserFaultError)


def mutate(data, changes):
    data = bytearray(data)
    for where, length, new in changes:
        start = int(where**2 * len(data))  # Favours the header.
        data[start : start + length] = new
    return data


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("fuzz")
    chroma = np.random.default_rng(0).random((14, 12))
    np.save(root / "a.npy", chroma)
    np.savez(root / "a.npz", chroma=chroma, frame_rate=2)
    scipy.io.savemat(root / "a.mat", {"data": chroma, "title": "x"})
    scipy.io.savemat(root / "b.mat", {"data": chroma}, do_compression=True)
    np.savetxt(root / "a.csv", np.column_stack([np.arange(14) / 2, chroma]), "%.2f", ",")
    with h5py.File(root / "a.h5", "w") as file:
        file["chroma"] = chroma
    for suffix in ("wav", "mp3", "flac", "m4a"):
        write_audio(root / f"a.{suffix}", np.sin(np.arange(4000) / 3) / 2, 8000)
    for name, codec in ("c.opus", None), ("c.ts", "aac"), ("c.mkv", "aac"), ("c.aiff", None):
        data = write_audio(root / name, np.sin(np.arange(12000) / 3) / 2, 8000, codec).read_bytes()
        (root / name).write_bytes(data * 2 if name in ("c.opus", "c.ts") else data)
    mp3 = (root / "a.mp3").read_bytes()
    (root / "b.mp3").write_bytes(id3v2(b"\xcf\xe5") + mp3 + ape_tag(Title="é") + id3v1(b"\x82\xb3"))
    for name, text in LISTS.items():
        (root / name).write_text(text, encoding="utf-8")
    book = openpyxl.Workbook()
    for row in ("path", "work"), ("a.mp3", 7):
        book.active.append(row)
    book.save(root / "a.xlsx")
    return root


@pytest.mark.filterwarnings("ignore::coverindex.errors.CoverIndexWarning")
@settings(quick, max_examples=300)
@given(
    st.sampled_from([b"", b"path,id,work\n", b"#EXTM3U\n", b'{"path":"a.mp3"}\n']),
    st.lists(st.sampled_from(PIECES), max_size=30),
)
def test_manifests(folder, head, pieces):
    (folder / "list.csv").write_bytes(head + b"".join(pieces))
    entries, problems = expand_sources([folder / "list.csv"])
    assert entries or problems
    assert all(entry.id and entry.path.anchor for entry in entries)
    assert all(all(entry.metadata.values()) for entry in entries)
    assert all(map(is_meant, problems))


@pytest.mark.filterwarnings("ignore::coverindex.errors.CoverIndexWarning")
@pytest.mark.parametrize("name", [*LISTS, "a.xlsx"])
@quick
@given(edits)
def test_playlists_cue_sheets_and_workbooks(folder, name, changes):
    path = folder / f"changed-{name}"
    path.write_bytes(mutate((folder / name).read_bytes(), changes))
    entries, problems = expand_sources([path])
    assert (entries or problems) and (changes or not problems)
    assert all(map(is_meant, problems))


@quick
@given(edits)
def test_midi(folder, changes):
    (path := folder / "changed.mid").write_bytes(mutate(MIDI, changes))
    try:
        score = read_midi(path, str(path)).notes
    except InputError as error:
        assert changes and is_meant(error)
    else:
        assert (score.lengths > 0).all() and np.isfinite(score.seconds)
        assert score.parts.max() < len(score.programs)


def test_a_bug_in_a_parser_is_no_refusal(folder, monkeypatch):
    monkeypatch.setattr(delimited, "_read_by_shape", lambda *arguments: [][0])
    with pytest.raises(InputError, match="a fault in coverindex: IndexError") as caught:
        read_feature_file(folder / "a.csv", FeatureOptions())
    assert not is_meant(caught.value)


@quick
@given(
    st.lists(st.text('ab07 ,;\t"\né#', min_size=1).filter(lambda s: s == s.strip()), min_size=1),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_any_label_survives_a_csv_writer(folder, labels, delimiter, encoding):
    text = io.StringIO()
    rows = [(label, f"{number}.mp3") for number, label in enumerate(labels)]
    csv.writer(text, delimiter=delimiter).writerows([("work", "path"), *rows])
    (folder / "list.csv").write_bytes(text.getvalue().encode(encoding))
    entries, problems = expand_sources([folder / "list.csv"])
    assert ([entry.metadata["work"] for entry in entries], problems) == (labels, [])


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "b.mat", "a.csv", "a.h5"])
@quick
@given(edits)
def test_feature_files(folder, name, changes):
    path = folder / f"changed-{name}"
    path.write_bytes(mutate((folder / name).read_bytes(), changes))
    try:
        chroma = read_feature_file(path, FeatureOptions(frame_rate=2)).chroma
    except InputError as error:
        assert changes and error.source == str(path) and is_meant(error)
    else:
        assert chroma.shape[1] == 12 and np.isfinite(chroma).all() and chroma.min() >= 0


@pytest.mark.parametrize(
    "name", ["a.wav", "a.mp3", "b.mp3", "a.flac", "a.m4a", "c.opus", "c.ts", "c.mkv", "c.aiff"]
)
@settings(quick, max_examples=30)
@given(edits, st.sampled_from([0, 0.2, 2.5]))
def test_audio(folder, name, changes, start):
    path = folder / f"changed-{name}"
    path.write_bytes(mutate((folder / name).read_bytes(), changes))
    try:
        with AudioFile(path, max_seconds=60, excerpt=Excerpt(start)) as audio:
            assert all(np.isfinite(block).all() for block in audio.blocks())
    except InputError as error:
        assert (changes or start > 1) and error.source == str(path) and is_meant(error)
