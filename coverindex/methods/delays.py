"""Time-delay embedding, which Serrà's and Foster's methods share."""

import numpy as np

from coverindex.features.frames import Floats


def delay_embedding(frames: Floats, dimension: int, delay: int = 1) -> Floats:
    """Row r holds frames r, r + delay, and so on. Too short a series has no rows."""
    count = max(0, len(frames) - (dimension - 1) * delay)
    return np.hstack([frames[step * delay :][:count] for step in range(dimension)])
