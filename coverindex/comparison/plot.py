"""Draws a comparison: both chromagrams, both chord sequences and the alignment path."""

from os import PathLike
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from coverindex.escaping import printable
from coverindex.features.analysis import CHORDS
from coverindex.features.chroma import full_range
from coverindex.features.frames import FRAME_SECONDS, Doubles
from coverindex.features.windows import Features
from coverindex.outputs import write_figure
from coverindex.results import Comparison, Passage

_NOTES = ("C", "C♯", "D", "E♭", "E", "F", "F♯", "G", "A♭", "A", "B♭", "B")


def draw_comparison(
    a: Features, b: Features, times: Doubles, comparison: Comparison, path: str | PathLike[str]
) -> None:
    """Write the picture, in the format of the extension. `times` are the path's, in seconds."""
    figure = Figure(figsize=(15, 8), layout="constrained")
    axes = figure.subplot_mosaic("aP;cP;bP;dP", width_ratios=(3, 2))
    _draw_recording(axes["a"], axes["c"], a, f"A: {Path(comparison.a).name}", comparison.passage_a)
    _draw_recording(axes["b"], axes["d"], b, f"B: {Path(comparison.b).name}", comparison.passage_b)
    jumps = np.flatnonzero(np.abs(np.diff(times, axis=0)).max(axis=1, initial=0) > 5) + 1
    axes["P"].plot(*np.insert(times, jumps, np.nan, axis=0).T, color="tab:green")
    axes["P"].set(xlim=_extent(a), ylim=_extent(b))
    axes["P"].set(xlabel="seconds in A", ylabel="seconds in B", title="Alignment path")
    axes["P"].grid(alpha=0.3)
    verdict = "Same work" if comparison.same_work else "Not shown to be the same work"
    tempo = f", at {comparison.tempo_ratio:.2f} times the tempo" if comparison.tempo_ratio else ""
    figure.suptitle(
        f"{verdict} (E-value {comparison.e_value:.2g}). "
        f"B is {comparison.transposition} semitones above A{tempo}."
    )
    write_figure(Path(path), figure)


def _extent(features: Features) -> tuple[float, float]:
    return features.analysis.start, features.analysis.duration


def _draw_recording(
    chroma_axes: Axes, chord_axes: Axes, features: Features, title: str, passage: Passage | None
) -> None:
    analysis = features.analysis
    times = analysis.start + (np.arange(analysis.frames) + 0.5) * FRAME_SECONDS
    extent = (analysis.start, analysis.start + analysis.frames * FRAME_SECONDS, -0.5, 11.5)
    chroma = full_range(analysis.chroma).T
    chroma_axes.imshow(
        chroma, "Greys", origin="lower", aspect="auto", extent=extent, interpolation="nearest"
    )
    chroma_axes.set_title(printable(title), loc="left", parse_math=False)
    chords = analysis.sequences[CHORDS]
    for name, chosen in ("major", chords < 12), ("minor", chords >= 12):
        chord_axes.scatter(times[chosen], chords[chosen] % 12, s=9, marker="s", label=name)
    if passage:
        chord_axes.axvspan(passage.start, passage.end, color="tab:green", alpha=0.12, label="match")
    chord_axes.legend(
        ncols=3, fontsize=7, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0
    )
    chord_axes.set_xlabel("seconds")
    for axes, label in (chroma_axes, "chroma"), (chord_axes, "chords"):
        axes.set(xlim=_extent(features), ylim=(-0.5, 11.5), ylabel=label)
        axes.set_yticks(range(12), _NOTES, fontsize=7)
