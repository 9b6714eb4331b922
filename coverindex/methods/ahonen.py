"""NCD over symbol sequences: chapters 5 and 6 of Ahonen's thesis, and Ahonen 2010.

Where the thesis is silent: a sequence is filtered before it is transposed; joined sequences keep
separate alphabets and are duplicated after joining; and of several transpositions, the one with
the least combined distance counts.
"""

import statistics
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage

from coverindex.errors import UsageError
from coverindex.methods.cleaning import (
    CHROMA_OPTIONS,
    CleanedFrames,
    Symbols,
    estimate_key,
    front_end_for,
)
from coverindex.methods.compressors import COMPRESSORS, encode
from coverindex.methods.front_ends.kinds import NamedArrays
from coverindex.methods.recipes import Family, Option, OptionValues, Recipe
from coverindex.methods.symbols import REPRESENTATIONS, relative_symbols
from coverindex.scoring.compression import DUPLICATION, MEDIAN_WINDOW, ncd
from coverindex.scoring.transposition import transpose_symbols

_OF_DISTANCES: dict[str, Callable[[list[float]], float]] = {
    "mean": statistics.fmean,
    "median": statistics.median,
    "min": min,
    "max": max,
}
_OF_SEQUENCES: dict[str, Callable[[list[Symbols]], Symbols]] = {
    "concatenate": np.concatenate,
    "merge": lambda sequences: np.stack(sequences, axis=1).ravel(),
}


class Texts:
    """A recording's sequences as bytes, with their compressed sizes, in any key."""

    def __init__(self, settings: OptionValues, arrays: NamedArrays) -> None:
        self._settings = settings
        self._size = COMPRESSORS[settings["compressor"]]
        self._cleaned = CleanedFrames(arrays, settings)
        self._kinds = [REPRESENTATIONS[name] for name in settings["features"]]
        self._sequences = [
            ndimage.median_filter(
                kind.make(self._cleaned, settings), settings["filter"], mode="nearest"
            )
            for kind in self._kinds
        ]
        self._home = (
            -estimate_key(self._cleaned.profile) % 12 if settings["key"] == "estimate" else 0
        )
        self._sized: dict[int, list[tuple[bytes, int]]] = {}

    def texts(self, shift: int) -> list[bytes]:
        parts = []
        for kind, sequence in zip(self._kinds, self._sequences, strict=True):
            if self._settings["key"] == "relative":
                parts.append((relative_symbols(sequence), 24))
            else:
                parts.append((kind.transpose(sequence, shift), kind.alphabet))
        if join := _OF_SEQUENCES.get(self._settings["combine"]):
            starts = np.cumsum([0, *(alphabet for _, alphabet in parts)])
            apart = [part + start for (part, _), start in zip(parts, starts, strict=False)]
            parts = [(join(apart), int(starts[-1]))]
        return [encode(self._duplicated(part), alphabet) for part, alphabet in parts]

    def _duplicated(self, symbols: Symbols) -> Symbols:
        length = min(self._settings["duplication"], len(symbols))
        return np.lib.stride_tricks.sliding_window_view(symbols, length).ravel()

    def _sized_texts(self, shift: int) -> list[tuple[bytes, int]]:
        if shift not in self._sized:
            self._sized[shift] = [(text, self._size(text)) for text in self.texts(shift)]
        return self._sized[shift]

    def distance(self, target: "Texts") -> float:
        if self._settings["key"] == "oti":
            shifts = target._cleaned.shifts_to(self._cleaned)[: self._settings["transpositions"]]
        else:
            shifts = list(range(12)) if self._settings["key"] == "brute" else [target._home]
        return min(self._at(target, shift) for shift in shifts)

    def _at(self, target: "Texts", shift: int) -> float:
        pairs = zip(self._sized_texts(self._home), target._sized_texts(shift), strict=True)
        distances = [ncd(cx, cy, self._size(x + y)) for (x, cx), (y, cy) in pairs]
        return _OF_DISTANCES.get(self._settings["combine"], min)(distances)


def _build(settings: OptionValues) -> Recipe:
    kinds = [REPRESENTATIONS[name] for name in settings["features"]]
    if len(set(settings["features"])) < len(kinds):
        raise UsageError("a feature is given twice")
    if settings["key"] == "relative" and any(
        kind.transpose is not transpose_symbols for kind in kinds
    ):
        raise UsageError("key=relative needs features that are chords or pitch classes")
    if settings["transpositions"] > 1 and settings["key"] != "oti":
        raise UsageError("transpositions needs key=oti")
    if settings["combine"] == "merge" and "flux" in settings["features"]:
        raise UsageError("flux has fewer symbols than frames, and so cannot be merged")
    front_end = front_end_for(settings, any(kind.needs_octaves for kind in kinds))
    return Recipe(front_end, partial(Texts, settings), Texts.distance)


_NCD = Family(
    "ncd",
    "The thesis's best system: the mean NCD of chords, power chords and melody.",
    "Ahonen 2016, chapter 6",
    _build,
    {
        "features": Option(("chords", "power", "melody"), "Sequences.", tuple(REPRESENTATIONS)),
        "combine": Option(
            "mean", "How distances, or sequences, are joined.", (*_OF_DISTANCES, *_OF_SEQUENCES)
        ),
        "compressor": Option("bzip2", "The compressor.", tuple(COMPRESSORS)),
        "filter": Option(MEDIAN_WINDOW, "Symbols in a median filter over each sequence."),
        "duplication": Option(DUPLICATION, "Internal duplication; 1 is none.", limits=(1, 100)),
        "key": Option("oti", "Key invariance.", ("oti", "none", "relative", "estimate", "brute")),
        "transpositions": Option(1, "How many of the best OTIs to try.", limits=(1, 12)),
        "threshold": Option(0.7, "The least value that is 1 in binary chroma.", limits=(0, 1)),
        **CHROMA_OPTIONS,
    },
)
FAMILIES = (
    _NCD,
    _NCD.preset(
        "chord-ncd",
        "The thesis's baseline: NCD of 24 chords, unfiltered and not duplicated.",
        "Ahonen 2016, chapter 5",
        features=("chords",),
        filter=1,
        duplication=1,
    ),
    _NCD.preset(
        "ahonen2010",
        "The mean NCD by PPM of both HMMs, chroma flux and the strongest tone.",
        "Ahonen 2010",
        features=("chords", "power", "flux", "chroma-melody"),
        compressor="ppm",
        filter=1,
        duplication=1,
        window=0.1858,
        hop=0.875,
    ),
)
