from collections.abc import Iterator
from itertools import islice
from typing import Annotated

import typer

from coverindex.cli import arguments, output
from coverindex.cli.listing import print_tracks
from coverindex.cli.tables import Copyable
from coverindex.errors import UsageError
from coverindex.results import Work

_ROWS_AT_ONCE = 5000


def works(
    index: arguments.IndexOrServer,
    ids: Annotated[
        list[str] | None,
        typer.Argument(metavar="[ID]...", help="Show these works, or those of these tracks."),
    ] = None,
    merge: Annotated[
        bool, typer.Option("--merge", help="Make one work of the IDs, under the first.")
    ] = False,
    split: Annotated[
        str | None,
        typer.Option(metavar="WORK", help="Move the tracks with the IDs to this work, old or new."),
    ] = None,
    as_json: arguments.Json = False,
) -> None:
    """List, show, merge or split the works of an index."""
    if merge and split is not None:
        raise UsageError("give --merge or --split, not both")
    if merge or split is not None:
        if len(ids or ()) < 1 + merge:
            raise UsageError("name two or more works" if merge else "name the tracks to move")
        with arguments.open_folder(index) as folder:
            first, *others = names = [arguments.stored_id(folder, name) for name in ids or ()]
            if split is None:
                ids = [folder.merge_works(first, others).work]
            else:
                ids = [folder.split_work(names, split).work]
    with arguments.open_index(index) as opened:
        found = opened.works([arguments.stored_id(opened, name) for name in ids] if ids else None)
        if as_json:
            for work in found:
                output.print_json(work)
        elif ids:
            for work in found:
                output.print_table([("work", Copyable(work.work)), *work.metadata.items()])
                print_tracks(map(opened.get, work.tracks), as_json)
                print()
        else:
            _print_works(found)


def _print_works(found: Iterator[Work]) -> None:
    rows: list[tuple[object, ...]] = [("work", "tracks", "title and writers")]
    while some := list(islice(found, _ROWS_AT_ONCE)):
        rows += [(Copyable(w.work), len(w.tracks), output.work_credit(w.metadata)) for w in some]
        output.print_table(rows)
        rows = []
