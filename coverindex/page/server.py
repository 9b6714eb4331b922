"""Runs the page's web server on a thread of its own."""

import socket
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Self

from coverindex.errors import StoreError
from coverindex.index.catalogue import Catalogue
from coverindex.page.queue import Queue
from coverindex.page.review import Review
from coverindex.page.routes import application
from coverindex.page.service import PageService
from coverindex.service.addresses import Address, parse_address, permitted_addresses
from coverindex.service.core import Service
from coverindex.service.credentials import server_credentials
from coverindex.service.settings import Settings
from coverindex.web.guard import Guard
from coverindex.web.listener import listen, serving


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
            sockets = listen(addresses, stack)
            opened = stack.enter_context(closing(_open_review(catalogue, review)))
            rows = Queue(catalogue, opened.log, queue) if queue else None
            core = Service(catalogue, replace(settings, workers=settings.workers or 1))
            service = PageService(core, opened, rows)
            stack.callback(service.dropped.close)
            stack.enter_context(closing(core))
            guarded = Guard(application(service), names, settings.token)
            core.warm_in_background()
            stack.enter_context(serving(guarded, sockets, settings))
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


def _open_review(catalogue: Catalogue, folder: Path | None) -> Review:
    try:
        return Review(catalogue, folder)
    except StoreError as error:
        raise StoreError(f"{error}; --review names another folder") from None
