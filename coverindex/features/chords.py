"""Chord sequences by the thesis's hidden Markov models (2.3.1 and 6.4.1).

Symbols 0 to 11 are the major triads from C, and 12 to 23 the minor ones. Power chords are
0 to 11 by root. Chroma is `(frames, 12)`, each frame scaled to a maximum of 1.
"""

import logging
from functools import cache
from typing import NamedTuple

import numpy as np
from hmmlearn.base import BaseHMM
from numpy.typing import NDArray

from coverindex.features.frames import Bytes, Floats

Doubles = NDArray[np.float64]

_EPSILON = 0.01  # The thesis leaves its value open.
_ITERATIONS = 10
# Training empties the row of a chord that never occurs; a trace of a prior keeps it valid.
_PRIOR = 1 + 1e-8

# It warns of short recordings and of rounding in the likelihood; neither affects the path.
logging.getLogger("hmmlearn.base").setLevel(logging.ERROR)


class ChordModel(NamedTuple):
    """The musical initialisation, with one row for each state."""

    transitions: Doubles
    means: Doubles
    covariances: Doubles


@cache
def chord_model(states: int) -> ChordModel:
    """The model of 24 triads or of 12 power chords."""
    roots = np.arange(states) % 12
    minor = np.arange(states) >= 12
    # On the double-nested circle of fifths, each minor triad lies just before its relative major.
    places = 2 * ((roots + 3 * minor) * 7 % 12) - minor if states == 24 else roots * 7 % 12
    apart = (places[:, None] - places) % states
    closeness = states / 2 - np.minimum(apart, states - apart) + _EPSILON
    means = np.zeros((states, 12))
    covariances = np.tile(0.2 * np.eye(12), (states, 1, 1))
    for state, root in enumerate(roots):
        third, fifth = (root + 4 - minor[state]) % 12, (root + 7) % 12
        links = [(root, fifth, 0.8)]
        if states == 24:
            links += [(third, fifth, 0.8), (root, third, 0.6)]
        for one, other, value in links:
            means[state, [one, other]] = 1
            covariances[state, [one, other], [one, other]] = 1
            covariances[state, [one, other], [other, one]] = value
    return ChordModel(closeness / closeness.sum(axis=1, keepdims=True), means, covariances)


@cache
def _precisions(states: int) -> Doubles:
    return np.asarray(np.linalg.inv(chord_model(states).covariances), np.float64)


class _FixedEmissions(BaseHMM):
    """Takes likelihoods as its observations: only start and transitions are trained."""

    def _compute_likelihood(self, likelihoods: Doubles) -> Doubles:
        return likelihoods

    def _compute_log_likelihood(self, likelihoods: Doubles) -> Doubles:
        return np.log(likelihoods)

    def _get_n_fit_scalars_per_param(self) -> dict[str, int]:
        return {"s": self.n_components - 1, "t": self.n_components * (self.n_components - 1)}


def estimate_chords(chroma: Floats, states: int = 24) -> Bytes:
    """The Viterbi path after training the start and transition probabilities on this chroma."""
    model = chord_model(states)
    deviations = chroma[None] - model.means[:, None]
    # All the covariances have one determinant, so the Gaussians' constant factor drops out.
    energies = 0.5 * np.einsum("sfp,sfp->fs", deviations @ _precisions(states), deviations)
    likelihoods = np.ascontiguousarray(np.exp(energies.min(axis=1, keepdims=True) - energies))
    hmm = _FixedEmissions(
        states,
        startprob_prior=_PRIOR,
        transmat_prior=_PRIOR,
        n_iter=_ITERATIONS,
        params="st",
        init_params="",
        implementation="scaling",
    )
    hmm.startprob_ = np.full(states, 1 / states)
    hmm.transmat_ = model.transitions.copy()
    return np.asarray(hmm.fit(likelihoods).predict(likelihoods), np.uint8)
