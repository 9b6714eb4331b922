import subprocess
import sys
import wave

import numpy as np
import pytest

from coverindex import Audio, Chroma, InputError, UsageError
from coverindex.features.analysis import BASS_LINE, MELODY
from coverindex.features.chroma import estimate_tuning
from coverindex.features.extraction import analyse, analyse_samples
from coverindex.features.spectrum import log_spectrum
from coverindex.sources.audio.synthesis import compose, perform, tone
from tests.music import RATE


@pytest.mark.parametrize("offset", [-0.4, -0.2, 0, 0.15, 0.45])
def test_tuning_is_estimated(offset):
    chord = sum(tone(pitch + offset, 5 * RATE, "flute") for pitch in (57, 64, 69, 73))
    assert estimate_tuning(log_spectrum([chord])[0]) == pytest.approx(offset, abs=0.05)


def test_analysis_does_not_depend_on_how_the_stream_is_cut():
    samples = perform(compose(0), structure="A")
    whole = analyse_samples([samples], "whole")
    pieces = analyse_samples(np.array_split(samples, 37), "pieces")
    assert whole.frames == len(samples) // 4096
    np.testing.assert_array_equal(whole.chroma, pieces.chroma)


def test_silence_at_the_ends_is_left_out_but_counted():
    samples = perform(compose(0), structure="A")[: 40 * 4096]
    padded = analyse(Audio(np.pad(samples, (50 * 4096, 100 * 4096)), RATE))
    assert padded.frames == 40
    assert padded.start == pytest.approx(50 * 4096 / RATE)
    assert padded.duration == pytest.approx(190 * 4096 / RATE)


@pytest.mark.parametrize(
    ("recording", "cause"),
    [
        (Audio(np.zeros(30 * RATE), RATE), "audio array: is silent"),
        (Audio(np.full(30 * RATE, 0.5), RATE), "audio array: is silent"),
        (Audio(tone(60, 3 * RATE), RATE), "audio array: is too short: 3.0 s"),
        (Audio(tone(60, 100), RATE), "too short"),
        (Audio(np.pad(tone(60, RATE), 20 * RATE), RATE), "too short"),
        (Chroma(np.zeros((100, 12)), 2), "chroma array: .*(silent|zero)"),
        (Chroma(np.ones((20, 12)), 100), "too short"),
    ],
)
def test_silent_and_short_recordings_are_refused(recording, cause):
    with pytest.raises(InputError, match=cause):
        analyse(recording)


def test_a_bare_array_is_told_how_to_come():
    with pytest.raises(UsageError, match=r"Audio\(samples, sample_rate\)"):
        analyse(np.zeros(100))


def test_melody_and_bass_of_chroma_are_its_strongest_bins():
    chroma, bass = np.full((2, 40, 12), 0.1)
    chroma[:, 4], bass[:, 9] = 1, 1
    assert set(analyse(Chroma(chroma, 2, bass)).sequences[MELODY]) == {4}
    assert set(analyse(Chroma(chroma, 2, bass)).sequences[BASS_LINE]) == {9}
    assert set(analyse(Chroma(chroma, 2)).sequences[BASS_LINE]) == {4}


def peak_megabytes(path, repeats):
    samples = (perform(compose(0), structure="ABAC", rate=22050) * 32767).astype("<i2").tobytes()
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, 22050, 0, "NONE", ""))
        for _ in range(repeats):
            file.writeframes(samples)
    script = (
        "import sys, coverindex; coverindex.compare(sys.argv[1], sys.argv[1]);"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    kilobytes = subprocess.check_output([sys.executable, "-c", script, path])
    path.unlink()
    return int(kilobytes) / 1000


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_an_hour_needs_under_300_mb_more_than_a_song(tmp_path):
    hour = peak_megabytes(tmp_path / "hour.wav", 57)
    assert hour - peak_megabytes(tmp_path / "song.wav", 3) < 300
