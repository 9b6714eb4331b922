"""The engine's own features as plain arrays, and the names of front ends."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.features.analysis import Analysis
from coverindex.features.summary import Summary
from coverindex.features.windows import Features
from coverindex.words.transcript import Transcript

NamedArrays = dict[str, NDArray[Any]]


class FrontEnd(NamedTuple):
    """A kind of extraction and its arguments. All but `ANALYSIS` need audio."""

    kind: str
    arguments: tuple[Any, ...] = ()


ANALYSIS = FrontEnd("analysis")


def to_arrays(features: Features) -> NamedArrays:
    analysis, summary = features.analysis, features.summary
    return {
        "chroma": analysis.chroma,
        "sequences": analysis.sequences,
        "times": np.array([analysis.start, analysis.duration]),
        "warnings": np.array(analysis.warnings, np.str_),
        "summary": np.frombuffer(summary.to_bytes(), np.uint8),
    }


def to_features(arrays: NamedArrays) -> Features:
    start, duration = arrays["times"].tolist()
    warnings = tuple(arrays["warnings"].tolist())
    return Features(
        Analysis(arrays["chroma"], arrays["sequences"], start, duration, warnings=warnings),
        Summary.from_bytes(arrays["summary"].tobytes()),
        Transcript.from_json(str(arrays["words"])) if "words" in arrays else None,
    )
