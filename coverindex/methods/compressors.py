"""Compressed sizes in bytes, and symbols as the bytes that a compressor reads."""

import zlib
from collections.abc import Callable

import numpy as np
import pyppmd

from coverindex.methods.cleaning import Symbols
from coverindex.scoring.compression import bzip2_size

_GZIP_EXTRA = 12  # A gzip file's header and trailer are this much longer than zlib's.
_PPM_ORDER = 6
_FIRST_LETTER = ord("A")


def gzip_size(data: bytes) -> int:
    return len(zlib.compress(data, 9)) + _GZIP_EXTRA


def ppm_size(data: bytes) -> int:
    """PPMd of order 6, which also stands for Ahonen's PPMZ; no paper gives an order."""
    memory = max(1 << 20, 128 * len(data))  # Enough that the model never has to restart.
    return len(pyppmd.compress(data, max_order=_PPM_ORDER, mem_size=memory))


COMPRESSORS: dict[str, Callable[[bytes], int]] = {
    "bzip2": bzip2_size,
    "gzip": gzip_size,
    "ppm": ppm_size,
}


def encode(symbols: Symbols, alphabet: int) -> bytes:
    """A byte for each symbol, or two if there are over 256; the two never look alike."""
    if alphabet <= 256:
        return (symbols + _FIRST_LETTER).astype(np.uint8).tobytes()
    return np.stack([128 + symbols // 128, symbols % 128], axis=1).astype(np.uint8).tobytes()
