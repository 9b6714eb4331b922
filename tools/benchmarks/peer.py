"""Essentia's cover song recipe, as a peer to measure against. It is never a dependency.

    pip install essentia
    python -m tools.benchmarks.peer DATA

Run by itself, this prints Essentia's MAP on `covers40`.
"""

import argparse
from pathlib import Path

import numpy as np

from coverindex.errors import CoverIndexError
from coverindex.features.frames import Floats, resample_frames
from coverindex.parallel.jobs import run_jobs
from tools.datasets import average_precisions, entries_of, works_of

_RATE = 32_000
_HOP = 2048  # hpcpgram's default.


def peer_analyse(path: Path) -> Floats:
    """HPCP, pooled to 0.5 s."""
    from essentia.pytools.spectral import hpcpgram
    from essentia.standard import MonoLoader

    samples = MonoLoader(filename=str(path), sampleRate=_RATE)()
    return resample_frames(hpcpgram(samples, sampleRate=_RATE), 0.5 * _RATE / _HOP)


def peer_score(a: Floats, b: Floats) -> float:
    """Qmax."""
    from essentia.standard import ChromaCrossSimilarity, CoverSongSimilarity

    crossed = ChromaCrossSimilarity(frameStackSize=9, binarizePercentile=0.095, oti=True)(a, b)
    return float(CoverSongSimilarity(alignmentType="serra09")(crossed)[0].max())


def score_row(job: tuple[int, list[Floats]]) -> list[float]:
    row, tracks = job
    return [peer_score(tracks[row], earlier) for earlier in tracks[:row]]


def main() -> None:
    from tools.benchmarks.peer import (  # Workers cannot import from `__main__`.
        peer_analyse,
        score_row,
    )

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    entries = entries_of(parser.parse_args().data, "covers40")
    analysed = {}
    for path, frames in run_jobs(peer_analyse, [entry.path for entry in entries]):
        if isinstance(frames, CoverIndexError):
            raise frames
        analysed[path] = frames
    tracks = [analysed[entry.path] for entry in entries]
    scores = np.zeros((len(tracks), len(tracks)))
    for (row, _), values in run_jobs(score_row, [(row, tracks) for row in range(len(tracks))]):
        if isinstance(values, CoverIndexError):
            raise values
        scores[row, :row] = scores[:row, row] = values
    # Essentia's distance is the square root of the target's length over Qmax.
    scores /= np.sqrt([len(track) for track in tracks])
    print(f"Essentia's MAP: {average_precisions(scores, works_of(entries)).mean():.3f}")


if __name__ == "__main__":
    main()
