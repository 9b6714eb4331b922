"""A recording that is analysed at once, and transcribed only if that is asked for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

from coverindex.features.extraction import analyse
from coverindex.features.windows import Features
from coverindex.sources.excerpts import Excerpt
from coverindex.sources.feature_files.reading import FeatureOptions, checked_options
from coverindex.sources.recordings import Audio, Chroma, Recording
from coverindex.sources.streams import LocalFile
from coverindex.words.hearing import Transcriber
from coverindex.words.transcript import Transcript

# Returns a recording's words, or None if it has no sound to hear. Only the first call is slow.
Hear = Callable[[], Transcript | None]


@contextmanager
def kept_on_disk(recording: Recording) -> Iterator[Path | Audio | Chroma]:
    """Yield the recording in a form that can be read again, which a stream cannot."""
    if isinstance(recording, Audio | Chroma):
        yield recording
    else:
        with LocalFile(recording) as file:
            yield file.path


@contextmanager
def opened(
    recording: Recording,
    options: FeatureOptions | None,
    excerpt: Excerpt,
    transcriber: Transcriber | None,
) -> Iterator[tuple[Features, Hear]]:
    """Yield the features of a part of a recording, and what hears its words during the block."""
    if transcriber:
        with kept_on_disk(recording) as source:
            hear = partial(transcriber.hear, source, excerpt, checked_options(options).audio_track)
            yield Features.of(analyse(source, options, excerpt=excerpt)), cache(hear)
    else:
        yield Features.of(analyse(recording, options, excerpt=excerpt)), lambda: None
