"""The verifier: a small network that reads two aligned recordings and says if they are one work.

It was trained on covers against songs that only share their progression, so it weighs the tune
and the bass line, and discounts harmony that many songs have.
"""

import numpy as np

from coverindex import simd
from coverindex.features.frames import Floats
from coverindex.features.layers import Network, activate, chroma_inputs, convolve
from coverindex.kernels import as_int, ordered_kernel
from coverindex.scoring.aligned_chroma import agreements
from coverindex.simd import LANES

PADDING_BLOCKS = 12  # Of no evidence, averaged in, so that a short passage proves less.
_KEY_REACH = 26


@ordered_kernel
def verifier_inputs(aligned: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each side of aligned chroma as the network reads it, and their `agreements`."""
    reach = as_int(_KEY_REACH)
    a, b = chroma_inputs(aligned[0], reach), chroma_inputs(aligned[1], reach)
    return a, b, agreements(a, b)


@ordered_kernel
def verify(aligned: Floats, network: Network) -> tuple[Floats, Floats]:
    """Return the evidence for one work in each 1.9 s of aligned chroma, and its `agreements`.

    The evidence is in log odds, and is the same if the two sides are swapped.
    """
    a, b, agreed = verifier_inputs(aligned)
    a = convolve(activate(convolve(a, network[0])), network[1])
    b = convolve(activate(convolve(b, network[0])), network[1])
    values = activate(convolve(_side_by_side(a, b, agreed), network[2]))
    values += activate(convolve(values, network[3]))
    outputs, evidence = convolve(values, network[4]), np.empty(len(values), np.float32)
    for row in range(len(evidence)):
        evidence[row] = outputs[row].sum()
    return evidence, agreed


@ordered_kernel
def _side_by_side(a: Floats, b: Floats, agreed: Floats) -> Floats:
    """Return the products of the two sides, their means, and three times their agreements."""
    steps, width = a.shape
    both = np.empty((steps, 2 * width + agreed.shape[1]), np.float32)
    for step in range(steps):
        for channel in range(0, width, LANES):
            one, other = simd.load(a, step * width + channel), simd.load(b, step * width + channel)
            simd.store(both, step * both.shape[1] + channel, one * other)
            simd.store(both, step * both.shape[1] + width + channel, (one + other) * 0.5)
        for channel in range(agreed.shape[1]):
            both[step, 2 * width + channel] = 3 * agreed[step, channel]
    return both


@ordered_kernel
def log_odds(evidence: Floats) -> float:
    """Return the log odds of a whole passage. They level off: a long loop is no long proof."""
    return float(evidence.sum()) / (len(evidence) + PADDING_BLOCKS)
