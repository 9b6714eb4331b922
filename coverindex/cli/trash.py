from typing import Annotated

import typer

from coverindex.cli import arguments, output
from coverindex.cli.listing import print_tracks
from coverindex.errors import UsageError
from coverindex.sources.manifests.paths import absolute


def trash(
    index: arguments.IndexFolder,
    ids: Annotated[
        list[str] | None, typer.Argument(metavar="[ID]...", help="Only these tracks; else all.")
    ] = None,
    restore: Annotated[bool, typer.Option("--restore", help="Put them back.")] = False,
    purge: Annotated[bool, typer.Option("--purge", help="Delete them for good.")] = False,
    as_json: arguments.Json = False,
) -> None:
    """List, restore or purge the tracks that sync has removed."""
    if restore and purge:
        raise UsageError("give --restore or --purge, not both")
    with arguments.open_folder(index) as opened:
        tracks = opened.trash()
        present = {track.id for track in tracks}
        named = {name: name if name in present else absolute(name) for name in ids or present}
        missing = [name for name, track_id in named.items() if track_id not in present]
        for name in missing:
            output.tell("error", f"{name}: is not in the trash")
        wanted = present.intersection(named.values())
        if restore:
            output.finish_adding(opened.restore(wanted), as_json)
        elif purge:
            purged = opened.purge(wanted)
            if as_json:
                output.print_json({"purged": purged, "missing": missing})
            else:
                print(f"{len(purged):,} purged")
        elif tracks:
            print_tracks((track for track in tracks if track.id in wanted), as_json)
        else:
            output.tell("note", "the trash is empty")
    if missing:
        raise typer.Exit(1)
