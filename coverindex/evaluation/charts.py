"""The report's pictures, as data URLs. No user's text goes into them."""

import base64
import io
from collections.abc import Sequence
from itertools import cycle, product

import numpy as np

from coverindex.evaluation.metrics import Doubles

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_STYLES = list(product(((1, 0), (7, 4), (2, 3), (10, 3, 2, 3)), _COLOURS))  # Dashes and colour.
_MAX_PIXELS = 400


def swatch(number: int) -> str:
    """Return a sample of the line of curve `number`, as inline SVG."""
    dashes, colour = _STYLES[number % len(_STYLES)]
    stroke = f'stroke="{colour}" stroke-width="2" stroke-dasharray="{" ".join(map(str, dashes))}"'
    return f'<svg width="28" height="10"><path d="M0 5H28" {stroke}/></svg>'


def line_chart(xs: Doubles, curves: Sequence[Doubles], **settings: str) -> str:
    """Draw curves that run from 0 to 1, as SVG. `settings` are those of Matplotlib's `Axes.set`."""
    from matplotlib import figure, ticker  # Slow to import.

    chart = figure.Figure((5, 3.2), layout="constrained")
    axes = chart.add_subplot(xlim=(xs[0], xs[-1]), ylim=(0, 1), **settings)
    for ys, (dashes, colour) in zip(curves, cycle(_STYLES)):
        axes.plot(xs, ys, color=colour, dashes=dashes, clip_on=False, zorder=3)
    minor_labels = ticker.LogFormatter(minor_thresholds=(2, 0.4))  # Over up to two decades.
    axes.xaxis.set(major_formatter="{x:,g}", minor_formatter=minor_labels)
    axes.grid(color="#ddd")
    chart.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def matrix_image(distances: Doubles) -> str:
    """Draw a matrix as PNG: dark is near, pink is no distance. A large one keeps its minima."""
    from matplotlib import colormaps, image

    for axis in 0, 1:
        step = -(-distances.shape[axis] // _MAX_PIXELS)
        distances = np.fmin.reduceat(distances, np.arange(0, distances.shape[axis], step), axis)
    known = np.ma.masked_invalid(distances)
    low, high = np.quantile(known.compressed(), [0.005, 0.75]) if known.count() else (0, 1)
    colours = colormaps["gray"].with_extremes(bad="#f6dfe4")
    buffer = io.BytesIO()
    pixels = colours(np.clip((known - low) / ((high - low) or 1), 0, 1), bytes=True)
    image.imsave(buffer, pixels, format="png", metadata={"Software": "coverindex"})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
