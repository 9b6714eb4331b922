import numpy as np
import pytest

from coverindex.features.segments import as_bytes, decoded, transposed
from coverindex.scoring.similarity import (
    embedding_cosine,
    embedding_variants,
    maxsim,
    segment_maxima,
)
from tests.music import version


def plain_similarities(vectors, hubness, segments):
    moved = [transposed(vectors, np.full(len(vectors), key)) for key in range(12)]
    usual = (hubness[:, None] + segments["hubness"] / 255) / 2
    return np.maximum(0, np.array(moved) @ decoded(segments).T - usual + 0.28)


def test_maxsim_equals_the_plain_reference():
    a, b = version(0).summary.segments, version(0, "b").summary.segments
    cells = plain_similarities(decoded(a), a["hubness"] / 255, b)
    maxima = segment_maxima(as_bytes(a), as_bytes(b), 0.28)
    np.testing.assert_allclose(
        np.hstack(maxima), np.hstack([cells.max(2), cells.max(1)]), atol=1e-3
    )
    sides = [(cells.max(3 - n) ** 2).sum(1) / (cells.shape[n] + 3) for n in (1, 2)]
    np.testing.assert_allclose(maxsim(*maxima, 3), np.sqrt(sides).mean(0), atol=1e-3)
    assert maxsim(*maxima, 3).argmax() == 3


def test_the_embedding_cosine_equals_the_plain_reference():
    first, second = version(0, "a").summary.embedding, version(0, "b").summary.embedding
    a, b = first / 254, second / 254
    tempo = ((a[:7] @ b[3]).max() + (b[:7] @ a[3]).max()) / 2
    keys = [np.roll(a[7].reshape(16, 12), key, 1).ravel() @ b[7] for key in range(12)]
    expected = 0.65 * tempo + 0.35 * max(keys), np.argmax(keys)
    assert embedding_cosine(embedding_variants(first), second) == pytest.approx(expected, abs=1e-5)
