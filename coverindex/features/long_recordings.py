"""Analyses a recording of many songs as it streams by, each song in its own tuning.

Only a few minutes of spectrum are held at a time. What is kept takes 0.4 MB an hour.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from coverindex.features.analysis import Analysis
from coverindex.features.chroma import MIDDLE, to_semitones
from coverindex.features.extraction import (
    analyse_chroma,
    analyse_media,
    analyse_semitones,
    audible_frames,
    audible_span,
)
from coverindex.features.frames import FRAME_SECONDS, Floats
from coverindex.features.spectrum import BIN_PITCHES, spectrum_batches
from coverindex.sources.audio.decoding import AudioFile, array_blocks
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.feature_files.reading import (
    FeatureOptions,
    checked_options,
    feature_data,
    is_feature_file,
    read_feature_file,
)
from coverindex.sources.files import MAX_SCAN_SECONDS, MAX_SECONDS
from coverindex.sources.midi.reading import is_midi
from coverindex.sources.recordings import SAMPLE_RATE, Audio, Chroma, Recording, name_of
from coverindex.sources.streams import LocalFile

# Told the share of a file that has been decoded. It may raise, to stop the work.
Reading = Callable[[float], None]

_PART_FRAMES, _LOOK_AHEAD = 1600, 320  # Ten minutes and two.
_TUNING_STEP = 8  # Frames that share one tuning.
# They reach beyond a quarter tone, so that a song tuned near one does not flip between two keys.
_TUNINGS = np.linspace(-0.6, 0.6, 49)
_BEYOND_COST = 0.02 * (np.abs(_TUNINGS) > 0.501)
_APART = np.abs(_TUNINGS[:, None] - _TUNINGS)
_RETUNING_COST = 1.0 * (_APART > 0) + 2.0 * _APART


def analyse_long(
    recording: Recording,
    options: FeatureOptions | None = None,
    *,
    excerpt: Excerpt = WHOLE,
    reading: Reading | None = None,
) -> Analysis:
    """As `analyse`, for up to 24 hours."""
    name, limit = name_of(recording), MAX_SCAN_SECONDS
    if isinstance(recording, Audio):
        samples, rate = recording.samples, recording.sample_rate
        blocks = array_blocks(samples, rate, excerpt=excerpt, max_seconds=limit)
        return analyse_stream(blocks, name, excerpt.start)
    if isinstance(recording, Chroma):
        rate, bass = recording.frame_rate, recording.bass
        data = feature_data(recording.chroma, rate, bass=bass, max_seconds=limit)
        return analyse_chroma(data, name, excerpt)
    with LocalFile(recording) as file:
        if is_feature_file(file.path):
            data = read_feature_file(file.path, checked_options(options), limit)
            return analyse_chroma(data, name, excerpt)
        track = checked_options(options).audio_track
        return analyse_long_media(file.path, name, limit, excerpt, None, track, reading)


def analyse_long_media(
    path: Path,
    name: str,
    max_seconds: float,
    excerpt: Excerpt = WHOLE,
    encoding: str | None = None,
    audio_track: int | None = None,
    reading: Reading | None = None,
) -> Analysis:
    """As `analyse_media`. A score has one tuning and is rendered whole, so it keeps its limit."""
    if is_midi(path):
        return analyse_media(path, name, min(max_seconds, MAX_SECONDS), excerpt, encoding)
    with AudioFile(
        path,
        name=name,
        max_seconds=max_seconds,
        excerpt=excerpt,
        encoding=encoding,
        audio_track=audio_track,
    ) as audio:

        def blocks() -> Iterator[Floats]:
            seconds = 0.0
            for block in audio.blocks():
                seconds += len(block) / SAMPLE_RATE
                if reading:
                    reading(seconds / max(seconds, audio.expected_seconds or max_seconds))
                yield block

        analysis = analyse_stream(blocks(), name, audio.start)
        return replace(analysis, tags=audio.tags, warnings=tuple(audio.warnings))


def analyse_stream(blocks: Iterable[Floats], name: str, start: float) -> Analysis:
    """Analyse mono blocks at 11,025 Hz, of which the first lies at `start` seconds."""
    chromas, sequences = [np.zeros((3, 0, 12), np.uint8)], [np.zeros((4, 0), np.uint8)]
    for semitones in _tuned_parts(blocks):
        part = analyse_semitones(semitones, 0, 0)
        chromas.append(part.chroma)
        sequences.append(part.sequences)
    chroma = np.concatenate(chromas, axis=1)
    audible_span(chroma[MIDDLE].any(axis=1), name)
    duration = start + chroma.shape[1] * FRAME_SECONDS
    return Analysis(chroma, np.concatenate(sequences, axis=1), start, duration)


def analyse_retuning(spectrum: Floats, levels: Floats, start: float) -> Analysis:
    """Analyse some minutes of `spectrum_batches` that begin at `start` seconds, even if silent."""
    end = start + len(levels) * FRAME_SECONDS
    return analyse_semitones(_tune(spectrum, levels, None)[0], start, end)


def _tuned_parts(blocks: Iterable[Floats]) -> Iterator[Floats]:
    """Semitone spectra of consecutive parts, in which silence is zero."""
    waiting: list[tuple[Floats, Floats]] = []
    frames, tuning = 0, None
    for batch in spectrum_batches(blocks):
        waiting.append(batch)
        frames += len(batch[0])
        if frames >= _PART_FRAMES + _LOOK_AHEAD:
            spectrum, levels = map(np.concatenate, zip(*waiting, strict=True))
            semitones, tunings = _tune(spectrum, levels, tuning)
            yield semitones[:_PART_FRAMES]
            waiting = [(spectrum[_PART_FRAMES:], levels[_PART_FRAMES:])]
            frames, tuning = frames - _PART_FRAMES, float(tunings[_PART_FRAMES - 1])
    if waiting:
        spectrum, levels = map(np.concatenate, zip(*waiting, strict=True))
        yield _tune(spectrum, levels, tuning)[0]


def _tune(
    spectrum: Floats, levels: Floats, before: float | None
) -> tuple[Floats, NDArray[np.float64]]:
    spectrum = spectrum * audible_frames(levels)[:, None]
    tunings = follow_tuning(spectrum, before)
    edges = [0, *(np.flatnonzero(np.diff(tunings)) + 1).tolist(), len(tunings)]
    runs = [to_semitones(spectrum[first:stop], tunings[first]) for first, stop in pairwise(edges)]
    return np.concatenate(runs), tunings


def follow_tuning(spectrum: Floats, before: float | None = None) -> NDArray[np.float64]:
    """Each frame's tuning in semitones, going on from `before`. It changes seldom, and in steps.

    This is the Viterbi path through the three-bin pattern that `estimate_tuning` sums.
    """
    angles = 2 * np.pi * BIN_PITCHES
    shares = spectrum / (spectrum.sum(axis=1, keepdims=True) + np.float32(1e-20))
    patterns = np.add.reduceat(shares, np.arange(0, len(shares), _TUNING_STEP))
    fits = patterns @ np.cos(angles[:, None] - 2 * np.pi * _TUNINGS) - _BEYOND_COST
    best = np.zeros(len(_TUNINGS))
    if before is not None:
        best -= _RETUNING_COST[np.abs(_TUNINGS - before).argmin()]
    origins = np.empty(fits.shape, np.intp)
    for step, fit in enumerate(fits):
        arriving = best - _RETUNING_COST
        origins[step], best = arriving.argmax(axis=1), arriving.max(axis=1) + fit
    states = [best.argmax()]
    for origin in origins[:0:-1]:
        states.append(origin[states[-1]])
    return np.asarray(_TUNINGS[states[::-1]].repeat(_TUNING_STEP)[: len(spectrum)])
