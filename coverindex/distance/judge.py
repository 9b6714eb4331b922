"""A small network that listens to two recordings along their alignment, and judges them one work.

It was trained on covers against songs that only share their progression, so it weighs the tune
and the bass line, and discounts harmony that many songs have.
"""

import numpy as np

from coverindex.features.frames import Floats
from coverindex.features.layers import activate, convolve
from coverindex.kernels import ordered_kernel

BLOCK = 4  # Aligned frames to one piece of evidence: 1.9 s.
PATIENCE = 12  # Blocks of no evidence that are averaged in, so that a short passage proves less.


@ordered_kernel
def block_evidence(a: Floats, b: Floats, agreements: Floats, weights: tuple[Floats, ...]) -> Floats:
    """The evidence in each block of `aligned.judge_inputs`. It is the same for `b` and `a`."""
    one, block = int(np.intp(1)), int(np.intp(BLOCK))  # A literal would compile `convolve` again.
    a = convolve(activate(convolve(a, weights[0], one)), weights[1], one)
    b = convolve(activate(convolve(b, weights[0], one)), weights[1], one)
    values = activate(convolve(_side_by_side(a, b, agreements), weights[2], block))
    values += activate(convolve(values, weights[3], one))
    outputs, evidence = convolve(values, weights[4], one), np.empty(len(values), np.float32)
    for row in range(len(evidence)):
        evidence[row] = outputs[row].sum()
    return evidence


@ordered_kernel
def _side_by_side(a: Floats, b: Floats, agreements: Floats) -> Floats:
    """The products of the two sides, their means, and three times their agreements."""
    steps, width = a.shape
    both = np.empty((steps, 2 * width + agreements.shape[1]), np.float32)
    for step in range(steps):
        one, other, products, means = a[step], b[step], both[step], both[step, width:]
        for channel in range(width):
            products[channel] = one[channel] * other[channel]
        for channel in range(width):
            means[channel] = (one[channel] + other[channel]) * np.float32(0.5)
        for channel in range(agreements.shape[1]):
            both[step, 2 * width + channel] = 3 * agreements[step, channel]
    return both


def log_odds(evidence: Floats) -> float:
    """The judgement of a whole passage. It levels off, since a long loop is no long proof."""
    return float(evidence.sum()) / (len(evidence) + PATIENCE)
