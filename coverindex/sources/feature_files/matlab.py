"""The variables of MATLAB level 5 files (`save -v6` and `-v7`).

SciPy's compiled reader trusts the sizes and type codes in a file, so damage can crash it.
"""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coverindex.sources.feature_files.arrays import MAX_BYTES, MAX_VARIABLES
from coverindex.sources.feature_files.variables import Variable

_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_TYPES |= {12: "i8", 13: "u8", _UTF8: "u1", 17: "u2", 18: "u4"}
_TEXT_CLASS, _NUMERIC_CLASSES = 4, range(6, 16)
_COMPLEX_FLAG = 0x800
_HEADER_BYTES = 1024


def matlab_variables(data: bytes) -> dict[str, Variable]:
    """The real numeric arrays and the strings of a file; structs and cells are left out."""
    order = "<" if data[126:128] == b"IM" else ">"
    variables = {}
    for kind, stored in islice(_elements(memoryview(data)[128:], order), MAX_VARIABLES):
        if kind not in (_MATRIX, _COMPRESSED) or not stored:
            continue
        parts = _parts(kind, stored, order, _HEADER_BYTES)
        (flags,) = struct.unpack_from(order + "I", next(parts)[1])
        is_text = flags & 0xFF == _TEXT_CLASS
        if flags & _COMPLEX_FLAG or not (is_text or flags & 0xFF in _NUMERIC_CLASSES):
            continue
        shape = tuple(np.frombuffer(next(parts)[1], order + "i4").tolist())
        name = bytes(next(parts)[1]).decode("latin-1")
        shape = () if is_text else shape
        variables[name] = Variable(shape, partial(_load, kind, stored, order, shape))
    return variables


def _load(kind: int, stored: memoryview, order: str, shape: tuple[int, ...]) -> NDArray[Any]:
    limit = min(MAX_BYTES, 8 * int(np.prod(shape)) + 4 * _HEADER_BYTES)
    code, content = next(islice(_parts(kind, stored, order, limit), 3, None))
    if code not in _TYPES:
        raise ValueError(f"unknown data type {code}")
    values = np.frombuffer(content, order + _TYPES[code])
    if shape:
        return values.reshape(shape, order="F")
    if code == _UTF8:
        return np.array(bytes(content).decode(errors="replace"))
    return np.array("".join(map(chr, values[:_HEADER_BYTES])))


def _parts(
    kind: int, stored: memoryview, order: str, limit: int
) -> Iterator[tuple[int, memoryview]]:
    """A matrix's flags, dimensions, name and values, unpacking at most `limit` bytes."""
    if kind == _COMPRESSED:
        stored = memoryview(zlib.decompressobj().decompress(stored, limit))[8:]
    return _elements(stored, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        if kind >> 16:  # Up to four bytes are packed into the tag itself.
            yield kind & 0xFFFF, data[position + 4 : position + 4 + (kind >> 16)]
            position += 8
        else:
            yield kind, data[position + 8 : position + 8 + size]
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
