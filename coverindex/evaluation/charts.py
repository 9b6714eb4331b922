"""The report's pictures, as inline SVG and PNG. No user's text goes into them."""

import base64
import io
from collections.abc import Sequence

import numpy as np

from coverindex.evaluation.metrics import Doubles

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_DASHES = ("none", "7 4", "2 3", "10 3 2 3")
_LEFT, _TOP, _WIDTH, _HEIGHT = 52, 10, 400, 250
_MOST_PIXELS = 400


def _stroke(number: int) -> str:
    turn, colour = divmod(number, len(_COLOURS))
    dashes = _DASHES[turn % len(_DASHES)]
    return f'fill="none" stroke="{_COLOURS[colour]}" stroke-width="2" stroke-dasharray="{dashes}"'


def swatch(number: int) -> str:
    """A sample of the line of curve `number`."""
    return f'<svg width="28" height="10"><path d="M0 5H28" {_stroke(number)}/></svg>'


def line_chart(
    xs: Doubles, curves: Sequence[Doubles], ticks: dict[str, float], x_label: str, y_label: str
) -> str:
    """Draw curves as SVG. Coordinates run from 0 to 1; `ticks` labels the horizontal axis."""
    bottom = _TOP + _HEIGHT
    parts = []
    for share in np.linspace(0, 1, 6):
        y = bottom - share * _HEIGHT
        parts.append(f'<path d="M{_LEFT} {y:.0f}h{_WIDTH}" stroke="#ddd"/>')
        parts.append(f'<text x="{_LEFT - 6}" y="{y + 4:.0f}" text-anchor="end">{share:.1f}</text>')
    for label, share in ticks.items():
        x = _LEFT + share * _WIDTH
        parts.append(f'<path d="M{x:.0f} {_TOP}v{_HEIGHT}" stroke="#ddd"/>')
        parts.append(f'<text x="{x:.0f}" y="{bottom + 16}">{label}</text>')
    for number, ys in enumerate(curves):
        points = zip(_LEFT + xs * _WIDTH, bottom - ys * _HEIGHT, strict=True)
        line = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
        parts.append(f'<polyline points="{line}" {_stroke(number)}/>')
    parts.append(f'<text x="{_LEFT + _WIDTH / 2}" y="{bottom + 36}">{x_label}</text>')
    parts.append(
        f'<text transform="translate(14 {_TOP + _HEIGHT / 2}) rotate(-90)">{y_label}</text>'
    )
    return (
        f'<svg viewBox="0 0 475 305" role="img" aria-label="{y_label} by {x_label}" '
        f'font-size="12" text-anchor="middle">{"".join(parts)}</svg>'
    )


def matrix_image(distances: Doubles) -> str:
    """A data URL: dark is near, and pink is no distance. A large matrix keeps its minima."""
    from matplotlib import colormaps, image  # Slow to import.

    for axis in 0, 1:
        step = -(-distances.shape[axis] // _MOST_PIXELS)
        distances = np.fmin.reduceat(distances, np.arange(0, distances.shape[axis], step), axis)
    known = np.ma.masked_invalid(distances)
    low, high = np.quantile(known.compressed(), [0.005, 0.75]) if known.count() else (0, 1)
    colours = colormaps["gray"].with_extremes(bad="#f6dfe4")
    buffer = io.BytesIO()
    pixels = colours(np.clip((known - low) / ((high - low) or 1), 0, 1), bytes=True)
    image.imsave(buffer, pixels, format="png", metadata={"Software": "coverindex"})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
