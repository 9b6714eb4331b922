"""What the worker processes of a server run."""

import tempfile
from pathlib import Path
from typing import NamedTuple

from coverindex.features.analysis import Analysis
from coverindex.features.extraction import analyse_chroma, analyse_media
from coverindex.features.long_recordings import Reading, analyse_long_media
from coverindex.features.windows import Features
from coverindex.sources.audio.synthesis import compose, perform, write_wav
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.feature_files.checking import RawFeatures, checked_features
from coverindex.sources.feature_files.reading import (
    FeatureOptions,
    is_feature_file,
    read_feature_file,
)


class Uploaded(NamedTuple):
    """A client's recording: a file on the server, or unchecked chroma. Messages call it `name`.

    With a `key` that stands for exactly this music, such as a digest, its analysis is remembered.
    """

    content: Path | RawFeatures
    name: str
    excerpt: Excerpt = WHOLE
    encoding: str | None = None
    audio_track: int | None = None
    key: str = ""


def analyse_song(recording: Uploaded, max_seconds: float) -> Features:
    """Analyse a recording as one piece of music."""
    content, name, excerpt, encoding, track, _ = recording
    if isinstance(content, RawFeatures) or is_feature_file(content):
        return Features.of(_analyse_features(recording, max_seconds))
    return Features.of(analyse_media(content, name, max_seconds, excerpt, encoding, track))


def analyse_for_scan(
    recording: Uploaded, max_seconds: float, reading: Reading | None = None
) -> Analysis:
    """Analyse a recording of many songs. `reading` is told the share that has been decoded."""
    content, name, excerpt, encoding, track, _ = recording
    if isinstance(content, RawFeatures) or is_feature_file(content):
        return _analyse_features(recording, max_seconds)
    return analyse_long_media(content, name, max_seconds, excerpt, encoding, track, reading)


def analyse_sample() -> Features:
    """Take a synthetic song through the decoder and every kernel of the analysis."""
    with tempfile.TemporaryDirectory(prefix="coverindex-") as folder:
        write_wav(path := Path(folder, "sample.wav"), perform(compose(0), structure="AB"))
        return analyse_song(Uploaded(path, "sample"), 60)


def _analyse_features(recording: Uploaded, max_seconds: float) -> Analysis:
    if isinstance(recording.content, RawFeatures):
        data = checked_features(recording.content, recording.name, max_seconds)
    else:
        data = read_feature_file(recording.content, FeatureOptions(), max_seconds)
    return analyse_chroma(data, recording.name, recording.excerpt)
