"""Synthetic recordings and indexes of them, made once for all tests."""

import subprocess
import sysconfig
from functools import cache
from pathlib import Path

import numpy as np

from coverindex import Audio, Chroma, Index
from coverindex.features.extraction import analyse
from coverindex.features.windows import Features
from coverindex.parameters import RescoringParameters
from coverindex.retrieval.query import Query
from coverindex.retrieval.rescoring import EVERY_KEY, rescore
from coverindex.scoring.scorer import Scorer
from coverindex.sources.audio.synthesis import compose, perform
from coverindex.storage.records import TrackRecord, joined
from coverindex.storage.store import StoredTrack

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
COMMAND = Path(sysconfig.get_path("scripts"), "coverindex")
RATE = 11025
VERSIONS = {
    "a": {"structure": "ABAC", "bpm": 120},
    "b": {"structure": "BACA", "bpm": 140, "transpose": 3, "timbre": "guitar", "drums": 0.5},
}


def features_of(samples):
    return Features.of(analyse(Audio(samples, RATE)))


@cache
def version(seed, name="a"):
    return features_of(perform(compose(seed), **VERSIONS[name]))


def speech(seconds, seed=0):
    """Syllables of 0.2 s, in each of which the pitch of a buzzing voice glides."""
    random, count = np.random.default_rng(seed), int(seconds * RATE)
    syllables = np.arange(count) / (0.2 * RATE)
    knots = random.uniform(90, 190, int(syllables[-1]) + 2)
    phase = np.cumsum(np.interp(syllables, np.arange(len(knots)), knots)) * 2 * np.pi / RATE
    voice = sum(np.sin(harmonic * phase) / harmonic for harmonic in range(1, 16))
    return (0.1 * voice * np.sin(np.pi * syllables) ** 2).astype(np.float32)


def progression(seed, shift=0, take=0):
    """A minute of random triads as chroma. Takes of one seed differ in their noise."""
    random = np.random.default_rng(seed)
    roots, thirds = random.integers(12, size=40), random.choice([3, 4], 40)
    chords = np.eye(12)[roots] + np.eye(12)[(roots + thirds) % 12] + np.eye(12)[(roots + 7) % 12]
    frames = np.roll(chords.repeat(random.integers(2, 5, 40), axis=0), shift, axis=1)
    return Chroma(frames + 0.3 * np.random.default_rng([seed, take]).random(frames.shape), 2)


@cache
def sketch(seed, shift=0, take=0):
    return Features.of(analyse(progression(seed, shift, take)))


def prepared(features):
    [window] = Query(features, Scorer()).prepared()
    return window


def rescored(window, summaries, keys=None):
    """What stage one makes of summaries, given as bytes."""
    keys = np.array(keys or [EVERY_KEY] * len(summaries))
    return rescore(window, joined(summaries), keys, RescoringParameters(), 3)


def write_sketch(path, seed, shift=0, take=0):
    np.savez(path, chroma=progression(seed, shift, take).chroma, frame_rate=2)
    return path


def put(index, tracks):
    """Store ready features under their ids."""
    index._catalogue.put([StoredTrack(TrackRecord(name), found) for name, found in tracks.items()])


def sketch_index(path, count, **options):
    """Tracks `0` up to `count - 1`."""
    index = Index(path, create=True, **options)
    put(index, {str(seed): sketch(seed) for seed in range(count)})
    return index


def run_command(*arguments, limit=None, **options):
    """The installed command, under a `limit` of prlimit's. It never shows a traceback."""
    # Not by `preexec_fn`, whose fork can abort beside the threads that gRPC tests leave.
    command = [*(["prlimit", f"--{limit}"] if limit else []), COMMAND, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=500, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done
