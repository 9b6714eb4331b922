"""Ways to change a recording for the benchmarks. Each takes its sound and a seed."""

import io
from collections.abc import Callable
from pathlib import Path

import av
import numpy as np
from scipy import signal

from coverindex import Audio
from coverindex.features.frames import Floats
from coverindex.sources.audio.decoding import AudioFile
from coverindex.sources.audio.synthesis import tone
from coverindex.sources.recordings import SAMPLE_RATE

Way = Callable[[Floats, int], Audio | bytes]

_ENCODED_SECONDS = 100  # Encoding is slow, and a copy is told by less than this.


def decode(path: Path) -> Floats:
    with AudioFile(path) as audio:
        return np.concatenate(list(audio.blocks()))


def _part(samples: Floats, seconds: float, seed: int) -> Floats:
    """From near the middle, and out of step with the frames by a random amount."""
    length, slip = int(seconds * SAMPLE_RATE), np.random.default_rng(seed).integers(SAMPLE_RATE)
    return samples[max(0, len(samples) - length) // 2 + slip :][:length]


def middle(seconds: float) -> Way:
    return lambda samples, seed: Audio(_part(samples, seconds, seed), SAMPLE_RATE)


def clip_then_held_chord(samples: Floats, seed: int) -> Audio:
    """20 s of the recording, then 50 s of a major triad."""
    clip, root = _part(samples, 20, seed), 48 + 7 * seed % 12
    chord = sum(tone(root + step, 50 * SAMPLE_RATE) for step in (-12, 0, 4, 7))
    return Audio(np.concatenate([clip, chord * clip.std() / np.std(chord)]), SAMPLE_RATE)


def _reencoded(samples: Floats, seed: int) -> bytes:
    """As an MP3 of 24 kbit/s."""
    frame = av.AudioFrame.from_ndarray(_part(samples, _ENCODED_SECONDS, seed)[None], "flt", "mono")
    frame.sample_rate, file = SAMPLE_RATE, io.BytesIO()
    with av.open(file, "w", format="mp3") as output:
        stream = output.add_stream("mp3", SAMPLE_RATE, layout="mono", bit_rate=24_000)
        output.mux(stream.encode(frame) + stream.encode(None))
    return file.getvalue()


def _equalised(samples: Floats, seed: int) -> Audio:
    """Seven bands moved by up to 9 dB each way, and the peaks squashed."""
    decibels = np.random.default_rng(seed).uniform(-9, 9, 8)
    taps = signal.firwin2(513, [0, *np.geomspace(0.016, 1, 7)], 10 ** (decibels / 20))
    filtered = signal.oaconvolve(_part(samples, 1000, seed), taps)
    return Audio(np.tanh(filtered / (3 * filtered.std())), SAMPLE_RATE)


def _sped_up(samples: Floats, seed: int) -> Audio:
    """By 2% to 30%, with its pitch."""
    return Audio(samples, round(SAMPLE_RATE * np.random.default_rng(seed).uniform(1.02, 1.3)))


COPIES: dict[str, Way] = {
    "re-encoded": _reencoded,
    "equalised": _equalised,
    "cut to 30 s": middle(30),
    "sped up": _sped_up,
}
