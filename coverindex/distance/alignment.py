"""Local alignment of two harmonic views.

A cell is the similarity of `stack` consecutive frames of each view, as a standard score within
its row and its column, less `BIAS`. The best path that ends in a cell scores

    S[i, j] = max(0, cell[i, j] + max(S[i-1, j-1], S[i-1, j-2], S[i-2, j-1]))

No cell depends on its own row, so each row is one vectorised loop.
"""

import numpy as np
from numpy.typing import NDArray

from coverindex.features.frames import Floats
from coverindex.features.products import column_products, pack
from coverindex.kernels import kernel, ordered_kernel

Steps = NDArray[np.intp]

STACK = 5
BIAS = 1.3
_VARIANCE_FLOOR = 1e-2  # A featureless row or column must not be scaled up into a match.
_STRIDE = 16  # Columns that a vectorised loop takes at once; any left over go one by one.
_UNREACHABLE = 1e9
_WEAK_SHARE = 0.7


@kernel
def align(a: Floats, b: Floats, transposition: int, stack: int) -> float:
    """The score of the best local alignment of `a`, transposed up, with `b`. `stack` is 3 or 5."""
    cells = _frame_similarities(a, b, transposition, stack)
    # Numba would compile the callee again for a literal.
    return _accumulate(cells, b.shape[1], stack, np.bool_(False))[0]


@kernel
def _frame_similarities(a: Floats, b: Floats, transposition: int, stack: int) -> Floats:
    """Dot products of frames, with zero columns added to make stacked rows whole strides."""
    width = -(-max(1, b.shape[1] - stack + 1) // _STRIDE) * _STRIDE + stack - 1
    return column_products(pack(a, transposition, a.shape[1]), pack(b, np.intp(0), width))


@kernel
def _accumulate(cells: Floats, frames: int, stack: int, keep: bool | np.bool_) -> tuple[float, int]:
    """The best path's score and last column. `cells` is overwritten: if `keep`, with `S`."""
    rows, columns = len(cells) - stack + 1, frames - stack + 1
    if rows < 1 or columns < 1:
        return 0.0, 0
    width = cells.shape[1] - stack + 1
    zero, half, floor = np.float32(0), np.float32(0.5), np.float32(_VARIANCE_FLOOR)
    row_offset, row_scale = np.empty(rows, np.float32), np.empty(rows, np.float32)
    column_offset, column_scale = np.zeros(width, np.float32), np.zeros(width, np.float32)
    real = (np.arange(width) < columns).astype(np.float32)
    # No loop writes one row of an array while it reads another: LLVM would not vectorise that.
    stacked = np.empty(width, np.float32)
    for row in range(rows):
        line, one, two = cells[row], cells[row + 1, 1:], cells[row + 2, 2:]
        if stack == 5:
            three, four = cells[row + 3, 3:], cells[row + 4, 4:]
            for column in range(width):
                near = line[column] + one[column] + two[column]
                stacked[column] = near + three[column] + four[column]
        else:
            for column in range(width):
                stacked[column] = line[column] + one[column] + two[column]
        total = squares = zero
        for column in range(width):
            value = line[column] = stacked[column] * real[column]
            total += value
            squares += value * value
            column_offset[column] += value
            column_scale[column] += value * value
        mean = total / np.float32(columns)
        variance = max(squares / np.float32(columns) - mean * mean, zero)
        row_scale[row] = half / np.sqrt(variance + floor)
        row_offset[row] = mean * row_scale[row] + np.float32(BIAS)
    for column in range(width):
        mean = column_offset[column] / np.float32(rows)
        variance = max(column_scale[column] / np.float32(rows) - mean * mean, zero)
        column_scale[column] = half / np.sqrt(variance + floor)
        column_offset[column] = mean * column_scale[column]
    column_offset[columns:] = _UNREACHABLE
    current, last = np.zeros(width + 2, np.float32), np.zeros(width + 2, np.float32)
    older = np.zeros(width + 2, np.float32)
    # Two arrays in turn, as a maximum taken in place compiles to a slow masked store.
    best, next_best = np.zeros(width, np.float32), np.zeros(width, np.float32)
    for row in range(rows):
        line, scale, offset = cells[row], row_scale[row], row_offset[row]
        for column in range(width):
            gain = line[column] * (scale + column_scale[column]) - offset - column_offset[column]
            score = max(zero, gain + max(last[column + 1], last[column], older[column + 1]))
            current[column + 2] = score
            next_best[column] = max(best[column], score)
        if keep:
            for column in range(width):
                line[column] = current[column + 2]
        current, last, older = older, current, last
        best, next_best = next_best, best
    return float(best.max()), int(best.argmax())


def best_path(a: Floats, b: Floats, transposition: int, stack: int) -> tuple[float, Steps]:
    """The best alignment's score, and the pairs of frames on its path, if anything aligns."""
    scores = _frame_similarities(a, b, transposition, stack)
    best, column = _accumulate(scores, b.shape[1], stack, True)
    if best <= 0:
        return 0.0, np.zeros((0, 2), np.intp)
    return best, _trace_back(scores, column, stack)


@kernel
def _trace_back(scores: Floats, column: int, stack: int) -> Steps:
    """A cell stands for a stack of frames: the path takes its middle one, and all at both ends."""
    row, half = int(scores[: len(scores) - stack + 1, column].argmax()), stack // 2
    path, first, highest = np.empty((row + stack, 2), np.intp), row + stack, np.float32(1)
    for frame in range(stack - 1, half, -1):
        first -= 1
        path[first, 0], path[first, 1] = row + frame, column + frame
    while highest > 0:
        first -= 1
        path[first, 0], path[first, 1] = row + half, column + half
        highest, back = np.float32(0), (0, 0)
        for down, across in (1, 1), (1, 2), (2, 1):
            if row >= down and column >= across and scores[row - down, column - across] > highest:
                highest, back = scores[row - down, column - across], (down, across)
        row, column = row - back[0], column - back[1]
    for frame in range(half - 1, -1, -1):
        first -= 1
        path[first, 0], path[first, 1] = row + frame, column + frame
    return path[first:]


def strong_part(a: Floats, b: Floats, transposition: int, path: Steps) -> tuple[int, int]:
    """The start and stop of a path without its weak ends.

    A path wanders on beyond the true match while it gains anything. What is kept is the run with
    the largest sum of frame similarities, each less a share of their median.
    """
    similarities = _along(a, b, transposition, path)
    middle = len(path) // 2
    return _best_run(similarities, _WEAK_SHARE * float(np.partition(similarities, middle)[middle]))


@ordered_kernel
def _best_run(values: Floats, cost: float) -> tuple[int, int]:
    """Kadane's algorithm on the values less `cost`. If no run gains anything, it is all of them."""
    best, most, start, total = (0, len(values)), 0.0, 0, 0.0
    for place in range(len(values)):
        total += values[place] - cost
        if total < 0:
            start, total = place + 1, 0.0
        elif total > most:
            best, most = (start, place + 1), total
    return best


@kernel
def _along(a: Floats, b: Floats, transposition: int, path: Steps) -> Floats:
    similarities = np.zeros(len(path), np.float32)
    for row in range(len(a)):
        one, other = a[row], b[row // 12 * 12 + (row + transposition) % 12]
        for step in range(len(path)):
            similarities[step] += one[path[step, 0]] * other[path[step, 1]]
    return similarities
