from typing import Annotated

import typer

from coverindex.cli import arguments, output


def remove(
    index: arguments.IndexOrServer,
    ids: Annotated[
        list[str],
        typer.Argument(metavar="ID", help="Ids; for a track added without one, its file's path."),
    ],
    as_json: arguments.Json = False,
) -> None:
    """Remove tracks from an index. The audio files stay."""
    with arguments.open_index(index) as opened:
        wanted = {name: arguments.stored_id(opened, name) for name in ids}
        removed = opened.remove(wanted.values())
    gone = set(removed)
    missing = [name for name, track_id in wanted.items() if track_id not in gone]
    errors = [f"{name}: no track has this id" for name in missing]
    result = {"removed": removed, "missing": missing}
    output.finish(result, f"{len(removed):,} removed", as_json, errors)
