"""Assembles the commands, and turns errors into a message and an exit status."""

import gc
import os
import sys
import warnings
from typing import Annotated

import typer

from coverindex.cli import (
    add,
    backup,
    compare,
    decide,
    demo,
    evaluate,
    export,
    group,
    identify,
    info,
    listing,
    merge,
    methods,
    mirex,
    query,
    remove,
    scan,
    serve,
    sync,
    transcribe,
    trash,
    ui,
    verify,
    works,
)
from coverindex.cli.output import tell
from coverindex.errors import CoverIndexError, UsageError
from coverindex.platform.console import set_up_output, typed_arguments

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (
    demo.demo,
    add.add,
    sync.sync,
    transcribe.transcribe,
    query.query,
    identify.identify,
    scan.scan,
    compare.compare,
    group.group,
    decide.decide,
    decide.decisions,
    ui.ui,
    evaluate.evaluate,
    methods.methods,
    mirex.mirex,
    serve.serve,
    info.info,
    works.works,
    remove.remove,
    trash.trash,
    verify.verify,
    backup.backup,
    export.export,
    merge.merge,
):
    app.command()(_command)
app.command("list")(listing.list_tracks)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("coverindex", version("coverindex"))
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Find the other performances of a composition in a catalogue of recordings.

    Exit status: 0 done, 1 failed or some inputs failed, 2 wrong usage.
    """


def main() -> None:
    # The matrices are small, and BLAS's idle threads would spin on the cores that ours need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # By default, collections take a fifth of the start-up.
    set_up_output()
    warnings.showwarning = lambda message, *where, **more: tell("warning", message)
    try:
        app(typed_arguments(), prog_name="coverindex")
    except OSError as error:
        tell("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        sys.exit(1)
    except CoverIndexError as error:
        tell("error", error)
        sys.exit(2 if isinstance(error, UsageError) else 1)
