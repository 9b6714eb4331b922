import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from coverindex.errors import InputError
from coverindex.sources.feature_files.reading import (
    FeatureOptions,
    feature_data,
    is_feature_file,
    read_feature_file,
)

CHROMA = np.random.default_rng(0).random((50, 12)).round(4)
FROM_A = np.roll(CHROMA, 3, axis=1)
TIMES = np.arange(50) / 4
NAMES = ["C", "C#", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B"]
CLASSICAL = Path(__file__).parents[3] / "shared/data/classical"


def read(path, **options):
    assert is_feature_file(path)
    return read_feature_file(path, FeatureOptions(**options))


def assert_chroma(data, frame_rate=4):
    assert data.chroma.dtype == np.float32
    np.testing.assert_allclose(data.chroma, CHROMA, atol=1e-5)
    assert data.frame_rate == pytest.approx(frame_rate)


def save_h5(path, attributes=(), **arrays):
    with h5py.File(path, "w", userblock_size=512 if path.suffix == ".mat" else 0) as file:
        file.update(arrays)
        file.attrs.update(attributes)


def table(*columns, delimiter=","):
    rows = np.column_stack(columns)
    return "".join(delimiter.join(f"{value:g}" for value in row) + "\n" for row in rows)


def prefixed(prefixes, text):
    return "".join(a + b for a, b in zip(prefixes, text.splitlines(True), strict=True))


WRITERS = {
    "a.npy": np.save,
    "a.npz": lambda path, array: np.savez_compressed(path, x=array, times=TIMES),
    "a.mat": lambda path, array: scipy.io.savemat(path, {"data": array, "notes": {"a": 1}}),
    "v7.mat": lambda path, array: scipy.io.savemat(path, {"data": array}, do_compression=True),
    "v73.mat": lambda path, array: save_h5(path, data=array),
    "a.h5": lambda path, array: save_h5(path, **{"group/x": array}),
    "A.CSV": lambda path, array: np.savetxt(path, array, delimiter=","),
    "spaces.csv": lambda path, array: np.savetxt(path, array, header="chroma"),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("bins", [12, 36])
def test_every_format_orientation_and_resolution(tmp_path, name, transposed, bins):
    array = CHROMA if bins == 12 else np.repeat(CHROMA, 3, axis=1) / 3
    WRITERS[name](tmp_path / name, array.T if transposed else array)
    assert_chroma(read(tmp_path / name, frame_rate=4))
    with pytest.raises(InputError, match="--frame-rate"):
        read(tmp_path / name)


@pytest.mark.parametrize("centre", [-1, 0, 1])
def test_36_bins_fold_around_their_peaks(centre):
    thirds = np.roll(np.kron(CHROMA, [0.15, 0.7, 0.15]), centre - 1, axis=1)
    assert_chroma(feature_data(thirds, 4))


def test_first_pitch_moves_chroma_and_bass():
    data = feature_data(FROM_A, 4, bass=FROM_A.T, first_pitch="a")
    assert_chroma(data)
    np.testing.assert_array_equal(data.bass, data.chroma)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_what_a_file_states_wins_over_the_options(tmp_path, name):
    content = {"chroma": FROM_A, "bass": FROM_A / 2, "frame_rate": 4.0}
    content |= {"first_pitch": "A", "title": "Étude"}
    if name == "a.npz":
        np.savez(tmp_path / name, **content)
    else:
        scipy.io.savemat(tmp_path / name, content)
    data = read(tmp_path / name, frame_rate=1, first_pitch="D")
    assert_chroma(data)
    np.testing.assert_allclose(data.bass, CHROMA / 2, atol=1e-5)
    assert data.metadata == {"title": "Étude"}


def test_choosing_a_variable(tmp_path):
    np.savez(tmp_path / "a.npz", one=FROM_A, two=CHROMA)
    assert_chroma(read(tmp_path / "a.npz", frame_rate=4, variable="two"))
    for variable in (None, "three"):
        with pytest.raises(InputError, match=r"--variable.*one \(50, 12\), two"):
            read(tmp_path / "a.npz", frame_rate=4, variable=variable)


@pytest.mark.parametrize("variable", [None, "hpcp", "crema", "chroma_cens"])
def test_da_tacos(tmp_path, variable):
    labels = {"label": np.bytes_("W_007"), "track_id": np.bytes_("P_1")}
    save_h5(tmp_path / "a.h5", labels, hpcp=FROM_A, crema=CHROMA.T, chroma_cens=CHROMA)
    data = read(tmp_path / "a.h5", variable=variable)
    assert_chroma(data, 44100 / 512)
    assert data.metadata == {"work": "W_007", "track_id": "P_1"}


TIMED = table(TIMES, CHROMA)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", TIMED),
        ("a.csv", prefixed(['"a, b.wav",'] + [","] * 49, TIMED)),
        ("a_vamp_nnls-chroma_nnls-chroma_chroma.csv", table(TIMES, FROM_A)),
        ("bothchroma.csv", table(TIMES, FROM_A / 2, FROM_A)),
        ("a.csv", ",".join(["Time (s)", *NAMES[9:], *NAMES[:9]]) + "\n" + table(TIMES, FROM_A)),
        ("a.csv", ",time,0,1,2,3,4,5,6,7,8,9,10,11\n" + table(range(50), TIMES, CHROMA)),
        ("a.csv", "My song\r\n\r\n" + TIMED.replace(",", ";").replace(".", ",") + ";;;\r\n"),
        ("a.csv", ",".join([*NAMES, "t", "note"]) + "\n" + table(CHROMA, TIMES, TIMES * 0)),
        ("a.tsv", table(TIMES, CHROMA, delimiter="\t")),
    ],
    ids=["times", "one-file", "nnls", "both", "names", "pandas", "excel", "extra", "tabs"],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_with_times(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert_chroma(read(tmp_path / name))


@pytest.mark.parametrize(
    "text",
    [
        table(range(50), CHROMA),
        table(np.arange(50) * 2048, CHROMA),
        "time_ms," + ",".join(NAMES) + "\n" + table(TIMES * 999, CHROMA),
        ",0,1,2,3,4,5,6,7,8,9,10,11\n" + table(range(50), CHROMA),
        prefixed([f"{name}," for name in NAMES[9:] + NAMES[:9]], table(FROM_A.T)),
    ],
    ids=["frames", "samples", "milliseconds", "pandas", "named-rows"],
)
def test_a_first_column_of_unknown_unit_gives_no_frame_rate(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match="--frame-rate"):
        read(tmp_path / "a.csv")
    assert_chroma(read(tmp_path / "a.csv", frame_rate=4))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TIMED + "12.5,1,2\n", "line 51: has 3 values, not 13"),
        (TIMED + "12.5" + ",x" * 12, "line 51: 'x' is not a number"),
        ("-0.25" + ",1" * 11 + ",x\n" + TIMED, "line 1: 'x' is not a number"),
        (TIMED + "12.5" + ",nan" * 12, "line 51: holds NaN"),
        (TIMED + TIMED, "line 51: .*one recording"),
        (TIMED + "30" + ",1" * 12, "line 51: .*evenly"),
        (table(CHROMA, CHROMA), "50 rows of 24"),
        ("n/a" + TIMED[1:], "line 1: 'n/a' is not a number"),
        (",".join(["time", *NAMES[1:]]) + "\n" + table(CHROMA), "line 1: .*12 pitch classes"),
        ("time" + ",bin" * 11 + "\n" + table(CHROMA), "a time and 11 bins"),
    ],
    ids=["ragged", "word", "first-row", "nan", "two-songs", "gap", "width", "n/a", "no-c", "11"],
)
def test_bad_tables(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.csv", frame_rate=4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"chroma": np.where(CHROMA > 0.99, np.nan, CHROMA)}, "NaN"),
        ({"chroma": CHROMA * 1e300}, "infinite"),
        ({"chroma": CHROMA - 0.5}, "negative"),
        ({"chroma": CHROMA * 1j}, "real numbers"),
        ({"chroma": CHROMA[:, :11]}, r"\(50, 11\)"),
        ({"chroma": CHROMA[:0]}, "no frames"),
        ({"chroma": np.ones((2000, 12)), "frame_rate": 0.1}, "4 hours"),
        ({"bass": CHROMA[:40]}, "40 of bass"),
        ({"first_pitch": "H"}, "--first-pitch"),
        ({"frame_rate": None}, "--frame-rate"),
        *[({"frame_rate": rate}, "must be from 0.1 to 1000") for rate in (0, 1e-9, 44100, np.nan)],
    ],
)
def test_bad_arrays(changes, cause):
    with pytest.raises(InputError, match=cause):
        feature_data(**{"chroma": CHROMA, "frame_rate": 4, **changes})


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", CHROMA.astype(object))
    np.save(tmp_path / "dict.npy", {"chroma": CHROMA})
    np.savez(tmp_path / "a.npz", chroma=CHROMA.astype(object))
    (tmp_path / "bare.npy").write_bytes(pickle.dumps(CHROMA))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="holds a pickle"):
            read(path, frame_rate=4)


def test_huge_arrays_are_refused_from_their_headers(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**10, 12)}
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("x.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**10, 12), "f8", chunks=True)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="too long"):
            read(path, frame_rate=4)


def test_hdf5_never_reads_another_file(tmp_path):
    save_h5(tmp_path / "other.h5", chroma=CHROMA)
    save_h5(tmp_path / "link.h5", chroma=h5py.ExternalLink(tmp_path / "other.h5", "chroma"))
    with pytest.raises(InputError, match="no arrays"):
        read(tmp_path / "link.h5", frame_rate=4)
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file.create_dataset("chroma", (50, 12), "u1", external=str(tmp_path / "other.h5"))
    with pytest.raises(InputError, match="other files"):
        read(tmp_path / "raw.h5", frame_rate=4)


@pytest.mark.skipif(not CLASSICAL.is_dir(), reason="needs ../shared/data")
def test_a_published_feature_file():
    path = CLASSICAL / "Beethoven_Op055-01_Abbado.npz"
    np.testing.assert_allclose(read(path, frame_rate=1).chroma.T, np.load(path)["f_chroma"], 1e-6)


@pytest.mark.parametrize("size", [512, 1024, 1 << 16])
def test_hdf5_after_a_user_block(tmp_path, size):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=size) as file:
        file["chroma"] = np.ones((20, 12))
    assert read_feature_file(tmp_path / "a.h5", FeatureOptions(2)).chroma.shape == (20, 12)


def test_the_true_cause_is_named(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.c_[np.arange(40) / 2, np.ones((40, 24))], delimiter=",")
    np.save(tmp_path / "a.npy", np.ones((40, 24)))
    for name, shape in ("a.h5", (40, 12)), ("b.h5", (40, 13)):
        with h5py.File(tmp_path / name, "w") as file:
            file["weights"] = np.ones(shape)
    causes = {
        "a.csv": "if the file's name contains 'bothchroma'",
        "a.npy": "as the variables `bass` and `chroma`",
        "a.h5": r"has no variable named chroma; if 'weights' \(40, 12\) is its chroma",
        "b.h5": "has no chroma .* it holds weights",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read_feature_file(tmp_path / name, FeatureOptions())
