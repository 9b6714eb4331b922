import numpy as np
import pytest

from coverindex.features.layers import less_running_mean
from coverindex.scoring import copies
from coverindex.scoring.aligned_chroma import sample_chroma
from tests.music import sketch, version


def centred(frames):
    registers = frames.reshape(len(frames), -1, 12)
    return np.asarray(registers - registers.mean(axis=2, keepdims=True))


def plain_fine_structure(frames):
    return centred(less_running_mean(np.log(frames[:, 12:] + 0.05), 1, 1.0)).reshape(-1, 24)


def plain_mismatch(a, b):
    x, y = (
        centred(np.log(frames - less_running_mean(frames, 2, 1.0) + 0.05))
        .transpose(0, 2, 1)
        .reshape(-1, 3)
        for frames in (a, b)
    )
    unexplained = y[:, 1] - x @ np.linalg.lstsq(x, y[:, 1])[0]
    spread = y[:, 1].std() + 1e-6
    fine_a, fine_b = plain_fine_structure(a), plain_fine_structure(b)
    roughness = fine_a[:, :12].std() / spread
    cosine = (fine_a * fine_b).mean() / (fine_a.std() * fine_b.std() + 1e-6)
    out_of_step = np.interp(cosine, (0.3, 0.45, 0.66, 0.82), (1, 1.6, 1.6, 1))
    allowed = roughness * (0.19 + 0.33 * roughness) * out_of_step
    return float(unexplained.std() / spread / (allowed + 1e-6))


@pytest.mark.parametrize(
    "pair", [lambda: (version(0), version(0)), lambda: (sketch(0), version(1))]
)
def test_the_mismatch_equals_the_plain_reference(pair):
    """A sketch has one chromagram in all three registers, so its least squares are singular."""
    one, other = (side.analysis.chroma for side in pair())
    a, b = sample_chroma(one, np.arange(20.5, 52)), sample_chroma(other, np.arange(20.8, 52))
    np.testing.assert_allclose(copies._fine_structure(a), plain_fine_structure(a), atol=1e-5)
    assert copies._mismatch(a, b) == pytest.approx(plain_mismatch(a, b), rel=1e-3)


def test_stretches_are_found_where_they_were_cut():
    chroma, starts = version(0).analysis.chroma, np.array([3.5, 20 + 5 / 6, 41 + 1 / 6])
    stretches = np.array([sample_chroma(chroma, start + np.arange(32)) for start in starts])
    np.testing.assert_allclose(copies._best_starts(stretches, chroma, 1.0), starts)
