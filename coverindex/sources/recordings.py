"""The forms in which a program can hand over one recording."""

from dataclasses import dataclass
from os import PathLike, fspath
from typing import IO

from numpy.typing import ArrayLike

from coverindex.errors import UsageError

SAMPLE_RATE = 11025  # At which all audio is analysed.


@dataclass(frozen=True, eq=False)
class Audio:
    """Samples shaped `(n,)`, `(n, channels)` or `(channels, n)`, integer or float.

    Any `sample_rate` from 1 to 768 kHz will do. It stands wherever a file does, and is checked
    there: unusable samples raise `InputError`.

    >>> samples, rate = librosa.load("query.wav")
    >>> index.query(Audio(samples, rate)).matches[0].id
    'lantern-piano'
    """

    samples: ArrayLike
    sample_rate: float


@dataclass(frozen=True, eq=False)
class Chroma:
    """A chromagram shaped `(frames, 12)` with bin 0 = C, and optionally one of the bass.

    `frame_rate` is in frames a second. It stands wherever a file does, and is checked there:
    unusable values raise `InputError`.

    >>> samples, rate = librosa.load("query.wav")
    >>> chroma = librosa.feature.chroma_stft(y=samples, sr=rate, hop_length=512, tuning=0)
    >>> index.query(Chroma(chroma.T, rate / 512)).matches[0].metadata["work"]
    'lantern'
    """

    chroma: ArrayLike
    frame_rate: float
    bass: ArrayLike | None = None


# A file by its path, by its bytes, or open for reading.
FileRecording = str | PathLike[str] | bytes | bytearray | memoryview | IO[bytes]
Recording = FileRecording | Audio | Chroma


def name_of(recording: Recording) -> str:
    """What messages and results call the recording."""
    if isinstance(recording, Audio):
        return "audio array"
    if isinstance(recording, Chroma):
        return "chroma array"
    if isinstance(recording, str | PathLike):
        return fspath(recording)
    if isinstance(recording, bytes | bytearray | memoryview):
        return "bytes"
    if hasattr(recording, "read"):
        name = getattr(recording, "name", None)
        return (
            "-" if name == "<stdin>" else name if name and isinstance(name, str) else "file object"
        )
    raise UsageError(
        "a recording is a path, bytes, a binary file, Audio(samples, sample_rate) or "
        f"Chroma(chroma, frame_rate), not {type(recording).__name__}"
    )
