"""Smith-Waterman local alignment of two normalised chromas, `(36, frames)` each.

A cell of the cross-similarity matrix is the similarity of `stack` consecutive frames of each. Its
*gain* is the mean of its z-scores within its row and within its column, less `bias`. The best
warping path that ends in a cell scores

    S[i, j] = max(0, gain[i, j] + max(S[i-1, j-1], S[i-1, j-2], S[i-2, j-1]))

These steps follow a tempo from half to double. No cell depends on its own row, so a row is
computed 16 cells at a time.
"""

import numpy as np
from numpy.typing import NDArray

from coverindex import simd
from coverindex.features.frames import Floats
from coverindex.features.products import TILE_ROWS, fill_rows, pack
from coverindex.kernels import as_int, ordered_kernel
from coverindex.simd import LANES

Steps = NDArray[np.intp]

_VARIANCE_FLOOR = np.float32(1e-2)  # A featureless row or column must not be scaled into a match.
_UNREACHABLE = 1e9


@ordered_kernel
def smith_waterman(
    a: Floats, b: Floats, transposition: int, stack: int, bias: float
) -> tuple[float, Steps]:
    """Return the best local alignment of `a`, transposed up, with `b`: its score and its path.

    The path is `(steps, 2)`, pairs of frames that correspond. It is empty if nothing aligns.
    `stack` is 3 or 5.
    """
    rows, columns = a.shape[1] - stack + 1, b.shape[1] - stack + 1
    if min(rows, columns) > 0:
        cells, by_row, by_column = _cross_similarity(a, b, transposition, stack)
        _standardise(by_row, rows, columns, bias)
        _standardise(by_column, columns, rows, np.float64(0))
        score, row, column = _accumulate(cells, rows, columns, by_row, by_column)
        if score > 0:
            return score, _trace_back(cells, row, column, stack)
    return 0.0, np.zeros((0, 2), np.intp)


@ordered_kernel
def _cross_similarity(
    a: Floats, b: Floats, transposition: int, stack: int
) -> tuple[Floats, Floats, Floats]:
    """Return the cells, then the sums and the sums of squares of their rows and of their columns.

    Each array has spare rows or columns at its end.
    """
    rows, columns = a.shape[1] - stack + 1, b.shape[1] - stack + 1
    cells = simd.aligned_rows(-(-a.shape[1] // TILE_ROWS) * TILE_ROWS + 1, b.shape[1])
    by_row, by_column = simd.aligned_rows(as_int(2), rows), simd.aligned_rows(as_int(2), columns)
    by_column[:] = 0
    height, width = len(cells) - 1, cells.shape[1]
    packed_a, packed_b = pack(a, transposition, height), pack(b, as_int(0), width)
    filled, diagonal, squares_at = 0, width + 1, by_column.shape[1]
    for row in range(rows):
        if filled < row + stack:  # Just in time, so that the rows are still in the cache.
            fill_rows(packed_a, packed_b, cells, filled)
            filled += TILE_ROWS
        sums = squares = simd.broadcast(0)
        for column in range(0, columns, LANES):
            at = row * width + column
            cell = simd.load(cells, at)
            cell = cell + simd.load(cells, at + diagonal) + simd.load(cells, at + 2 * diagonal)
            if stack == 5:
                cell = cell + simd.load(cells, at + 3 * diagonal)
                cell = cell + simd.load(cells, at + 4 * diagonal)
            cell = simd.keep_first(cell, columns - column)
            simd.store(cells, at, cell)
            sums, squares = sums + cell, simd.multiply_add(cell, cell, squares)
            simd.store(by_column, column, simd.load(by_column, column) + cell)
            so_far = simd.load(by_column, squares_at + column)
            simd.store(by_column, squares_at + column, simd.multiply_add(cell, cell, so_far))
        by_row[0, row], by_row[1, row] = simd.lane_sum(sums), simd.lane_sum(squares)
    return cells, by_row, by_column


@ordered_kernel
def _standardise(lines: Floats, count: int, length: int, bias: float) -> None:
    """Turn the sums and squares of `count` lines of `length` cells into offsets and scales.

    `cell * scale + offset` is then half the cell's z-score in its line, less `bias`.
    """
    offsets, scales, share = lines[0], lines[1], np.float32(1 / length)
    for line in range(count):
        mean = offsets[line] * share
        variance = max(scales[line] * share - mean * mean, np.float32(0))
        scales[line] = np.float32(0.5) / np.sqrt(variance + _VARIANCE_FLOOR)
        offsets[line] = -mean * scales[line] - np.float32(bias)
    offsets[count:] = -_UNREACHABLE


@ordered_kernel
def _accumulate(
    cells: Floats, rows: int, columns: int, by_row: Floats, by_column: Floats
) -> tuple[float, int, int]:
    """Overwrite `cells` with `S`, and return its highest value with that one's row and column."""
    width, scales_at, zero = cells.shape[1], by_column.shape[1], simd.broadcast(0)
    cells[-1] = 0  # The spare row stands for those above the first.
    one_up = two_up = cells.size - width
    score, last_row = np.float32(0), 0
    for row in range(rows):
        offset, scale = simd.broadcast(by_row[0, row]), simd.broadcast(by_row[1, row])
        left_one_up = left_two_up = highest = zero
        for column in range(0, columns, LANES):
            above, two_above = simd.load(cells, one_up + column), simd.load(cells, two_up + column)
            best = simd.maximum(
                simd.maximum(
                    simd.shift_one(left_one_up, above), simd.shift_one(left_two_up, two_above)
                ),
                simd.shift_two(left_one_up, above),
            )
            gain = simd.multiply_add(
                simd.load(cells, row * width + column),
                scale + simd.load(by_column, scales_at + column),
                offset + simd.load(by_column, column),
            )
            total = simd.maximum(gain + best, zero)
            simd.store(cells, row * width + column, total)
            left_one_up, left_two_up, highest = above, two_above, simd.maximum(highest, total)
        if simd.lane_max(highest) > score:
            score, last_row = simd.lane_max(highest), row
        one_up, two_up = row * width, one_up
    return float(score), last_row, int(cells[last_row, :columns].argmax())


@ordered_kernel
def _trace_back(scores: Floats, row: int, column: int, stack: int) -> Steps:
    """Return the path that ends in this cell of `S`.

    A cell stands for a stack of frames. The path takes its middle one, and all at both ends.
    """
    path, first, half = np.empty((row + stack, 2), np.intp), row + stack, stack // 2
    for frame in range(stack - 1, half, -1):
        first -= 1
        path[first, 0], path[first, 1] = row + frame, column + frame
    highest = np.float32(1)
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


@ordered_kernel
def trim_path(a: Floats, b: Floats, transposition: int, path: Steps, share: float) -> Steps:
    """Return a path without its weak ends, where it wandered on beyond the true match.

    What is kept is the run with the largest sum of frame similarities, each less `share` of their
    median (Kadane's algorithm). If no run gains anything, it is the whole path.
    """
    similarities = np.zeros(len(path), np.float32)
    for row in range(len(a)):
        one, other = a[row], b[row // 12 * 12 + (row + transposition) % 12]
        for step in range(len(path)):
            similarities[step] += one[path[step, 0]] * other[path[step, 1]]
    cost = share * np.partition(similarities, len(path) // 2)[len(path) // 2] if len(path) else 0
    kept, best, start, total = path, 0.0, 0, 0.0
    for step in range(len(path)):
        total += similarities[step] - cost
        if total < 0:
            start, total = step + 1, 0.0
        elif total > best:
            kept, best = path[start : step + 1], total
    return kept
