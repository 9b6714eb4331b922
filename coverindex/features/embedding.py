"""The embedding that stage one searches: a 2D-FFT part and a chord-profile part.

An embedding is int8 `(8, 192)`. Rows 0 to 6 are the 2D-FFT part at each tempo. Row 7 is the
chord profile as 16 channels of 12 pitch classes, which a transposition rotates.
"""

import numpy as np
from numpy.typing import NDArray

from coverindex.features.frames import Bytes, Floats, unit_length
from coverindex.features.model import Model
from coverindex.features.modulation import OWN_TEMPO, TEMPI, modulation_spectra
from coverindex.features.normalised import FINE_STEP, chord_profile, normalise_chroma

Embedding = NDArray[np.int8]
Harmonics = NDArray[np.complex64]

PART_SIZE = 192
PROFILE_ROW = len(TEMPI)
SHAPE = (PROFILE_ROW + 1, PART_SIZE)
SCALE = 254  # A unit vector's components stay under a half.
PROFILE_WEIGHT = 0.35
VECTOR_SIZE = 2 * PART_SIZE
LIKELY_KEYS = 3

MAJOR_SCALE = np.array([2, 0, 1, 0, 1.5, 1, 0, 2, 0, 1.5, 0, 1])


def profile_harmonics(chroma: Bytes) -> Harmonics:
    """Return the chord profile's Fourier terms 1 to 6 over pitch. A key sets only their phase."""
    profile = chord_profile(normalise_chroma(chroma[:2], FINE_STEP))
    return np.fft.rfft(profile, axis=1)[:, 1:].T.astype(np.complex64)


def profile_channels(chroma: Bytes, model: Model) -> tuple[Harmonics, Harmonics]:
    """Return `profile_harmonics`, and 16 channels of each term that stress rare harmony."""
    harmonics = profile_harmonics(chroma)
    return harmonics, np.einsum("ki,kic->ck", harmonics, model.profile_projection)


def embed(chroma: Bytes, channels: Harmonics, model: Model) -> Embedding:
    """Embed stored chroma by its bass and middle registers, and its `profile_channels`."""
    # einsum, because the threads that BLAS would wake go on spinning while stage two runs.
    centred = modulation_spectra(chroma[:2]) - model.modulation_mean
    modulation = np.einsum("ti,io->to", centred, model.modulation_projection)
    profile = np.fft.irfft(np.pad(channels, ((0, 0), (1, 0))), 12, axis=1)
    parts = unit_length(np.vstack([modulation, profile.ravel()]))
    return np.clip(np.rint(SCALE * parts), -127, 127).astype(np.int8)


def likely_keys(chroma: Bytes) -> bytes:
    """Return the tonics of the major scales that fit best, likeliest first."""
    mean = chroma[:2].sum(axis=(0, 1), dtype=np.float64)
    fits = mean[(np.arange(12)[:, None] + np.arange(12)) % 12] @ MAJOR_SCALE
    return bytes(np.argsort(-fits, kind="stable")[:LIKELY_KEYS].tolist())


def search_vectors(embedding: Embedding, tempi: list[int], keys: bytes) -> Floats:
    """Return a vector for each tempo and key, with the chord profile transposed from there to C."""
    parts = embedding / np.float32(SCALE)
    channels = parts[PROFILE_ROW].reshape(-1, 12) * np.float32(np.sqrt(PROFILE_WEIGHT))
    vectors = np.empty((len(tempi), len(keys), VECTOR_SIZE), np.float32)
    vectors[..., :PART_SIZE] = parts[tempi, None] * np.float32(np.sqrt(1 - PROFILE_WEIGHT))
    for place, key in enumerate(keys):
        vectors[:, place, PART_SIZE:] = channels[:, np.arange(key, key + 12) % 12].ravel()
    return vectors.reshape(-1, VECTOR_SIZE)


def stored_vector(embedding: Embedding, keys: bytes) -> Floats:
    """Return the one vector by which FAISS finds a track."""
    return search_vectors(embedding, [OWN_TEMPO], keys[:1])[0]


def query_embeddings(embedding: Embedding, keys: bytes) -> Floats:
    """Return a query's vectors at three tempi and in each likely key. More find no more covers."""
    return search_vectors(embedding, [OWN_TEMPO - 2, OWN_TEMPO, OWN_TEMPO + 2], keys)
