import numpy as np
import pytest

from coverindex.features.frames import FRAME_SECONDS
from coverindex.methods.jensen import matrix_distance, modulation_matrix


def cell(pitch, band):
    return np.outer(np.eye(12)[pitch], np.eye(25)[band])


@pytest.mark.parametrize("band", [3, 12, 22])
def test_a_modulation_lands_in_its_band(band):
    frequency = 0.017 * (0.667 / 0.017) ** ((band + 1) / 26)
    chroma = np.zeros((3000, 12))
    chroma[:, 7] = np.expm1(1 + np.sin(2 * np.pi * frequency * FRAME_SECONDS * np.arange(3000)))
    assert modulation_matrix(chroma, 1.0) == pytest.approx(cell(7, band), abs=0.1)


def test_distance_allows_any_key_and_two_bands():
    for band in 8, 12:
        assert matrix_distance(cell(0, 10), cell(5, band), 2) == 0
    assert matrix_distance(cell(0, 10), cell(5, 13), 2) == pytest.approx(2**0.5)
    mixed = 0.6 * cell(3, 10) + 0.8 * cell(4, 20)
    assert matrix_distance(cell(0, 10), mixed, 2) == pytest.approx(np.hypot(0.4, 0.8))
