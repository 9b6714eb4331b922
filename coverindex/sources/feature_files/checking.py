"""Checking a foreign chromagram and bringing it to `(frames, 12)` with bin 0 = C."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from coverindex.errors import InputError
from coverindex.sources.excerpts import Excerpt
from coverindex.sources.files import LATEST_SECONDS, MAX_SECONDS, refusing, too_long

BIN_COUNTS = (12, 36)
MAX_FRAMES = 1_500_000
SPLIT_HINT = "; save 24 bins of bass and treble as the variables `bass` and `chroma`"
SEQUENCES = ("melody", "bass_line")
MIN_FRAME_RATE, MAX_FRAME_RATE = 0.1, 1000.0

_NATURALS = {"c": 0, "d": 2, "e": 4, "f": 5, "g": 7, "a": 9, "b": 11}
_ACCIDENTALS = {"": 0, "#": 1, "♯": 1, "b": -1, "♭": -1}
# Resampling a chromagram undershoots zero a little; more than this share is another feature.
_UNDERSHOOT = 0.05


@dataclass(frozen=True)
class FeatureData:
    """Checked features: non-negative registers `(frames, 12)` with bin 0 = C, and their labels.

    `melody` and `bass_line` are a pitch class a frame. The first frame lies `start` seconds into
    a recording of `duration` seconds.
    """

    chroma: NDArray[np.float32]
    bass: NDArray[np.float32] | None
    frame_rate: float
    metadata: dict[str, str] = field(default_factory=dict)
    high: NDArray[np.float32] | None = None
    melody: NDArray[np.uint8] | None = None
    bass_line: NDArray[np.uint8] | None = None
    start: float = 0.0
    duration: float | None = None

    def cut(self, excerpt: Excerpt, name: str) -> "FeatureData":
        """The frames of `excerpt`. Raises `InputError` if there are none."""
        frames, rate = len(self.chroma), self.frame_rate
        first, last = max(0, round((excerpt.start - self.start) * rate)), frames
        duration = self.duration
        if excerpt.end is not None and (excerpt.end - self.start) * rate < frames:
            last, duration = round((excerpt.end - self.start) * rate), None
        if first >= last:
            raise excerpt.missed(name, self.duration or self.start + frames / rate)
        arrays = {key: value for key, value in vars(self).items() if isinstance(value, np.ndarray)}
        kept: dict[str, Any] = {key: array[first:last] for key, array in arrays.items()}
        return replace(self, start=self.start + first / rate, duration=duration, **kept)


@dataclass(frozen=True)
class RawFeatures:
    """What a file or a request holds, unchecked. None stands for what it does not say."""

    chroma: ArrayLike
    bass: ArrayLike | None = None
    frame_rate: float | None = None
    first_pitch: str | None = None
    metadata: dict[str, str] = field(default_factory=dict)
    high: ArrayLike | None = None
    melody: ArrayLike | None = None
    bass_line: ArrayLike | None = None
    start: object = None
    duration: object = None
    # The variable that was taken for the chroma for its shape alone.
    assumed: str | None = None


def pitch_class(name: str) -> int | None:
    """Semitones above C of a name such as `A`, `f#` or `Bb`; None for anything else."""
    match = re.fullmatch(r"([a-g])([#♯b♭]?)", name.strip().lower())
    return (_NATURALS[match[1]] + _ACCIDENTALS[match[2]]) % 12 if match else None


def is_chroma_shape(shape: tuple[int, ...]) -> bool:
    """Whether an array is a chromagram by its shape, leaving axes of length 1 aside."""
    axes = [length for length in shape if length != 1]
    return len(axes) == 2 and any(length in BIN_COUNTS for length in axes)


def check_shape(shape: tuple[int, ...], name: object) -> None:
    """Refuse what is no chromagram, or too large to load."""
    if 0 in shape:
        raise InputError(name, "holds no frames")
    if not is_chroma_shape(shape):
        cause = f"has the shape {shape}; chroma is frames by 12 or 36 bins"
        raise InputError(name, cause + (SPLIT_HINT if 24 in shape else ""))
    if max(shape) > MAX_FRAMES:
        raise InputError(name, f"is too long: the limit is {MAX_FRAMES:,} frames")


def feature_data(
    chroma: ArrayLike,
    frame_rate: float | None,
    *,
    bass: ArrayLike | None = None,
    first_pitch: str | None = None,
    name: str = "chroma array",
    max_seconds: float = MAX_SECONDS,
) -> FeatureData:
    """Check and convert arrays of 12 or 36 bins, in either orientation.

    `first_pitch` names the pitch class of bin 0, C by default.
    """
    return checked_features(RawFeatures(chroma, bass, frame_rate, first_pitch), name, max_seconds)


def checked_features(raw: RawFeatures, name: str, max_seconds: float = MAX_SECONDS) -> FeatureData:
    """Check and convert all that a file holds. Raises `InputError`, which calls it `name`."""
    shift = 0 if raw.first_pitch is None else pitch_class(str(raw.first_pitch))
    if shift is None:
        cause = f"--first-pitch must be a note such as A or F#, not {raw.first_pitch!r}"
        raise InputError(name, cause)
    treble = _convert(raw.chroma, shift, name)
    beside: dict[str, Any] = {}
    for key in ("bass", "high", *SEQUENCES):
        values = getattr(raw, key)
        beside[key] = None if values is None else _beside(key, values, len(treble), shift, name)
    rate = _checked_rate(raw.frame_rate, len(treble), name, max_seconds)
    start = _seconds(raw.start, "start", name) or 0.0
    duration = _seconds(raw.duration, "duration", name)
    # A last frame may be padded, and a duration rounded.
    if duration is not None and duration + 1 < (end := start + (len(treble) - 1) / rate):
        raise InputError(name, f"has a duration of {duration:g} s, but frames up to {end:.1f} s")
    return FeatureData(
        treble, frame_rate=rate, metadata=raw.metadata, start=start, duration=duration, **beside
    )


def fits_beside(key: str, values: ArrayLike, chroma: ArrayLike) -> bool:
    """Whether `values` could be the register or the sequence `key` of this chroma."""
    try:
        _beside(key, values, len(_convert(chroma, 0, key)), 0, key)
    except InputError:
        return False
    return True


def _beside(key: str, values: ArrayLike, frames: int, shift: int, name: str) -> NDArray[Any]:
    checked: NDArray[Any]
    if key in SEQUENCES:
        checked = (_symbols(values, key, name) + np.uint8(shift)) % np.uint8(12)
    else:
        checked = _convert(values, shift, name)
    if len(checked) != frames:
        raise InputError(name, f"has {frames} frames of chroma but {len(checked)} of {key}")
    return checked


def _checked_rate(frame_rate: float | None, frames: int, name: str, max_seconds: float) -> float:
    if frame_rate is None:
        raise InputError(
            name, "does not state its frame rate: give --frame-rate, in frames a second"
        )
    with refusing(name, "has a frame rate that is not a number"):
        rate = float(frame_rate)
    if not MIN_FRAME_RATE <= rate <= MAX_FRAME_RATE:
        allowed = f"{MIN_FRAME_RATE:g} to {MAX_FRAME_RATE:g} frames a second"
        raise InputError(name, f"has a frame rate of {rate:g}; it must be from {allowed}")
    if frames > max_seconds * rate:
        limit = too_long(name, max_seconds).cause
        raise InputError(name, f"{limit} ({frames} frames at a frame rate of {rate:g})")
    return rate


def _seconds(value: object, key: str, name: str) -> float | None:
    if value is None:
        return None
    if not (isinstance(value, int | float) and 0 <= value <= LATEST_SECONDS):
        allowed = f"one number of seconds from 0 to {LATEST_SECONDS:,}"
        raise InputError(name, f"its {key} must be {allowed}, not {value!r:.40}")
    return float(value)


def _symbols(values: ArrayLike, key: str, name: str) -> NDArray[np.uint8]:
    array = np.asarray(values)
    rule = f"its {key} must be a pitch class from 0 to 11 for each frame"
    if array.dtype.kind not in "iuf" or array.squeeze().ndim > 1:
        raise InputError(name, f"{rule}, not {array.dtype} of the shape {array.shape}")
    array = array.ravel()
    valid = np.isin(array, np.arange(12))
    if not valid.all():
        raise InputError(name, f"{rule}; frame {valid.argmin()} has {array[valid.argmin()]:g}")
    return array.astype(np.uint8)


def _convert(values: ArrayLike, shift: int, name: str) -> NDArray[np.float32]:
    with refusing(name, "is not an array of numbers"):
        array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(name, f"must hold real numbers, not {array.dtype}")
    check_shape(array.shape, name)
    array = array.squeeze()
    if array.shape[1] != 12 and (array.shape[0] == 12 or array.shape[1] != 36):
        array = array.T
    with np.errstate(over="ignore", invalid="ignore"):
        array = array.astype(np.float32, order="C")
    valid = (np.abs(array) < 1e30).all(axis=1)
    if not valid.all():
        raise InputError(name, f"holds NaN or infinite values, first in frame {valid.argmin()}")
    if array.min() < -_UNDERSHOOT * array.max():
        raise InputError(name, "holds negative values; chroma must be energies, not decibels")
    np.maximum(array, 0, out=array)
    return np.roll(_fold(array) if array.shape[1] == 36 else array, shift, axis=1)


def _fold(thirds: NDArray[np.float32]) -> NDArray[np.float32]:
    """Sum each semitone's three bins.

    Extractors centre the first semitone on bin 0 or on bin 1, and tuning moves it further, so
    the centre is put where it concentrates the energy most.
    """

    def grouped(frames: NDArray[np.float32], centre: int) -> NDArray[np.float32]:
        return np.roll(frames, 1 - centre, axis=1).reshape(-1, 12, 3)

    sample = thirds[:: max(1, len(thirds) // 4096)]
    weights = np.array([0.5, 1.0, 0.5])
    centre = max((0, 1, -1), key=lambda at: np.square(grouped(sample, at) @ weights).sum())
    return grouped(thirds, centre).sum(axis=2)
