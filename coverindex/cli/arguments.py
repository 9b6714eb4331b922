"""The arguments that several commands share, so that each is spelt and explained once."""

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO

from typer import Argument, Option

from coverindex.cli.output import occasional_bar, tell
from coverindex.errors import UsageError
from coverindex.options import DEFAULT_SHORTLIST
from coverindex.platform.console import expand_wildcards
from coverindex.platform.paths import canonical
from coverindex.service.settings import Settings

if TYPE_CHECKING:
    from coverindex.index.api import Index
    from coverindex.rpc.client import RemoteIndex
    from coverindex.sources.feature_files.reading import FeatureOptions
    from coverindex.words.hearing import Transcriber

_REMOTE = "grpc://"

IndexFolder = Annotated[str, Argument(metavar="INDEX", help="The index's folder.")]
IndexOrServer = Annotated[
    str, Argument(metavar="INDEX", help="The index's folder, or grpc://HOST:PORT.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object a line.")]
Threshold = Annotated[
    float | None,
    Option(
        help="The largest E-value that counts as the same work.",
        show_default="0.05, or 0.0002 a track if that is less",
    ),
]
Where = Annotated[
    list[str] | None,
    Option(metavar="KEY=VALUE", help="Use only the tracks with this metadata; may be repeated."),
]
Shortlist = Annotated[
    int | None,
    Option(
        min=1,
        help="Tracks that are reranked in full, and can be listed.",
        show_default=str(DEFAULT_SHORTLIST),
    ),
]
Workers = Annotated[
    int | None, Option(min=1, help="Processes on this machine.", show_default="one a core")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
]
AllowPartial = Annotated[
    bool, Option("--allow-partial", help="Answer even if a shard cannot be reached.")
]
Shards = Annotated[int | None, Option(min=1, help="Shards of a new index.", show_default="1")]
FrameRate = Annotated[
    float | None, Option(help="Frames a second, for feature files that do not say.")
]
Variable = Annotated[str | None, Option(help="The array that holds a feature file's chroma.")]
FirstPitch = Annotated[
    str | None, Option(help="The pitch class of a feature file's first bin.", show_default="C")
]
AudioTrack = Annotated[
    int | None,
    Option(
        min=1,
        metavar="N",
        help="The audio track to use, from 1, in files that have several.",
        show_default="the main programme",
    ),
]
Scores = Annotated[bool, Option("--scores", help="Take the MIDI files in folders too.")]
Encoding = Annotated[
    str | None,
    Option(metavar="NAME", help="The code page of tags and manifests that are not in Unicode."),
]
Columns = Annotated[
    list[str] | None,
    Option(metavar="KEY=HEADER", help="Read a manifest's column as this key; may be repeated."),
]
Words = Annotated[bool, Option("--words", help="Use the sung words too; needs the words extra.")]
Model = Annotated[
    str | None,
    Option(
        "--model",
        metavar="NAME",
        help="The speech model: tiny, base, small, a name on the hub, or a folder.",
        show_default="COVERINDEX_MODEL, or base",
    ),
]
Device = Annotated[
    str | None,
    Option(metavar="NAME", help="Where it runs: cpu, cuda, cuda:N or auto.", show_default="cpu"),
]
Start = Annotated[
    str | None, Option(metavar="TIME", help="Use the recording from here: seconds, or m:ss.")
]
End = Annotated[str | None, Option(metavar="TIME", help="Use the recording up to here.")]
Listen = Annotated[
    str, Option(metavar="HOST:PORT", help="Where to listen; port 0 takes any free one.")
]
TokenFile = Annotated[
    Path | None,
    Option(metavar="FILE", help="Require this bearer token.", show_default="COVERINDEX_TOKEN"),
]
AllowAnonymous = Annotated[
    bool, Option("--allow-anonymous", help="Listen beyond loopback without a token.")
]
TlsCert = Annotated[
    Path | None, Option(metavar="FILE", help="Use TLS, with this PEM certificate chain.")
]
TlsKey = Annotated[Path | None, Option(metavar="FILE", help="Its PEM private key.")]
MaxUploadMib = Annotated[int, Option(min=1, help="The largest recording, in MiB.")]
MaxSeconds = Annotated[
    int,
    Option(
        min=5,
        max=Settings.max_seconds,
        help="The longest recording; only a scan takes over 4 hours.",
    ),
]


def paths(metavar: str, help: str) -> Any:
    """An argument that takes any number of paths, whose wildcards are expanded on Windows too."""
    return Argument(
        metavar=metavar, help=help, callback=lambda given: expand_wildcards(given or [])
    )


def recordings(names: list[str]) -> list[str | BinaryIO]:
    """The files that a user named, with standard input in place of `-`."""
    if names.count("-") > 1:
        raise UsageError("standard input (-) can be read only once")
    if "-" in names and (sys.stdin is None or sys.stdin.isatty()):
        raise UsageError("- reads standard input: pipe a recording into the command")
    return [sys.stdin.buffer if name == "-" else name for name in names]


def feature_options(
    frame_rate: float | None,
    variable: str | None,
    first_pitch: str | None,
    audio_track: int | None = None,
) -> "FeatureOptions":
    from coverindex.sources.feature_files.reading import FeatureOptions

    return FeatureOptions(frame_rate, variable, first_pitch, audio_track)


def column_names(given: list[str] | None) -> dict[str, str]:
    """The header that `--column` names for each key."""
    return {key: header for key, _, header in (text.partition("=") for text in given or ())}


def transcriber(words: bool, model: str | None, device: str | None) -> "Transcriber | None":
    """The `words` argument that `--words`, `--model` and `--device` stand for."""
    if not words:
        if model or device:
            raise UsageError("--model and --device are for --words")
        return None
    from coverindex.words.hearing import Transcriber

    return Transcriber(model or os.environ.get("COVERINDEX_MODEL") or "base", device or "cpu")


def check_folder(index: str) -> None:
    """Refuse an address, which would otherwise become a folder of that name."""
    if "://" in index:
        raise UsageError(f"{index}: this command needs the index's folder")
    if re.fullmatch(r"[^/\\]+:\d{2,5}", index) and not os.path.exists(index):
        raise UsageError(f"{index}: a server is {_REMOTE}{index}; for a folder, write ./{index}")


def stored_id(index: "Index | RemoteIndex", name: str) -> str:
    """`name`, or the id of the file that it is a relative path to."""
    path = canonical(os.path.abspath(name))
    return path if name not in index and path in index else name


def upgrade_bar(index: str) -> Callable[[int, int], None]:
    """Return the progress to show if the index has to be upgraded, or its FAISS file rebuilt."""
    note = f"bringing the search data of {index} up to date, which needs no audio"
    return occasional_bar("updating", note)


def open_folder(
    index: str, *, create: bool = False, shards: int | None = None, scheduler: str | None = None
) -> "Index":
    from coverindex.index.api import Index

    check_folder(index)
    new = not os.path.exists(index)
    upgrading = upgrade_bar(index)
    opened = Index(index, create=create, shards=shards, scheduler=scheduler, progress=upgrading)
    if new:
        tell("note", f"created the index {index}")
    return opened


def open_index(
    index: str, *, create: bool = False, shards: int | None = None, scheduler: str | None = None
) -> "Index | RemoteIndex":
    """A folder or a server."""
    if "://" not in index:
        return open_folder(index, create=create, shards=shards, scheduler=scheduler)
    if not index.startswith(_REMOTE):
        raise UsageError(f"{index}: an index is a folder, or {_REMOTE}HOST:PORT")
    for flag, value in ("--shards", shards), ("--scheduler", scheduler):
        if value is not None:
            raise UsageError(f"{flag} is for an index's folder, not for a server")
    quieten_grpc()
    from coverindex.rpc.client import RemoteIndex

    return RemoteIndex(index)


def quieten_grpc() -> None:
    """Before gRPC is imported. It would print each failed handshake in a format of its own."""
    os.environ.setdefault("GRPC_VERBOSITY", "ERROR")
