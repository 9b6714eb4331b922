import logging
import signal
import time
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Option

from coverindex.cli import arguments
from coverindex.errors import CancelledError, CoverIndexError
from coverindex.platform.processes import STOP_SIGNALS
from coverindex.service.settings import Settings

_POLL_SECONDS = 0.1


def serve(
    index: arguments.IndexFolder,
    listen: arguments.Listen = Settings.listen,
    http: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Serve HTTP and JSON here too.")
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Without a token, answer HTTP under this host name too."),
    ] = None,
    writable: Annotated[
        bool, Option("--writable", help="Allow add and remove, and create the index if need be.")
    ] = False,
    token_file: arguments.TokenFile = None,
    allow_anonymous: arguments.AllowAnonymous = False,
    tls_cert: arguments.TlsCert = None,
    tls_key: arguments.TlsKey = None,
    metrics: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Offer Prometheus metrics here.")
    ] = None,
    workers: arguments.Workers = None,
    scheduler: arguments.Scheduler = None,
    max_requests: Annotated[
        int, Option(min=1, max=1000, help="Requests at once; any more are refused.")
    ] = Settings.max_requests,
    max_upload_mib: arguments.MaxUploadMib = Settings.max_upload_mib,
    max_seconds: arguments.MaxSeconds = Settings.max_seconds,
    drain_seconds: Annotated[
        int, Option(min=0, help="How long requests may take to finish after SIGTERM.")
    ] = int(Settings.drain_seconds),
    words: arguments.Words = False,
    model: arguments.Model = None,
    device: arguments.Device = None,
) -> None:
    """Serve an index over gRPC, and with --http over HTTP, until SIGTERM or Ctrl-C.

    grpc://HOST:PORT then stands for INDEX in query, scan, add, remove, list and info.
    """
    arguments.check_folder(index)
    if http is not None and not all(map(find_spec, ["fastapi", "uvicorn", "python_multipart"])):
        raise CoverIndexError(
            "--http needs FastAPI: install coverindex with its `http` extra, "
            'as in pip install ".[http]"'
        )
    # Handlers only count: one that took a lock could deadlock with the code it interrupts.
    signals: list[int] = []
    for number in STOP_SIGNALS:
        signal.signal(number, lambda received, frame: signals.append(received))

    arguments.quieten_grpc()
    from coverindex.rpc.server import Server
    from coverindex.service.addresses import parse_address, permitted_addresses
    from coverindex.service.credentials import server_token
    from coverindex.service.monitoring import LOGGER, log

    settings = Settings(
        listen=listen,
        writable=writable,
        token=server_token(token_file),
        allow_anonymous=allow_anonymous,
        tls_cert=tls_cert,
        tls_key=tls_key,
        metrics=metrics,
        scheduler=scheduler,
        workers=workers,
        max_requests=max_requests,
        max_upload_mib=max_upload_mib,
        max_seconds=max_seconds,
        drain_seconds=drain_seconds,
        words=arguments.transcriber(words, model, device),
    )
    LOGGER.addHandler(logging.StreamHandler())
    LOGGER.setLevel(logging.INFO)
    LOGGER.propagate = False
    # Their lines are not JSON, and a failed request has a line of its own.
    for name in "distributed.client", "coverindex.service.core", "python_multipart.multipart":
        logging.getLogger(name).disabled = True
    anywhere = allow_anonymous or bool(settings.token)
    addresses = [] if http is None else permitted_addresses(http, anywhere)
    with suppress(CancelledError), ExitStack() as stack:
        server = stack.enter_context(Server(Path(index), settings, lambda: bool(signals)))
        if http is not None:
            from coverindex.web.server import serving_http

            hosts = [parse_address(http).host, *(allow_host or ())]
            stack.enter_context(serving_http(server.service, server.monitor, addresses, hosts))
        with suppress(CancelledError):
            server.warm(lambda: bool(signals))
        while not signals:
            time.sleep(_POLL_SECONDS)
        server.drain(lambda: len(signals) > 1)
    log("stopped")
