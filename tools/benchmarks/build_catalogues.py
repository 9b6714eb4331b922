"""Build large catalogues around the labelled recordings, for any release to be measured on.

    python -m tools.benchmarks.build_catalogues DATA FOLDER [--sizes 200000 1000000]

The first, `base`, holds `covers40`, `anthems`, `unrelated` and one random performance of each of
`scores`. A larger one adds new performances (one track in ten), and tracks recombined from sections
of three unlabelled ones, in a new key and tempo and with new noise.

Only analyses are stored. A release derives its own summaries when it first opens a catalogue, so
give each release a copy. A catalogue grows from the one before it, with any summaries that it has.
A million tracks take about 35 GB.
"""

import argparse
import shutil
from collections.abc import Iterator
from contextlib import closing
from functools import cache
from pathlib import Path

import numpy as np

from coverindex.errors import CoverIndexError
from coverindex.features.analysis import Analysis
from coverindex.features.embedding import likely_keys
from coverindex.features.frames import FRAME_SECONDS, Bytes, Floats
from coverindex.features.windows import Features
from coverindex.index.shard import Shard, create_index
from coverindex.kernels import kernel
from coverindex.parallel.jobs import run_jobs
from coverindex.scoring.transposition import transpose_symbols
from coverindex.sources.manifests.entries import Entry
from coverindex.storage.records import TrackRecord
from coverindex.storage.store import StoredTrack
from tools.benchmarks.stand_ins import features_of, make_outdated
from tools.datasets import analyse_all, entries_of
from tools.training.arrangements import performed_analysis
from tools.training.score_library import ScoreLibrary

LABELLED = "covers40", "anthems"
_BLOCK = 500
_FORMS = ("ABABCB", "AABABC", "ABCABC", "AABACA", "ABACAB")
_NOISE_FRAMES = 50_000
_PERFORMED_ONE_IN = 10

_Named = tuple[str, Analysis]


@cache
def _library(data: Path) -> ScoreLibrary:
    return ScoreLibrary(data / "scores")


@cache
def _sources(base: Path) -> list[tuple[Analysis, int]]:
    """The unlabelled tracks of the base catalogue, by id, each with its key."""
    with closing(Shard(base)) as shard, shard.store.read() as snapshot:
        tracks = {serial: snapshot.track(serial) for serial in snapshot.serials()}
        order = sorted((t.id, serial) for serial, t in tracks.items() if "work" not in t.metadata)
        views = (snapshot.analysis(serial) for _, serial in order)
        copies = [Analysis(a.chroma.copy(), a.sequences.copy(), 0, a.duration) for a in views]
    return [(analysis, likely_keys(analysis.chroma)[0]) for analysis in copies]


@cache
def _noise() -> Floats:
    return np.random.default_rng(0).exponential(size=(_NOISE_FRAMES, 2, 12)).astype(np.float32)


@kernel
def _roughen(chroma: Bytes, gains: Floats, noise: Floats, level: float) -> Bytes:
    rough = np.empty_like(chroma)
    values = np.empty(12, np.float32)
    for frame in range(chroma.shape[1]):
        for register in range(3):
            peak = 1e-6
            for pitch in range(12):
                hiss = level * noise[frame, min(register, 1), pitch]
                values[pitch] = chroma[register, frame, pitch] * gains[pitch] + hiss
                peak = max(peak, values[pitch])
            for pitch in range(12):
                rough[register, frame, pitch] = round(values[pitch] * 255 / peak)
    return rough


def recombined(sources: list[tuple[Analysis, int]], random: np.random.Generator) -> Analysis:
    """About four minutes. Its symbols are cut from those of its sources, not estimated again."""
    key, tempo = int(random.integers(12)), np.exp(random.uniform(-0.2, 0.2))
    sections = {}
    for name in "ABC":
        source, its_key = sources[random.integers(len(sources))]
        steps = (np.arange(random.integers(80, 135)) * tempo).astype(np.intp)
        frames = (random.integers(max(1, source.frames - steps[-1])) + steps) % source.frames
        sections[name] = (
            np.roll(source.chroma[:, frames], key - its_key, axis=2),
            transpose_symbols(source.sequences[:, frames], key - its_key),
        )
    form = _FORMS[random.integers(len(_FORMS))]
    chroma, sequences = (
        np.ascontiguousarray(np.concatenate([sections[name][part] for name in form], axis=1))
        for part in (0, 1)
    )
    gains = np.exp(random.normal(0, 0.1, 12)).astype(np.float32)
    noise = _noise()[random.integers(_NOISE_FRAMES - chroma.shape[1]) :]
    chroma = _roughen(chroma, gains, noise, random.uniform(3, 20))
    return Analysis(chroma, sequences, 0.0, chroma.shape[1] * FRAME_SECONDS)


def make_block(job: tuple[Path, Path, range]) -> list[_Named]:
    """Synthetic tracks, each the same for the same number."""
    data, base, numbers = job
    library, tracks = _library(data), []
    for number in numbers:
        random = np.random.default_rng([3, number])
        if number < len(library):
            analysis = performed_analysis(*library[number], random)
        elif number % _PERFORMED_ONE_IN:
            analysis = recombined(_sources(base), random)
        else:
            analysis = performed_analysis(*library[int(random.integers(len(library)))], random)
        tracks.append((f"synthetic-{number:07}", analysis))
    return tracks


def _synthetic(data: Path, base: Path, first: int, stop: int) -> Iterator[list[StoredTrack]]:
    # A worker imports the function by the name of its module, which here is `__main__`.
    from tools.benchmarks.build_catalogues import make_block

    jobs = [(data, base, range(at, min(at + _BLOCK, stop))) for at in range(first, stop, _BLOCK)]
    for _, tracks in run_jobs(make_block, jobs):
        if isinstance(tracks, CoverIndexError):
            raise tracks
        yield [_unsummarised(name, analysis, {}) for name, analysis in tracks]


def _real_entries(data: Path) -> list[Entry]:
    return [entry for name in (*LABELLED, "unrelated") for entry in entries_of(data, name)]


def _real(data: Path) -> list[StoredTrack]:
    entries = _real_entries(data)
    return [
        _unsummarised(str(entry.path.relative_to(data)), analysis, entry.metadata)
        for entry, analysis in zip(entries, analyse_all(entries), strict=True)
    ]


def _unsummarised(name: str, analysis: Analysis, metadata: dict[str, str]) -> StoredTrack:
    """With a stand-in for its summary, which is marked as outdated once the catalogue is full."""
    track = TrackRecord(name, duration=analysis.duration, metadata=metadata)
    return StoredTrack(track, Features(analysis, features_of(0).summary))


def build(data: Path, base: Path, smaller: Path, path: Path, size: int | None) -> None:
    """Make the base catalogue if `size` is None, and otherwise a larger one from `smaller`."""
    unfinished = path.with_suffix(".unfinished")
    shutil.rmtree(unfinished, ignore_errors=True)
    if size is None:
        create_index(unfinished, 1)
    else:
        shutil.copytree(smaller, unfinished)
    with closing(Shard(unfinished)) as shard:
        with shard.store.read() as snapshot:
            copied = snapshot.last_serial()
        first, stop = 0, len(_library(data))
        if size is None:
            shard.put(_real(data))
        else:
            first = shard.count() - len(_real_entries(data))
            stop = first + size - shard.count()
        for tracks in _synthetic(data, base, first, stop):
            shard.put(tracks)
    make_outdated(unfinished, copied)
    unfinished.rename(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sizes", type=int, nargs="*", default=[])
    arguments = parser.parse_args()
    data, base = arguments.data.resolve(), arguments.folder.absolute() / "base"
    smaller = base
    for size in None, *sorted(arguments.sizes):
        if not (path := base.with_name(str(size or "base"))).exists():
            build(data, base, smaller, path, size)
            print(f"built {path}", flush=True)
        smaller = path


if __name__ == "__main__":
    main()
