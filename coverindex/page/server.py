"""Runs the page's web server on a thread of its own."""

import logging
import socket
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Self

import uvicorn

from coverindex.errors import StoreError
from coverindex.index.catalogue import Catalogue
from coverindex.page.guard import Guard
from coverindex.page.queue import Queue
from coverindex.page.review import Review
from coverindex.page.routes import application
from coverindex.page.service import PageService
from coverindex.service.addresses import Address, cannot_listen, parse_address, permitted_addresses
from coverindex.service.core import Service
from coverindex.service.credentials import server_credentials
from coverindex.service.settings import Settings

_DRAIN_SECONDS = 1  # A paused player holds its stream open, and would be waited for in vain.
_MAX_CONNECTIONS = 256


class PageServer:
    """Serves the page for a catalogue at `url`, until it is closed.

    Decisions go into the index, unless a folder `review` keeps them apart. `hosts` are further
    names that the server may be reached by, and `queue` is a sheet of `identify` to work through.
    Of `settings`, it takes the address, the token, TLS, the limits and the number of workers, which
    here is one by default.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        settings: Settings,
        *,
        review: Path | None = None,
        hosts: Sequence[str] = (),
        queue: Path | None = None,
    ) -> None:
        secure = server_credentials(settings.tls_cert, settings.tls_key) is not None
        anywhere = settings.allow_anonymous or bool(settings.token)
        addresses = permitted_addresses(settings.listen, anywhere)
        self.is_local = all(address.is_loopback for address in addresses)
        names = [parse_address(settings.listen).host, *hosts]
        if not self.is_local:
            names += [socket.gethostname(), f"{socket.gethostname()}.local"]
        with ExitStack() as stack:
            sockets = _listen(addresses, stack)
            opened = stack.enter_context(closing(_open_review(catalogue, review)))
            rows = Queue(catalogue, opened.log, queue) if queue else None
            core = Service(catalogue, replace(settings, workers=settings.workers or 1))
            service = PageService(core, opened, rows)
            stack.callback(service.dropped.close)
            stack.enter_context(closing(core))
            config = uvicorn.Config(
                Guard(application(service), names, settings.token),
                ws="none",
                lifespan="off",
                log_config=None,
                log_level="error",
                access_log=False,
                proxy_headers=False,
                server_header=False,
                limit_concurrency=_MAX_CONNECTIONS,
                timeout_graceful_shutdown=_DRAIN_SECONDS,
                ssl_certfile=settings.tls_cert,
                ssl_keyfile=settings.tls_key,
            )
            config.load()
            self._server = uvicorn.Server(config)
            self._thread = threading.Thread(target=self._server.run, args=[sockets], name="page")
            core.warm_in_background()
            self._thread.start()
            stack.callback(self._stop)
            self._resources = stack.pop_all()
        host = socket.gethostname() if addresses[0].host in ("0.0.0.0", "::") else names[0]
        self.url = f"http{'s' * secure}://{Address(host, sockets[0].getsockname()[1])}/"
        self.review = opened.kept_in

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop listening, and cancel what is running. The catalogue stays open."""
        self._resources.close()

    def _stop(self) -> None:
        # Uvicorn would report each stream that it cuts short, with a traceback.
        logging.getLogger("uvicorn.error").setLevel(logging.CRITICAL)
        self._server.should_exit = True
        self._thread.join()


def _listen(addresses: list[Address], stack: ExitStack) -> list[socket.socket]:
    """Listen at each address, all on one port even if any will do."""
    sockets: list[socket.socket] = []
    for host, port in addresses:
        address = Address(host, sockets[0].getsockname()[1] if sockets else port)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            sockets.append(stack.enter_context(socket.create_server(address, family=family)))
        except OSError as error:
            raise cannot_listen(address, error) from None
        # Inherited by connections. Without it, each small answer waits for a delayed ACK.
        sockets[-1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sockets


def _open_review(catalogue: Catalogue, folder: Path | None) -> Review:
    try:
        return Review(catalogue, folder)
    except StoreError as error:
        raise StoreError(f"{error}; --review names another folder") from None
