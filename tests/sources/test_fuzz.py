"""Whatever the bytes, a parser gives a valid result or an InputError."""

import csv
import io

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from coverindex.errors import InputError
from coverindex.sources.audio.decoding import AudioFile
from coverindex.sources.feature_files.reading import FeatureOptions, read_feature_file
from coverindex.sources.manifests.entries import expand_sources
from tests.media import write_audio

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
    assert all(entry.id and entry.path.is_absolute() for entry in entries)
    assert all(all(entry.metadata.values()) for entry in entries)
    # The catch-all's wording would mean that the parser itself broke.
    assert not any(problem.cause.startswith("cannot be read") for problem in problems)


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
        assert changes and error.source == str(path)
    else:
        assert chroma.shape[1] == 12 and np.isfinite(chroma).all() and chroma.min() >= 0


@pytest.mark.parametrize("name", ["a.wav", "a.mp3", "a.flac", "a.m4a"])
@settings(quick, max_examples=30)
@given(edits)
def test_audio(folder, name, changes):
    path = folder / f"changed-{name}"
    path.write_bytes(mutate((folder / name).read_bytes(), changes))
    try:
        with AudioFile(path) as audio:
            assert all(np.isfinite(block).all() for block in audio.blocks())
    except InputError as error:
        assert changes and error.source == str(path)
