import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coverindex.features.frames import resample_frames
from coverindex.features.normalised import chord_profile, normalise_chroma
from coverindex.features.products import column_products


@given(st.integers(1, 60), st.integers(1, 60), st.integers(1, 40))
def test_products_equal_numpy(rows, columns, depth):
    random = np.random.default_rng([rows, columns])
    a, b = (random.normal(size=(depth, size)).astype(np.float32) for size in (rows, columns))
    np.testing.assert_allclose(column_products(a, b), a.T @ b, atol=1e-4)


def plain_normalised(chroma, step):
    registers = []
    for register in chroma:
        frames = resample_frames(register.astype(float), step)
        frames = frames / np.sqrt((frames**2).sum(axis=1, keepdims=True) + 1e-6)
        frames = frames - frames.mean(axis=1, keepdims=True)
        frames = frames - 0.7 * frames.mean(axis=0)
        registers.append(frames / np.sqrt((frames**2).sum(axis=1, keepdims=True) + 1e-4))
    return np.hstack(registers).T


@pytest.mark.parametrize("step", [1.5, 1.5 * 2**0.5, 3.0, 6.0])
def test_normalised_chroma_equals_the_plain_reference(step):
    chroma = np.random.default_rng(0).integers(256, size=(3, 90, 12), dtype=np.uint8)
    chroma[:, 30:45] = 0
    chroma.flags.writeable = False
    np.testing.assert_allclose(
        normalise_chroma(chroma, step), plain_normalised(chroma, step), atol=3e-4
    )


def plain_profile(chroma):
    chroma = chroma.reshape(-1, 12, chroma.shape[1])
    rows = []
    for lags in [0], [1, 2, 3], [4, 5, 6]:
        for one in chroma:
            for other in chroma:
                for interval in range(12):
                    above = np.roll(other, -interval, axis=0)
                    sums = [
                        (one[:, : above[:, lag:].shape[1]] * above[:, lag:]).sum(1) for lag in lags
                    ]
                    rows.append(np.mean(sums, axis=0))
    rows = np.array(rows) - np.mean(rows, axis=1, keepdims=True)
    return rows / np.linalg.norm(rows)


@pytest.mark.parametrize("frames", [3, 50])
def test_profile_equals_the_plain_reference(frames):
    chroma = np.random.default_rng(0).normal(size=(24, frames)).astype(np.float32)
    np.testing.assert_allclose(chord_profile(chroma), plain_profile(chroma), atol=1e-5)
