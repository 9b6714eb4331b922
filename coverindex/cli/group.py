from coverindex.cli import arguments, output


def group(
    index: arguments.IndexFolder,
    shortlist: arguments.Shortlist = None,
    threshold: arguments.Threshold = None,
    as_json: arguments.Json = False,
) -> None:
    """List the groups of versions inside an index."""
    with arguments.open_folder(index) as opened, output.progress_bar("querying") as progress:
        groups = opened.group(shortlist=shortlist, threshold=threshold, progress=progress)
    for number, tracks in enumerate(groups, 1):
        if as_json:
            output.print_json({"group": number, "tracks": tracks})
        else:
            print(f"Group {number}: {len(tracks)} versions")
            output.print_table(("", track.id, output.credit(track.metadata)) for track in tracks)
    if not groups and not as_json:
        print("No two tracks are versions of one work.")
