"""Finds the phrases that two texts share, to show a user why their words match."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from re import Match
from typing import NamedTuple

import numpy as np

from coverindex.results import SharedPhrase
from coverindex.words.similarity import text_terms
from coverindex.words.terms import find_words, shipped_table, split_words
from coverindex.words.transcript import Line, Transcript

_MIN_WORDS = 3
_MIN_WEIGHT = 10.0  # The sum of a phrase's IDF weights. "and I know you" has less.
_SPAN_SECONDS = 20.0  # A line as telling as the best is worth going on for this long.
_MAX_PLACES = 20  # Of one pair of words that are tried. A loop would cost their square.


class _Word(NamedTuple):
    plain: str
    place: Match[str]
    start: float | None
    end: float | None


def shared_phrases(query: Transcript, reference: Transcript, limit: int = 5) -> list[SharedPhrase]:
    """Return up to `limit` phrases of three words or more, the most telling first.

    A phrase that is sung again is given once, at its first place on each side.
    """
    ours, theirs = ([w for line in text.lines for w in _words(line)] for text in (query, reference))
    plain = [word.plain for word in ours]
    hashes, weights = shipped_table().weigh(plain)
    weight_of = dict(zip(hashes.tolist(), weights.tolist(), strict=True))
    runs = []
    for first, other, count in _common_runs(plain, [word.plain for word in theirs]):
        pairs = hashes[len(plain) + first :][: count - 1].tolist()
        weight = sum(weight_of[term] for term in {*hashes[first : first + count].tolist(), *pairs})
        if weight >= _MIN_WEIGHT:
            runs.append((-weight, first, other, count, set(pairs)))
    phrases: list[SharedPhrase] = []
    shown: set[int] = set()
    for _, first, other, count, terms in sorted(runs):
        if len(phrases) < limit and 2 * len(terms & shown) < len(terms):
            shown |= terms
            words, match = ours[first : first + count], theirs[other : other + count]
            times = words[0].start, words[-1].end, match[0].start, match[-1].end
            phrases.append(SharedPhrase(_as_written(words), *times))
    return phrases


def shared_span(text: Transcript, other: Transcript) -> tuple[float, float] | None:
    """Return the seconds of `text` in which it shares most with `other`, if it has times.

    A line gains the squared weights of its shared terms, as in their cosine, and each second costs
    a share of the best line's gain. The span is the run of lines that gains most.
    """
    theirs, table = text_terms(other).hashes, shipped_table()
    lines = []
    for words, start, end in text.lines:
        if start is not None and end is not None:
            hashes, weights, _ = table.terms(split_words(words))
            lines.append((start, end, float(np.sum(weights[np.isin(hashes, theirs)] ** 2))))
    cost = max((gain for *_, gain in lines), default=0) / _SPAN_SECONDS
    best, span, first, total = 0.0, None, 0.0, -math.inf
    for (_, ended, _), (start, end, gain) in pairwise([(0.0, 0.0, 0.0), *lines]):
        total -= cost * (end - ended)
        first, total = (first, total + gain) if total > 0 else (start, gain)
        if total > best:
            best, span = total, (first, end)
    return span


def _words(line: Line) -> Iterator[_Word]:
    found = find_words(line.text)
    for number, (plain, place) in enumerate(found):
        if line.start is None or line.end is None:
            yield _Word(plain, place, None, None)
        else:
            step = (line.end - line.start) / len(found)
            start = line.start + number * step
            yield _Word(plain, place, round(start, 1), round(start + step, 1))


def _common_runs(ours: list[str], theirs: list[str]) -> Iterator[tuple[int, int, int]]:
    """The start in each list, and the length, of every run that cannot be made longer."""
    places = defaultdict(list)
    for place, pair in enumerate(pairwise(theirs)):
        places[pair].append(place)
    for first, pair in enumerate(pairwise(ours)):
        for other in places[pair][:_MAX_PLACES]:
            if first and other and ours[first - 1] == theirs[other - 1]:
                continue
            count, room = 2, min(len(ours) - first, len(theirs) - other)
            while count < room and ours[first + count] == theirs[other + count]:
                count += 1
            if count >= _MIN_WORDS:
                yield first, other, count


def _as_written(words: list[_Word]) -> str:
    starts = [n for n, word in enumerate(words) if not n or _starts_line(words[n - 1], word)]
    return " ".join(
        words[first].place.string[words[first].place.start() : words[last - 1].place.end()]
        for first, last in pairwise([*starts, len(words)])
    )


def _starts_line(before: _Word, word: _Word) -> bool:
    return word.place.string != before.place.string or word.place.start() < before.place.end()
