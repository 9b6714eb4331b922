from pathlib import Path
from typing import Annotated

import typer

from coverindex.cli import arguments, output


def mirex(
    collection: Annotated[str, typer.Argument(help="A list of the files to search, one a line.")],
    queries: Annotated[str, typer.Argument(help="A list of the files to query with.")],
    working_folder: Annotated[Path, typer.Argument(help="Where to cache analyses and distances.")],
    output_file: Annotated[Path, typer.Argument(help="Where to write the distance matrix.")],
    method: Annotated[str, typer.Option(help="What `coverindex methods` lists.")] = "fused",
    workers: arguments.Workers = None,
    scheduler: arguments.Scheduler = None,
    frame_rate: arguments.FrameRate = None,
    variable: arguments.Variable = None,
    first_pitch: arguments.FirstPitch = None,
) -> None:
    """Run as an entry to MIREX's cover song identification task."""
    from coverindex.evaluation.cache import Cache
    from coverindex.evaluation.corpus import Resources
    from coverindex.evaluation.mirex import run_mirex
    from coverindex.methods.registry import resolve

    features = arguments.feature_options(frame_rate, variable, first_pitch)
    resources = Resources(Cache(working_folder), workers, scheduler)
    with output.progress_bar("working") as progress:
        corpus = run_mirex(
            collection, queries, output_file, resolve(method), features, resources, progress
        )
    for warning in corpus.warnings:
        output.tell("warning", warning)
    for failure in corpus.failures:
        output.tell("error", failure)
    if corpus.failures:
        raise typer.Exit(1)
