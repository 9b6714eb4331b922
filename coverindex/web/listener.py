"""Runs a web application with uvicorn, on a thread of its own."""

import asyncio
import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from coverindex.service.addresses import Address, cannot_listen
from coverindex.service.settings import Settings

_FLUSH_SECONDS = 1  # A paused player holds its stream open, and would be waited for in vain.
_SPARE_CONNECTIONS = 224  # Beyond the admitted requests: idle ones, polls and refusals.


def listen(addresses: list[Address], stack: ExitStack) -> list[socket.socket]:
    """Listen at each address, all on one port even if any will do."""
    sockets: list[socket.socket] = []
    for host, port in addresses:
        address = Address(host, sockets[0].getsockname()[1] if sockets else port)
        try:
            sockets.append(stack.enter_context(address.listen()))
        except OSError as error:
            raise cannot_listen(address, error) from None
        # Inherited by connections. Without it, each small answer waits for a delayed ACK.
        sockets[-1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sockets


@contextmanager
def serving(app: ASGIApp, sockets: list[socket.socket], settings: Settings) -> Iterator[None]:
    """Answer on the sockets while the block runs, with TLS if `settings` has a certificate."""
    config = uvicorn.Config(
        app,
        http=_impatient_protocol(settings.stall_seconds),
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="error",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        limit_concurrency=settings.max_requests + _SPARE_CONNECTIONS,
        timeout_graceful_shutdown=_FLUSH_SECONDS,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
    )
    config.load()
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=[sockets], name="web")
    thread.start()
    try:
        yield
    finally:
        # Uvicorn would report each stream that it cuts short, with a traceback.
        logging.getLogger("uvicorn.error").setLevel(logging.CRITICAL)
        server.should_exit = True
        thread.join()


def _impatient_protocol(seconds: float) -> type[asyncio.Protocol]:
    """Return a protocol that hangs up on a connection that has had no request for `seconds`.

    Uvicorn would wait for ever for the rest of a header, or of a body that was refused.
    """

    class Protocol(H11Protocol):
        def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
            super().connection_made(transport)
            self._timer = self.loop.call_later(seconds, self._hang_up_if_idle)

        def on_response_complete(self) -> None:
            self._timer.cancel()
            self._timer = self.loop.call_later(seconds, self._hang_up_if_idle)
            super().on_response_complete()

        def connection_lost(self, exc: Exception | None) -> None:
            self._timer.cancel()
            super().connection_lost(exc)

        def _hang_up_if_idle(self) -> None:
            if self.cycle is None or self.cycle.response_complete:
                self.transport.abort()

    return Protocol
