"""Measure the index of words at scale: its size, the time of a search, and what it finds.

The catalogue holds the lyrics, the lyric sheets and the transcripts. Stand-ins fill it up, each
spliced from the halves of two lyrics. They add no rare words, so they understate the size a text,
which is therefore given before they are added too.
"""

import argparse
import random
import tempfile
import time
from pathlib import Path

import numpy as np

from coverindex.words.inverted_index import WordIndex
from coverindex.words.transcript import Transcript
from tools.benchmarks.transcripts import read_transcripts
from tools.benchmarks.word_accuracy import read_sheets, works_of
from tools.training.word_idf import read_corpus

BATCH = 5000


def stand_in(lyrics: list[Transcript], chance: random.Random) -> Transcript:
    one, other = (text.lines for text in chance.sample(lyrics, 2))
    return Transcript(one[: len(one) // 2] + other[len(other) // 2 :])


def report(index: WordIndex, path: Path, heard: list[Transcript], works: list[str]) -> None:
    """`works` are those of the first serials, of which the first belong to `heard`."""
    seconds, found = [], []
    for serial, text in enumerate(heard):
        if text.lines:
            began = time.process_time()
            proposed = dict(index.search(text, 20))
            seconds.append(time.process_time() - began)
            related = [n for n, work in enumerate(works) if work == works[serial] and n != serial]
            found += [n in proposed for n in related]
    count = len(index.serials())
    print(
        f"{count:,} texts: {path.stat().st_size / count:,.0f} bytes a text; a search takes"
        f" {1000 * np.median(seconds):.1f} ms of CPU (at most {1000 * max(seconds):.1f});"
        f" {sum(found)} of {len(found)} related texts are in the top 20",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("transcripts", type=Path, help="from tools.benchmarks.transcripts")
    parser.add_argument("--texts", type=int, default=200_000)
    arguments = parser.parse_args()
    heard, sheets = read_transcripts(arguments.transcripts), read_sheets(arguments.data)
    works = [*works_of(arguments.data, heard), *sheets]
    lyrics, chance = read_corpus(arguments.data), random.Random(0)
    real = [*heard.values(), *sheets.values(), *lyrics]
    with tempfile.TemporaryDirectory() as folder, WordIndex(path := Path(folder, "words")) as index:
        index.add(enumerate(real))
        report(index, path, list(heard.values()), works)
        for first in range(len(real), arguments.texts, BATCH):
            serials = range(first, min(first + BATCH, arguments.texts))
            index.add((serial, stand_in(lyrics, chance)) for serial in serials)
        report(index, path, list(heard.values()), works)


if __name__ == "__main__":
    main()
