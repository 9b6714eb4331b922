"""A matrix product for the small matrices of alignment and of the chord profile.

BLAS would do, but it starts threads of its own inside ours. Numba's loops reach a quarter of its
speed, because they keep no sums in registers; so the innermost tile is written as LLVM vectors.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from coverindex.features.frames import Floats
from coverindex.kernels import kernel

_LANES = 8
_TILE_ROWS = 4
_TILE_VECTORS = 3  # 12 sums, 3 operands and a weight fill AVX2's 16 registers.
_TILE_COLUMNS = _TILE_VECTORS * _LANES


def _emit_tile(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    a, b, product = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args[:3], arguments[:3], strict=True)
    )
    row, column = arguments[3:]
    vector = ir.VectorType(ir.FloatType(), _LANES)
    first_lane = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)

    def address(array: Any, down: Any, across: Any, offset: int) -> Any:
        start = builder.add(builder.mul(down, builder.extract_value(array.shape, 1)), across)
        return builder.gep(array.data, [builder.add(start, start.type(offset))])

    def vector_at(array: Any, down: Any, part: int) -> Any:
        return builder.bitcast(address(array, down, column, part * _LANES), vector.as_pointer())

    sums = [
        [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_TILE_VECTORS)]
        for _ in range(_TILE_ROWS)
    ]
    with cgutils.for_range(builder, builder.extract_value(a.shape, 0)) as loop:
        operands = [
            builder.load(vector_at(b, loop.index, part), align=4) for part in range(_TILE_VECTORS)
        ]
        for offset, totals in enumerate(sums):
            scalar = builder.load(address(a, loop.index, row, offset))
            seeded = builder.insert_element(vector(None), scalar, ir.IntType(32)(0))
            weight = builder.shuffle_vector(seeded, seeded, first_lane)
            for total, operand in zip(totals, operands, strict=True):
                term = builder.fmul(weight, operand, flags=["fast"])
                builder.store(builder.fadd(builder.load(total), term, flags=["fast"]), total)
    for offset, totals in enumerate(sums):
        for part, total in enumerate(totals):
            target = vector_at(product, builder.add(row, row.type(offset)), part)
            builder.store(builder.load(total), target, align=4)


@intrinsic
def _tile(typing_context: Any, a: Any, b: Any, product: Any, row: Any, column: Any) -> Any:
    if any(array.layout != "C" or array.dtype != types.float32 for array in (a, b, product)):
        return None
    return types.void(a, b, product, types.intp, types.intp), _emit_tile


@kernel
def column_products(a: Floats, b: Floats) -> Floats:
    """`a.T @ b`, for C-contiguous arrays with the same number of rows."""
    rows, columns = a.shape[1], b.shape[1]
    if rows < _TILE_ROWS or columns < _TILE_COLUMNS:
        small = np.zeros((rows, columns), np.float32)
        for row in range(rows):
            for depth in range(len(a)):
                for column in range(columns):
                    small[row, column] += a[depth, row] * b[depth, column]
        return small
    product = np.empty((rows, columns), np.float32)
    for row in range(0, rows, _TILE_ROWS):
        for column in range(0, columns, _TILE_COLUMNS):
            # The last tile of each direction overlaps its neighbour.
            top, left = min(row, rows - _TILE_ROWS), min(column, columns - _TILE_COLUMNS)
            _tile(a, b, product, top, left)  # type: ignore[call-arg]
    return product
