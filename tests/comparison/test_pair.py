import itertools

import numpy as np
import pytest
from matplotlib.image import imread

from coverindex import Audio, Chroma, InputError, UsageError, compare
from coverindex.comparison.pair import compare_features
from coverindex.sources.audio.synthesis import Song, compose, perform, tone, write_wav
from tests.music import RATE, features_of, progression, version
from tests.systems import WINDOWS

SECTION = 32 * 60  # Seconds of a section, times its beats a minute.


def compared(a, b, threshold=None):
    return compare_features(a, b, "a", "b", threshold)[0]


@pytest.mark.parametrize(
    ("seed", "shift", "bpm"), [(0, 0, 120), (1, 5, 100), (2, -2, 144), (3, 7, 84), (4, -6, 170)]
)
def test_evidence_gives_the_known_shift_tempo_and_passage(seed, shift, bpm):
    style = {"bpm": bpm, "transpose": shift, "timbre": "guitar"}
    before, after = (perform(compose(other), structure="A", **style) for other in (50, 51))
    shared = perform(compose(seed), structure="BC", **style)
    a = [perform(compose(52), structure="AB"), perform(compose(seed), structure="BC")]
    b = [np.zeros(10 * RATE), before, shared, after]
    result = compared(features_of(np.concatenate(a)), features_of(np.concatenate(b)))
    assert result.same_work
    assert result.transposition == shift % 12
    assert result.tempo_ratio == pytest.approx(bpm / 120, rel=0.04)
    assert vars(result.passage_a) == pytest.approx({"start": 32, "end": 64}, abs=3)
    in_b = {"start": 10 + SECTION / bpm, "end": 10 + 3 * SECTION / bpm}
    assert vars(result.passage_b) == pytest.approx(in_b, abs=3)


@pytest.mark.parametrize("bpm", [60, 240])
def test_half_and_double_tempo_are_the_same_work(bpm):
    result = compared(version(1), features_of(perform(compose(1), bpm=bpm, timbre="organ")))
    assert result.same_work
    assert result.tempo_ratio == pytest.approx(bpm / 120, rel=0.05)


def test_a_key_change_inside_a_song_does_not_halve_the_match():
    def played(second_key):
        parts = ("AB", 0), ("CC", second_key)
        return [perform(compose(2), structure=s, transpose=up, timbre="organ") for s, up in parts]

    original = features_of(perform(compose(2), structure="ABCC"))
    plain, changed = (compared(original, features_of(np.concatenate(played(up)))) for up in (0, 2))
    assert changed.same_work and changed.transposition in (0, 2)
    assert changed.components["alignment"] < 1.2 * plain.components["alignment"]
    assert vars(changed.passage_b) == pytest.approx({"start": 0, "end": 64}, abs=4)


def test_a_song_is_found_wherever_it_lies_in_a_long_recording():
    others = [progression(seed).chroma for seed in range(20, 32)]
    before = sum(map(len, others[:9])) / 2
    long = Chroma(np.vstack([*others[:9], progression(3, 5, 1).chroma, *others[9:]]), 2)
    there, back = compare(long, progression(3)), compare(progression(3), long)
    assert there.same_work and back.same_work
    assert (there.transposition, back.transposition) == (7, 5)
    expected = {"start": before, "end": before + len(progression(3).chroma) / 2}
    assert vars(there.passage_a) == vars(back.passage_b) == pytest.approx(expected, abs=4)
    assert not compare(long, progression(4)).same_work
    assert vars(compare(long, long).passage_a) == pytest.approx(
        {"start": 0, "end": len(long.chroma) / 2}, abs=4
    )


def test_a_held_chord_adds_no_evidence():
    chord = sum(tone(pitch, 50 * RATE) for pitch in (48, 60, 64, 67)) / 8
    clips = [perform(compose(seed), structure="A") for seed in range(4)]
    held = [features_of(np.concatenate([clip, chord])) for clip in clips]
    assert not any(compared(a, b).same_work for a, b in itertools.combinations(held, 2))
    assert compared(held[1], version(1, "b")).same_work


def test_another_melody_over_the_same_chords_is_of_the_chords_only():
    def played(melody_shift, timbre):
        sections = {}
        for name, notes in compose(6).sections.items():
            tune = [note for note in notes if note[1] == 1]
            others = np.random.default_rng(melody_shift).permutation([note[2] for note in tune])
            tune = [(*note[:2], pitch, 1.6) for note, pitch in zip(tune, others, strict=True)]
            sections[name] = [note for note in notes if note[1] != 1] + tune
        return features_of(perform(Song(sections), structure="ABC", timbre=timbre))

    other, same = (compared(played(0, "piano"), played(melody, "organ")) for melody in (1, 0))
    assert other.chords_only and not same.chords_only
    assert other.score < same.score


@pytest.mark.parametrize("change", ["excerpt", "faster", "muffled"])
def test_a_copy_is_told_from_another_performance(change):
    def played(seed, **style):
        sound = perform(compose(3), structure="ABCAB", **style)
        return sound + np.random.default_rng(seed).normal(0, 0.1, len(sound))

    original = played(0)
    copy = {
        "excerpt": Audio(original[int(50.1 * RATE) : 75 * RATE], RATE),
        "faster": Audio(original, RATE * 1.12),
        "muffled": Audio(np.convolve(original, [0.3, 0.4, 0.3]), RATE),
    }[change]
    result = compare(Audio(original, RATE), copy)
    assert result.same_work and result.same_recording
    if change == "excerpt":  # Its section comes twice, and it was cut from the second.
        assert vars(result.passage_a) == pytest.approx({"start": 50, "end": 75}, abs=2)
    cover = compare(Audio(played(1, timbre="organ"), RATE), copy)
    assert cover.same_work and not cover.same_recording


def test_versions_match_and_other_songs_do_not():
    verdicts = [
        [compared(version(a), version(b, "b")).same_work for b in range(4)] for a in range(4)
    ]
    np.testing.assert_array_equal(verdicts, np.eye(4))


@pytest.mark.parametrize("other", [0, 1])
def test_the_distance_is_symmetric(other):
    there, back = (
        compared(version(0), version(other, "b")),
        compared(version(other, "b"), version(0)),
    )
    assert there.distance == back.distance
    assert there.components == back.components
    assert (there.transposition + back.transposition) % 12 == 0
    assert there.passage_a == back.passage_b


def tuneless(kind):
    noise = np.random.default_rng(0).normal(size=60 * RATE)
    return {
        "white noise": noise,
        "brown noise": np.cumsum(noise),
        "drone": tone(45, 60 * RATE),
        "noisy drone": tone(45, 60 * RATE) + 0.3 * noise,
        "one chord": np.tile(
            sum(tone(pitch, RATE // 2, "piano") for pitch in (36, 60, 64, 67)), 120
        ),
        "arpeggio": np.tile(
            np.hstack([tone(p, 3000, "guitar") for p in (48, 55, 60, 64, 67, 64)]), 36
        ),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["white noise", "brown noise", "drone", "noisy drone", "one chord", "arpeggio"]
)
def test_tuneless_sound_matches_nothing_not_even_itself(kind):
    sound = features_of(tuneless(kind))
    for other in sound, version(0), version(1):
        result = compared(sound, other, threshold=1)
        assert not result.same_work
        assert "matches nothing" in result.warnings[0]


def test_the_threshold_decides_the_verdict():
    e_value = compared(version(0), version(0, "b")).e_value
    assert compared(version(0), version(0, "b"), e_value * 1.01).same_work
    assert not compared(version(0), version(0, "b"), e_value * 0.99).same_work
    with pytest.raises(UsageError, match="threshold"):
        compare("a.wav", "b.wav", threshold=float("nan"))


def test_the_plot_is_drawn_whatever_the_files_are_called(tmp_path):
    odd = tmp_path / ("$^^$ \x7f 歌.wav" if WINDOWS else "$\\frac$ \x1b 歌.wav")
    write_wav(odd, perform(compose(0), structure="AB"))
    other = Audio(perform(compose(0), structure="BA"), RATE)
    compare(odd, other, plot=tmp_path / "out.png")
    picture = imread(tmp_path / "out.png")
    path_green = np.abs(picture[:, 1000:, :3] - np.array([44, 160, 44]) / 255).max(axis=2) < 0.02
    assert path_green.sum() > 100
    with pytest.raises(InputError, match="cannot write the plot"):
        compare(odd, other, plot=tmp_path / "missing" / "out.png")
