"""Compile the kernels that a server runs, into Numba's cache. The Dockerfile runs this."""

import tempfile
from pathlib import Path

import numpy as np

import coverindex
from coverindex.options import METHODS
from coverindex.sources.audio.synthesis import compose, perform, write_wav


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        song, other, cover, concert = (Path(folder, f"{number}.wav") for number in range(4))
        played = perform(compose(0), transpose=2, bpm=110, timbre="organ")
        write_wav(song, perform(compose(0)))
        write_wav(other, perform(compose(1)))
        write_wav(cover, played)
        write_wav(concert, np.concatenate([perform(compose(2)), played]))
        with coverindex.Index(Path(folder, "index"), create=True) as index:
            for path in song, other:
                index.add_recording(path.name, path)
            for method in METHODS:  # A shortlist that drops a track goes through every stage.
                index.query(cover, top=1, method=method, shortlist=1)
            index.query(song, fold_copies=True)
            index.scan(concert)
        coverindex.compare(song, cover)


if __name__ == "__main__":
    main()
