from typing import Annotated

import typer

from coverindex.cli import arguments, output
from coverindex.escaping import printable


def backup(
    index: arguments.IndexFolder,
    destination: Annotated[
        str, typer.Argument(metavar="DESTINATION", help="A new or empty folder.")
    ],
    as_json: arguments.Json = False,
) -> None:
    """Copy an index, even while it is in use. The copy is an index."""
    arguments.check_folder(destination)
    with arguments.open_folder(index) as opened:
        opened.backup(destination)
    with arguments.open_folder(destination) as copy:
        tracks = len(copy)
    summary = f"{output.counted(tracks, 'track')} copied to {printable(destination)}"
    output.finish({"destination": destination, "tracks": tracks}, summary, as_json)
