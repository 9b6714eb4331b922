import shutil

import numpy as np
import pytest

from coverindex.features import model
from coverindex.features.embedding import (
    embed,
    likely_keys,
    profile_channels,
    query_embeddings,
    stored_vector,
)
from coverindex.features.frames import FRAME_SECONDS
from coverindex.features.model import MODEL_PATH, shipped_model
from coverindex.features.modulation import OWN_TEMPO, modulation_spectra
from coverindex.scoring.similarity import embedding_cosine, embedding_variants
from coverindex.sources.audio.synthesis import compose, perform
from tests.music import features_of, version


def test_all_that_is_fitted_stays_under_two_megabytes():
    assert sum(path.stat().st_size for path in MODEL_PATH.parent.glob("*.npz")) < 2_000_000


@pytest.mark.parametrize(("changed", "upgrades"), [("hubness_weights", False), ("centroids", True)])
def test_only_what_summaries_depend_on_upgrades_an_index(tmp_path, monkeypatch, changed, upgrades):
    before = shipped_model().id, model.parameters_digest()
    shutil.copytree(
        MODEL_PATH.parent, tmp_path, dirs_exist_ok=True, ignore=lambda *_: ["__pycache__"]
    )
    with np.load(MODEL_PATH) as arrays:
        np.savez(tmp_path / MODEL_PATH.name, **{**arrays, changed: -arrays[changed]})
    monkeypatch.setattr(model, "MODEL_PATH", tmp_path / MODEL_PATH.name)
    assert (shipped_model.__wrapped__().id != before[0]) == upgrades
    assert model.parameters_digest.__wrapped__() != before[1]


@pytest.mark.parametrize("shift", range(12))
def test_the_stored_vector_is_the_same_in_every_key(shift):
    original = version(0).summary
    chroma = np.roll(version(0).analysis.chroma, shift, axis=2)
    chroma.flags.writeable = False
    moved = embed(chroma, profile_channels(chroma, shipped_model())[1], shipped_model())
    keys = likely_keys(chroma)
    assert keys[0] == (original.keys[0] + shift) % 12
    expected = stored_vector(original.embedding, original.keys)
    np.testing.assert_allclose(stored_vector(moved, keys), expected, atol=0.005)
    assert embedding_cosine(embedding_variants(original.embedding), moved) == pytest.approx(
        (1, shift), abs=0.02
    )


def test_a_change_every_so_many_seconds_lands_in_its_band_at_every_tempo():
    band = 15
    hertz = 0.03 * (1 / 0.03) ** (band / 27)
    for row, tempo in (OWN_TEMPO, 1), (OWN_TEMPO + 2, 1.21):
        turn = hertz / tempo * FRAME_SECONDS * np.arange(1500)[:, None] + np.arange(12) / 12
        chroma = np.stack([127 + 127 * np.cos(2 * np.pi * turn)] * 2).astype(np.uint8)
        assert modulation_spectra(chroma)[row].reshape(56, 12)[:, 0].argmax() == band


def test_a_faster_version_is_nearer_than_other_songs():
    fast = features_of(perform(compose(0), bpm=150, transpose=5, timbre="organ")).summary
    queries = query_embeddings(fast.embedding, fast.keys)
    stored = [version(seed).summary for seed in range(4)]
    scores = [(queries @ stored_vector(one.embedding, one.keys)).max() for one in stored]
    assert scores[0] > max(scores[1:]) + 0.15
