import os
from typing import Annotated

import typer

from coverindex.cli import arguments, output
from coverindex.errors import InputError
from coverindex.sources.legacy_text import checked_encoding


def add(
    index: arguments.IndexOrServer,
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE",
            help="Audio, MIDI and feature files, folders, manifests, CUE sheets.",
        ),
    ],
    workers: arguments.Workers = None,
    shards: arguments.Shards = None,
    scheduler: arguments.Scheduler = None,
    frame_rate: arguments.FrameRate = None,
    variable: arguments.Variable = None,
    first_pitch: arguments.FirstPitch = None,
    scores: arguments.Scores = False,
    encoding: arguments.Encoding = None,
    as_json: arguments.Json = False,
) -> None:
    """Create or extend an index.

    Unchanged files are skipped, so the same command finishes an interrupted run.
    """
    features = arguments.feature_options(frame_rate, variable, first_pitch)
    encoding = checked_encoding(encoding)
    # A mistyped source must not leave a new, empty index behind.
    if (
        "://" not in index
        and "-" not in sources
        and not any(map(os.path.lexists, [index, *sources]))
    ):
        raise InputError(sources[0], "no such file")
    with (
        arguments.open_index(index, create=True, shards=shards, scheduler=scheduler) as opened,
        output.progress_bar("analysing") as progress,
    ):
        try:
            report = opened.add(
                sources,
                features=features,
                workers=workers,
                progress=progress,
                scores=scores,
                encoding=encoding,
            )
        except KeyboardInterrupt:
            output.tell(
                "note", "interrupted; finished tracks are kept, and the same command goes on"
            )
            raise
    output.finish_adding(report, as_json)
