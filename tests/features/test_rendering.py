import numpy as np
from scipy import ndimage

from coverindex.features import rendering
from coverindex.features.chroma import BASS, HIGH, estimate_tuning, fold_registers, to_semitones
from coverindex.sources.midi.notes import Notes


def score_of(*parts):
    """Each part is a list of (start, length, pitch)."""
    starts, lengths, pitches = np.concatenate(parts, dtype=np.float32).T
    numbers = np.repeat(np.arange(len(parts), dtype=np.int16), [len(part) for part in parts])
    velocities, programs = np.full(len(starts), 90, np.uint8), np.zeros(len(parts), np.int16)
    return Notes(starts, lengths, pitches.astype(np.uint8), velocities, numbers, programs)


def test_painting_equals_a_plain_sum():
    random = np.random.default_rng(0)
    spectra, decays = rendering.shipped_instruments()
    notes = random.uniform([-2, 0.1, -30, 0, 0], [10, 4, 270, 2, 112], (60, 5))
    notes[:, 1] += notes[:, 0]
    notes[:, 2::2] = np.floor(notes[:, 2::2])
    expected = np.zeros((9, 240))
    sampled_bins = 3 * (rendering.SAMPLED_PITCHES - 28) + 1
    for start, end, place, gain, instrument in notes:
        sampled = int(np.clip(round((place - sampled_bins[0]) / 12), 0, 18))
        shifted = ndimage.shift(
            spectra[int(instrument), sampled], place - sampled_bins[sampled], order=0
        )
        for age, frame in enumerate(range(max(0, int(start)), 9)):
            overlap = max(0, min(end, frame + 1) - max(start, frame))
            expected[frame] += gain * overlap * decays[int(instrument), sampled] ** age * shifted
    painted = rendering.paint(notes.astype(np.float32), 9, spectra, decays)
    np.testing.assert_allclose(painted, expected, atol=1e-5)


def test_whitening_is_that_of_audio():
    power = np.random.default_rng(0).exponential(size=(5, 240)).astype(np.float32)
    roots = power**0.25
    expected = np.maximum(0, roots - ndimage.uniform_filter1d(roots, 19))
    np.testing.assert_allclose(rendering.whiten(power), expected, atol=1e-5)


def test_the_tune_and_the_bass_are_found_and_heard_in_tune():
    steps = [0, 2, 4, 2] * 5
    tune = [(2 * n, 2, 74 + step) for n, step in enumerate(steps)]
    chords = [(2 * n, 2, pitch) for n in range(20) for pitch in (55, 59, 62)]
    score = score_of(chords, [(2 * n, 2, 43) for n in range(20)], tune)
    roles = rendering.find_roles(score)
    assert roles.melody == 2 and roles.bass.tolist() == [False, True, False]
    spectrum, levels = rendering.render_notes(score)
    assert len(spectrum) == len(levels) == 108 and abs(estimate_tuning(spectrum)) < 0.1
    chroma = fold_registers(to_semitones(spectrum, 0))[:, np.int64(np.arange(1, 40, 2) / 0.3715)]
    assert set(chroma[BASS].argmax(axis=1)) == {7}
    moving = chroma[HIGH] - chroma[HIGH].mean(axis=0)
    assert moving.argmax(axis=1).tolist() == [2 + step for step in steps]
