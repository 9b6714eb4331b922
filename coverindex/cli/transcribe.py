from typing import Annotated

from typer import Argument, Option

from coverindex.cli import arguments, output


def transcribe(
    index: arguments.IndexFolder,
    ids: Annotated[
        list[str] | None, Argument(metavar="ID", help="The tracks.", show_default="all")
    ] = None,
    where: arguments.Where = None,
    again: Annotated[
        bool, Option("--again", help="Replace stored transcripts, but not lyric sheets.")
    ] = False,
    model: arguments.Model = None,
    device: arguments.Device = None,
    workers: arguments.Workers = None,
    scheduler: arguments.Scheduler = None,
    as_json: arguments.Json = False,
) -> None:
    """Store what is sung in an index's tracks, from their files.

    Tracks that have words are skipped, so the same command finishes an interrupted run.
    """
    words = arguments.transcriber(True, model, device)
    with (
        arguments.open_folder(index, scheduler=scheduler) as opened,
        output.progress_bar("transcribing") as progress,
    ):
        report = opened.transcribe(
            [arguments.stored_id(opened, name) for name in ids] if ids else None,
            words=words,
            where=where,
            again=again,
            workers=workers,
            progress=progress,
        )
    summary = f"{output.transcriptions(report)}, {len(report.failures):,} failed"
    output.finish(report, summary, as_json, report.failures)
