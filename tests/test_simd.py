import numpy as np
import pytest

from coverindex import simd
from coverindex.kernels import ordered_kernel


@ordered_kernel
def every_operation(values, chroma, count):
    a, b, results = simd.load(values, 1), simd.load(values, 17), simd.aligned_rows(8, 16)
    simd.store(results, 0, (a + b) * 2 - a * b)
    simd.store(results, 16, simd.multiply_add(a, b, 3))
    simd.store(results, 32, simd.maximum(a, b))
    simd.store(results, 48, simd.shift_one(a, b))
    simd.store(results, 64, simd.shift_two(a, b))
    simd.store(results, 80, simd.keep_first(a, count))
    simd.store(results, 96, simd.load_chroma(chroma, 2))
    simd.store(results, 112, simd.broadcast(simd.lane_max(a) + 10 * simd.lane_sum(b)))
    return results


@pytest.mark.parametrize("count", [-3, 0, 5, 16, 40])
def test_every_operation_equals_numpy(count):
    random = np.random.default_rng(count + 3)
    values, chroma = random.normal(size=33).astype("f"), random.integers(256, size=14, dtype="u1")
    a, b = values[1:17], values[17:]
    expected = [
        (a + b) * 2 - a * b,
        a * b + 3,
        np.maximum(a, b),
        values[16:32],
        values[15:31],
        a * (np.arange(16) < count),
        np.pad(chroma[2:], (0, 4)),
        np.full(16, a.max() + 10 * b.sum()),
    ]
    results = every_operation(values, chroma, count)
    np.testing.assert_allclose(results, expected, atol=1e-4)
    assert results.ctypes.data % 64 == 0
