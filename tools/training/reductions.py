"""Performances that keep less of a song than a band's: little but its tune, or no bass.

Solo voices, drones, new harmonies and old recordings are the covers that are hardest to find.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from coverindex.features.chroma import BASS, MIDDLE
from coverindex.features.frames import Floats, scale_to_peak
from coverindex.features.rendering import Roles
from coverindex.sources.midi.notes import Notes

_ALONE, _OVER_A_DRONE, _OVER_OTHER_CHORDS = 0.04, 0.03, 0.04  # Shares of the performances.
_NO_BASS = 0.1
_LEAST_NOTES_A_SECOND = 0.8  # Of a tune that could be recognised.


def reduce_backing(
    score: Notes, roles: Roles, random: Generator, start: float, end: float
) -> Notes:
    """Now and then the tune over another backing or none, if it plays from `start` to `end`."""
    draw = random.random()
    if draw >= _ALONE + _OVER_A_DRONE + _OVER_OTHER_CHORDS:
        return score
    tune = score.parts == roles.melody
    sung = tune & (score.starts >= start) & (score.starts < end)
    if sung.sum() < _LEAST_NOTES_A_SECOND * (end - start):
        return score
    starts, pitches, kept = score.starts, score.pitches, np.ones_like(tune)
    if draw < _ALONE:
        kept = tune
    elif draw < _ALONE + _OVER_A_DRONE:
        usage = np.bincount(pitches % 12, score.lengths, 12)
        above = (pitches.astype(np.intp) - (usage + np.roll(usage, -7)).argmax()) % 12
        droning = np.maximum(pitches - np.where(above < 7, above, above - 7), 0)
        pitches = np.where(tune, pitches, droning).astype(np.uint8)
    else:
        moved = (starts + random.uniform(0.1, 0.9) * starts[-1]) % starts[-1]
        starts = np.where(tune, starts, moved).astype(np.float32)
    order = np.flatnonzero(kept)[np.argsort(starts[kept], kind="stable")]
    same = {name: getattr(score, name)[order] for name in ("lengths", "velocities", "parts")}
    return replace(score, starts=starts[order], pitches=pitches[order], **same)


def reduce_bass(chroma: Floats, random: Generator) -> None:
    """Now and then, in place: the bass register holds rumble, hum and a trace of the middle."""
    if random.random() < _NO_BASS:
        rumble = random.gamma(random.uniform(2, 10), size=chroma[BASS].shape)
        rumble *= np.exp(random.normal(0, random.uniform(0.1, 0.7), 12))
        chroma[BASS] = scale_to_peak(rumble / rumble.mean() + random.uniform(0, 2) * chroma[MIDDLE])
