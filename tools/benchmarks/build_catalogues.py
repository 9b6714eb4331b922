"""Build large synthetic catalogues, with the recordings of `covers40` planted in each.

    python -m tools.benchmarks.build_catalogues DATA FOLDER [--sizes 10000 100000 1000000]

A synthetic track recombines sections of three `billboard` songs in a new key and tempo, with new
noise. Its symbol sequences are cut from the songs' own, not estimated again. A million tracks
take 31 GB. An interrupted run goes on where it stopped.
"""

import argparse
from contextlib import closing
from functools import cache
from pathlib import Path

import numpy as np

from coverindex import Index
from coverindex.distance.transposition import transpose_symbols
from coverindex.errors import CoverIndexError
from coverindex.features.analysis import Analysis
from coverindex.features.frames import FRAME_SECONDS, Bytes, Floats
from coverindex.features.summary import Features
from coverindex.index.catalogue import Catalogue
from coverindex.index.maintenance import back_up
from coverindex.kernels import kernel
from coverindex.parallel.jobs import run_jobs
from coverindex.storage.records import TrackRecord
from coverindex.storage.store import StoredTrack
from tools.datasets import entries_of

_BLOCK = 500
_FORMS = ("ABABCB", "AABABC", "ABCABC", "AABACA", "ABACAB")
_NOISE_FRAMES = 50_000


@cache
def _songs(folder: Path) -> list[Features]:
    with closing(Catalogue(folder)) as catalogue:
        return [catalogue.features(name) for name in sorted(t.id for _, t in catalogue.tracks())]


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


def synthetic_track(songs: list[Features], number: int) -> Analysis:
    """About four minutes long, and the same for the same number."""
    random = np.random.default_rng(number)
    key, tempo = int(random.integers(12)), np.exp(random.uniform(-0.25, 0.25))
    sections = {}
    for name in "ABC":
        song = songs[random.integers(len(songs))]
        chroma, shift = song.analysis.chroma, key - song.summary.keys[0]
        steps = (np.arange(random.integers(80, 135)) * tempo).astype(np.intp)
        frames = (random.integers(max(1, chroma.shape[1] - steps[-1])) + steps) % chroma.shape[1]
        sections[name] = (
            np.roll(chroma[:, frames], shift, axis=2),
            transpose_symbols(song.analysis.sequences[:, frames], shift),
        )
    form = _FORMS[random.integers(len(_FORMS))]
    chroma, sequences = (
        np.ascontiguousarray(np.concatenate([sections[name][part] for name in form], axis=1))
        for part in (0, 1)
    )
    gains = np.exp(random.normal(0, 0.1, 12)).astype(np.float32)
    noise = _noise()[random.integers(_NOISE_FRAMES - chroma.shape[1]) :]
    chroma = _roughen(chroma, gains, noise, random.uniform(3, 25))
    return Analysis(chroma, sequences, 0.0, chroma.shape[1] * FRAME_SECONDS)


def _track_id(number: int) -> str:
    return f"synthetic-{number:07}"


def make_block(job: tuple[Path, range]) -> list[StoredTrack]:
    folder, numbers = job
    tracks = {number: synthetic_track(_songs(folder), number) for number in numbers}
    return [
        StoredTrack(
            TrackRecord(_track_id(number), duration=analysis.duration), Features.of(analysis)
        )
        for number, analysis in tracks.items()
    ]


def grow(catalogue: Catalogue, songs: Path, planted: int, size: int) -> None:
    blocks = [range(max(at, planted), min(at + _BLOCK, size)) for at in range(0, size, _BLOCK)]
    jobs = [(songs, block) for block in blocks if not catalogue.holds(_track_id(block[-1]))]
    # A worker imports the function by the name of its module, which here is `__main__`.
    from tools.benchmarks.build_catalogues import make_block

    for done, (_, items) in enumerate(run_jobs(make_block, jobs), 1):
        if isinstance(items, CoverIndexError):
            raise items
        catalogue.shard(0).put(items)
        if done % 100 == 0:
            print(f"{catalogue.count():,} tracks", flush=True)
    catalogue.shard(0).prefilter.maintain()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10_000, 100_000])
    arguments = parser.parse_args()
    folder = arguments.folder.absolute()
    for name in "billboard", "covers40":
        with Index(folder / name, create=True) as index:
            index.add(arguments.data / name / "labels.csv")
    planted = len(entries_of(arguments.data, "covers40"))
    smaller = folder / "covers40"
    for size in sorted(arguments.sizes):
        path = folder / str(size)
        if not path.exists():
            with closing(Catalogue(smaller)) as catalogue:
                back_up(catalogue, path)
        with closing(Catalogue(path)) as catalogue:
            grow(catalogue, folder / "billboard", planted, size)
        smaller = path


if __name__ == "__main__":
    main()
