"""Analyses a recording in any of its forms."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from coverindex.errors import InputError
from coverindex.features.analysis import Analysis
from coverindex.features.chords import estimate_chords
from coverindex.features.chroma import (
    estimate_tuning,
    fold_registers,
    full_range,
    to_semitones,
)
from coverindex.features.frames import FRAME_SECONDS, Bytes, Floats, resample_frames, scale_to_peak
from coverindex.features.melody import melody_and_bass
from coverindex.features.rendering import render_notes
from coverindex.features.spectrum import log_spectrum
from coverindex.sources.audio.decoding import MAX_SECONDS, AudioFile, array_blocks
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.feature_files.reading import (
    FeatureData,
    FeatureOptions,
    checked_options,
    feature_data,
    is_feature_file,
    read_feature_file,
)
from coverindex.sources.files import too_long
from coverindex.sources.midi.notes import Notes
from coverindex.sources.midi.reading import is_midi, read_midi
from coverindex.sources.recordings import Audio, Chroma, Recording, name_of
from coverindex.sources.streams import LocalFile

MIN_SECONDS = 5.0
_SILENT_LEVEL = 1e-12  # Float audio can be very quiet and still whole.
_SILENT_SHARE = 1e-3  # 60 dB under the loud frames.
_BARE_MELODY = "is a melody with no accompaniment, which is often too little to find a work by"
_ONE_HOT = np.eye(12, dtype=np.float32)


def analyse(
    recording: Recording,
    options: FeatureOptions | None = None,
    *,
    excerpt: Excerpt = WHOLE,
    encoding: str | None = None,
) -> Analysis:
    """Analyse `excerpt` of a recording. Its `duration` is then the time at which that part ends.

    `encoding` is that of tags which name none. Raises `InputError` for a recording that is
    unreadable, silent or too short.
    """
    name = name_of(recording)
    if isinstance(recording, Audio):
        blocks = array_blocks(recording.samples, recording.sample_rate, excerpt=excerpt)
        return _delayed(analyse_samples(blocks, name), excerpt.start)
    if isinstance(recording, Chroma):
        data = feature_data(recording.chroma, recording.frame_rate, bass=recording.bass)
        return analyse_chroma(data, name, excerpt)
    with LocalFile(recording) as file:
        if is_feature_file(file.path):
            data = read_feature_file(file.path, checked_options(options))
            return analyse_chroma(data, name, excerpt)
        track = checked_options(options).audio_track
        return analyse_media(file.path, name, MAX_SECONDS, excerpt, encoding, track)


def analyse_media(
    path: Path,
    name: str,
    max_seconds: float = MAX_SECONDS,
    excerpt: Excerpt = WHOLE,
    encoding: str | None = None,
    audio_track: int | None = None,
) -> Analysis:
    """Analyse an audio, video or MIDI file; messages call it `name`."""
    if is_midi(path):
        midi = read_midi(path, name, encoding)
        analysis = analyse_notes(midi.notes, name, max_seconds, excerpt)
        return replace(analysis, tags=midi.tags, warnings=(*midi.warnings, *analysis.warnings))
    with AudioFile(
        path,
        name=name,
        max_seconds=max_seconds,
        excerpt=excerpt,
        encoding=encoding,
        audio_track=audio_track,
    ) as audio:
        analysis = _delayed(analyse_samples(audio.blocks(), name), audio.start)
        return replace(analysis, tags=audio.tags, warnings=tuple(audio.warnings))


def _delayed(analysis: Analysis, seconds: float) -> Analysis:
    return replace(analysis, start=analysis.start + seconds, duration=analysis.duration + seconds)


def analyse_samples(blocks: Iterable[Floats], name: str) -> Analysis:
    """Analyse mono blocks at 11,025 Hz."""
    return analyse_spectrum(*log_spectrum(blocks), name)


def analyse_notes(
    score: Notes, name: str, max_seconds: float = MAX_SECONDS, excerpt: Excerpt = WHOLE
) -> Analysis:
    """Analyse notes as if they had been played and recorded."""
    end = min(score.seconds, excerpt.end or math.inf)
    if end - excerpt.start > max_seconds:
        raise too_long(name, max_seconds)
    starts = np.maximum(score.starts - np.float32(excerpt.start), 0)
    ends = np.minimum(score.starts + score.lengths, np.float32(end)) - np.float32(excerpt.start)
    if not (inside := ends > starts).any():
        raise excerpt.missed(name, score.seconds)
    notes = {key: getattr(score, key)[inside] for key in ("pitches", "velocities", "parts")}
    part = replace(score, starts=starts[inside], lengths=(ends - starts)[inside], **notes)
    analysis = _delayed(analyse_spectrum(*render_notes(part), name), excerpt.start)
    return replace(analysis, warnings=(_BARE_MELODY,) if _is_bare_melody(part) else ())


def _is_bare_melody(score: Notes) -> bool:
    """Whether few notes have another pitch class sounding at their middle."""
    order = np.argsort(score.starts, kind="stable")
    starts, lengths, classes = score.starts[order], score.lengths[order], score.pitches[order] % 12
    middles = starts + lengths / 2
    sounding = np.zeros(len(starts), np.int64)
    for pitch_class in np.unique(classes):
        its = classes == pitch_class
        ends = np.sort((starts + lengths)[its])
        sounding += np.searchsorted(starts[its], middles) > np.searchsorted(ends, middles)
    return bool((sounding > 1).mean() < 0.2)


def analyse_spectrum(spectrum: Floats, levels: Floats, name: str) -> Analysis:
    """Analyse a whitened spectrum, in which frames of a low enough level count as silence."""
    audible = audible_frames(levels)
    span = audible_span(audible, name)
    spectrum[~audible] = 0
    semitones = to_semitones(spectrum[span], estimate_tuning(spectrum[span]))
    return analyse_semitones(semitones, span.start * FRAME_SECONDS, len(levels) * FRAME_SECONDS)


def audible_frames(levels: Floats) -> NDArray[np.bool_]:
    """Which frames are not silence."""
    audible = levels > _SILENT_LEVEL
    if audible.any():
        # Measured from the tenth loudest frame, so that a click does not silence the music.
        audible &= levels > _SILENT_SHARE * np.sort(levels)[-10:][0]
    return audible


def analyse_semitones(semitones: Floats, start: float, duration: float) -> Analysis:
    """Analyse a tuned spectrum `(frames, 80)`."""
    melody, bass = melody_and_bass(semitones)
    return _assemble(quantise(fold_registers(semitones)), melody % 12, bass % 12, start, duration)


def analyse_chroma(data: FeatureData, name: str, excerpt: Excerpt = WHOLE) -> Analysis:
    """Analyse features from a file or an array. A whole analysis on our grid is kept as it is.

    Where they are not given, melody and bass are the strongest bins (thesis, Table 6.4).
    """
    data = data.cut(excerpt, name)
    step = FRAME_SECONDS * data.frame_rate
    on_grid = math.isclose(step, 1, rel_tol=1e-6)
    whole = all(part is not None for part in (data.bass, data.high, data.melody, data.bass_line))

    def regridded(frames: Floats) -> Floats:
        return frames if on_grid and whole else resample_frames(frames, step)

    middle = regridded(data.chroma)
    bass, high = (middle if part is None else regridded(part) for part in (data.bass, data.high))
    chroma = np.stack([bass, middle, high])
    span = audible_span(middle.max(axis=1) > 0, name)
    if on_grid and whole:
        span = slice(0, len(middle))
    # A sequence keeps the symbol that fills most of each new frame.
    melody, bass_line = (
        (register if given is None else regridded(_ONE_HOT[given]))[span].argmax(axis=1)
        for given, register in ((data.melody, high), (data.bass_line, bass))
    )
    is_stored = on_grid and whole and chroma.max() == 255 and not (chroma % 1).any()
    stored = chroma.astype(np.uint8) if is_stored else quantise(chroma[:, span])
    start = data.start + span.start * FRAME_SECONDS
    duration = data.duration or data.start + len(middle) * FRAME_SECONDS
    return replace(_assemble(stored, melody, bass_line, start, duration), tags=data.metadata)


def quantise(chroma: Floats) -> NDArray[np.uint8]:
    """Chroma as it is stored."""
    return np.rint(255 * scale_to_peak(chroma)).astype(np.uint8)


def audible_span(audible: NDArray[np.bool_], name: str) -> slice:
    """From the first audible frame to the last. Raises `InputError` if there are too few."""
    frames = np.flatnonzero(audible)
    if len(audible) and not len(frames):
        raise InputError(name, "is silent")
    if (len(frames) + 1) * FRAME_SECONDS < MIN_SECONDS:
        seconds = len(frames) * FRAME_SECONDS
        raise InputError(
            name, f"is too short: {seconds:.1f} s of sound, and {MIN_SECONDS:g} s are needed"
        )
    return slice(int(frames[0]), int(frames[-1]) + 1)


def _assemble(
    stored: Bytes,
    melody: NDArray[np.integer],
    bass: NDArray[np.integer],
    start: float,
    duration: float,
) -> Analysis:
    whole = full_range(stored)
    sequences = np.stack([estimate_chords(whole, 24), estimate_chords(whole, 12), melody, bass])
    return Analysis(stored, sequences.astype(np.uint8), start, duration)
