"""Compares two recordings, with no index."""

from contextlib import ExitStack
from os import PathLike

import numpy as np
from numpy.typing import NDArray

from coverindex.features.sung import opened
from coverindex.features.windows import Features
from coverindex.options import check_threshold
from coverindex.parameters import QUERY_RULE
from coverindex.results import Comparison
from coverindex.scoring.evidence import explain
from coverindex.scoring.scorer import Scorer
from coverindex.scoring.verdict import Null, Threshold, decide
from coverindex.sources.excerpts import Time, checked_excerpt
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.recordings import Recording, name_of
from coverindex.words.hearing import Transcriber, checked_words


def compare(
    a: Recording,
    b: Recording,
    *,
    threshold: float | None = None,
    features: FeatureOptions | None = None,
    plot: str | PathLike[str] | None = None,
    start: Time | None = None,
    end: Time | None = None,
    start_b: Time | None = None,
    end_b: Time | None = None,
    words: bool | Transcriber | None = False,
) -> Comparison:
    """Say whether two recordings are the same work, and why.

    `threshold` is the largest E-value that counts as the same work; for one pair, that is the
    probability that an unrelated pair scores as well. `plot` names an image for the evidence.
    `start` and `end`, in seconds or as "m:ss", choose a part of `a`, and `start_b` and `end_b` one
    of `b`. Passages still count from the beginning of each. `words` transcribes both, and
    counts the words that they share.

    Raises `InputError` for a recording that is unreadable, silent, too short or too long.

    >>> found = compare("query.wav", "songs/lantern-piano.wav")
    >>> found.same_work, found.transposition
    (True, 2)
    """
    check_threshold(threshold)
    parts = (a, checked_excerpt(start, end)), (b, checked_excerpt(start_b, end_b))
    transcriber = checked_words(words)
    with ExitStack() as stack:
        (first, hear_a), (second, hear_b) = (
            stack.enter_context(opened(one, features, part, transcriber)) for one, part in parts
        )
        if (sung := hear_a()) and sung.lines:
            first, second = first.with_words(sung), second.with_words(hear_b())
    comparison, times = compare_features(first, second, name_of(a), name_of(b), threshold)
    if plot is not None:
        from coverindex.comparison.plot import draw_comparison  # Matplotlib is slow to import.

        draw_comparison(first, second, times, comparison, plot)
    return comparison


def compare_features(
    a: Features,
    b: Features,
    name_a: str,
    name_b: str,
    threshold: float | None = None,
    scorer: Scorer | None = None,
) -> tuple[Comparison, NDArray[np.float64]]:
    """Compare recordings that are already analysed.

    With the result come the moments of A and B that correspond, `(steps, 2)` in seconds.
    """
    scorer, limit = scorer or Scorer(), Threshold.of(QUERY_RULE, 1, threshold)
    evidence, times = explain(a, b, scorer.score(a, b), scorer)
    warnings = a.warnings(name_a) + b.warnings(name_b)
    comparison = Comparison(
        **vars(evidence), a=name_a, b=name_b, threshold=limit.e_value, warnings=warnings
    )
    return decide(comparison, Null(scorer), limit), times
