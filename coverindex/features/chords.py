"""Chord sequences by the thesis's hidden Markov models (2.3.1 and 6.4.1).

Symbols 0 to 11 are the major triads from C, and 12 to 23 the minor ones. Power chords are
0 to 11 by root. Chroma is `(frames, 12)`, each frame scaled to a maximum of 1.

This calls hmmlearn's compiled routines directly, since its classes take a second to import and
compute the emissions again in every iteration. A test holds the result to `GaussianHMM`'s.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from hmmlearn import _hmmc

from coverindex.features.frames import Bytes, Doubles, Floats

_EPSILON = 0.01  # The thesis leaves its value open.
_ITERATIONS = 10
_TOLERANCE = 0.01
# Training empties the row of a chord that never occurs; a trace of a prior keeps it valid.
_PRIOR = 1e-8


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


def estimate_chords(chroma: Floats, states: int = 24) -> Bytes:
    """The Viterbi path after training the start and transition probabilities on this chroma."""
    model = chord_model(states)
    deviations = chroma[None] - model.means[:, None]
    # All the covariances have one determinant, so the Gaussians' constant factor drops out.
    energies = 0.5 * np.einsum("sfp,sfp->fs", deviations @ _precisions(states), deviations)
    likelihoods = np.ascontiguousarray(np.exp(energies.min(axis=1, keepdims=True) - energies))
    start, transitions = _train(model.transitions, likelihoods)
    return np.asarray(_hmmc.viterbi(start, transitions, np.log(likelihoods))[1], np.uint8)


def _train(transitions: Doubles, likelihoods: Doubles) -> tuple[Doubles, Doubles]:
    """Expectation-maximisation. Only the start and the transitions are trained."""
    start = np.full(len(transitions), 1 / len(transitions))
    last_fit = -np.inf
    for _ in range(_ITERATIONS):
        fit, forward, scales = _hmmc.forward_scaling(start, transitions, likelihoods)
        backward = _hmmc.backward_scaling(start, transitions, likelihoods, scales)
        counts = transitions * (forward[:-1].T @ (likelihoods * backward)[1:]) + _PRIOR
        first = forward[0] * backward[0]
        start = first / first.sum() + _PRIOR
        start, transitions = start / start.sum(), counts / counts.sum(axis=1, keepdims=True)
        if fit - last_fit < _TOLERANCE:
            break
        last_fit = fit
    return start, transitions
