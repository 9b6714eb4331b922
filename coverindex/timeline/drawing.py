"""Draws a timeline: a row for each track that is heard, and a bar for each time that it is."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MultipleLocator

from coverindex.escaping import clock, printable
from coverindex.outputs import write_figure
from coverindex.results import ScanResult
from coverindex.timeline.writing import label_of

_KINDS = {False: ("another performance", "#0072b2"), True: ("the same recording", "#e69f00")}
_TICK_SECONDS = 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400
_MAX_TICKS = 12
_ROW_INCHES, _MAX_INCHES = 0.28, 150
_MAX_LABEL = 60


def draw_timeline(result: ScanResult, path: Path) -> None:
    """Write the picture, in the format of the extension."""
    labels = {one.id: label_of(one) for one in result.occurrences}
    rows = {track_id: row for row, track_id in enumerate(labels)}
    height = min(_MAX_INCHES, 1.6 + _ROW_INCHES * max(1, len(rows)))
    figure = Figure(figsize=(13, height), layout="constrained")
    axes = figure.subplots()
    for one in result.occurrences:
        colour = _KINDS[one.same_recording][1]
        axes.barh(rows[one.id], one.end - one.start, 0.7, one.start, color=colour, ec="white")
    axes.set_yticks(range(len(rows)), [_shortened(t) for t in labels.values()], parse_math=False)
    axes.set(xlim=(result.start, result.end), ylim=(max(1, len(rows)) - 0.5, -0.5))
    min_tick = (result.length) / _MAX_TICKS
    axes.xaxis.set_major_locator(MultipleLocator(next(s for s in _TICK_SECONDS if s >= min_tick)))
    axes.xaxis.set_major_formatter(lambda seconds, _: clock(max(0, seconds)))
    axes.grid(axis="x", alpha=0.3)
    axes.set_axisbelow(True)
    title = _shortened(printable(Path(result.query).name)) + ": nothing found" * (not rows)
    axes.set_title(title, loc="left", parse_math=False)
    legend = [Patch(color=colour, label=name) for name, colour in _KINDS.values()]
    figure.legend(handles=legend, ncols=2, loc="outside lower right", frameon=False)
    write_figure(path, figure)


def _shortened(text: str) -> str:
    """Return the end of a long text, since that of a path is its file's name."""
    return text if len(text) <= _MAX_LABEL else f"…{text[1 - _MAX_LABEL :]}"
