from typing import Annotated

from typer import Option

from coverindex.cli import arguments, output
from coverindex.cli.tables import Copyable


def group(
    index: arguments.IndexFolder,
    shortlist: Annotated[
        int | None,
        Option(
            min=1,
            help="Tracks that are reranked for each.",
            show_default="up to 20, for as long as versions turn up",
        ),
    ] = None,
    threshold: Annotated[
        float | None,
        Option(
            help="The largest E-value that links two tracks.",
            show_default="0.001, and somewhat more under 400 tracks",
        ),
    ] = None,
    where: arguments.Where = None,
    accept: Annotated[
        bool, Option("--accept", help="Record each group as your decision, which makes it a work.")
    ] = False,
    words: arguments.Words = False,
    model: arguments.Model = None,
    device: arguments.Device = None,
    as_json: arguments.Json = False,
) -> None:
    """List the groups of versions inside an index."""
    with arguments.open_folder(index) as opened, output.progress_bar("querying") as progress:
        groups = opened.group(
            shortlist=shortlist,
            threshold=threshold,
            where=where,
            progress=progress,
            words=arguments.transcriber(words, model, device),
        )
        if accept:
            made = opened.accept_groups(groups)
            output.tell("note", f"recorded {output.counted(len(made), 'decision')}")
    for number, tracks in enumerate(groups, 1):
        if as_json:
            output.print_json({"group": number, "tracks": tracks})
        else:
            print(f"Group {number}: {len(tracks)} versions")
            output.print_table(
                (
                    "",
                    Copyable(track.id),
                    output.credit(track.metadata),
                    Copyable(f"copy of {track.copy_of}") if track.copy_of else "",
                )
                for track in tracks
            )
    if not groups and not as_json:
        print("No two tracks are versions of one work.")
