from typing import Annotated

import typer

from coverindex.cli import arguments, output


def merge(
    index: Annotated[str, typer.Argument(metavar="INDEX", help="The index to create or extend.")],
    sources: Annotated[list[str], arguments.paths("SOURCE", "Indexes to copy from.")],
    shards: arguments.Shards = None,
    as_json: arguments.Json = False,
) -> None:
    """Join indexes, or change the number of shards. Needs no audio."""
    for source in sources:  # A mistyped source must not leave a new, empty index behind.
        arguments.open_folder(source).close()
    with (
        arguments.open_folder(index, create=True, shards=shards) as opened,
        output.progress_bar("copying") as progress,
    ):
        report = opened.merge(sources, progress=progress)
    output.finish_adding(report, as_json)
