"""The pitched notes of a composition, as they are played."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Notes:
    """Notes, with one value for each in every array but `programs`.

    `starts` and `lengths` are in seconds, and `pitches` and `velocities` are MIDI's. A note belongs
    to one of `parts`, which index `programs`: the General MIDI instrument of each, from 0.
    """

    starts: NDArray[np.float32]
    lengths: NDArray[np.float32]
    pitches: NDArray[np.uint8]
    velocities: NDArray[np.uint8]
    parts: NDArray[np.int16]
    programs: NDArray[np.int16]

    @property
    def seconds(self) -> float:
        """When the last note ends."""
        return float((self.starts + self.lengths).max(initial=0))
