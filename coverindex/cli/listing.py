from collections.abc import Iterator
from itertools import islice

from coverindex.cli import arguments, output
from coverindex.cli.tables import Copyable
from coverindex.escaping import clock
from coverindex.results import Track

_ROWS_AT_ONCE = 5000


def list_tracks(
    index: arguments.IndexOrServer, where: arguments.Where = None, as_json: arguments.Json = False
) -> None:
    """List the tracks of an index."""
    with arguments.open_index(index) as opened:
        print_tracks(opened.tracks(where=where), as_json)


def print_tracks(tracks: Iterator[Track], as_json: bool) -> None:
    """A table of the tracks, or a JSON object for each."""
    if as_json:
        for track in tracks:
            output.print_json(track)
        return
    rows = [("id", "length", "work", "artist and title")]
    while some := list(islice(tracks, _ROWS_AT_ONCE)):
        rows += [
            (
                Copyable(t.id),
                clock(t.duration),
                t.metadata.get("work", ""),
                output.credit(t.metadata),
            )
            for t in some
        ]
        output.print_table(rows)
        rows = []
