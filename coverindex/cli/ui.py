import os
import signal
import sys
import threading
import time
import webbrowser
from collections.abc import Sequence
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Option

from coverindex.cli import arguments, output
from coverindex.errors import CoverIndexError, StoreError
from coverindex.escaping import printable
from coverindex.platform.console import has_screen, quoted
from coverindex.platform.processes import STOP_SIGNALS
from coverindex.service.settings import Settings

LISTEN = "127.0.0.1:8765"

_POLL_SECONDS = 0.1


def ui(
    index: arguments.IndexFolder,
    listen: arguments.Listen = LISTEN,
    queue: Annotated[
        Path | None,
        Option(metavar="SHEET", help="Work through the doubtful rows of this sheet of identify."),
    ] = None,
    review: Annotated[
        Path | None,
        Option(
            metavar="FOLDER", help="Keep the decisions apart, here.", show_default="in the index"
        ),
    ] = None,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
    token_file: arguments.TokenFile = None,
    allow_anonymous: arguments.AllowAnonymous = False,
    allow_host: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Answer to this host name too; may be repeated."),
    ] = None,
    tls_cert: arguments.TlsCert = None,
    tls_key: arguments.TlsKey = None,
    max_upload_mib: arguments.MaxUploadMib = Settings.max_upload_mib,
    max_seconds: arguments.MaxSeconds = Settings.max_seconds,
    words: arguments.Words = False,
    model: arguments.Model = None,
    device: arguments.Device = None,
) -> None:
    """Serve a page on which to search, listen and decide, until SIGTERM or Ctrl-C."""
    arguments.check_folder(index)
    check_installed()
    _check_is_index(index)
    from coverindex.service.credentials import server_token

    settings = Settings(
        listen=listen,
        token=server_token(token_file),
        allow_anonymous=allow_anonymous,
        tls_cert=tls_cert,
        tls_key=tls_key,
        max_upload_mib=max_upload_mib,
        max_seconds=max_seconds,
        words=arguments.transcriber(words, model, device),
        writable=words,  # The page changes no track, but keeps the transcripts that it makes.
    )
    serve_page(
        index, settings, queue=queue, review=review, hosts=allow_host or (), browse=not no_browser
    )


def _check_is_index(index: str) -> None:
    """Give the commands to run to someone who has named their music instead of an index."""
    from coverindex.storage import layout

    try:
        layout.read_shard_count(Path(index))
    except StoreError:
        if os.access(index, os.R_OK) and not os.path.exists(Path(index, layout.MARKER)):
            raise StoreError(
                f"{index}: is not an index. If it is your music, run `coverindex add my-index "
                f"{quoted(index)}` first, and then `coverindex ui my-index`"
            ) from None


def check_installed() -> None:
    """Say how to get the page's server, which a plain install lacks."""
    if not (find_spec("starlette") and find_spec("uvicorn")):
        raise CoverIndexError(
            "the page needs Starlette and uvicorn: install coverindex with its `ui` extra, "
            'as in pip install ".[ui]"'
        )


def serve_page(
    index: str,
    settings: Settings,
    *,
    queue: Path | None = None,
    review: Path | None = None,
    hosts: Sequence[str] = (),
    browse: bool = True,
) -> None:
    """Print the page's address, open it if someone is at a screen, and serve until a signal."""
    from coverindex.index.catalogue import Catalogue
    from coverindex.page.server import PageServer

    with (
        closing(Catalogue(Path(index), progress=arguments.upgrade_bar(index))) as catalogue,
        PageServer(catalogue, settings, review=review, hosts=hosts, queue=queue) as server,
    ):
        signals: list[int] = []
        for number in STOP_SIGNALS:
            signal.signal(number, lambda received, frame: signals.append(received))
        if settings.token and not (server.is_local or settings.tls_cert):
            output.tell("warning", "without TLS, the token crosses the network in the clear")
        url = server.url + "#queue" * bool(queue)
        print(f"The page is at {url}")
        print(f"Decisions are kept in {printable(str(server.review))}. Ctrl-C stops.", flush=True)
        if browse and has_screen() and sys.stdout.isatty():
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
        while not signals:
            time.sleep(_POLL_SECONDS)
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_DFL)  # A second one does not wait for anything.
