"""Runs several front ends on one file."""

from collections.abc import Sequence
from pathlib import Path

from coverindex.features.extraction import analyse
from coverindex.features.summary import Features
from coverindex.methods.front_ends.analysis import Arrays, FrontEnd, to_arrays
from coverindex.sources.feature_files import FeatureOptions


def extract(path: Path, options: FeatureOptions, wanted: Sequence[FrontEnd]) -> list[Arrays]:
    return [to_arrays(Features.of(analyse(path, options))) for _ in wanted]
