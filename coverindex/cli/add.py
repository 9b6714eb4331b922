import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

import typer

from coverindex.cli import arguments, output
from coverindex.errors import InputError, StoreError, UsageError
from coverindex.sources.files import INDEX_MARKER
from coverindex.sources.legacy_text import checked_encoding


def add(
    index: arguments.IndexOrServer,
    sources: Annotated[
        list[str],
        arguments.paths(
            "SOURCE",
            "Audio, MIDI and feature files, folders, manifests, CUE sheets, tables of works.",
        ),
    ],
    workers: arguments.Workers = None,
    shards: arguments.Shards = None,
    scheduler: arguments.Scheduler = None,
    frame_rate: arguments.FrameRate = None,
    variable: arguments.Variable = None,
    first_pitch: arguments.FirstPitch = None,
    audio_track: arguments.AudioTrack = None,
    scores: arguments.Scores = False,
    encoding: arguments.Encoding = None,
    column: arguments.Columns = None,
    words: arguments.Words = False,
    lyrics_tags: Annotated[
        bool, typer.Option("--lyrics-tags", help="Take the lyrics in a file's tags as its words.")
    ] = False,
    model: arguments.Model = None,
    device: arguments.Device = None,
    as_json: arguments.Json = False,
) -> None:
    """Create or extend an index.

    Unchanged files are skipped, so the same command finishes an interrupted run.
    """
    features = arguments.feature_options(frame_rate, variable, first_pitch, audio_track)
    encoding, transcriber = checked_encoding(encoding), arguments.transcriber(words, model, device)
    if (
        "://" not in index
        and "-" not in sources
        and not any(map(os.path.lexists, [index, *sources]))
    ):
        raise InputError(sources[0], "no such file")
    with (
        only_if_filled(index),
        arguments.open_index(index, create=True, shards=shards, scheduler=scheduler) as opened,
        output.progress_bar("analysing, then transcribing" if words else "analysing") as progress,
    ):
        try:
            report = opened.add(
                sources,
                features=features,
                workers=workers,
                progress=progress,
                scores=scores,
                encoding=encoding,
                columns=arguments.column_names(column),
                words=transcriber,
                lyrics_tags=lyrics_tags,
            )
        except KeyboardInterrupt:
            output.tell(
                "note", "interrupted; finished tracks are kept, and the same command goes on"
            )
            raise
    output.finish_adding(report, as_json)


@contextmanager
def only_if_filled(index: str) -> Iterator[None]:
    """If the body creates `index` and stores nothing in it, delete that again."""
    path = Path(index)
    existed, had_index = os.path.exists(path), os.path.exists(path / INDEX_MARKER)

    def is_empty() -> bool:
        with arguments.open_folder(index) as opened:
            return not len(opened) and not any(opened.works())

    def discard() -> None:
        if had_index or not os.path.exists(path / INDEX_MARKER):
            return
        from coverindex.storage.layout import discard_if_unused

        with suppress(StoreError, OSError):
            if discard_if_unused(path, is_empty):
                output.tell("note", f"nothing was added, so no index was made at {index}")
                if not existed:
                    path.rmdir()

    try:
        yield
    except (InputError, UsageError):
        discard()
        raise
    discard()
