"""Serrà's Qmax over a cross-recurrence plot, as Ahonen's thesis describes it (2.3.2, 5.3.2).

The thesis leaves the recursion, its penalties and the use of the target's length to Serrà's
papers. Ours: steps (1, 1), (2, 1) and (1, 2); a gap costs 5 to open and 0.5 to extend; the
distance is `1 / Qmax`, or `sqrt(target's frames) / Qmax`. A Qmax of 0 counts as a half.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from coverindex.features.frames import Floats
from coverindex.kernels import kernel
from coverindex.methods.cleaning import CHROMA_OPTIONS, CleanedFrames, front_end_for
from coverindex.methods.delays import delay_embedding
from coverindex.methods.front_ends.kinds import NamedArrays
from coverindex.methods.recipes import Family, Option, OptionValues, Recipe, symmetric
from coverindex.scoring.transposition import transpose_symbols


def cross_recurrence(a: Floats, b: Floats, share: float) -> NDArray[np.bool_]:
    """Where two states are each among the nearest `share` of the other's neighbours."""
    if not len(a) or not len(b):
        return np.zeros((len(a), len(b)), np.bool_)
    squares = a @ (-2 * b.T)
    squares += (a * a).sum(axis=1, keepdims=True)
    squares += (b * b).sum(axis=1)

    def limits(rows: Floats) -> Floats:
        # The first that is too far, so that a run of ties (silence) cannot exceed the share.
        count = max(1, int(share * rows.shape[1]))
        if count >= rows.shape[1]:
            return np.full(len(rows), np.inf, np.float32)
        rows.partition(count, axis=1)
        return rows[:, count].copy()

    return (squares < limits(squares.copy())[:, None]) & (squares < limits(squares.T.copy()))


@kernel
def qmax(plot: NDArray[np.bool_], opening: float, extension: float) -> float:
    """The length of the longest trace through `plot`, less its gaps.

    Of the cells (1, 1), (2, 1) and (1, 2) steps back, a set cell takes the best score plus 1. Any
    other takes the best less `opening` (from a set cell) or `extension`, and at least 0.
    librosa's `rqa` does this at about a hundredth of the speed.
    """
    width = plot.shape[1]
    # Each row twice: as it is, and less what a gap after each cell would cost.
    now, gap_now = np.zeros(width + 2, np.float32), np.zeros(width + 2, np.float32)
    last, gap_last, older, gap_older = now.copy(), now.copy(), now.copy(), now.copy()
    best, next_best = np.zeros(width, np.float32), np.zeros(width, np.float32)
    zero, one = np.float32(0), np.float32(1)
    opened, extended = np.float32(opening), np.float32(extension)
    for row in range(len(plot)):
        line = plot[row]
        for column in range(width):
            hit = max(last[column + 1], last[column], older[column + 1]) + one
            miss = max(zero, gap_last[column + 1], gap_last[column], gap_older[column + 1])
            now[column + 2] = hit if line[column] else miss
        for column in range(width):
            gap_now[column + 2] = now[column + 2] - (opened if line[column] else extended)
            next_best[column] = max(best[column], now[column + 2])
        now, last, older = older, now, last
        gap_now, gap_last, gap_older = gap_older, gap_now, gap_last
        best, next_best = next_best, best
    return float(best.max()) if width else 0.0


def _prepare(settings: OptionValues, arrays: NamedArrays) -> CleanedFrames:
    cleaned = CleanedFrames(arrays, settings)
    if settings["feature"] == "chords":
        cleaned.chords()
    return cleaned


def _distance(settings: OptionValues, query: CleanedFrames, target: CleanedFrames) -> float:
    best = 0.5
    states = partial(delay_embedding, dimension=settings["dimension"], delay=settings["delay"])
    for shift in target.shifts_to(query)[: settings["transpositions"]]:
        if settings["feature"] == "chords":
            moved = transpose_symbols(target.chords(), shift).astype(np.uint8)
            plot = query.chords().astype(np.uint8)[:, None] == moved
        else:
            chroma = np.roll(target.chroma, shift, axis=1)
            plot = cross_recurrence(states(query.chroma), states(chroma), settings["neighbours"])
        best = max(best, qmax(plot, settings["opening"], settings["extension"]))
    return float((len(target.chroma) ** 0.5 if settings["length"] else 1) / best)


def _by_other_length(distance: float, query: CleanedFrames, target: CleanedFrames) -> float:
    return float(distance * (len(query.chroma) / len(target.chroma)) ** 0.5)


def _build(settings: OptionValues) -> Recipe:
    return Recipe(
        front_end_for(settings),
        partial(_prepare, settings),
        partial(_distance, settings),
        _by_other_length if settings["length"] else symmetric,
    )


_SSA = Family(
    "ssa",
    "Serrà's Qmax: the longest trace in a cross-recurrence plot.",
    "Ahonen 2016, 2.3.2 and 5.3.2",
    _build,
    {
        "feature": Option("chroma", "Embedded chroma, or equal chords.", ("chroma", "chords")),
        "dimension": Option(10, "Frames in a state.", limits=(1, 100)),
        "delay": Option(1, "Frames between those of a state.", limits=(1, 100)),
        "neighbours": Option(0.1, "The share of states that count as near.", limits=(0, 1)),
        "opening": Option(5.0, "The cost of opening a gap.", limits=(0, 1000)),
        "extension": Option(0.5, "The cost of extending one.", limits=(0, 1000)),
        "transpositions": Option(1, "How many of the best OTIs to try.", limits=(1, 12)),
        "length": Option(False, "Scale by the root of the target's length."),
        **CHROMA_OPTIONS,
    },
)
FAMILIES = (
    _SSA,
    _SSA.preset(
        "sza",
        "Qmax in the two likeliest keys, corrected for the target's length.",
        "Ahonen 2016, 5.3.2",
        transpositions=2,
        length=True,
    ),
)
