"""Features of one recording that predict how well it will match unrelated music.

A recording that resembles everything is called a *hub*. The scorer corrects for that.
"""

import numpy as np

from coverindex.features.analysis import CHORDS, MELODY, Analysis
from coverindex.features.chroma import HIGH
from coverindex.features.embedding import Harmonics
from coverindex.features.frames import Floats, unit_length
from coverindex.features.normalised import FINE_STEP, normalise_chroma
from coverindex.features.segments import KEPT, Segments, decoded

HUBNESS_FEATURES = 23
STYLE_FEATURES = 5  # The first ones. Two recordings that are alike in them score higher.
_SMOOTHING_FRAMES = 8  # 3 s, over which noise and arpeggios average out.
# Variance over time: loops stay under 0.01, and half-minute clips of real songs exceed 0.025.
_MIN_MOVEMENT = 0.015
# Variance over pitch: noise stays under 0.03.
_MIN_CONTRAST = 0.035


def hubness_features(
    analysis: Analysis, harmonics: Harmonics, channels: Harmonics, segments: Segments
) -> Floats:
    """Return 23 measures of length, cleanness, repetition, variety, and how usual the music is."""
    chroma = normalise_chroma(analysis.chroma, FINE_STEP)
    mean = chroma.mean(axis=1, keepdims=True)
    moving = chroma - mean
    energy = float((moving * moving).sum()) + 1e-6
    covariance = np.einsum("it,jt->ij", moving, moving) / energy
    changes = (np.diff(analysis.sequences, axis=1) != 0).mean(axis=1)
    length = np.log(analysis.frames / 300)
    power = (np.abs(harmonics) ** 2).reshape(6, 3, -1).sum(axis=2) + 1e-9  # By term and by lag.
    power /= power.sum()
    vectors = decoded(segments[: 2 * KEPT])
    own = np.einsum("ik,jk->ij", vectors, vectors) * (1 - np.eye(len(vectors)))
    return np.array(
        [
            length,
            segments["hubness"].mean() / 255,
            analysis.chroma[HIGH].mean() / 255,
            np.square(np.diff(chroma[24:])).sum() / chroma.shape[1],
            np.square(own).sum() / len(own) ** 2,
            own.max(axis=1).mean(),
            length**2,
            np.sqrt((mean * mean).sum()),
            np.log((covariance * covariance).sum() + 1e-6),
            np.trace(covariance[:12, 12:24]),
            np.trace(covariance[12:24, 24:]),
            *[(moving[:, lag:] * moving[:, :-lag]).sum() / energy for lag in (1, 3, 8)],
            changes[CHORDS],
            changes[MELODY],
            *np.sqrt(power[1:5].sum(axis=1)),
            *power[:, ::2].sum(axis=0),
            np.log((np.abs(channels) ** 2).sum() + 1e-9),
        ],
        np.float32,
    )


def has_harmony(analysis: Analysis) -> bool:
    """False for noise, a drone or a one-chord loop: nothing in them tells one work from another."""
    frames = unit_length(analysis.chroma.astype(np.float32)).transpose(1, 0, 2).reshape(-1, 36)
    frames = frames[frames.any(axis=1)]
    spans = len(frames) // _SMOOTHING_FRAMES
    if not spans:
        return False
    smoothed = frames[: spans * _SMOOTHING_FRAMES].reshape(spans, -1, 3, 12).mean(axis=1)
    movement = 12 * smoothed.var(axis=0).mean()
    contrast = 12 * smoothed.var(axis=2).mean()
    return bool(movement >= _MIN_MOVEMENT and contrast >= _MIN_CONTRAST)
