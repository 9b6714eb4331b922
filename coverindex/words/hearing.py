"""`Transcriber`: which speech model writes down the words, and how it is given any recording."""

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from os import PathLike
from pathlib import Path

from coverindex.errors import CoverIndexError, CoverIndexWarning, InputError, UsageError
from coverindex.platform.machine import cores
from coverindex.sources.audio.decoding import array_blocks
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.feature_files.reading import is_feature_file
from coverindex.sources.midi.reading import is_midi
from coverindex.sources.recordings import Audio, Chroma
from coverindex.words.models import DEFAULT_MODEL, require
from coverindex.words.transcriber import transcribe, transcribe_file
from coverindex.words.transcript import Transcript
from coverindex.words.whisper import SAMPLE_RATE, Whisper

_MAX_THREADS = 4  # More hardly speed up one window.
_loading = threading.Lock()


@dataclass(frozen=True)
class Transcriber:
    """The speech model for a `words` argument, where True stands for `Transcriber()`.

    `model` is a size of Whisper ("tiny", "base", "small"), a name on the Hugging Face hub, or a
    folder. It is fetched and loaded when first needed. `device` is "cpu", "cuda", "cuda:N" or
    "auto". Without the `words` extra, making one raises `CoverIndexError`.
    """

    model: str | PathLike[str] = DEFAULT_MODEL
    device: str = "cpu"

    def __post_init__(self) -> None:
        require("anyascii")

    def load(self, threads: int | None = None) -> Whisper:
        """Return the model, or raise why it cannot be had. A process keeps the last one."""
        model = self.model if isinstance(self.model, str) else Path(self.model)
        with _loading:
            return _loaded(model, self.device, threads or min(cores(), _MAX_THREADS))

    def hear(
        self,
        recording: Path | Audio | Chroma,
        excerpt: Excerpt = WHOLE,
        audio_track: int | None = None,
        cancelled: Callable[[], bool] | None = None,
        threads: int | None = None,
    ) -> Transcript | None:
        """Transcribe a recording, or return None for chroma and MIDI, which hold no voice.

        Raises `InputError` if it cannot be decoded.
        """
        if isinstance(recording, Chroma) or (
            isinstance(recording, Path) and not has_voice(recording)
        ):
            return None
        model = self.load(threads)
        if isinstance(recording, Path):
            return transcribe_file(model, recording, excerpt, None, cancelled, audio_track)
        samples, rate = recording.samples, recording.sample_rate
        blocks = array_blocks(samples, rate, rate=SAMPLE_RATE, excerpt=excerpt)
        return transcribe(model, blocks, excerpt.start, None, cancelled)


def has_voice(path: Path) -> bool:
    """Whether a file is of a kind that can be transcribed, unlike MIDI and feature files."""
    return not (is_feature_file(path) or is_midi(path))


def checked_words(words: object) -> Transcriber | None:
    """Return the transcriber that a `words` argument asks for, if any."""
    if words is None or isinstance(words, Transcriber):
        return words
    if not isinstance(words, bool):
        raise UsageError(f"words must be True, False or a Transcriber, not {words!r}")
    return Transcriber() if words else None


@lru_cache(1)
def _loaded(model: str | Path, device: str, threads: int) -> Whisper:
    def report(step: str) -> None:
        warnings.warn(step, CoverIndexWarning, stacklevel=2)

    try:
        return Whisper(model, device=device, threads=threads, report=report)
    except InputError as error:  # Callers would take that for one bad recording, and go on.
        raise CoverIndexError(str(error)) from None
