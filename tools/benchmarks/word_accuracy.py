"""Measure the words alone: ranking, false matches, the null distribution and the cost.

Every transcript is a query among the other transcripts, the lyric sheets and the lyrics. A match is
accepted at an E-value of 0.05. The null distribution is fitted without the query's fold of works,
and a query that the shipped IDF table counted is scored with a table made without its fold.
"""

import argparse
import csv
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from coverindex.words.sheets import read_lyrics
from coverindex.words.similarity import vector_length
from coverindex.words.terms import IdfTable, is_english, split_words
from coverindex.words.transcript import Transcript
from tools.benchmarks.transcripts import SETS, read_seconds, read_transcripts
from tools.training import word_idf

FOLDS = 3
MAX_E_VALUE = 0.05
# The p-value at which a null distribution is made to agree with the data. Few pairs are foreign.
FITTED_TAIL, FOREIGN_FITTED_TAIL = 1e-5, 1e-2


def read_sheets(data: Path) -> dict[str, Transcript]:
    """The lyric sheet of each work that has one."""
    return {path.stem: read_lyrics(path) for path in sorted(data.glob("words/*/*.txt"))}


def works_of(data: Path, names: Iterable[str]) -> list[str]:
    """The work of each recording. One outside covers40 is a work of its own."""
    with open(data / "covers40/labels.csv", encoding="utf-8") as file:
        works = {f"covers40/{row['path']}": row["work"] for row in csv.DictReader(file)}
    return [works.get(name, Path(name).stem) for name in names]


def similarities(table: IdfTable, texts: list[list[str]], queries: int) -> NDArray[np.float64]:
    """`word_score`'s similarity of the first texts with all, `(queries, texts)`."""
    terms = [table.terms(words) for words in texts]
    _, columns = np.unique(np.concatenate([one.hashes for one in terms]), return_inverse=True)
    values = np.concatenate([one.weights / vector_length(one) for one in terms])
    vectors = csr_array((values, columns, np.cumsum([0, *(len(one.hashes) for one in terms)])))
    return (vectors @ vectors[:queries].T).T.toarray()


def fit_decades(scores: NDArray, null: NDArray, foreign: NDArray) -> tuple[float, float]:
    """Fit `NULL_DECADE` to the pairs in `null`, and `FOREIGN_NULL_DECADE` to its foreign ones."""
    english, other = (
        float(np.quantile(scores[null & kind], 1 - tail) / -np.log10(tail))
        for kind, tail in ((~foreign, FITTED_TAIL), (foreign, FOREIGN_FITTED_TAIL))
    )
    return english, other


def average_precision(related: NDArray[np.float64], unrelated: NDArray[np.float64]) -> float:
    """A tie counts against the related text."""
    ranked = enumerate(np.sort(related)[::-1], 1)
    return float(np.mean([hits / (hits + np.sum(unrelated >= score)) for hits, score in ranked]))


def report(
    scores: NDArray[np.float64],
    names: list[str],
    works: list[str],
    folds: NDArray,
    english: NDArray,
) -> None:
    """`scores` is `(transcripts, texts)`, and the transcripts are the first texts."""
    count, labels = len(names), np.array(works)
    related, unrelated = labels[:count, None] == labels, labels[:count, None] != labels
    np.fill_diagonal(related, False)
    has_words = scores.max(axis=1) > 0
    null = unrelated & has_words[:, None] & (scores.max(axis=0) > 0)
    foreign = ~english[:count, None] & ~english
    # Foreign transcripts are fitted among themselves: the lyrics have few of their languages.
    fitted = null & (~foreign | (np.arange(len(works)) < count))
    print("Null decades {:.4f} and, foreign, {:.4f}".format(*fit_decades(scores, fitted, foreign)))
    decades = np.array(
        [fit_decades(scores, fitted & (folds != fold)[:, None], foreign) for fold in range(FOLDS)]
    )
    p_values = 10 ** (-scores / decades[folds[:, None], foreign.astype(int)])
    heard, sheets = slice(count), slice(count, None)
    for kind, part in ("transcripts", heard), ("sheets", sheets):
        found = p_values[:, part][null[:, part]]
        counts = (f"{np.sum(found <= p)}/{p * len(found):.1f}" for p in 10.0 ** -np.arange(1, 8))
        print(f"Unrelated {kind}, found/expected at p = 0.1, 0.01, ...:", *counts)
    accepted = p_values * len(works) <= MAX_E_VALUE
    among_heard = p_values[:, heard] * has_words.sum() <= MAX_E_VALUE
    for name in SETS:
        rows = [row for row in range(count) if names[row].startswith(name)]
        print(f"{name}: {len(rows)} queries, {has_words[rows].sum()} with words")
        print(f"  false match among all {len(works):,}:", (accepted & null)[rows].any(axis=1).sum())
        print("  among transcripts alone:", (among_heard & null[:, heard])[rows].any(axis=1).sum())
        if covered := [row for row in rows if related[row, heard].any()]:
            precisions = [
                average_precision(scores[r, heard][related[r, heard]], scores[r, unrelated[r]])
                for r in covered
            ]
            hits = (accepted & related)[covered, heard].any(axis=1).sum()
            print(f"  MAP {np.mean(precisions):.3f}; a cover accepted for {hits} of {len(covered)}")
        if written := [row for row in rows if related[row, sheets].any()]:
            right, wrong = ((scores * m)[written, sheets].max(axis=1) for m in (related, unrelated))
            hits = (accepted & related)[written, sheets].any(axis=1).sum()
            print(f"  sheet first for {np.sum(right > wrong)} of {len(written)}, accepted {hits}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("transcripts", type=Path, help="from tools.benchmarks.transcripts")
    parser.add_argument("--whole", type=Path, help="the same, made with --whole, to compare costs")
    arguments = parser.parse_args()
    heard, sheets = read_transcripts(arguments.transcripts), read_sheets(arguments.data)
    corpus = word_idf.read_corpus(arguments.data)
    texts = [split_words(text.text) for text in (*heard.values(), *sheets.values(), *corpus)]
    names = list(heard)
    works = [*works_of(arguments.data, names), *sheets, *(f"#{n}" for n in range(len(corpus)))]
    folds = np.array([zlib.crc32(work.encode()) % FOLDS for work in works[: len(names)]])
    counted = np.array([name.startswith(word_idf.COUNTED_SETS) for name in names])
    lyrics = word_idf.lyric_shares(texts[-len(corpus) :], word_idf.MIN_LYRICS)
    foreign, scores = word_idf.foreign_counts(), np.zeros((len(names), len(texts)))
    for fold in range(FOLDS):
        others = (texts[row] for row in np.flatnonzero(counted & (folds != fold)))
        shares = [lyrics, word_idf.lyric_shares(others, word_idf.MIN_TRANSCRIPTS)]
        table = word_idf.make_table(shares, foreign)
        scores[folds == fold] = similarities(table, texts, len(names))[folds == fold]
    report(scores, names, works, folds, np.array(list(map(is_english, texts))))
    seconds = read_seconds(arguments.transcripts)
    print(f"CPU seconds a song: {np.mean(list(seconds.values())):.1f}")
    if arguments.whole and (whole := read_seconds(arguments.whole)):
        costs = np.array([(seconds[name], whole[name]) for name in whole if name in seconds])
        ratio, each = costs[:, 0].sum() / costs[:, 1].sum(), costs[:, 0] / costs[:, 1]
        print(f"{len(costs)} songs: {ratio:.2f} of the whole ({each.min():.2f}-{each.max():.2f})")


if __name__ == "__main__":
    main()
