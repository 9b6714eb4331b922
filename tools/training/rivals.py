"""Passages of different songs that align well, mostly because they share a progression."""

from typing import NamedTuple

import numpy as np

from coverindex.features.embedding import profile_channels
from coverindex.features.frames import FRAME_SECONDS, Bytes, Floats, unit_length
from coverindex.features.model import shipped_model
from coverindex.features.normalised import normalise_chroma
from coverindex.scoring.aligned_chroma import aligned_chroma
from coverindex.scoring.verifier import verifier_inputs
from tools.training.known_covers import KnownCover, align, plain_chroma
from tools.training.passages import Repertoire

_DRAWS = 20_000
_FRAMES = 260
_STEP = 2.0
_PROPOSED, _KEPT = 40, 4
_MIN_PATH = 20
# Two plain renderings whose tunes agree this well are one song under two names.
_SAME_TUNE = 0.4


class _Excerpt(NamedTuple):
    version: int
    start: int
    chroma: Bytes
    normalised: Floats


def _excerpts(repertoire: Repertoire) -> list[_Excerpt]:
    random, excerpts = np.random.default_rng(0), []
    for version in sorted({repertoire.draw(random, 0).version for _ in range(_DRAWS)}):
        whole = plain_chroma(version, repertoire.library, repertoire.recordings)
        start = int(random.integers(max(1, whole.shape[1] - _FRAMES)))
        chroma = whole[:, start : start + _FRAMES].copy()
        excerpts.append(_Excerpt(version, start, chroma, normalise_chroma(chroma, _STEP)))
    return excerpts


def find_rivals(repertoire: Repertoire) -> list[KnownCover]:
    """For a sample of the versions, the few that align best, in the form of a cover."""
    excerpts, model = _excerpts(repertoire), shipped_model()
    harmonics = np.array([profile_channels(e.chroma, model)[1] for e in excerpts])
    profiles = np.fft.irfft(np.pad(harmonics, ((0, 0), (0, 0), (1, 0))), 12)
    flat = unit_length(profiles.reshape(len(excerpts), -1))
    works = repertoire.works[[excerpt.version for excerpt in excerpts]]
    rivals: list[KnownCover] = []
    for start in range(0, len(excerpts), 64):
        some = flat[start : start + 64].reshape(-1, 16, 12)
        transposed = np.stack([np.roll(some, key, axis=2) for key in range(12)], axis=1)
        all_fits = (transposed.reshape(-1, flat.shape[1]) @ flat.T).reshape(len(some), 12, -1)
        for number, fits in enumerate(all_fits, start):
            a, best_fits = excerpts[number], np.where(works == works[number], -1, fits.max(axis=0))
            near = np.argpartition(-best_fits, _PROPOSED)[:_PROPOSED]
            proposed = [(excerpts[other], int(fits[:, other].argmax())) for other in near]
            proposed.sort(key=lambda pair: -align(a.normalised, pair[0].normalised, pair[1])[0])
            rivals += filter(None, (_rival(a, b, key) for b, key in proposed[:_KEPT]))
    return rivals


def _rival(a: _Excerpt, b: _Excerpt, key: int) -> KnownCover | None:
    path = ((align(a.normalised, b.normalised, key)[1] + 0.5) * _STEP).astype(np.float32)
    if len(path) < _MIN_PATH:
        return None
    if verifier_inputs(aligned_chroma(a.chroma, b.chroma, key, path))[2][:, 5].mean() > _SAME_TUNE:
        return None
    times = (path + np.array([a.start, b.start], np.float32)) * np.float32(FRAME_SECONDS)
    return KnownCover(a.version, b.version, key, times)
