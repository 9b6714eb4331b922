"""Runs several front ends on one file, which they decode and track the beats of once."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from coverindex.features.extraction import analyse
from coverindex.features.frames import Doubles, Floats
from coverindex.features.windows import Features
from coverindex.methods.front_ends.beats import onset_strength, track_beats
from coverindex.methods.front_ends.chromagram import chromagram
from coverindex.methods.front_ends.constant_q import constant_q, librosa_chroma
from coverindex.methods.front_ends.hpcp import hpcp
from coverindex.methods.front_ends.kinds import ANALYSIS, FrontEnd, NamedArrays, to_arrays
from coverindex.sources.audio.decoding import AudioFile
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.feature_files.reading import FeatureOptions


def extract(
    path: Path, options: FeatureOptions, wanted: Sequence[FrontEnd], excerpt: Excerpt = WHOLE
) -> list[NamedArrays]:
    """Run each of `wanted`. Put `ANALYSIS` first: it refuses a silent or short recording."""

    @cache
    def samples() -> Floats:
        with AudioFile(path, excerpt=excerpt, audio_track=options.audio_track) as audio:
            return np.concatenate(list(audio.blocks()))

    @cache
    def onsets() -> Floats:
        return onset_strength(samples())

    @cache
    def beats(bpm: int) -> Doubles:
        return track_beats(onsets(), bpm)

    @cache
    def transform(tuning: bool) -> Floats:
        return constant_q(samples(), tuning)

    def run(front_end: FrontEnd) -> NamedArrays:
        if front_end == ANALYSIS:
            return to_arrays(Features.of(analyse(path, options, excerpt=excerpt)))
        if front_end.kind == "hpcp":
            bpm, *settings = front_end.arguments
            return hpcp(samples(), beats(bpm), *settings)
        if front_end.kind == "librosa":
            kind, tuning, bpm = front_end.arguments
            return librosa_chroma(transform(tuning), kind, beats(bpm) if bpm else None)
        length, hop, tuning, bpm = front_end.arguments
        return chromagram(samples(), length, hop, tuning, beats(bpm) if bpm else None)

    return [run(front_end) for front_end in wanted]
