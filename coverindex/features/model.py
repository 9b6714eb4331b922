"""The fitted parameters that ship with the package. The commands in `tools/training` make them."""

import hashlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from coverindex.features.frames import Floats

MODEL_PATH = Path(__file__).with_name("model.npz")
# Raise this when the code that derives a summary from an analysis changes: indexes then update.
_DERIVATION = 2
_IN_SUMMARIES = (
    "modulation_mean",
    "modulation_projection",
    "profile_projection",
    "cells",
    "codebook",
)


@dataclass(frozen=True, eq=False)
class Model:
    """All but the networks.

    `id` names what stored summaries and vectors depend on, so a new fusion upgrades no index.
    """

    modulation_mean: Floats
    modulation_projection: Floats
    profile_projection: NDArray[np.complex64]
    cells: Floats
    codebook: Floats
    trait_range: Floats
    hub_weights: Floats
    spread_weights: Floats
    fusion_weights: Floats
    null_scores: Floats
    null_log_chances: Floats
    null_tail_scale: Floats
    id: bytes = b""


@cache
def shipped_model() -> Model:
    """The model in the package."""
    with np.load(MODEL_PATH) as stored:
        arrays = {name: stored[name] for name in stored.files}
    digest = hashlib.sha256(bytes([_DERIVATION]) + network_path("segments").read_bytes())
    for name in _IN_SUMMARIES:
        digest.update(arrays[name].tobytes())
    widened = {name: a.astype(np.promote_types(a.dtype, np.float32)) for name, a in arrays.items()}
    return Model(**widened, id=digest.digest()[:8])


@cache
def parameters_digest() -> str:
    """Names all that is fitted, and so all that a distance depends on besides the code."""
    digest = hashlib.sha256(shipped_model().id)
    for path in sorted(MODEL_PATH.parent.glob("*.npz")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def network_path(name: str) -> Path:
    """Where the weights of a network ship."""
    return MODEL_PATH.with_name(f"{name}.npz")


@cache
def shipped_network(name: str) -> tuple[Floats, ...]:
    """The weights of each layer of `segments` or `judge`, as `layers.py` takes them."""
    with np.load(network_path(name)) as stored:
        return tuple(stored[layer].astype(np.float32) for layer in stored.files)
