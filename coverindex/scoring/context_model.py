"""NCD with a compressor made for symbol sequences: the one that `fused` uses.

It is the ideal code length of an adaptive order-2 context model over the *changes* of symbol.
Collapsing runs takes tempo out, and no bits are ever written.
"""

import numpy as np

from coverindex.features.frames import Bytes
from coverindex.kernels import kernel

_ESCAPE = 20.0  # How many observations the next lower order is worth.


@kernel
def symbol_changes(sequence: Bytes, semitones: int) -> Bytes:
    """Return the sequence moved up by `semitones`, with each run as one symbol."""
    changes = np.empty(len(sequence), np.uint8)
    count = 0
    for place in range(len(sequence)):
        symbol = np.int64(sequence[place])
        changes[count] = symbol // 12 * 12 + (symbol + semitones) % 12
        count += place == 0 or sequence[place] != sequence[place - 1]
    return changes[:count]


@kernel
def code_lengths(x: Bytes, y: Bytes, alphabet: int) -> tuple[float, float]:
    """Return the bits for `x`, and for `x` followed by `y`."""
    # The last column of each table holds the row's total.
    order0 = np.zeros(alphabet + 1, np.float32)
    order1 = np.zeros((alphabet, alphabet + 1), np.float32)
    order2 = np.zeros((alphabet * alphabet, alphabet + 1), np.float32)
    bits, bits_x = 0.0, 0.0
    for part, sequence in enumerate((x, y)):
        last, before, product = np.int64(0), np.int64(0), 1.0
        for place in range(len(sequence)):
            symbol = np.int64(sequence[place])
            probability = (order0[symbol] + _ESCAPE / alphabet) / (order0[alphabet] + _ESCAPE)
            order0[symbol] += 1
            order0[alphabet] += 1
            if place >= 1:
                total = order1[last, alphabet]
                probability = (order1[last, symbol] + _ESCAPE * probability) / (total + _ESCAPE)
                order1[last, symbol] += 1
                order1[last, alphabet] += 1
            if place >= 2:
                context = before * alphabet + last
                total = order2[context, alphabet]
                probability = (order2[context, symbol] + _ESCAPE * probability) / (total + _ESCAPE)
                order2[context, symbol] += 1
                order2[context, alphabet] += 1
            before, last = last, symbol
            product *= probability
            if product < 1e-200:  # One logarithm for many symbols.
                bits -= np.log2(product)
                product = 1.0
        bits -= np.log2(product)
        if part == 0:
            bits_x = bits
    return bits_x, bits


@kernel
def combined_ncd(a: Bytes, b: Bytes, transposition: int) -> float:
    """Return the mean NCD of chords, power chords, melody and bass line, joined in both orders."""
    total = 0.0
    for row in range(len(a)):
        alphabet = 24 if row == 0 else 12
        x, y = symbol_changes(a[row], transposition), symbol_changes(b[row], 0)
        size_x, size_xy = code_lengths(x, y, alphabet)
        size_y, size_yx = code_lengths(y, x, alphabet)
        total += ((size_xy + size_yx) / 2 - min(size_x, size_y)) / max(size_x, size_y)
    return total / len(a)
