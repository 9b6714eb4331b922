"""Make the IDF table of words and word pairs, `coverindex/words/idf.npz`.

English comes from DATA/words/lyrics.jsonl.xz. Transcripts add what only a speech model writes, and
the wordfreq package (`pip install wordfreq`) adds the common words of other languages. The table
holds only hashes, of terms that many texts share, so no lyric can be had back from it.
wordfreq is by Robyn Speer, and its frequencies are under CC BY-SA 4.0.
"""

import argparse
import json
import lzma
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from coverindex.words.sheets import parse_lyrics
from coverindex.words.terms import (
    MAX_RARITY,
    RARITY_STEP,
    TABLE_PATH,
    TEXT_WORDS,
    IdfTable,
    hash_terms,
    split_words,
)
from coverindex.words.transcript import Transcript
from tools.benchmarks.transcripts import read_transcripts

MIN_LYRICS = 8  # That must share a term for it to be listed.
MIN_TRANSCRIPTS = 3
COUNTED_SETS = ("words/pop", "words/bands")  # Not covers40, on which the score is measured.
MIN_SHARE = 0.02  # Of the lyrics in another language, by its word frequencies.


def read_corpus(data: Path) -> list[Transcript]:
    """The lyrics, none of which has the title of a work in covers40."""
    with lzma.open(data / "words/lyrics.jsonl.xz", "rt", encoding="utf-8") as file:
        return [parse_lyrics(json.loads(row)["text"]) for row in file]


def lyric_shares(texts: Iterable[list[str]], min_texts: int) -> dict[int, float]:
    """The share of the texts that hold each term, for the terms of at least `min_texts`."""
    sets = [np.unique(np.concatenate(hash_terms(words))) for words in texts if words]
    hashes, counts = np.unique(np.concatenate([np.zeros(0, np.uint32), *sets]), return_counts=True)
    kept = counts >= min_texts
    return dict(zip(hashes[kept].tolist(), (counts[kept] / (len(sets) + 1)).tolist(), strict=True))


def foreign_counts() -> dict[int, float]:
    """Each term's expected count in a lyric, in the language but English that uses it most."""
    import wordfreq

    highest: dict[int, float] = {}
    for language in sorted(set(wordfreq.available_languages("small")) - {"en"}):
        counts: dict[int, float] = defaultdict(float)
        for word, frequency in list(wordfreq.get_frequency_dict(language, "small").items())[:6000]:
            for term in np.concatenate(hash_terms(split_words(word))).tolist():
                counts[term] += frequency * TEXT_WORDS
        for term, count in counts.items():
            highest[term] = max(count, highest.get(term, 0))
    return {term: count for term, count in highest.items() if count >= MIN_SHARE}


def make_table(shares: list[dict[int, float]], counts: dict[int, float]) -> IdfTable:
    """Give each term the highest frequency that any source has for it."""
    counts = dict(counts)
    for source in shares:
        for term, share in source.items():
            counts[term] = max(-np.log1p(-share), counts.get(term, 0))
    hashes = sorted(counts)
    rarities = np.minimum(-np.log([counts[term] for term in hashes]), MAX_RARITY) / RARITY_STEP
    return IdfTable(np.array(hashes, np.uint32), rarities.round().astype(np.int8))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("transcripts", type=Path, help="from tools.benchmarks.transcripts")
    parser.add_argument("--output", type=Path, default=TABLE_PATH)
    arguments = parser.parse_args()
    lyrics, heard = read_corpus(arguments.data), read_transcripts(arguments.transcripts)
    unrelated = [heard[name] for name in heard if name.startswith(COUNTED_SETS)]
    shares = [
        lyric_shares((split_words(text.text) for text in lyrics), MIN_LYRICS),
        lyric_shares((split_words(text.text) for text in unrelated), MIN_TRANSCRIPTS),
    ]
    table = make_table(shares, foreign_counts())
    gaps = np.diff(table.hashes, prepend=np.uint32(0))  # They compress, as hashes do not.
    np.savez_compressed(arguments.output, gaps=gaps, rarities=table.rarities)
    print(f"{len(gaps):,} terms from {len(lyrics):,} lyrics and {len(unrelated)} transcripts")


if __name__ == "__main__":
    main()
