"""Traits of a single recording that tell how well it will match music it has nothing to do with."""

import numpy as np

from coverindex.features.analysis import CHORDS, MELODY, Analysis
from coverindex.features.embedding import profile_harmonics, project_profile
from coverindex.features.frames import Floats, unit_length
from coverindex.features.model import Model
from coverindex.features.views import VIEW_STEP, harmonic_view

TRAITS = 18
_SMOOTHING_FRAMES = 8  # 3 s, over which noise and arpeggios average out.
# Variance over time: loops stay under 0.01, and half-minute clips of real songs exceed 0.025.
_LEAST_MOVEMENT = 0.015
# Variance over pitch: noise stays under 0.03.
_LEAST_CONTRAST = 0.035


def hub_traits(analysis: Analysis, model: Model) -> Floats:
    """Length, variety, steadiness, the likeness of the registers, and how usual the chords are."""
    view = harmonic_view(analysis.chroma, VIEW_STEP)
    mean = view.mean(axis=1, keepdims=True)
    moving = view - mean
    energy = float((moving * moving).sum()) + 1e-6
    covariance = np.einsum("it,jt->ij", moving, moving) / energy
    changes = (np.diff(analysis.sequences, axis=1) != 0).mean(axis=1)
    length = np.log(analysis.frames)
    harmonics = profile_harmonics(analysis.chroma)
    power = (np.abs(harmonics) ** 2).reshape(6, 3, -1).sum(axis=2) + 1e-9  # By term and by lag.
    power /= power.sum()
    return np.array(
        [
            length,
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
            np.log((np.abs(project_profile(harmonics, model)) ** 2).sum() + 1e-9),
        ],
        np.float32,
    )


def hub_correction(traits: Floats, model: Model) -> tuple[Floats, Floats]:
    """What a recording adds to its scores against unrelated ones, and what it multiplies them by.

    `traits` may be one recording's, or a row for each of many.
    """
    familiar = np.clip(traits, *model.trait_range)
    hubness = model.hub_weights[0] + familiar @ model.hub_weights[1:]
    return hubness, np.exp(model.spread_weights[0] + familiar @ model.spread_weights[1:])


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
    return bool(movement >= _LEAST_MOVEMENT and contrast >= _LEAST_CONTRAST)
