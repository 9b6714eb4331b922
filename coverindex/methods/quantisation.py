"""Foster 2013 on k-means symbols: NCD, NCD with alignment, and the Jensen-Shannon divergence.

NCDA's `<x, y>` is written as alternating bytes, after padding the shorter string with its
commonest symbol. The rotation that aligns them maximises the correlation of their codewords:
the paper does not say what is correlated, and the symbols' numbers are arbitrary.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, special

from coverindex.features.frames import Floats
from coverindex.methods.cleaning import Symbols
from coverindex.methods.compressors import encode
from coverindex.scoring import compression

_RESTARTS, _ITERATIONS = 20, 30


def assign(frames: Floats, codebook: Floats) -> Symbols:
    """The nearest codeword of each frame."""
    return np.asarray((frames @ codebook.T - (codebook**2).sum(axis=1) / 2).argmax(axis=1))


def k_means(frames: Floats, size: int) -> Floats:
    """The best of 20 seeded runs of Lloyd's algorithm, by mean squared error."""
    random = np.random.default_rng(0)
    codebooks = []
    for _ in range(_RESTARTS):
        codebook = frames[random.choice(len(frames), size, replace=len(frames) < size)]
        labels = np.full(len(frames), -1)
        for _ in range(_ITERATIONS):
            before, labels = labels, assign(frames, codebook)
            if np.array_equal(before, labels):
                break
            members = (labels == np.arange(size)[:, None]).astype(np.float32)
            counts = members.sum(axis=1, keepdims=True)
            codebook = np.where(counts > 0, members @ frames / np.maximum(counts, 1), codebook)
        codebooks.append(codebook)
    return min(
        codebooks, key=lambda book: float(((frames - book[assign(frames, book)]) ** 2).sum())
    )


def jensen_shannon(x: Symbols, y: Symbols, alphabet: int) -> float:
    """The divergence of two histograms in bits. Equation 21 is twice the usual one."""
    p, q = (np.bincount(one, minlength=alphabet) / len(one) for one in (x, y))
    mean = (p + q) / 2
    return float((special.rel_entr(p, mean) + special.rel_entr(q, mean)).sum() / np.log(2))


def joined_ncd(x: Symbols, y: Symbols, alphabet: int, size: Callable[[bytes], int]) -> float:
    """The NCD of two sequences, joined in the order that compresses worse (equation 2)."""
    one, other = encode(x, alphabet), encode(y, alphabet)
    size_x, size_y = size(one), size(other)
    return max(size(one + other) - size_x, size(other + one) - size_y) / max(size_x, size_y)


def aligned_ncd(x: Symbols, y: Symbols, codebook: Floats, size: Callable[[bytes], int]) -> float:
    """NCD with alignment: the sequences are lined up and interleaved (equation 12)."""
    length = max(len(x), len(y))
    x, y = (np.append(s, np.full(length - len(s), np.bincount(s).argmax())) for s in (x, y))
    spectrum = (fft.rfft(codebook[x], axis=0) * fft.rfft(codebook[y], axis=0).conj()).sum(axis=1)
    moved = np.roll(y, int(fft.irfft(spectrum, length).argmax()))
    size_x, size_y, size_xy = (
        size(encode(one, len(codebook))) for one in (x, y, np.stack([x, moved], axis=1).ravel())
    )
    return compression.ncd(size_x, size_y, size_xy)
