"""Matrix products for the small matrices of alignment, the chord profile and the networks.

BLAS would do, but it starts threads of its own inside ours. Numba's loops reach a quarter of its
speed, because they keep no sums in registers; so the innermost tile is written as LLVM vectors.

A *packed* array holds two 16-bit values in each int32. Its products take half the time, and are
right to about four decimals.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from coverindex.features.frames import Floats
from coverindex.kernels import kernel

# A tile's sums, operands and products must fit in the registers: AVX2 has 16, and AVX-512 has 32.
_LANES, TILE_ROWS = (16, 8) if binding.get_host_cpu_features().get("avx512bw") else (8, 5)
_TILE_COLUMNS = 16
_TILE_VECTORS = _TILE_COLUMNS // _LANES


Packed = NDArray[np.int32]

UNIT = 1 << 13  # The 16-bit value of 1.


def _add_float_products(builder: Any, total: Any, weight: Any, operand: Any) -> Any:
    return builder.fadd(
        total, builder.fmul(weight, operand, flags=["contract"]), flags=["contract"]
    )


def _add_packed_products(builder: Any, total: Any, weight: Any, operand: Any) -> Any:
    """LLVM knows this pattern as one instruction, which does two multiplications a lane."""
    halves, wide = (ir.VectorType(ir.IntType(bits), 2 * _LANES) for bits in (16, 32))
    terms = builder.mul(
        *(builder.sext(builder.bitcast(v, halves), wide) for v in (weight, operand))
    )
    even, odd = (
        builder.shuffle_vector(terms, terms, total.type(list(range(start, 2 * _LANES, 2))))
        for start in (0, 1)
    )
    return builder.add(total, builder.add(even, odd))


def _emit_tile(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    a, b, product = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args[:3], arguments[:3], strict=True)
    )
    row, column, row_step, term_step = arguments[3:]
    packed = signature.args[0].dtype == types.int32
    floats = ir.VectorType(ir.FloatType(), _LANES)
    vector = ir.VectorType(ir.IntType(32), _LANES) if packed else floats
    add_products = _add_packed_products if packed else _add_float_products
    first_lane = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)

    def vector_at(array: Any, down: Any, part: int) -> Any:
        start = builder.add(builder.mul(down, builder.extract_value(array.shape, 1)), column)
        place = builder.gep(array.data, [builder.add(start, start.type(part * _LANES))])
        return builder.bitcast(place, vector.as_pointer())

    rows = [
        builder.gep(a.data, [builder.mul(builder.add(row, row.type(offset)), row_step)])
        for offset in range(TILE_ROWS)
    ]
    sums = [
        [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_TILE_VECTORS)]
        for _ in range(TILE_ROWS)
    ]
    with cgutils.for_range(builder, builder.extract_value(b.shape, 0)) as loop:
        operands = [
            builder.load(vector_at(b, loop.index, part), align=4) for part in range(_TILE_VECTORS)
        ]
        for start, totals in zip(rows, sums, strict=True):
            scalar = builder.load(builder.gep(start, [builder.mul(loop.index, term_step)]))
            seeded = builder.insert_element(vector(None), scalar, ir.IntType(32)(0))
            weight = builder.shuffle_vector(seeded, seeded, first_lane)
            for total, operand in zip(totals, operands, strict=True):
                builder.store(add_products(builder, builder.load(total), weight, operand), total)
    for offset, totals in enumerate(sums):
        for part, total in enumerate(totals):
            target = vector_at(product, builder.add(row, row.type(offset)), part)
            value = builder.load(total)
            if packed:
                value = builder.fmul(builder.sitofp(value, floats), floats([UNIT**-2] * _LANES))
            builder.store(builder.bitcast(value, vector), target, align=4)


@intrinsic
def _tile(
    context: Any, a: Any, b: Any, product: Any, row: Any, column: Any, row_step: Any, term_step: Any
) -> Any:
    """`product[r, c] = Σ_k a.flat[r * row_step + k * term_step] * b[k, c]`, over one tile."""
    known = a.dtype == b.dtype and a.dtype in (types.float32, types.int32)
    if not known or any(array.layout != "C" for array in (a, b, product)):
        return None
    return types.void(a, b, product, *[types.intp] * 4), _emit_tile


@kernel
def pack(chroma: Floats, transposition: int | np.intp, width: int) -> Packed:
    """Return normalised chroma as 16-bit values, two rows to a row, transposed up and padded."""
    packed = np.zeros((len(chroma) // 2, width), np.int32)
    for row in range(0, len(chroma), 2):
        register, pitch = row // 12 * 12, row + 12 - transposition
        low, high = chroma[register + pitch % 12], chroma[register + (pitch + 1) % 12]
        target = packed[row // 2]
        for frame in range(len(low)):
            first = np.int32(np.rint(low[frame] * np.float32(UNIT)))
            second = np.int32(np.rint(high[frame] * np.float32(UNIT)))
            target[frame] = second << 16 | first & 0xFFFF
    return packed


@kernel
def fill_rows(a: Floats | Packed, b: Floats | Packed, product: Floats, top: int) -> None:
    """Write `TILE_ROWS` rows of `a.T @ b`, from row `top` on, into a `product` as wide as `b`."""
    for column in range(0, b.shape[1], _TILE_COLUMNS):
        left = min(column, b.shape[1] - _TILE_COLUMNS)  # The last tile overlaps its neighbour.
        _tile(a, b, product, top, left, 1, a.shape[1])  # type: ignore[call-arg]


@kernel
def column_products(a: Floats, b: Floats) -> Floats:
    """Return `a.T @ b`, for C-contiguous arrays with the same number of rows."""
    rows, columns = a.shape[1], b.shape[1]
    a, b = _widened(a, TILE_ROWS), _widened(b, _TILE_COLUMNS)
    product = np.empty((a.shape[1], b.shape[1]), np.float32)
    for row in range(0, len(product), TILE_ROWS):
        fill_rows(a, b, product, min(row, len(product) - TILE_ROWS))
    return product[:rows] if columns == b.shape[1] else product[:rows, :columns].copy()


@kernel
def window_products(values: Floats | Packed, weights: Floats | Packed, step: int) -> Floats:
    """Return a convolution: row `r` is `values.flat[r * step :][: len(weights)] @ weights`.

    `weights` has a multiple of 16 columns. With `step` the width of `values`, it is `@`.
    """
    rows = max(0, (values.size - len(weights)) // step + 1)
    flat = values.reshape(1, values.size)
    if rows < TILE_ROWS:
        flat = _widened(flat, (TILE_ROWS - 1) * step + len(weights))
    height = max(rows, TILE_ROWS)
    product = np.empty((height, weights.shape[1]), np.float32)
    for column in range(0, weights.shape[1] - _TILE_COLUMNS + 1, _TILE_COLUMNS):
        for row in range(0, height, TILE_ROWS):
            top = min(row, height - TILE_ROWS)
            _tile(flat, weights, product, top, column, step, 1)  # type: ignore[call-arg]
    return product[:rows]


@kernel
def pack_rows(vectors: Floats) -> Packed:
    """Return rows of values under 4 as 16-bit values, two to a column."""
    rounded = np.empty(vectors.shape, np.int16)
    source, target = vectors.reshape(-1), rounded.reshape(-1)
    for place in range(len(source)):
        target[place] = np.int16(np.rint(source[place] * np.float32(UNIT)))
    return rounded.view(np.int32)


@kernel
def as_columns(rows: Packed) -> Packed:
    """Return the transpose, with zero columns up to a multiple of 16, for `window_products`."""
    columns = np.zeros((rows.shape[1], -(-len(rows) // 16) * 16), np.int32)
    for row in range(len(rows)):
        for place in range(rows.shape[1]):
            columns[place, row] = rows[row, place]
    return columns


@kernel
def _widened(array: NDArray[Any], width: int) -> NDArray[Any]:
    if array.shape[1] >= width:
        return array
    wider = np.zeros((len(array), width), array.dtype)
    for row in range(len(array)):
        for column in range(array.shape[1]):
            wider[row, column] = array[row, column]
    return wider
