"""The embedding's projections, learnt from unrelated songs and distorted copies of them.

Directions in which a song differs from its own copies are damped, the principal components of
what is left are kept, and those are half whitened.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from coverindex.features.embedding import PART_SIZE, profile_harmonics
from coverindex.features.extraction import quantise
from coverindex.features.frames import Bytes, Floats, resample_frames, unit_length
from coverindex.features.modulation import OWN_TEMPO, modulation_spectra

_COPIES = 4


@dataclass(frozen=True)
class Descriptors:
    """Unprojected descriptors of songs, and how each copy's differ from its original's."""

    spectra: Floats
    spectrum_changes: Floats
    profiles: NDArray[np.complex64]
    profile_changes: NDArray[np.complex64]


def distort(chroma: Bytes, random: np.random.Generator) -> Bytes:
    """An excerpt with another tempo, timbre, contrast and noise."""
    length = int(chroma.shape[1] * random.uniform(0.4, 0.8))
    start = random.integers(chroma.shape[1] - length)
    step = np.exp(random.normal(0, 0.03))
    registers = []
    for register in chroma[:, start : start + length]:
        frames = unit_length(resample_frames(register.astype(np.float32), step))
        frames = frames + random.uniform(0, 0.5) * np.roll(frames, 7, axis=1)
        frames = frames ** random.uniform(0.6, 1.5) * np.exp(random.normal(0, 0.2, 12))
        noise = random.exponential(random.uniform(0, 0.25), frames.shape)
        registers.append(frames + ndimage.uniform_filter1d(noise, random.integers(1, 4), axis=0))
    return quantise(np.stack(registers))


def describe(songs: list[Bytes], random: np.random.Generator) -> Descriptors:
    copies = [distort(song[:2], random) for song in songs for _ in range(_COPIES)]
    spectra = np.array([modulation_spectra(song[:2]) for song in songs])
    profiles = np.array([profile_harmonics(song) for song in songs])
    copy_spectra = np.array([modulation_spectra(copy)[OWN_TEMPO] for copy in copies])
    copy_profiles = np.array([profile_harmonics(copy) for copy in copies])
    return Descriptors(
        spectra[:, OWN_TEMPO - 2 : OWN_TEMPO + 3].reshape(-1, spectra.shape[2]),
        copy_spectra - spectra[:, OWN_TEMPO].repeat(_COPIES, axis=0),
        profiles,
        copy_profiles - profiles.repeat(_COPIES, axis=0),
    )


def _projection(songs: NDArray[Any], changes: NDArray[Any], size: int) -> NDArray[Any]:
    spread, axes = np.linalg.eigh(changes.conj().T @ changes)
    damping = axes / np.sqrt(spread + spread.mean())
    damped = songs @ damping
    spread, axes = np.linalg.eigh(damped.conj().T @ damped)
    return np.asarray(damping @ axes[:, -size:] * spread[-size:] ** -0.25)


def fit_modulation(descriptors: Descriptors, recordings: list[Bytes]) -> tuple[Floats, Floats]:
    """The mean of `recordings`, and a projection blind to how they differ from the songs.

    The two come from different chroma extractors, and the extractor is no evidence of a work.
    """
    mean = np.mean([modulation_spectra(chroma[:2])[OWN_TEMPO] for chroma in recordings], axis=0)
    songs_mean = descriptors.spectra.mean(axis=0, dtype=np.float64)
    gap = (songs_mean - mean) / np.linalg.norm(songs_mean - mean)
    blind = np.eye(len(gap)) - np.outer(gap, gap)
    songs = (descriptors.spectra - songs_mean) @ blind
    projection = blind @ _projection(songs, descriptors.spectrum_changes @ blind, PART_SIZE)
    return mean, (projection / np.abs(projection).max()).astype(np.float32)


def fit_profile(descriptors: Descriptors) -> NDArray[np.complex64]:
    """A projection for each Fourier term over pitch, so that transposition stays a rotation."""
    projections = []
    for term in range(6):
        songs: NDArray[Any] = descriptors.profiles[:, term]
        changes: NDArray[Any] = descriptors.profile_changes[:, term]
        if term == 5:  # The last term of a real signal is real, and must stay so.
            songs, changes = songs.real, changes.real
        projections.append(_projection(songs, changes, PART_SIZE // 12))
    return np.array(projections, np.complex64)
