import numpy as np
import pytest
from scipy import linalg

from coverindex.methods.front_ends import beats, hpcp
from coverindex.methods.front_ends.chromagram import chromagram
from coverindex.methods.front_ends.constant_q import constant_q, librosa_chroma
from coverindex.sources.audio.synthesis import compose, perform, tone

RATE = 11025
SECONDS = np.arange(3 * RATE) / RATE
BEATS = np.arange(0, 3, 0.5)


def sine(pitch):
    return np.sin(2 * np.pi * 440 * 2 ** ((pitch - 69) / 12) * SECONDS).astype(np.float32)


@pytest.mark.parametrize("bpm", [96, 132])
def test_beats_fall_on_the_drum(bpm):
    samples = perform(compose(0), structure="A", bpm=bpm, drums=1.0)
    found = beats.track_beats(beats.onset_strength(samples), 120)[1:-1] * bpm / 60
    assert len(found) >= 28
    assert np.diff(found) == pytest.approx(1, abs=0.1)
    assert found == pytest.approx(found.round(), abs=0.1)


def test_beats_follow_the_preferred_rate_and_need_no_onset():
    onsets = beats.onset_strength(perform(compose(0), structure="A", bpm=120, drums=1.0))
    assert np.median(np.diff(beats.track_beats(onsets, 55))) == pytest.approx(1, abs=0.05)
    assert np.diff(beats.track_beats(0 * onsets, 120)) == pytest.approx(0.5)


@pytest.mark.parametrize("kind", ["cqt", "cens"])
def test_librosas_chroma_is_on_the_engines_grid_with_c_first(kind):
    magnitudes = constant_q(tone(67, 3 * RATE), True)
    for times, frames in (None, 3 * RATE // 4096), (BEATS, 5):
        found = librosa_chroma(magnitudes, kind, times)
        assert found["chroma"].shape == (3, frames, 12)
        assert set(found["pitches"][0]) == {7}


def test_beat_means():
    frames, times = np.float32([[1], [3], [5], [9]]), np.arange(4) + 0.5
    found = beats.beat_means(frames, times, np.array([0, 2, 2.2, 3]))
    assert found.ravel().tolist() == [2, 5, 5]


@pytest.mark.parametrize("length", [512, 2048, 8192])
def test_chromagram_at_any_window(length):
    found = chromagram(tone(67, 3 * RATE), length, length, True, None)
    assert found["chroma"].shape == (3, 3 * RATE // length, 12)
    assert set(found["chroma"][1].argmax(axis=1)) == {7}
    assert set(found["pitches"][0]) == {67}


def test_untuned_chroma_smears_a_sharp_note():
    tuned, untuned = (
        chromagram(sine(69.45), 0, 1, on, None)["chroma"][1, 3] for on in (True, False)
    )
    assert tuned[10] < 30
    assert untuned[10] > 100


def test_hpcp_weights_and_harmonics():
    profile = hpcp.fold_peaks(np.array([[69.0]]), np.array([[2.0]]), 2)[0]
    assert profile[25:30] == pytest.approx(4 * 1.6 * np.array([0, 0.5, 1, 0.5, 0]), abs=1e-6)


def test_folding_equals_the_equations():
    random = np.random.default_rng(0)
    pitches, amplitudes = random.uniform(20, 110, (4, 9)), random.random((4, 9))
    expected = np.zeros((4, 36))
    for frame, peak, harmonic, place in np.ndindex(4, 9, 7, 36):
        apart = (pitches[frame, peak] - 12 * np.log2(harmonic + 1) - place / 3 + 6) % 12 - 6
        if abs(apart) <= 2 / 3:
            weight = np.cos(np.pi * apart / (4 / 3)) ** 2 * 0.6**harmonic
            expected[frame, place] += weight * amplitudes[frame, peak] ** 2
    assert hpcp.fold_peaks(pitches, amplitudes, 7) == pytest.approx(expected, abs=1e-5)


def test_hpcp_tuning():
    def strongest(tuning):
        return hpcp.hpcp(sine(69.33), BEATS, 7, tuning, False, False)["beats"].argmax(axis=1)

    assert strongest(True).tolist() == [27] * 5
    assert strongest(False).tolist() == [28] * 5


def test_peaks_equal_a_plain_search():
    rows = np.random.default_rng(0).random((3, 80), np.float32)
    bins, amplitudes = hpcp.highest_peaks(rows, 5, 70, 6)
    for row, found, heights in zip(rows, bins, amplitudes, strict=True):
        peaks = [n for n in range(5, 71) if row[n - 1] < row[n] >= row[n + 1]]
        assert found.tolist() == sorted(peaks, key=lambda n: -row[n])[:6]
        assert heights.tolist() == row[found].tolist()


def test_prediction_filter_solves_the_normal_equations():
    noise = np.convolve(np.random.default_rng(0).normal(size=500), [1, 0.8, -0.3])
    lags = np.correlate(noise, noise, "full")[len(noise) - 1 :][:9]
    expected = [1, *-linalg.solve_toeplitz(lags[:-1], lags[1:])]
    assert hpcp.prediction_filters(lags[None].copy())[0] == pytest.approx(expected, abs=1e-4)


def test_whitening_evens_out_loud_and_quiet_notes():
    noise = np.random.default_rng(0).normal(0, 0.003, len(SECONDS)).astype(np.float32)
    samples = sine(60) + 0.05 * sine(103) + noise
    plain, white = (
        hpcp.hpcp(samples, BEATS, 1, False, on, False)["beats"][2] for on in (False, True)
    )
    assert plain[21] < 0.01
    assert white[21] > 0.2


def test_a_click_is_silenced():
    samples = 0.1 * sine(60)
    samples[RATE : RATE + 20] += 1
    muted = hpcp.mute_transients(samples)
    assert not muted[RATE : RATE + 20].any()
    assert np.array_equal(muted[RATE + 1500 : 2 * RATE], samples[RATE + 1500 : 2 * RATE])
