"""The forms in which a program can hand over one recording."""

from dataclasses import dataclass
from os import PathLike, fspath

from numpy.typing import ArrayLike

from coverindex.errors import UsageError


@dataclass(frozen=True, eq=False)
class Audio:
    """Samples shaped `(n,)`, `(n, channels)` or `(channels, n)`, integer or float."""

    samples: ArrayLike
    sample_rate: float


@dataclass(frozen=True, eq=False)
class Chroma:
    """A chromagram shaped `(frames, 12)` with bin 0 = C, and optionally one of the bass."""

    chroma: ArrayLike
    frame_rate: float
    bass: ArrayLike | None = None


Recording = str | PathLike[str] | Audio | Chroma


def name_of(recording: Recording) -> str:
    """What messages and results call the recording."""
    if isinstance(recording, Audio):
        return "audio array"
    if isinstance(recording, Chroma):
        return "chroma array"
    if isinstance(recording, str | PathLike):
        return fspath(recording)
    raise UsageError(
        "a recording is a path, Audio(samples, sample_rate) or Chroma(chroma, frame_rate), "
        f"not {type(recording).__name__}"
    )
