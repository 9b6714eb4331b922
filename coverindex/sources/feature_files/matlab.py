"""The variables of MATLAB level 5 files (`save -v6` and `-v7`).

SciPy's compiled reader trusts the sizes and type codes in a file, so damage can crash it.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coverindex.errors import InputError
from coverindex.sources.feature_files.arrays import DAMAGED, MAX_BYTES, MAX_VARIABLES, matlab_text
from coverindex.sources.feature_files.variables import Variable
from coverindex.sources.files import refusing

_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_TYPES |= {12: "i8", 13: "u8", _UTF8: "u1", 17: "u2", 18: "u4"}
_TEXT_CLASS, _NUMERIC_CLASSES = 4, range(6, 16)
_COMPLEX_FLAG = 0x800
_HEADER_BYTES = 1024
_MAX_AXES = 32


def matlab_variables(data: bytes, name: object) -> dict[str, Variable]:
    """The real numeric arrays and the strings of a file; structs and cells are left out."""
    order = "<" if data[126:128] == b"IM" else ">"
    variables = {}
    for kind, stored in islice(_elements(memoryview(data)[128:], order), MAX_VARIABLES):
        if kind not in (_MATRIX, _COMPRESSED) or not stored:
            continue
        parts = [part for _, part in _parts(kind, stored, order, _HEADER_BYTES, name)]
        if not parts or len(parts[0]) < 4:
            raise _damaged(name, "an array has no flags")
        (flags,) = struct.unpack_from(order + "I", parts[0])
        is_text = flags & 0xFF == _TEXT_CLASS
        if flags & _COMPLEX_FLAG or not (is_text or flags & 0xFF in _NUMERIC_CLASSES):
            continue
        if len(parts) < 3 or len(parts[1]) % 4 or not 8 <= len(parts[1]) <= 4 * _MAX_AXES:
            raise _damaged(name, "an array has no shape or no name")
        shape = () if is_text else tuple(np.frombuffer(parts[1], order + "u4").tolist())
        load = partial(_load, kind, stored, order, shape, name)
        variables[bytes(parts[2]).decode("latin-1")] = Variable(shape, load)
    return variables


def _damaged(name: object, cause: str) -> InputError:
    return InputError(name, f"{DAMAGED} ({cause})")


def _load(
    kind: int, stored: memoryview, order: str, shape: tuple[int, ...], name: object
) -> NDArray[Any]:
    limit = min(MAX_BYTES, 8 * math.prod(shape) + 4 * _HEADER_BYTES)
    parts = _parts(kind, stored, order, limit, name)
    if len(parts) < 4 or parts[3][0] not in _TYPES:
        raise _damaged(name, "an array has no values of a known type")
    code, content = parts[3]
    dtype = np.dtype(order + _TYPES[code])
    values = np.frombuffer(content, dtype, len(content) // dtype.itemsize)
    if not shape:
        is_utf8 = code == _UTF8
        return np.array(bytes(content).decode(errors="replace")) if is_utf8 else matlab_text(values)
    if len(values) != math.prod(shape):
        raise _damaged(name, f"{len(values)} values do not fill the shape {shape}")
    with refusing(name, DAMAGED):
        return values.reshape(shape, order="F")


def _parts(
    kind: int, stored: memoryview, order: str, limit: int, name: object
) -> list[tuple[int, memoryview]]:
    """A matrix's flags, dimensions, name and values, unpacking at most `limit` bytes."""
    if kind == _COMPRESSED:
        with refusing(name, DAMAGED):
            stored = memoryview(zlib.decompressobj().decompress(stored, limit))[8:]
    return list(islice(_elements(stored, order), 4))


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
