"""Unrelated synthetic songs, so that the calibration also holds for very clean recordings."""

import numpy as np

from coverindex.features.analysis import Analysis
from coverindex.features.extraction import analyse
from coverindex.sources.audio.synthesis import TIMBRES, compose, perform
from coverindex.sources.recordings import Audio, Chroma

_FIRST_SEED = 10_000  # Clear of the songs of the demo and the tests.
_DIATONIC = np.array([(0, 4, 7), (2, 5, 9), (4, 7, 11), (5, 9, 0), (7, 11, 2), (9, 0, 4)])
_TRIADS = np.array([np.add((0, third, 7), root) % 12 for third in (3, 4) for root in range(12)])


def synthesised_song(number: int) -> Analysis:
    random = np.random.default_rng([_FIRST_SEED, number])
    samples = perform(
        compose(_FIRST_SEED + number),
        structure="".join(random.choice(list("ABC"), random.integers(2, 7))),
        bpm=random.uniform(90, 150),
        timbre=str(random.choice(list(TIMBRES))),
        drums=float(random.choice([0, 0.5])),
    )
    return analyse(Audio(samples, 11025))


def chord_chart(number: int) -> Analysis:
    """Chroma as a chord recogniser gives it: triads, in one key or in none, and a little noise."""
    random = np.random.default_rng([_FIRST_SEED, number, 1])
    triads = _DIATONIC if number % 2 else _TRIADS
    chosen = triads[random.integers(len(triads), size=random.integers(16, 48))]
    held = np.eye(12)[chosen].sum(axis=1).repeat(random.integers(2, 6, len(chosen)), axis=0)
    frames = np.tile(held, (int(random.integers(1, 4)), 1))
    noise = random.uniform(0.05, 0.5) * random.random(frames.shape)
    return analyse(Chroma(np.roll(frames, number, axis=1) + noise, random.uniform(1.5, 3)))
