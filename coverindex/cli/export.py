from typing import Annotated

import typer

from coverindex.cli import arguments, output
from coverindex.escaping import printable


def export(
    index: arguments.IndexFolder,
    folder: Annotated[str, typer.Argument(metavar="FOLDER", help="A new or empty folder.")],
    as_json: arguments.Json = False,
) -> None:
    """Write each track as a feature file, and a manifest of ids and metadata.

    Adding the folder to an index gives the same tracks again, with no audio.
    """
    arguments.check_folder(folder)
    with arguments.open_folder(index) as opened, output.progress_bar("exporting") as progress:
        report = opened.export(folder, progress=progress)
    summary = f"{output.counted(report.tracks, 'track')} exported to {printable(folder)}"
    output.finish(report, summary, as_json, report.failures)
