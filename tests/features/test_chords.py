import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM

from coverindex import Audio
from coverindex.features.analysis import BASS_LINE, CHORDS, MELODY, POWER_CHORDS
from coverindex.features.chords import chord_model, estimate_chords
from coverindex.features.chroma import full_range
from coverindex.features.extraction import analyse
from coverindex.sources.audio.synthesis import tone
from tests.music import RATE, version

# C, A minor, F, G, E minor, D minor: the root, the third, and the melody note above them.
PROGRESSION = [(0, 4, 64), (9, 3, 60), (5, 4, 57), (7, 4, 62), (4, 3, 59), (2, 3, 57)]
FRAMES = 6


def played(shift, melody_level):
    bars = []
    for root, third, melody in PROGRESSION * 2:
        triad = [60 + (root + shift + step) % 12 for step in (0, third, 7)]
        notes = dict.fromkeys(triad, 1.0) | {36 + (root + shift) % 12: 2.0}
        sung = 57 + (melody + shift - 57) % 12
        notes[sung] = notes.get(sung, 0) + melody_level
        bars.append(
            sum(level * tone(pitch, FRAMES * 4096, "flute") for pitch, level in notes.items())
        )
    return analyse(Audio(np.concatenate(bars), RATE)).sequences[:, FRAMES // 2 :: FRAMES]


@pytest.mark.parametrize("shift", range(12))
def test_a_progression_is_transcribed_in_every_key(shift):
    sequences = played(shift, melody_level=0)
    roots = [(root + shift) % 12 for root, _, _ in PROGRESSION] * 2
    minor = [12 * (third == 3) for _, third, _ in PROGRESSION] * 2
    assert sequences[CHORDS].tolist() == np.add(roots, minor).tolist()
    assert sequences[POWER_CHORDS].tolist() == roots
    assert sequences[BASS_LINE].tolist() == roots
    assert (
        played(shift, melody_level=6)[MELODY].tolist()
        == [(note + shift) % 12 for _, _, note in PROGRESSION] * 2
    )


def test_triads_start_from_the_values_in_the_thesis():
    model = chord_model(24)
    from_c = model.transitions[0] * (144 + 24 * 0.01) - 0.01
    c, f, f_sharp, g, e_minor, a_minor = 0, 5, 6, 7, 16, 21
    np.testing.assert_allclose(
        from_c[[c, a_minor, e_minor, f, g, f_sharp]], [12, 11, 11, 10, 10, 0], atol=1e-9
    )
    assert np.flatnonzero(model.means[a_minor]).tolist() == [0, 4, 9]
    within = model.covariances[c][np.ix_([0, 4, 7], [0, 4, 7])]
    np.testing.assert_array_equal(within, [[1, 0.6, 0.8], [0.6, 1, 0.8], [0.8, 0.8, 1]])
    assert model.covariances[c, 1, 1] == 0.2


def test_power_chords_start_from_the_values_in_the_thesis():
    model = chord_model(12)
    from_c = model.transitions[0] * (36 + 12 * 0.01) - 0.01
    np.testing.assert_allclose(from_c[[0, 7, 5, 6]], [6, 5, 5, 0], atol=1e-9)
    assert np.flatnonzero(model.means[0]).tolist() == [0, 7]


@pytest.mark.parametrize("states", [12, 24])
def test_fixed_emissions_give_the_path_of_a_plain_gaussian_hmm(states):
    chroma = full_range(version(0, "b").analysis.chroma).astype(float)
    plain = GaussianHMM(states, "full", params="st", init_params="", transmat_prior=1 + 1e-8)
    plain.startprob_ = np.full(states, 1 / states)
    plain.transmat_, plain.means_, plain.covars_ = chord_model(states)
    expected = plain.fit(chroma).predict(chroma)
    np.testing.assert_array_equal(estimate_chords(chroma, states), expected)
