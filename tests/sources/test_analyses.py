"""Feature files that hold a whole analysis."""

import hashlib

import h5py
import numpy as np
import pytest
import scipy.io

from coverindex import Audio, FeatureOptions, InputError
from coverindex.features.extraction import analyse
from coverindex.sources.audio.synthesis import compose, perform
from coverindex.sources.manifests.entries import Entry, file_signature
from coverindex.storage.records import encode_analysis


@pytest.fixture(scope="module")
def analysis():
    samples = np.pad(perform(compose(1), structure="A"), 30_000)
    return analyse(Audio(samples, 11025))


@pytest.fixture
def variables(analysis):
    arrays = *analysis.chroma, *analysis.sequences[2:]
    named = dict(zip(("bass", "chroma", "high", "melody", "bass_line"), arrays, strict=True))
    return named | {"frame_rate": 11025 / 4096, "start": analysis.start}


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_an_analysis_loads_bit_for_bit(tmp_path, analysis, variables, suffix):
    path = tmp_path / f"a.{suffix}"
    variables["duration"] = analysis.duration
    if suffix == "npz":
        np.savez(path, **variables)
    elif suffix == "mat":
        scipy.io.savemat(path, {key: np.double(value) for key, value in variables.items()})
    else:
        with h5py.File(path, "w") as file:
            file.update(variables)
    assert analysis.start > 2
    assert encode_analysis(analyse(path)) == encode_analysis(analysis)


def test_it_is_neither_trimmed_nor_rescaled(tmp_path, variables):
    variables["chroma"] = variables["chroma"] // 2
    variables["chroma"][:3] = 0
    np.savez(tmp_path / "a.npz", **variables)
    assert np.array_equal(analyse(tmp_path / "a.npz").chroma[1], variables["chroma"])


def test_another_frame_rate_and_first_pitch(tmp_path, analysis, variables):
    for key in "bass", "chroma", "high":
        variables[key] = np.roll(variables[key], 3, axis=1).repeat(3, axis=0) / 255
    for key in "melody", "bass_line":
        variables[key] = (variables[key].repeat(3) + 3) % 12
        variables[key][::3] = 5
    variables["frame_rate"] *= 3
    np.savez(tmp_path / "a.npz", **variables, first_pitch="A")
    found = analyse(tmp_path / "a.npz")
    assert np.array_equal(found.chroma, analysis.chroma)
    assert np.array_equal(found.sequences, analysis.sequences)
    assert found.start == analysis.start


@pytest.mark.parametrize(
    ("key", "change", "cause"),
    [
        ("melody", lambda old: old + 60, "melody must be a pitch class from 0 to 11"),
        ("melody", lambda old: old * np.nan, "frame 0 has nan"),
        ("bass_line", lambda old: old[1:], r"frames of chroma but \d+ of bass_line"),
        ("bass_line", lambda old: old.astype(str), "bass_line must be a pitch class"),
        ("high", lambda old: old[:, :5], "high has the shape"),
        ("high", lambda old: old[2:], r"frames of chroma but \d+ of high"),
        ("start", lambda old: -1, "start must be one number of seconds"),
        ("start", lambda old: [1, 2], "start must be one number of seconds"),
        ("duration", lambda old: 3, "duration of 3 s, but frames up to"),
    ],
)
def test_bad_values(tmp_path, variables, key, change, cause):
    np.savez(tmp_path / "a.npz", **variables | {key: change(variables.get(key))})
    with pytest.raises(InputError, match=cause):
        analyse(tmp_path / "a.npz")


@pytest.mark.parametrize(
    "other",
    [{"melody": [440.0, 0.0], "duration": "long"}, {"high": 8000}, {"bass_line": "walking"}],
)
def test_other_things_of_the_same_names_are_passed_over(tmp_path, variables, other):
    plain = {key: variables[key] for key in ("chroma", "frame_rate")}
    np.savez(tmp_path / "plain.npz", **plain)
    np.savez(tmp_path / "a.npz", **plain, **other)
    found, expected = (encode_analysis(analyse(tmp_path / n)) for n in ("a.npz", "plain.npz"))
    assert found == expected


def test_only_files_that_version_0_1_read_in_part_get_a_new_signature(tmp_path, variables):
    def is_as_before(name, settings):
        path = tmp_path / name
        facts = str(path), path.stat().st_size, path.stat().st_mtime_ns, settings
        old = hashlib.sha256(ascii(facts).encode()).hexdigest()[:32]
        return file_signature(Entry(name, path), FeatureOptions()) == old

    np.savez(tmp_path / "whole.npz", **variables)
    np.savez(tmp_path / "plain.npz", chroma=variables["chroma"])
    (tmp_path / "a.mp3").write_bytes(b"sound")
    assert is_as_before("a.mp3", []) and is_as_before("plain.npz", [None] * 3)
    assert not is_as_before("whole.npz", [None] * 3)
