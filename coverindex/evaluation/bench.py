"""A run from end to end: list, analyse, compare, score."""

from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from os import PathLike

import numpy as np

from coverindex.errors import InputError
from coverindex.evaluation.cache import Cache
from coverindex.evaluation.corpus import Corpus, Resources, load_corpus
from coverindex.evaluation.labels import LabelledEntry, list_labelled
from coverindex.evaluation.matrices import compute_matrices
from coverindex.evaluation.scoring import Evaluation, score
from coverindex.evaluation.shortlists import Pipeline
from coverindex.methods.registry import Method, OwnDistance, resolve
from coverindex.options import check_count
from coverindex.parallel.threads import Progress
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.manifests.entries import Sources


def evaluate(
    manifest: str | PathLike[str],
    method: str | OwnDistance = "fused",
    *,
    queries: str | PathLike[str] | None = None,
    distractors: Sources = (),
    shortlist: int | None = None,
    features: FeatureOptions | None = None,
    cache: str | PathLike[str] | bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    scores: bool = False,
) -> Evaluation:
    """Score a method on recordings that are labelled by work.

    `method` is what `coverindex methods` lists, with any options, or a function from two `Chroma`
    (query, target) to a distance. `queries` names a separate list of queries, and `shortlist`
    searches as an index does instead of comparing every pair. `cache` is a folder, True for the
    user's cache folder, or False. Files that cannot be used are listed in the result. With
    `scores`, folders give their MIDI files too.

    Raises `InputError` if no usable recording has a cover, and `UsageError` for an unknown method.

    >>> evaluate("songs.csv", cache=False).map
    1.0
    """
    check_count("shortlist", shortlist)
    check_count("workers", workers)
    methods, resources = [resolve(method)], Resources(Cache(cache), workers, scheduler)
    corpus = gather(manifest, methods, resources, queries, distractors, features, progress, scores)
    return run(corpus, methods, resources, shortlist, progress)[0]


def gather(
    manifest: str | PathLike[str],
    methods: Sequence[Method],
    resources: Resources,
    queries: str | PathLike[str] | None = None,
    distractors: Sources = (),
    features: FeatureOptions | None = None,
    progress: Progress | None = None,
    scores: bool = False,
) -> Corpus:
    """The analysed tracks. A query is a labelled one with another version among the targets."""
    listing = list_labelled(manifest, queries, distractors, scores)
    if not _queries(listing.entries):
        raise InputError(
            manifest if queries is None else queries,
            "no query has another version to find: give a manifest with a `work` column, or a "
            "folder with a subfolder for each work",
        )
    corpus = load_corpus(listing, methods, features or FeatureOptions(), resources, progress)
    entries = [track.labelled for track in corpus.tracks]
    if not (chosen := _queries(entries)):
        failed = f"{len(corpus.failures):,} failed, such as {corpus.failures[0]}"
        raise InputError(manifest, f"no two versions of a work could be read; {failed}")
    if idle := np.setdiff1d(np.arange(len(entries)), [*chosen, *corpus.targets]).size:
        corpus.warnings.append(f"{queries}: queries with no version to find, left out: {idle:,}")
    return replace(corpus, queries=np.array(chosen))


def _queries(entries: list[LabelledEntry]) -> list[int]:
    versions = Counter(labelled.work for labelled in entries if labelled.is_target)
    return [
        position
        for position, labelled in enumerate(entries)
        if labelled.may_query and labelled.work and versions[labelled.work] > labelled.is_target
    ]


def run(
    corpus: Corpus,
    methods: Sequence[Method],
    resources: Resources,
    shortlist: int | None = None,
    progress: Progress | None = None,
) -> list[Evaluation]:
    """Score each method on every pair, or on each query's `shortlist` nearest candidates."""
    if shortlist is None:
        matrices = compute_matrices(corpus, methods, corpus.others(), resources, progress)
    else:
        with closing(Pipeline(corpus, shortlist, resources)) as pipeline:
            matrices = [pipeline.matrix(method, progress) for method in methods]
    return [
        score(method.name, matrix, corpus, shortlist)
        for method, matrix in zip(methods, matrices, strict=True)
    ]
