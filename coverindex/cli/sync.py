import os
from typing import Annotated

import typer

from coverindex.cli import arguments, output
from coverindex.cli.add import only_if_filled
from coverindex.errors import InputError
from coverindex.escaping import printable
from coverindex.sources.legacy_text import checked_encoding


def sync(
    index: arguments.IndexFolder,
    folders: Annotated[list[str], arguments.paths("FOLDER", "Where the recordings are now.")],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="List what would be done, and change nothing.")
    ] = False,
    force: Annotated[
        bool,
        typer.Option("--force", help="Remove tracks even if their files may only be out of reach."),
    ] = False,
    workers: arguments.Workers = None,
    scheduler: arguments.Scheduler = None,
    frame_rate: arguments.FrameRate = None,
    variable: arguments.Variable = None,
    first_pitch: arguments.FirstPitch = None,
    audio_track: arguments.AudioTrack = None,
    scores: arguments.Scores = False,
    encoding: arguments.Encoding = None,
    as_json: arguments.Json = False,
) -> None:
    """Follow files that were added, changed, moved or deleted.

    A moved or renamed file keeps its analysis, its metadata and any id from a manifest. The
    tracks of deleted files go to the trash. The same command finishes an interrupted run.
    """
    features = arguments.feature_options(frame_rate, variable, first_pitch, audio_track)
    encoding = checked_encoding(encoding)
    arguments.check_folder(index)
    # A mistyped folder must not leave a new, empty index behind.
    if not os.path.lexists(index) and not any(map(os.path.isdir, folders)):
        raise InputError(folders[0], "no such folder")
    with (
        only_if_filled(index),
        arguments.open_folder(index, create=not dry_run, scheduler=scheduler) as opened,
        output.progress_bar("analysing") as progress,
    ):
        report = opened.sync(
            folders,
            dry_run=dry_run,
            force=force,
            features=features,
            workers=workers,
            progress=progress,
            scores=scores,
            encoding=encoding,
        )
    if dry_run and not as_json:
        for old, new in report.moved_files.items():
            print(printable(f"would move {old} to {new}"))
        for track_id in report.removed_ids:
            print(printable(f"would remove {track_id}"))
    if dry_run:
        output.tell("note", "this was a dry run; nothing was changed")
    if report.restored:
        verb = "would come" if dry_run else "came"
        output.tell(
            "note", f"{output.counted(report.restored, 'track')} {verb} back from the trash"
        )
    if report.removed and not dry_run:
        output.tell("note", "`coverindex trash` lists and restores tracks whose files are gone")
    output.finish_adding(report, as_json)
