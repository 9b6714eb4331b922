from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from coverindex.cli import arguments, output
from coverindex.errors import UsageError
from coverindex.outputs import check_destination

if TYPE_CHECKING:
    from coverindex.evaluation.scoring import Evaluation


def evaluate(
    manifest: Annotated[
        str,
        typer.Argument(
            metavar="MANIFEST",
            help="A manifest with a `work` column, or a folder with a subfolder for each work.",
        ),
    ],
    method: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[:OPTION=VALUE,...]",
            help="What `coverindex methods` lists; may be repeated.",
            show_default="fused",
        ),
    ] = None,
    distances: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="An outside model's distance matrix; may be repeated."),
    ] = None,
    embeddings: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="An outside model's vectors; may be repeated."),
    ] = None,
    function: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE.py:NAME", help="A distance in Python; may be repeated."),
    ] = None,
    shortlist: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="Search as an index does, and rerank only this many tracks a query.",
            show_default="compare every pair",
        ),
    ] = None,
    distractors: Annotated[
        list[str] | None,
        typer.Option(metavar="SOURCE", help="Unrelated tracks to search among; may be repeated."),
    ] = None,
    queries: Annotated[
        str | None,
        typer.Option(metavar="MANIFEST", help="Query with these; MANIFEST is then only searched."),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="OUT.html", help="Write a self-contained report.")
    ] = None,
    per_query: Annotated[
        Path | None, typer.Option(metavar="OUT.csv", help="Write each query's results.")
    ] = None,
    matrices: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write each method's distances as .npz.")
    ] = None,
    cache: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            help="Keep analyses and distances here between runs.",
            show_default="the user's cache folder",
        ),
    ] = None,
    no_cache: Annotated[bool, typer.Option("--no-cache", help="Keep and reuse nothing.")] = False,
    workers: arguments.Workers = None,
    scheduler: arguments.Scheduler = None,
    frame_rate: arguments.FrameRate = None,
    variable: arguments.Variable = None,
    first_pitch: arguments.FirstPitch = None,
    audio_track: arguments.AudioTrack = None,
    scores: arguments.Scores = False,
    words: arguments.Words = False,
    model: arguments.Model = None,
    device: arguments.Device = None,
    as_json: arguments.Json = False,
) -> None:
    """Score methods on recordings that are labelled by work.

    An outside model is scored alone, and fused with ours.
    Finished work is cached, so the same command resumes an interrupted run.
    """
    from coverindex.evaluation import bench, exports
    from coverindex.evaluation.cache import Cache
    from coverindex.evaluation.corpus import Resources
    from coverindex.evaluation.outside import ModelFile, load_function
    from coverindex.evaluation.report import write_report
    from coverindex.evaluation.transcripts import with_transcripts
    from coverindex.methods.registry import Method, resolve

    if cache and no_cache:
        raise UsageError("give --cache or --no-cache, not both")
    methods = [resolve(name) for name in dict.fromkeys(method or ["fused"])]
    functions = [load_function(text) for text in dict.fromkeys(function or ())]
    files = [ModelFile.of_distances(path) for path in dict.fromkeys(distances or ())]
    files += [ModelFile.of_embeddings(path) for path in dict.fromkeys(embeddings or ())]
    outside: list[Method | ModelFile] = [*files, *functions]
    names = [one.name for one in methods] + [one.name for one in outside]
    if twice := [file.name for file in files if names.count(file.name) > 1]:
        raise UsageError(f"{twice[0]} names two models; write the file as ./{twice[0]}")
    inputs = manifest, queries, *(distractors or ()), *(file.name for file in files)
    taken: list[str | Path] = [name for name in inputs if name]
    for path, folder in (report, False), (per_query, False), (matrices, True):
        if path:
            check_destination(path, taken, folder=folder)
            taken.append(path)
    features = arguments.feature_options(frame_rate, variable, first_pitch, audio_track)
    transcriber = arguments.transcriber(words, model, device)
    resources = Resources(Cache(cache or not no_cache), workers, scheduler)
    with output.progress_bar("analysing") as progress:
        corpus = bench.gather(
            manifest, methods, resources, queries, distractors or (), features, progress, scores
        )
    for failure in corpus.failures:
        output.tell("error", failure)
    if transcriber:
        with output.progress_bar("transcribing") as progress:
            corpus = with_transcripts(corpus, transcriber, audio_track, resources, progress)
    with output.progress_bar("comparing") as progress:
        results = bench.run(corpus, [*methods, *outside], resources, shortlist, progress, outside)
    for warning in dict.fromkeys(text for result in results for text in result.warnings):
        output.tell("warning", warning)
    try:  # Files come first, so that they are written even if nobody reads standard output.
        if per_query:
            exports.write_per_query(per_query, results)
        if matrices:
            exports.write_matrices(matrices, results)
        if report:
            write_report(report, manifest, results, corpus)
    finally:
        _print_results(results, as_json)
    if corpus.failures:
        raise typer.Exit(1)


def _print_results(results: "list[Evaluation]", as_json: bool) -> None:
    from coverindex.evaluation import table
    from coverindex.evaluation.scoring import compare_methods, summary_of

    test = compare_methods(results)
    if not as_json:
        print(table.describe_run(results[0]))
        output.print_table(table.table_rows(results, test))
        if test:
            print(table.describe_test(test))
        return
    for number, result in enumerate(results):
        comparison = test and {
            "statistic": test.statistic,
            "p_value": test.p_value,
            "mean_rank": test.mean_ranks[number],
            "critical_difference": test.critical_difference,
            "differs_from": [results[other].method for other in test.differing(number)],
        }
        output.print_json(summary_of(result) | {"friedman": comparison})
