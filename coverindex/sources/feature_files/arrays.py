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

MAX_BYTES = 512 << 20
MAX_VARIABLES = 1000


def npy_variable(file: IO[bytes], name: object) -> Variable:
    """The array of a `.npy` file."""
    return Variable(_npy_header(file, name)[0], partial(_load_npy, file, name))


def npz_variables(file: IO[bytes], name: object) -> dict[str, Variable]:
    """The arrays of a `.npz` file."""
    archive = zipfile.ZipFile(file)

    def load(member: zipfile.ZipInfo) -> NDArray[Any]:
        with archive.open(member) as stream:
            return _load_npy(stream, name)

    variables = {}
    for member in archive.infolist()[:MAX_VARIABLES]:
        if not member.filename.endswith(".npy"):
            continue
        # zipfile bounds the output of these two methods alone, and NumPy writes no others.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(name, "is compressed in a way that NumPy does not write")
        with archive.open(member) as stream:
            shape = _npy_header(stream, name)[0]
        variables[member.filename.removesuffix(".npy")] = Variable(shape, partial(load, member))
    return variables


def pickle_refusal(name: object) -> InputError:
    """The error for a file that could run code when loaded."""
    return InputError(name, "holds a pickle, which is never loaded: save plain numeric arrays")


def _npy_header(file: IO[bytes], name: object) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    if npy.read_magic(file) == (1, 0):
        shape, fortran, dtype = npy.read_array_header_1_0(file)
    else:
        # NumPy reads a header whole before it checks its length.
        start = file.tell()
        if int.from_bytes(file.read(4), "little") > 0xFFFF:
            raise ValueError("the header is too long")
        file.seek(start)
        shape, fortran, dtype = npy.read_array_header_2_0(file)
    if dtype.hasobject:
        raise pickle_refusal(name)
    return shape, fortran, dtype


def _load_npy(file: IO[bytes], name: object) -> NDArray[Any]:
    file.seek(0)
    shape, fortran, dtype = _npy_header(file, name)
    size = _checked_size(shape, dtype, name)
    data = file.read(size)
    if len(data) < size:
        raise InputError(name, "is truncated")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")


def _checked_size(shape: tuple[int, ...], dtype: np.dtype[Any], name: object) -> int:
    size = math.prod(shape) * dtype.itemsize
    if not 0 <= size <= MAX_BYTES:
        raise InputError(name, f"holds an array larger than the limit of {MAX_BYTES >> 20} MB")
    return size


def hdf5_variables(root: Any, name: object) -> dict[str, Variable]:
    """The datasets and root attributes of an open HDF5 file."""
    import h5py

    def load(dataset: Any) -> NDArray[Any]:
        if dataset.is_virtual or dataset.external:
            raise InputError(name, "keeps its data in other files, which are never opened")
        _checked_size(dataset.shape, dataset.dtype, name)
        _checked_size(dataset.chunks or (), dataset.dtype, name)
        if dataset.attrs.get("MATLAB_class") == b"char":
            return np.array("".join(map(chr, dataset[()].ravel())))
        return np.asarray(dataset[()])

    def attribute(key: str) -> NDArray[Any]:
        return np.asarray(root.attrs[key])

    variables = {
        key: Variable(root.attrs.get_id(key).shape or (), partial(attribute, key))
        for key in root.attrs
    }

    def visit(key: str, item: Any) -> bool | None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and key[0] != "#":
            variables[key] = Variable(item.shape, partial(load, item))
        return len(variables) >= MAX_VARIABLES or None

    root.visititems(visit)  # It follows hard links only, so never leaves the file.
    return variables
