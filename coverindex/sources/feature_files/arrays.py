"""The variables of NumPy and HDF5 files, listed from their headers without loading them."""

import math
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from coverindex.errors import InputError
from coverindex.sources.feature_files.variables import Variable
from coverindex.sources.files import refusing

MAX_BYTES = 512 << 20
MAX_VARIABLES = 1000
_MAX_TEXT_LENGTH = 1024
DAMAGED = "is damaged, or not a feature file"


def npy_variable(file: IO[bytes], name: object) -> Variable:
    """The array of a `.npy` file."""
    return Variable(_npy_header(file, name)[0], partial(_load_npy, file, name))


def npz_variables(
    file: IO[bytes], name: object, max_bytes: int | None = None
) -> dict[str, Variable]:
    """The arrays of a `.npz` file."""
    with refusing(name, DAMAGED):
        archive = zipfile.ZipFile(file)

    def opened(member: zipfile.ZipInfo) -> IO[bytes]:
        with refusing(name, DAMAGED):
            return archive.open(member)

    def load(member: zipfile.ZipInfo) -> NDArray[Any]:
        with opened(member) as stream:
            return _load_npy(stream, name, max_bytes)

    variables = {}
    for member in archive.infolist()[:MAX_VARIABLES]:
        if not member.filename.endswith(".npy"):
            continue
        # zipfile bounds the output of these two methods alone, and NumPy writes no others.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(name, "is compressed in a way that NumPy does not write")
        with opened(member) as stream:
            shape = _npy_header(stream, name)[0]
        variables[member.filename.removesuffix(".npy")] = Variable(shape, partial(load, member))
    return variables


def pickle_refusal(name: object) -> InputError:
    """The error for a file that could run code when loaded."""
    return InputError(name, "holds a pickle, which is never loaded: save plain numeric arrays")


def _npy_header(file: IO[bytes], name: object) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    with refusing(name, DAMAGED):
        if npy.read_magic(file) == (1, 0):
            shape, fortran, dtype = npy.read_array_header_1_0(file)
        else:
            # NumPy reads a header whole before it checks its length.
            start = file.tell()
            if int.from_bytes(file.read(4), "little") > 0xFFFF:
                raise InputError(name, f"{DAMAGED} (the header is too long)")
            file.seek(start)
            shape, fortran, dtype = npy.read_array_header_2_0(file)
    if dtype.hasobject:
        raise pickle_refusal(name)
    return shape, fortran, dtype


def _load_npy(file: IO[bytes], name: object, max_bytes: int | None = None) -> NDArray[Any]:
    file.seek(0)
    shape, fortran, dtype = _npy_header(file, name)
    size = _checked_size(shape, dtype, name, max_bytes)
    with refusing(name, DAMAGED):
        data = file.read(size)
        if len(data) < size:
            raise InputError(name, "is truncated")
        return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")


def _checked_size(
    shape: tuple[int, ...], dtype: np.dtype[Any], name: object, max_bytes: int | None = None
) -> int:
    size, limit = math.prod(shape) * dtype.itemsize, max_bytes or MAX_BYTES
    if not 0 <= size <= limit:
        raise InputError(name, f"holds an array larger than the limit of {limit >> 20} MB")
    return size


def hdf5_variables(root: Any, name: object) -> dict[str, Variable]:
    """The datasets and root attributes of an open HDF5 file."""
    import h5py

    def load(dataset: Any) -> NDArray[Any]:
        with refusing(name, DAMAGED):
            elsewhere = dataset.is_virtual or dataset.external
            shape, chunks, dtype = dataset.shape, dataset.chunks, dataset.dtype
            is_text = np.array_equal(dataset.attrs.get("MATLAB_class"), b"char")
        if elsewhere:
            raise InputError(name, "keeps its data in other files, which are never opened")
        _checked_size(shape, dtype, name)
        _checked_size(chunks or (), dtype, name)
        with refusing(name, DAMAGED):
            values = np.asarray(dataset[()])
        return matlab_text(values) if is_text and values.dtype.kind == "u" else values

    def attribute(key: str) -> NDArray[Any]:
        with refusing(name, DAMAGED):
            return np.asarray(root.attrs[key])

    shapes: dict[Any, tuple[tuple[int, ...], Any]] = {}

    def visit(key: Any, item: Any) -> bool | None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            shapes[key] = item.shape, partial(load, item)
        return len(shapes) >= MAX_VARIABLES or None

    with refusing(name, DAMAGED):
        for key in root.attrs:
            shapes[key] = root.attrs.get_id(key).shape or (), partial(attribute, key)
        root.visititems(visit)  # It follows hard links only, so never leaves the file.
    # MATLAB keeps the contents of cells under "#refs#".
    return {str(key): Variable(*found) for key, found in shapes.items() if key[:1] != "#"}


def matlab_text(codes: NDArray[Any]) -> NDArray[np.str_]:
    """A MATLAB string, from its UTF-16 code units."""
    with np.errstate(invalid="ignore"):
        units = codes.ravel()[:_MAX_TEXT_LENGTH].astype("<u2")
    return np.array(units.tobytes().decode("utf-16-le", "replace"))
