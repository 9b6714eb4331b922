"""A recording that is analysed at once, and transcribed only if that is asked for."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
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
def opened(
    recording: Recording,
    options: FeatureOptions | None,
    excerpt: Excerpt,
    transcriber: Transcriber | None,
) -> Iterator[tuple[Features, Hear]]:
    """Yield a recording's features, and what hears its words while the block lasts."""
    with ExitStack() as stack:
        source: Path | Audio | Chroma
        if isinstance(recording, Audio | Chroma):
            source = recording
        elif transcriber:  # A stream can be read only once.
            source = stack.enter_context(LocalFile(recording)).path

        def hear() -> Transcript | None:
            if not transcriber:
                return None
            return transcriber.hear(source, excerpt, checked_options(options).audio_track)

        analysis = analyse(source if transcriber else recording, options, excerpt=excerpt)
        yield Features.of(analysis), cache(hear)
