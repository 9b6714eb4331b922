import numpy as np
import pytest

from coverindex.features.model import shipped_model
from coverindex.scoring.aligned_chroma import ALIGNED_STEP, agreements, aligned_chroma
from coverindex.scoring.verifier import log_odds, verify
from tests.music import ROOT, version


def test_the_verifier_gives_what_the_trained_one_did_in_either_order():
    with np.load(ROOT / "tests" / "fixtures" / "verifier.npz") as stored:
        pairs, expected = stored["pairs"] / np.float32(255), stored["odds"]
    for frames, odds in zip([*pairs, pairs[1, ::-1].copy()], expected[[0, 1, 1]], strict=True):
        evidence, _ = verify(frames, shipped_model().verifier)
        assert log_odds(evidence) == pytest.approx(odds, abs=0.02)
    assert expected[0] > 0 > expected[1]


def test_aligned_chroma_is_in_step_and_in_one_key():
    a = version(0).analysis.chroma
    b = np.roll(a, 4, axis=2)[:, 20:].copy()
    path = (np.arange(30, 90, 1.5)[:, None] - [0, 20]).astype(np.float32)
    frames = aligned_chroma(a, b, 4, path)
    np.testing.assert_allclose(frames[0], frames[1], atol=1e-5)
    moments = np.arange(30, 88.5, ALIGNED_STEP) - 0.5
    plain = np.apply_along_axis(lambda row: np.interp(moments, np.arange(len(row)), row), 1, a)
    keys = [np.roll(plain / 255, -n, axis=2).transpose(1, 0, 2).reshape(-1, 36) for n in range(12)]
    assert any(np.allclose(frames[0], key, atol=1e-4) for key in keys)


def test_agreements_equal_the_plain_cosines():
    sides = np.random.default_rng(0).normal(size=(2, 20, 3, 12)).astype(np.float32)
    means = np.stack([sides[:, max(0, at - 4) : at + 5].mean(axis=1) for at in range(20)], axis=1)
    expected = [
        (x * y).sum(2) / np.sqrt(((x * x).sum(2) + 0.5) * ((y * y).sum(2) + 0.5))
        for x, y in (sides, sides - means)
    ]
    found = agreements(*sides.reshape(2, 20, 36))
    np.testing.assert_allclose(found, np.hstack(expected), atol=1e-5)
