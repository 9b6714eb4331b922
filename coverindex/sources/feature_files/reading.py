"""Chromagrams made by other programs: `.npz`, `.npy`, `.mat`, `.h5` and `.csv`.

What a file says of itself (frame rate, first pitch class) wins over the options, so that one
run can mix files that say it with files that do not.
"""

import io
import zipfile
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import IO

import numpy as np

from coverindex.errors import InputError, UsageError
from coverindex.options import check_count
from coverindex.sources.feature_files import arrays
from coverindex.sources.feature_files.checking import (
    MAX_FRAME_RATE,
    MIN_FRAME_RATE,
    FeatureData,
    RawFeatures,
    checked_features,
    feature_data,
    pitch_class,
)
from coverindex.sources.feature_files.delimited import looks_like_chroma, read_chroma_table
from coverindex.sources.feature_files.matlab import matlab_variables
from coverindex.sources.feature_files.variables import (
    ANALYSIS_VARIABLES,
    load_chroma,
    select_features,
)
from coverindex.sources.files import (
    ARRAY_SUFFIXES,
    MAX_SECONDS,
    TABLE_SUFFIXES,
    open_input,
    parsing,
    read_head,
    read_whole,
    refusing,
    suffix_of,
)
from coverindex.sources.text import is_text

__all__ = ["FeatureData", "FeatureOptions", "feature_data", "is_feature_file", "read_feature_file"]

_TABLE_HEAD_BYTES = 1 << 15
_MAX_AUDIO_TRACK = 1000  # FFmpeg opens no file with more streams.
_MATLAB_MARKS = (b"\0\1IM", b"\1\0MI")


@dataclass(frozen=True)
class FeatureOptions:
    """How to read a file, where it leaves that open.

    `frame_rate` is in frames a second, `variable` names the array that holds the chroma, and
    `first_pitch` is the pitch class of bin 0, such as "A" (C by default). `audio_track` picks
    the track of a video that has several, counting from 1.
    """

    frame_rate: float | None = None
    variable: str | None = None
    first_pitch: str | None = None
    audio_track: int | None = None

    def __post_init__(self) -> None:
        check_count("audio_track", self.audio_track)
        if (self.audio_track or 0) > _MAX_AUDIO_TRACK:
            raise UsageError(f"audio_track must be at most {_MAX_AUDIO_TRACK}")
        rate, pitch = self.frame_rate, self.first_pitch
        if rate is not None and not (
            isinstance(rate, Real) and MIN_FRAME_RATE <= float(rate) <= MAX_FRAME_RATE
        ):
            allowed = f"{MIN_FRAME_RATE:g} to {MAX_FRAME_RATE:g} frames a second"
            raise UsageError(f"--frame-rate allows {allowed}, not {rate!r}")
        if pitch is not None and pitch_class(str(pitch)) is None:
            raise UsageError(f"--first-pitch must be a note such as A or F#, not {pitch!r}")


def checked_options(options: FeatureOptions | None) -> FeatureOptions:
    """A caller's options, or the defaults."""
    if not isinstance(options, FeatureOptions | None):
        raise UsageError(f"features must be a FeatureOptions, not {type(options).__name__}")
    return options or FeatureOptions()


def is_feature_file(path: Path) -> bool:
    """Whether `path` names chroma. A table is told from a manifest by its content."""
    suffix = suffix_of(path)
    if suffix in TABLE_SUFFIXES:
        return looks_like_chroma(read_head(path, _TABLE_HEAD_BYTES))
    return suffix in ARRAY_SUFFIXES


def feature_suffix(head: bytes) -> str:
    """An extension for a nameless file that starts with `head`, if that holds features."""
    is_arrays = head.startswith((b"\x93NUMPY", b"PK\3\4")) or head[124:128] in _MATLAB_MARKS
    if is_arrays or _is_hdf5(io.BytesIO(head)):
        return ".npz"  # The content decides among the formats of arrays.
    head = head[:_TABLE_HEAD_BYTES]
    return ".csv" if is_text(head[:512]) and looks_like_chroma(head) else ""


def read_feature_file(
    path: Path, options: FeatureOptions, max_seconds: float = MAX_SECONDS
) -> FeatureData:
    """Read and check the chromagram of a file."""
    with parsing(path, arrays.DAMAGED):
        raw = _read(Path(path), options.variable)
    raw = replace(
        raw,
        frame_rate=options.frame_rate if raw.frame_rate is None else raw.frame_rate,
        first_pitch=raw.first_pitch or options.first_pitch,
    )
    try:
        return checked_features(raw, str(path), max_seconds)
    except InputError as error:
        if raw.assumed is None:
            raise
        found = f"{raw.assumed!r} {np.shape(raw.chroma)}"
        cause = f"has no variable named chroma; if {found} is its chroma, it {error.cause}"
        raise InputError(path, cause) from None


def may_hold_analysis(path: Path) -> bool:
    """Whether a feature file may have `high`, `melody` or `bass_line`. Loads no array."""
    if suffix_of(path) in TABLE_SUFFIXES:
        return False
    try:
        with open_input(path, path) as file, refusing(path, "is damaged"):
            head = file.read(6)
            if not head.startswith(b"PK"):
                # Damaged HDF5 can crash its library, so only the workers look inside.
                return head != b"\x93NUMPY"
            names = zipfile.ZipFile(file).namelist()
    except InputError:
        return False
    return any(name.removesuffix(".npy") in ANALYSIS_VARIABLES for name in names)


def _read(path: Path, wanted: str | None) -> RawFeatures:
    if suffix_of(path) in TABLE_SUFFIXES:
        return read_chroma_table(path)
    with open_input(path, path) as file:
        head = file.read(520)
        file.seek(0)
        if head.startswith(b"\x93NUMPY"):
            variable = arrays.npy_variable(file, path)
            return RawFeatures(load_chroma(variable, path))
        if head.startswith(b"PK"):
            return select_features(arrays.npz_variables(file, path), wanted, path)
        if _is_hdf5(file):
            import h5py  # Slow to import, and most runs never need it.

            with refusing(path, arrays.DAMAGED):
                root = h5py.File(file, "r")
            with root:
                return select_features(arrays.hdf5_variables(root, path), wanted, path)
    if head[124:128] in _MATLAB_MARKS:
        variables = matlab_variables(read_whole(path, arrays.MAX_BYTES), path)
        return select_features(variables, wanted, path)
    if head.startswith(b"\x80"):
        raise arrays.pickle_refusal(path)
    raise InputError(path, "is not a NumPy, HDF5 or MATLAB (-v6 or later) file")


def _is_hdf5(file: IO[bytes]) -> bool:
    """Look for the signature, which follows a user block of 0, 512, 1024, 2048... bytes."""
    offset = 0
    while file.seek(offset) == offset and (mark := file.read(8)):
        if mark == b"\x89HDF\r\n\x1a\n":
            return True
        offset = max(512, 2 * offset)
    return False
