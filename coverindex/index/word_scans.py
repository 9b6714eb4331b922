"""Listens to the words of the music that a scan could not name by its harmony.

That music is cut into windows, and each is a query with words. An occurrence found in this way
reaches only as far as its shared phrases and its aligned passage do.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from coverindex.errors import InputError
from coverindex.features.sung import Hear
from coverindex.features.windows import Features
from coverindex.index.word_queries import WordQuery
from coverindex.index.works import works_of
from coverindex.options import QueryOptions, ScanOptions
from coverindex.parameters import SCAN_RULE
from coverindex.results import Match, Occurrence, Passage, ScanResult, Unidentified
from coverindex.sources.excerpts import Excerpt

# Analyses a part of the recording, and returns its features with what hears its words.
Listen = Callable[[Excerpt], tuple[Features, Hear]]


def with_words(
    query: WordQuery, result: ScanResult, options: ScanOptions, listen: Listen
) -> ScanResult:
    """Return the result with the occurrences that the words find in its unknown music."""
    found, left = list(result.occurrences), []
    threshold = result.threshold / SCAN_RULE.tests_per_track
    asked = QueryOptions(
        threshold=threshold, allow_partial=options.allow_partial, where=options.where
    )
    for stretch in result.unidentified:
        heard = list(_occurrences(query, stretch, asked, listen)) if result.tracks else []
        found += heard
        edges = [stretch.start, *(at for one in heard for at in (one.start, one.end)), stretch.end]
        left += [
            replace(stretch, start=start, end=end)
            for start, end in zip(edges[::2], edges[1::2], strict=True)
            if not heard or end - start >= query.catalogue.scorer.words.scan_seconds / 2
        ]
    return replace(
        result,
        occurrences=sorted(found, key=lambda one: one.start),
        unidentified=left,
        warnings=list(dict.fromkeys(result.warnings + query.warnings)),
    )


def _occurrences(
    query: WordQuery, stretch: Unidentified, options: QueryOptions, listen: Listen
) -> Iterator[Occurrence]:
    """Yield what is sung in one stretch. Neighbouring windows of one work are one occurrence."""
    count = math.ceil((stretch.end - stretch.start) / query.catalogue.scorer.words.scan_seconds)
    last = None
    for start, end in pairwise(np.linspace(stretch.start, stretch.end, count + 1).tolist()):
        new = None
        with suppress(InputError):  # Too short or too quiet to be a query.
            matches = query.run(*listen(Excerpt(start, end)), "", options)[1].matches
            if best := next((one for one in matches if one.same_work and one.words), None):
                new = _occurrence(query, best, start, end)
        if last and new and last.work == new.work:
            span = Passage(last.start, new.end)
            better = max(last, new, key=lambda one: one.score)
            new = replace(better, passage_a=span, start=span.start, end=span.end)
        elif last:
            yield last
        last = new
    if last:
        yield last


def _occurrence(query: WordQuery, match: Match, start: float, end: float) -> Occurrence:
    assert match.words
    times = [t for p in match.words.shared for t in (p.query_start, p.query_end) if t is not None]
    if match.passage_a:
        times += match.passage_a.start, match.passage_a.end
    times = np.clip(times or [start, end], start, end).round(2).tolist()
    span, works = Passage(min(times), max(times)), works_of(query.catalogue, allow_partial=True)
    work, e_value = works.work(works.key_of(match.id)), match.e_value * SCAN_RULE.tests_per_track
    return Occurrence(
        **vars(replace(match, rank=1, passage_a=span, e_value=e_value)),
        **vars(span),
        work=work.work,
        work_metadata=work.metadata,
    )
