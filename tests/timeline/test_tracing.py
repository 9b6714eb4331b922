import numpy as np
import pytest

from coverindex.timeline.tracing import best_paths


def best_total(cells, entry, warp):
    """The plain recurrence, over the states "in this column" and "in no path"."""
    outside, inside = 0.0, {}
    for line in cells:
        free = max([outside, *inside.values()])
        inside = {
            column: cell
            + max(
                [free - entry]
                + [inside[column - n] - warp * (n != 1) for n in range(3) if column - n in inside]
            )
            for column, cell in enumerate(line)
        }
        outside = free
    return max([outside, *inside.values()])


@pytest.mark.parametrize("seed", range(20))
def test_the_paths_gain_as_much_as_the_plain_recurrence_allows(seed):
    random = np.random.default_rng(seed)
    cells = random.normal(-0.2, 1, random.integers(1, 30, 2)).astype(np.float32)
    columns, ends = best_paths(cells.copy(), 2.0, 0.3).T
    total = 0.0
    for end in np.unique(ends[ends >= 0]):
        rows = np.flatnonzero(ends == end)
        moves = np.diff(columns[rows])
        assert (np.diff(rows) == 1).all() and set(moves) <= {0, 1, 2}
        total += cells[rows, columns[rows]].sum() - 2.0 - 0.3 * (moves != 1).sum()
    assert total == pytest.approx(best_total(cells, 2.0, 0.3), abs=1e-3)
