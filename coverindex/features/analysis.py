"""What is kept of a recording. It depends on no fitted model, so it never goes out of date."""

import hashlib
from dataclasses import dataclass, field

from coverindex.features.frames import Bytes

CHORDS, POWER_CHORDS, MELODY, BASS_LINE = range(4)


@dataclass(frozen=True, eq=False)
class Analysis:
    """Chroma and symbol sequences on one grid of frames, without the silence at either end.

    `chroma` is `(3, frames, 12)`: bass, middle and high, each frame scaled to a maximum of 255.
    `sequences` is `(4, frames)`: chords, power chords, melody and bass line. The first frame
    lies `start` seconds into a recording of `duration` seconds. `tags` and `warnings` come from
    the file, and are never evidence.
    """

    chroma: Bytes
    sequences: Bytes
    start: float
    duration: float
    tags: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        # Like views of the store, so that each kernel is compiled for one type of array.
        self.chroma.flags.writeable = False
        self.sequences.flags.writeable = False

    def __reduce__(self) -> tuple[type["Analysis"], tuple[object, ...]]:
        return Analysis, tuple(vars(self).values())

    @property
    def digest(self) -> str:
        """The name of the sound, whatever its file or tags: 128 bits of the chroma's SHA-256."""
        return hashlib.sha256(self.chroma.tobytes()).hexdigest()[:32]

    @property
    def frames(self) -> int:
        return self.chroma.shape[1]
