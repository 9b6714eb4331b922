"""The fitted parameters that ship with the package. The commands in `tools/training` make them."""

import hashlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import NDArray

from coverindex.features.frames import Floats
from coverindex.features.layers import Layer, Network

MODEL_PATH = Path(__file__).with_name("model.npz")
VERIFIER_BLOCK = 4  # Aligned frames to one of the verifier's outputs: 1.9 s.
_STRIDES = {"segments": (2, 2, 2, 1, 1, 1), "verifier": (1, 1, VERIFIER_BLOCK, 1, 1)}
# Raise this when the code that derives a summary from an analysis changes: indexes then update.
_DERIVATION = 2
_IN_SUMMARIES = (
    "modulation_mean",
    "modulation_projection",
    "profile_projection",
    "centroids",
    "codebook",
)


@dataclass(frozen=True, eq=False)
class Model:
    """All that was fitted, but for the components' weights, which are in `scoring/scorer.py`."""

    # What summaries and the FAISS file depend on. `id` is a digest of these alone, so a new score
    # upgrades no index.
    id: bytes
    segment_network: Network
    modulation_mean: Floats
    modulation_projection: Floats
    profile_projection: NDArray[np.complex64]
    centroids: Floats
    codebook: Floats
    # The segment network in 16 bits, for query vectors, which are never stored.
    query_network: Network
    verifier: Network
    # The hubness correction: each feature's range, then a regression of the mean of unrelated
    # pairs' weighted sums, and one of the logarithm of their deviation.
    hubness_range: Floats
    hubness_weights: Floats
    spread_weights: Floats
    # The null distribution: quantiles, the logarithms of their p-values, and its exponential tail.
    null_scores: Floats
    null_log_p_values: Floats
    null_tail_scale: Floats

    def log_p_value(self, score: float) -> float:
        """Return the log of the share of unrelated pairs that score at least this.

        It is read from measured quantiles, and beyond the last from an exponential tail.
        """
        measured = float(np.interp(score, self.null_scores, self.null_log_p_values))
        beyond = max(0.0, score - float(self.null_scores[-1]))
        return measured - beyond / float(self.null_tail_scale)

    def score_at(self, log_p_value: float) -> float:
        """The inverse of `log_p_value`."""
        measured = float(np.interp(-log_p_value, -self.null_log_p_values, self.null_scores))
        beyond = max(0.0, float(self.null_log_p_values[-1]) - log_p_value)
        return measured + beyond * float(self.null_tail_scale)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """A worker has its own copy of the shipped model, so that one need not travel."""
        return (shipped_model, ()) if self is shipped_model() else super().__reduce_ex__(protocol)


@cache
def shipped_model() -> Model:
    """Load the model in the package."""
    with np.load(MODEL_PATH) as stored:
        arrays = {name: stored[name] for name in stored.files}
    digest = hashlib.sha256(bytes([_DERIVATION]) + network_path("segments").read_bytes())
    for name in _IN_SUMMARIES:
        digest.update(arrays[name].tobytes())
    segment_network = _load_network("segments", exact=True)
    return Model(
        id=digest.digest()[:8],
        segment_network=segment_network,
        query_network=tuple(layer._replace(exact=False) for layer in segment_network),
        verifier=_load_network("verifier", exact=False),
        **{name: a.astype(np.promote_types(a.dtype, np.float32)) for name, a in arrays.items()},
    )


@cache
def parameters_digest() -> str:
    """Return a name for all the fitted files, and so for all that a score needs besides code."""
    digest = hashlib.sha256(shipped_model().id)
    for path in sorted(MODEL_PATH.parent.glob("*.npz")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def network_path(name: str) -> Path:
    """Return the file of the weights of `segments` or `verifier`."""
    return MODEL_PATH.with_name(f"{name}.npz")


def _load_network(name: str, *, exact: bool) -> Network:
    with np.load(network_path(name)) as stored:
        layers = zip(stored.values(), _STRIDES[name], strict=True)
        return tuple(Layer.of(weights, stride, exact=exact) for weights, stride in layers)
