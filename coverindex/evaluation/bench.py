"""A run from end to end: list, analyse, compare, score."""

from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from os import PathLike

import numpy as np

from coverindex.errors import InputError, UsageError
from coverindex.evaluation.cache import Cache
from coverindex.evaluation.corpus import Corpus, Resources, load_corpus
from coverindex.evaluation.labels import LabelledEntry, list_labelled
from coverindex.evaluation.matrices import Matrix, compute_matrices
from coverindex.evaluation.outside import ModelFile, fuse_matrices
from coverindex.evaluation.scoring import Evaluation, score
from coverindex.evaluation.shortlists import Pipeline
from coverindex.evaluation.transcripts import with_transcripts
from coverindex.methods.registry import Method, OwnDistance, resolve
from coverindex.options import check_count
from coverindex.parallel.threads import Progress
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.manifests.expansion import Sources
from coverindex.words.hearing import Transcriber, checked_words

OURS = "fused"  # The method that an outside model is fused with.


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
    distances: str | PathLike[str] | None = None,
    embeddings: str | PathLike[str] | None = None,
    fuse: bool = False,
    words: bool | Transcriber | None = False,
) -> Evaluation:
    """Score a method on recordings that are labelled by work.

    `method` is what `coverindex methods` lists, with any options, or a function from two `Chroma`
    (query, target) to a distance. `queries` names a separate list of queries, and `shortlist`
    searches as an index does instead of comparing every pair. `cache` is a folder, True for the
    user's cache folder, or False. Files that cannot be used are listed in the result. With
    `scores`, folders give their MIDI files too. `words` transcribes every recording, and `fused`
    then counts the sung words too.

    In place of `method`, `distances` or `embeddings` names a file that an outside model wrote,
    whose rows are matched by id. With `fuse`, the model is scored together with `fused`.

    Raises `InputError` if no usable recording has a cover, and `UsageError` for an unknown method.

    >>> evaluate("songs.csv", cache=False).map
    1.0
    """
    check_count("shortlist", shortlist)
    check_count("workers", workers)
    if (method != OURS) + (distances is not None) + (embeddings is not None) > 1:
        raise UsageError("give one model: a method, distances or embeddings")
    model: Method | ModelFile = resolve(method)
    if distances is not None:
        model = ModelFile.of_distances(distances)
    elif embeddings is not None:
        model = ModelFile.of_embeddings(embeddings)
    methods = [model] if isinstance(model, Method) else []
    resources = Resources(Cache(cache), workers, scheduler)
    transcriber = checked_words(words)
    corpus = gather(manifest, methods, resources, queries, distractors, features, progress, scores)
    if transcriber:
        audio_track = features.audio_track if features else None
        corpus = with_transcripts(corpus, transcriber, audio_track, resources, progress)
    return run(corpus, [model], resources, shortlist, progress, [model] * fuse)[-1]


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
    models: Sequence[Method | ModelFile],
    resources: Resources,
    shortlist: int | None = None,
    progress: Progress | None = None,
    to_fuse: Sequence[Method | ModelFile] = (),
) -> list[Evaluation]:
    """Score each model on every pair, or on each query's `shortlist` nearest candidates.

    The results end with one for each model of `to_fuse`, fused with our own method.
    """
    # Files come first, so that a wrong id shows before the long work.
    read = {one.name: one.distances(corpus) for one in models if isinstance(one, ModelFile)}
    methods = {one.name: one for one in models if isinstance(one, Method)}
    if to_fuse or (read and shortlist):
        methods.setdefault(OURS, resolve(OURS))
    if shortlist is None:
        found = compute_matrices(corpus, [*methods.values()], corpus.others(), resources, progress)
    else:
        with closing(Pipeline(corpus, shortlist, resources)) as pipeline:
            found = [pipeline.matrix(method, progress) for method in methods.values()]
    matrices = dict(zip(methods, found, strict=True))
    for name, distances in read.items():
        wanted = np.isfinite(matrices[OURS].distances) if shortlist else corpus.others()
        listed = matrices[OURS].shortlisted if shortlist else None
        matrices[name] = Matrix(np.where(wanted, distances, np.inf), shortlisted=listed)
    results = [score(one.name, matrices[one.name], corpus, shortlist) for one in models]
    for result in results:
        if result.method in read and _is_reversed(result, corpus):
            cause = "covers are further away than unrelated tracks; are these similarities?"
            result.warnings.append(f"{result.method}: {cause}")
    for one in to_fuse:
        matrix = fuse_matrices(matrices[OURS], matrices[one.name])
        results.append(score(f"{one.name}+{OURS}", matrix, corpus, shortlist))
    return results


def _is_reversed(result: Evaluation, corpus: Corpus) -> bool:
    """Whether the mean distance of covers is above that of unrelated pairs."""
    works = np.array([track.labelled.work or "" for track in corpus.tracks])
    same, known = (
        works[corpus.queries, None] == works[corpus.targets],
        np.isfinite(result.distances),
    )
    covers, others = result.distances[known & same], result.distances[known & ~same]
    return bool(covers.size and others.size and covers.mean() > others.mean())
