"""Sixteen float32 values that a kernel handles as one, in the processor's vector registers.

Numba vectorises long loops by itself, but the rows here are short, and its checks before each loop
cost as much as the work. A `Vector` has `+`, `-` and `*`, lane by lane, also with a number. Places
count through a C-contiguous array as if it were flat, and nothing checks their bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

from coverindex.kernels import kernel

LANES = 16
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_NUMBERS = ir.VectorType(ir.IntType(32), LANES)


class Vector(types.Type):
    def __init__(self) -> None:
        super().__init__("Vector")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, _FLOATS)


def _operation(result: Any, kinds: str, emit: Callable[..., Any]) -> Any:
    """Return a function for kernels, whose instructions `emit(builder, *arguments)` writes.

    `kinds` has a letter for each argument: `v` a vector or a number, `i` an integer, `a` an array.
    """

    def typed(*given: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def lowered(letter: str, kind: Any, value: Any) -> Any:
                if letter == "a":
                    return context.make_array(kind)(context, builder, value).data
                if isinstance(kind, Vector):
                    return value
                if letter == "i":
                    return context.cast(builder, value, kind, types.intp)
                return _repeat(builder, context.cast(builder, value, kind, types.float32))

            return emit(builder, *map(lowered, kinds, signature.args, values))

        contiguous = all(getattr(kind, "layout", "C") == "C" for kind in given)
        return (result(*given), generate) if contiguous else None

    arities = (
        lambda _, a: typed(a),
        lambda _, a, b: typed(a, b),
        lambda _, a, b, c: typed(a, b, c),
    )
    return intrinsic(arities[len(kinds) - 1])


def _repeat(builder: Any, value: Any) -> Any:
    one = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, _NUMBERS(None))


def _pointer(builder: Any, data: Any, place: Any, kind: Any = _FLOATS) -> Any:
    return builder.bitcast(builder.gep(data, [place]), kind.as_pointer())


def _lanes(builder: Any, a: Any, b: Any, first: int) -> Any:
    """Lanes from number `first` on, of the 32 that `a` and `b` have together."""
    return builder.shuffle_vector(a, b, _NUMBERS(list(range(first, first + LANES))))


def _load_chroma(builder: Any, data: Any, place: Any) -> Any:
    twelve = builder.load(_pointer(builder, data, place, ir.VectorType(ir.IntType(8), 12)), align=1)
    return builder.uitofp(_lanes(builder, twelve, twelve.type(None), 0), _FLOATS)


def _store(builder: Any, data: Any, place: Any, value: Any) -> None:
    builder.store(value, _pointer(builder, data, place), align=4)


def _keep_first(builder: Any, value: Any, count: Any) -> Any:
    limit = _repeat(builder, builder.trunc(count, ir.IntType(32)))
    inside = builder.icmp_signed("<", _NUMBERS(list(range(LANES))), limit)
    return builder.select(inside, value, _FLOATS(None))


def _multiply_add(builder: Any, *values: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
    name = f"llvm.fmuladd.v{LANES}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        for half in 8, 4, 2, 1:
            value = combine(builder, value, _lanes(builder, value, value, half))
        return builder.extract_element(value, ir.IntType(32)(0))

    return _operation(types.float32, "v", emit)


broadcast = _operation(Vector(), "v", lambda _, number: number)
"""`broadcast(number)`: the number in every lane."""
load = _operation(Vector(), "ai", lambda b, data, at: b.load(_pointer(b, data, at), align=4))
"""`load(array, place)`: 16 values of a float32 array."""
load_chroma = _operation(Vector(), "ai", _load_chroma)
"""`load_chroma(array, place)`: 12 values of a uint8 array, and four zeros."""
store = _operation(types.void, "aiv", _store)
"""`store(array, place, vector)`: write to a float32 array."""
keep_first = _operation(Vector(), "vi", _keep_first)
"""`keep_first(vector, count)`: its first lanes, and zeros in the others."""
shift_one = _operation(Vector(), "vv", lambda b, left, right: _lanes(b, left, right, LANES - 1))
"""`shift_one(left, vector)`: the vector moved on by one lane, behind the last lane of `left`."""
shift_two = _operation(Vector(), "vv", lambda b, left, right: _lanes(b, left, right, LANES - 2))
multiply_add = _operation(Vector(), "vvv", _multiply_add)
"""`multiply_add(a, b, c)`: `a * b + c` in one instruction."""
maximum = _operation(Vector(), "vv", _maximum)
lane_max, lane_sum = _reduction(_maximum), _reduction(ir.IRBuilder.fadd)


def _define(symbol: Any, instruction: Callable[..., Any]) -> None:
    operation = _operation(Vector(), "vv", instruction)

    @overload(symbol, strict=False)
    def _(a: Any, b: Any) -> Any:
        return (lambda a, b: operation(a, b)) if Vector() in (a, b) else None


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)


@kernel
def aligned_rows(rows: int, columns: int) -> NDArray[np.float32]:
    """Return an empty array in which no vector crosses two cache lines.

    It has `columns` rounded up to a multiple of 16.
    """
    width = -(-columns // LANES) * LANES
    spare = np.empty(rows * width + LANES, np.float32)
    first = -np.intp(spare.ctypes.data) // 4 % LANES
    return spare[first : first + rows * width].reshape(rows, width)
