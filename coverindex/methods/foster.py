"""The systems of Foster, Dixon and Klapuri 2013, on beat-averaged chroma of unit length.

The paper reports each at its best settings without naming them. The defaults here are from the
ranges that it searched, and were not tuned.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from coverindex.features.frames import unit_length
from coverindex.methods import quantisation
from coverindex.methods.cleaning import CHROMA_OPTIONS, CleanedFrames, front_end_for
from coverindex.methods.compressors import COMPRESSORS
from coverindex.methods.front_ends.kinds import NamedArrays
from coverindex.methods.prediction import Series, prediction_distance
from coverindex.methods.recipes import NORMALISE, Family, Option, OptionValues, Recipe, symmetric

_SOURCE = "Foster, Dixon and Klapuri 2013"
_SHARED = CHROMA_OPTIONS | {"normalise": replace(NORMALISE, default=True)}
_SHARED["beats"] = replace(CHROMA_OPTIONS["beats"], default=240)


class Quantised:
    """A recording with a codebook of its own. A pair is measured with each one's in turn."""

    def __init__(self, settings: OptionValues, arrays: NamedArrays) -> None:
        self._settings = settings
        self._cleaned = CleanedFrames(arrays, settings)
        self._frames = unit_length(self._cleaned.chroma)
        self._codebook = quantisation.k_means(self._frames, settings["codebook"])
        self._symbols = quantisation.assign(self._frames, self._codebook)

    def distance(self, other: "Quantised") -> float:
        shift = other._cleaned.shifts_to(self._cleaned)[0]
        return (self._with_own_codebook(other, shift) + other._with_own_codebook(self, -shift)) / 2

    def _with_own_codebook(self, other: "Quantised", shift: int) -> float:
        x, codebook = self._symbols, self._codebook
        y = quantisation.assign(np.roll(other._frames, shift, axis=1), codebook)
        size = COMPRESSORS[self._settings["compressor"]]
        if self._settings["distance"] == "js":
            return quantisation.jensen_shannon(x, y, len(codebook))
        if self._settings["distance"] == "ncda":
            return quantisation.aligned_ncd(x, y, codebook, size)
        return quantisation.joined_ncd(x, y, len(codebook), size)


def _build_discrete(settings: OptionValues) -> Recipe:
    prepare = partial(Quantised, settings)
    return Recipe(front_end_for(settings), prepare, Quantised.distance, symmetric)


def _build_continuous(settings: OptionValues) -> Recipe:
    def prepare(arrays: NamedArrays) -> tuple[CleanedFrames, Series]:
        cleaned = CleanedFrames(arrays, settings)
        shape = settings["dimension"], settings["delay"], settings["horizon"]
        return cleaned, Series(unit_length(cleaned.chroma), *shape)

    def distance(a: tuple[CleanedFrames, Series], b: tuple[CleanedFrames, Series]) -> float:
        return prediction_distance(settings["distance"], a[1], b[1], b[0].shifts_to(a[0])[0])

    return Recipe(front_end_for(settings), prepare, distance, symmetric)


FAMILIES = (
    Family(
        "foster-discrete",
        "NCD, NCD with alignment or Jensen-Shannon divergence of k-means symbols.",
        _SOURCE,
        _build_discrete,
        {
            "distance": Option("ncda", "The measure.", ("ncda", "ncd", "js")),
            "compressor": Option("ppm", "The compressor.", tuple(COMPRESSORS)),
            "codebook": Option(24, "Clusters.", limits=(2, 256)),
            **_SHARED,
        },
    ),
    Family(
        "foster-continuous",
        "D+, continuous NCD or mean squared error of cross-prediction.",
        _SOURCE,
        _build_continuous,
        {
            "distance": Option("dplus", "The measure.", ("dplus", "ncd", "mse")),
            "dimension": Option(4, "Frames in a state.", limits=(1, 100)),
            "delay": Option(2, "Frames between those of a state.", limits=(1, 100)),
            "horizon": Option(4, "How many frames ahead to predict.", limits=(1, 100)),
            **_SHARED,
        },
    ),
)
