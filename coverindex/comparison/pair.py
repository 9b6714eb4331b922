"""Compares two recordings, with no index."""

from os import PathLike

from coverindex.distance.evidence import explain
from coverindex.distance.measures import Measures, measure
from coverindex.distance.significance import default_threshold, judged
from coverindex.features.extraction import analyse
from coverindex.features.windows import Features
from coverindex.options import check_threshold
from coverindex.results import Comparison
from coverindex.sources.excerpts import Time, checked_excerpt
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.recordings import Recording, name_of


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
) -> Comparison:
    """Say whether two recordings are the same work, and why.

    `threshold` is the largest E-value that counts as the same work; for one pair, that is the
    chance that an unrelated pair scores as well. `plot` names an image to draw the evidence in.
    `start` and `end`, in seconds or as "m:ss", choose a part of `a`, and `start_b` and `end_b` one
    of `b`. Passages still count from the beginning of each.

    Raises `InputError` for a recording that is unreadable, silent, too short or too long.

    >>> found = compare("query.wav", "songs/lantern-piano.wav")
    >>> found.same_work, found.transposition
    (True, 2)
    """
    check_threshold(threshold)
    parts = (a, checked_excerpt(start, end)), (b, checked_excerpt(start_b, end_b))
    first, second = (Features.of(analyse(one, features, excerpt=part)) for one, part in parts)
    measures = measure(first, second)
    comparison = compare_features(first, second, name_of(a), name_of(b), threshold, measures)
    if plot is not None:
        from coverindex.comparison.plot import draw_comparison  # Matplotlib is slow to import.

        draw_comparison(first, second, measures, comparison, plot)
    return comparison


def compare_features(
    a: Features,
    b: Features,
    name_a: str,
    name_b: str,
    threshold: float | None,
    measures: Measures | None = None,
) -> Comparison:
    """As `compare`, for recordings that are already analysed."""
    threshold = threshold or default_threshold(1)
    return Comparison(
        **vars(judged(explain(a, b, measures), 1, threshold)),
        a=name_a,
        b=name_b,
        threshold=threshold,
        warnings=a.warnings(name_a) + b.warnings(name_b),
    )
