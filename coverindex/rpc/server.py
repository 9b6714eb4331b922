"""The gRPC server's life: listen, warm up, serve, drain."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Self

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2

from coverindex.errors import CoverIndexError, CoverIndexWarning
from coverindex.index.catalogue import Catalogue
from coverindex.parallel.threads import Cancelled, check_cancelled, never
from coverindex.rpc import wire
from coverindex.rpc.handlers import Handlers
from coverindex.rpc.interceptor import MAX_REFLECTIONS, Interceptor
from coverindex.service import coverindex_pb2_grpc
from coverindex.service.addresses import Address, permitted_addresses
from coverindex.service.core import Service
from coverindex.service.credentials import server_credentials
from coverindex.service.monitoring import Monitor, log
from coverindex.service.settings import Settings

_REFUSING_THREADS = 8  # Beyond those admitted, so that a refusal never waits for work.
_FLUSH_SECONDS = 1
_UPGRADE_LOG_SECONDS = 10
_OPTIONS = (
    ("grpc.so_reuseport", 0),  # Or a second server would silently share the port.
    ("grpc.keepalive_time_ms", 60_000),  # Notices clients that vanish.
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
)
_HEALTH_THREADS = ThreadPoolExecutor(4, "health")


class _Health(health.HealthServicer):
    """Needs no token, so it has threads of its own and can never hold up a query."""

    def __init__(self) -> None:
        super().__init__(experimental_thread_pool=_HEALTH_THREADS)
        self.report(serving=False)

    def Check(self, request: Any, context: Any) -> Any:
        return super().Check(request, context)

    Check.experimental_thread_pool = _HEALTH_THREADS  # type: ignore[attr-defined]

    def report(self, *, serving: bool) -> None:
        states = health_pb2.HealthCheckResponse
        for service in "", wire.SERVICE:
            self.set(service, states.SERVING if serving else states.NOT_SERVING)


class Server:
    """Serves an index over gRPC. Call `warm` to serve, and `drain` before closing.

    It listens, as NOT_SERVING, once the index is open. `cancelled` can stop an upgrade before that.
    """

    def __init__(self, index: Path, settings: Settings, cancelled: Cancelled = never) -> None:
        credentials = server_credentials(settings.tls_cert, settings.tls_key)
        anywhere = settings.allow_anonymous or bool(settings.token)
        addresses = permitted_addresses(settings.listen, anywhere)
        metrics = None
        if settings.metrics is not None:
            metrics, *_ = permitted_addresses(
                settings.metrics, settings.allow_anonymous, metrics=True
            )
        with ExitStack() as stack:
            catalogue = stack.enter_context(closing(_open_logged(index, settings, cancelled)))
            self.service = stack.enter_context(closing(Service(catalogue, settings)))
            self.service.requests.unavailable = "the server is starting"
            self.monitor = monitor = stack.enter_context(closing(Monitor()))
            self._health = _Health()
            self.metrics_address = metrics and monitor.expose(
                metrics, lambda: self.service.requests.running, catalogue.count
            )
            threads = settings.max_requests + MAX_REFLECTIONS + _REFUSING_THREADS
            executor = stack.enter_context(ThreadPoolExecutor(threads, "request"))
            server = self._assemble(executor, monitor)
            self.address = _bind(server, addresses, credentials)
            server.start()
            stack.callback(lambda: server.stop(_FLUSH_SECONDS).wait())
            self._resources = stack.pop_all()
        log(
            "listening",
            address=str(self.address),
            metrics=self.metrics_address and str(self.metrics_address),
            tls=bool(credentials),
            token=bool(settings.token),
            writable=settings.writable,
        )
        if settings.token and not credentials and not self.address.is_loopback:
            log("warning", message="without TLS, the token crosses the network in the clear")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def warm(self, cancelled: Cancelled = never) -> None:
        """Start the workers, load the kernels and the prefilter, and begin to serve."""
        result = self.service.warm(cancelled)
        for message in result.warnings:
            log("warning", message=message)
        self.service.requests.unavailable = None
        self._health.report(serving=True)
        log("serving", address=str(self.address), tracks=result.tracks)

    def drain(self, cancelled: Cancelled = never) -> None:
        """Refuse new requests, and give those in progress time to finish."""
        self._health.report(serving=False)
        self.service.requests.close()
        log("draining", running=self.service.requests.running)
        self.service.drain(cancelled)

    def close(self) -> None:
        """Cancel what is still running, and release the port, the workers and the index."""
        self._resources.close()

    def _assemble(self, threads: ThreadPoolExecutor, monitor: Monitor) -> grpc.Server:
        interceptor = Interceptor(self.service, monitor)
        server = grpc.server(threads, interceptors=[interceptor], options=_OPTIONS)
        coverindex_pb2_grpc.add_CoverIndexServicer_to_server(Handlers(self.service), server)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        describer = reflection.ReflectionServicer(
            [wire.SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME]
        )
        describe = grpc.stream_stream_rpc_method_handler(
            describer.ServerReflectionInfo,
            reflection_pb2.ServerReflectionRequest.FromString,
            reflection_pb2.ServerReflectionResponse.SerializeToString,
        )
        # The two versions differ only in name, and some tools know just one.
        for version in "v1", "v1alpha":
            name = f"grpc.reflection.{version}.ServerReflection"
            handler = grpc.method_handlers_generic_handler(name, {"ServerReflectionInfo": describe})
            server.add_generic_rpc_handlers([handler])
        return server


def _open_logged(index: Path, settings: Settings, cancelled: Cancelled) -> Catalogue:
    """Open the index, with the progress and the warnings of an upgrade in the log."""
    due = 0.0

    def progress(done: int, total: int) -> None:
        nonlocal due
        check_cancelled(cancelled)
        if done == total or time.monotonic() >= due:
            due = time.monotonic() + _UPGRADE_LOG_SECONDS
            log("upgrading", done=done, tracks=total)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CoverIndexWarning)
        catalogue = Catalogue(
            index, create=settings.writable, scheduler=settings.scheduler, progress=progress
        )
    for warning in caught:
        log("warning", message=str(warning.message))
    return catalogue


def _bind(
    server: grpc.Server, addresses: list[Address], credentials: tuple[bytes, bytes] | None
) -> Address:
    port = addresses[0].port
    for host, _ in addresses:
        target = str(Address(host, port))
        try:
            if credentials:
                port = server.add_secure_port(target, grpc.ssl_server_credentials([credentials]))
            else:
                port = server.add_insecure_port(target)
        except RuntimeError:
            raise CoverIndexError(f"cannot listen on {target}") from None
    return Address(addresses[0].host, port)
