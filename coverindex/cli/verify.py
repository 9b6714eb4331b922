import typer

from coverindex.cli import arguments, output
from coverindex.cli.tables import Copyable


def verify(index: arguments.IndexFolder, as_json: arguments.Json = False) -> None:
    """Check every record, and name the damaged ones.

    Adding a damaged track again repairs it.
    """
    with arguments.open_folder(index) as opened, output.progress_bar("checking") as progress:
        report = opened.verify(progress=progress)
    if as_json:
        output.print_json(report)
    else:
        output.print_table((Copyable(one.source), one.cause) for one in report.damaged)
        print(f"{output.counted(report.tracks, 'track')} checked, {len(report.damaged):,} damaged")
    if report.damaged:
        raise typer.Exit(1)
