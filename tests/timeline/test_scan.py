"""Timelines of synthetic programmes, in which the truth is known."""

from itertools import pairwise

import numpy as np
import pytest

from coverindex import Audio, Chroma, Index, InputError, UsageError, compare
from coverindex.sources.audio.synthesis import compose, perform
from tests.music import RATE, VERSIONS, progression, put, sketch_index, speech, version


def noise(seconds):
    return np.random.default_rng(0).normal(0, 0.05, int(seconds * RATE)).astype(np.float32)


def joined(*parts):
    """The recording, and where each part begins and ends."""
    edges = np.cumsum([0, *map(len, parts)]) / RATE
    return Audio(np.concatenate(parts), RATE), list(pairwise(edges))


def spans(result):
    return np.array([(one.start, one.end) for one in result.occurrences])


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    with Index(tmp_path_factory.mktemp("scanned"), create=True) as opened:
        put(opened, {f"{seed}a": version(seed) for seed in range(4)} | {"1b": version(1, "b")})
        yield opened


@pytest.fixture(scope="module")
def concert():
    return joined(
        perform(compose(2), structure="ABC", transpose=-2, bpm=100, timbre="flute"),
        noise(12),
        perform(compose(9), structure="ABC"),
        noise(8),
        perform(compose(1), **VERSIONS["a"]),
        np.zeros(4 * RATE, np.float32),
        perform(compose(2), structure="ABC", transpose=3, bpm=135, timbre="organ"),
    )


def test_each_performance_is_listed_with_its_times_key_and_tempo(index, concert):
    audio, truth = concert
    result = index.scan(audio)
    assert [one.id for one in result.occurrences] == ["2a", "1a", "2a"]
    assert spans(result) == pytest.approx(np.array(truth)[[0, 4, 6]], abs=4)
    assert [one.transposition for one in result.occurrences] == [2, 0, 9]
    tempi = [one.tempo_ratio for one in result.occurrences]
    assert tempi == pytest.approx([120 / 100, 1, 120 / 135], abs=0.03)
    assert [one.same_recording for one in result.occurrences] == [False, True, False]
    assert all(one.same_work and one.e_value <= result.threshold for one in result.occurrences)
    assert result.duration == pytest.approx(truth[-1][1], abs=1)


def test_several_versions_of_a_work_are_one_line(index, concert):
    occurrence = index.scan(concert[0]).occurrences[1]
    assert [(other.rank, other.id) for other in occurrence.other_versions] == [(2, "1b")]


@pytest.mark.parametrize("pause", [0, 5])
def test_a_song_that_is_played_twice_running_is_listed_twice(index, pause):
    song = perform(compose(3), **VERSIONS["a"])
    audio, truth = joined(song, noise(pause), song)
    assert spans(index.scan(audio)) == pytest.approx(np.array(truth)[[0, 2]], abs=4)


def test_times_are_those_of_the_whole_recording(index, concert):
    audio, truth = concert
    result = index.scan(audio, start=truth[3][0], end=truth[5][1])
    assert [one.id for one in result.occurrences] == ["1a"]
    assert spans(result)[0] == pytest.approx(truth[4], abs=3)
    part = truth[3][0], truth[5][1], truth[5][1] - truth[3][0]
    assert (result.start, result.end, result.length) == pytest.approx(part, abs=0.5)
    assert result.duration == result.end


def test_a_copy_with_speech_cut_into_it_is_a_copy_at_its_tempo_with_the_gap(index):
    song = perform(compose(0), **VERSIONS["a"])
    audio, truth = joined(song[: 30 * RATE], speech(9), song[30 * RATE :])
    [found] = index.scan(audio).occurrences
    [gap] = found.gaps
    assert (gap.start, gap.end) == pytest.approx(truth[1], abs=1.5)
    assert found.seconds == pytest.approx(len(song) / RATE, abs=2.5)
    original = Audio(song, RATE)
    pairs = index.query(audio).matches[0], compare(audio, original), compare(original, audio)
    for evidence in found, *pairs:
        assert evidence.same_recording and evidence.tempo_ratio == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("seed", [0, 1])
def test_speech_beside_a_song_is_not_its_play_time(index, seed):
    """The track goes on for 14 s more at each end, as if the speech were its fades."""
    song = perform(compose(seed), **VERSIONS["a"])[14 * RATE : -14 * RATE]
    audio, truth = joined(speech(26), song, speech(26, 1))
    [found] = index.scan(audio).occurrences
    assert (found.start, found.end) == pytest.approx(truth[1], abs=3)
    assert found.seconds == pytest.approx(len(song) / RATE, abs=4)


def test_each_song_is_heard_in_its_own_tuning(index):
    songs = [
        perform(compose(seed), transpose=cents / 100, **VERSIONS["a"])
        for seed, cents in ((0, -40), (2, 10), (3, 40))
    ]
    found = index.scan(joined(*songs)[0]).occurrences
    assert [(one.id, one.transposition) for one in found] == [("0a", 0), ("2a", 0), ("3a", 0)]


def test_unknown_music_and_noise_are_gaps(index):
    audio, _ = joined(*(perform(compose(seed)) for seed in range(10, 14)), noise(60))
    assert index.scan(audio).occurrences == []


def test_songs_far_into_a_long_recording_and_on_shards(tmp_path):
    order = [50 + n if n % 7 else n // 7 for n in range(36)]
    parts = [progression(seed, shift=seed % 12, take=1).chroma for seed in order]
    recording, edges = Chroma(np.concatenate(parts), 2), np.cumsum([0, *map(len, parts)]) / 2
    steps = []
    with (
        sketch_index(tmp_path / "one", 8) as one,
        sketch_index(tmp_path / "3", 8, shards=3) as three,
    ):
        result = one.scan(recording, progress=lambda done, total: steps.append(done / total))
        assert three.scan(recording) == result
    assert [one.id for one in result.occurrences] == list("012345")
    expected = [(edges[n], edges[n + 1]) for n in range(0, 36, 7)]
    assert spans(result) == pytest.approx(np.array(expected), abs=5)
    assert steps == sorted(steps) and len(steps) > 2 and steps[-1] == 1


def test_a_song_is_found_in_an_album_that_is_one_track(tmp_path):
    album = np.concatenate([progression(seed).chroma for seed in range(12)])
    before = sum(len(progression(seed).chroma) for seed in range(9)) / 2
    parts = [progression(seed, take=1).chroma for seed in (30, 9, 31)]
    with sketch_index(tmp_path, 3) as index:
        index.add_recording("album", Chroma(album, 2))
        [found] = index.scan(Chroma(np.concatenate(parts), 2)).occurrences
    assert found.id == "album"
    assert found.start == pytest.approx(len(parts[0]) / 2, abs=5)
    assert found.passage_b.start == pytest.approx(before, abs=5)


def test_an_empty_index_holds_nothing(tmp_path, concert):
    with Index(tmp_path, create=True) as empty:
        assert empty.scan(concert[0]).occurrences == []


def test_what_cannot_be_scanned_is_refused(index):
    with pytest.raises(InputError, match="silent"):
        index.scan(Audio(np.zeros(30 * RATE, np.float32), RATE))
    with pytest.raises(InputError, match="24 hours"):
        index.scan(Chroma(np.ones((25 * 3600, 12)), 1))
    with pytest.raises(UsageError, match="threshold"):
        index.scan(progression(0), threshold=0)


def test_a_passage_in_doubt_passes_if_the_other_versions_of_the_work_agree(tmp_path):
    def varied(take):
        """Progression 0, with half of its bars taken from another."""
        own, other = progression(0, take=take).chroma[:96], progression(100 + take).chroma[:96]
        kept = np.random.default_rng(take).permutation(24).repeat(4) < 12
        return Chroma(np.where(kept[:, None], own, other), 2)

    played = progression(0)
    with Index(tmp_path, create=True) as index:
        for take in range(1, 6):
            index.add_recording(str(take), varied(take))
        best = min(one.e_value for one in index.scan(played, threshold=1).occurrences)
        assert index.scan(played, threshold=best / 3).occurrences == []
        for take in range(1, 6):
            index.add_recording(str(take), varied(take), metadata={"work": "song"})
        [found] = index.scan(played, threshold=best / 3).occurrences
        assert found.work == "song" and found.same_work and found.e_value <= best / 3
        assert index.scan(progression(50)).occurrences == []
