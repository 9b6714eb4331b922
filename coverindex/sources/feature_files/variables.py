"""Finding the chromagram, and what is said of it, among the named arrays of a file."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coverindex.errors import InputError
from coverindex.sources.feature_files.checking import (
    MAX_FRAMES,
    SEQUENCES,
    SPLIT_HINT,
    RawFeatures,
    check_shape,
    fits_beside,
    is_chroma_shape,
)

ANALYSIS_VARIABLES = frozenset({"high", *SEQUENCES})

_USUAL_NAMES = ("chroma", "data", "f_chroma")
_CHROMA_NAME = re.compile(r"chroma|pcp|cens|crema|crp|pitches", re.IGNORECASE)
_DA_TACOS_FRAME_RATE = 44100 / 512
_DA_TACOS_FIRST_PITCH = {"hpcp": "A", "crema": "C", "chroma_cens": "C"}


@dataclass(frozen=True)
class Variable:
    """An array that is loaded only when its shape has been checked."""

    shape: tuple[int, ...]
    load: Callable[[], NDArray[Any]]


def select_features(
    variables: Mapping[str, Variable], wanted: str | None, name: object
) -> RawFeatures:
    """Load the variable `wanted`, or else the only one that can be meant."""
    label, track = _text(variables, "label"), _text(variables, "track_id")
    da_tacos = bool(label and track)
    usual = (*_USUAL_NAMES, *_DA_TACOS_FIRST_PITCH) if da_tacos else _USUAL_NAMES
    chosen = _choose(variables, wanted, usual, name)
    chroma = load_chroma(variables[chosen], name)
    beside = _load_beside(variables, chroma, name) if chosen == "chroma" else {}
    frame_rate = _scalar(variables, "frame_rate")
    first_pitch = _text(variables, "first_pitch")
    metadata = {key: _text(variables, key) for key in ("work", "title", "artist")}
    if da_tacos:
        metadata |= {"work": label, "track_id": track}
        if chosen in _DA_TACOS_FIRST_PITCH:
            frame_rate = _DA_TACOS_FRAME_RATE if frame_rate is None else frame_rate
            first_pitch = first_pitch or _DA_TACOS_FIRST_PITCH[chosen]
    known = {key: value for key, value in metadata.items() if value}
    if wanted is None and chosen not in usual and not _CHROMA_NAME.search(chosen):
        beside["assumed"] = chosen
    return RawFeatures(
        chroma, frame_rate=frame_rate, first_pitch=first_pitch, metadata=known, **beside
    )


def load_chroma(variable: Variable, name: object) -> NDArray[Any]:
    """Load a variable if it has the shape of a chromagram within the limits."""
    check_shape(variable.shape, name)
    return variable.load()


def _load_beside(
    variables: Mapping[str, Variable], chroma: NDArray[Any], name: object
) -> dict[str, Any]:
    """The other registers, the sequences and the times that go with the variable `chroma`.

    Other programs use these names for other things, such as a melody in hertz. So unless a file
    has all of `ANALYSIS_VARIABLES`, one that does not fit is skipped.
    """
    found: dict[str, Any] = {}
    optional = frozenset() if variables.keys() >= ANALYSIS_VARIABLES else ANALYSIS_VARIABLES
    for key in filter(variables.__contains__, ("bass", "high", *SEQUENCES)):
        try:
            values = _load_one(key, variables[key], name)
        except InputError:
            if key not in optional:
                raise
        else:
            if key not in optional or fits_beside(key, values, chroma):
                found[key] = values
    if ANALYSIS_VARIABLES & found.keys():
        for key in filter(variables.__contains__, ("start", "duration")):
            value = _scalar(variables, key)
            found[key] = "an array" if value is None else value
    return found


def _load_one(key: str, variable: Variable, name: object) -> NDArray[Any]:
    shape = variable.shape
    if key not in SEQUENCES and not is_chroma_shape(shape):
        raise InputError(name, f"its {key} has the shape {shape}, not frames by 12 or 36 bins")
    if max(shape, default=0) > MAX_FRAMES:
        raise InputError(name, f"is too long: the limit is {MAX_FRAMES:,} frames")
    return variable.load()


def _choose(
    variables: Mapping[str, Variable], wanted: str | None, usual: tuple[str, ...], name: object
) -> str:
    listing = ", ".join(f"{key} {value.shape}" for key, value in list(variables.items())[:12])
    holds = f"it holds {listing or 'no arrays'}"
    if wanted is not None:
        if wanted not in variables:
            raise InputError(name, f"has no variable {wanted!r} (--variable); {holds}")
        return wanted
    candidates = [key for key, value in variables.items() if is_chroma_shape(value.shape)]
    for key in usual:
        if key in candidates:
            return key
    if len(candidates) > 1:
        raise InputError(name, f"has several chromagrams, so choose one with --variable; {holds}")
    if not candidates:
        hint = SPLIT_HINT if any(24 in value.shape for value in variables.values()) else ""
        raise InputError(
            name, f"has no chroma (an array of frames by 12 or 36 bins); {holds}{hint}"
        )
    return candidates[0]


def _scalar(variables: Mapping[str, Variable], key: str) -> Any:
    if key not in variables or math.prod(variables[key].shape) != 1:
        return None
    value = np.asarray(variables[key].load())
    return value.item() if value.size == 1 else None


def _text(variables: Mapping[str, Variable], key: str) -> str | None:
    value = _scalar(variables, key)
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return str(value).strip() if isinstance(value, str | int) else None
