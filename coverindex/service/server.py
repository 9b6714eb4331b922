"""A server's life: listen, warm up, serve, drain."""

import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2

from coverindex.comparison.pair import compare_features
from coverindex.errors import CancelledError, CoverIndexError, CoverIndexWarning
from coverindex.index.catalogue import Catalogue
from coverindex.options import METHODS, QueryOptions
from coverindex.parallel.machine import default_workers
from coverindex.parallel.threads import Cancelled, never
from coverindex.service import coverindex_pb2_grpc, wire
from coverindex.service.addresses import Address, permitted_addresses
from coverindex.service.analysers import Analysers
from coverindex.service.credentials import server_credentials
from coverindex.service.gate import REFLECTION_PLACES, Gate
from coverindex.service.handlers import Handlers
from coverindex.service.monitoring import Monitor, log
from coverindex.service.settings import Settings

_REFUSING_THREADS = 8  # Beyond those with a place, so that a refusal never waits for work.
_POLL_SECONDS = 0.05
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
        self._settings = settings
        credentials = server_credentials(settings.tls_cert, settings.tls_key)
        anywhere = settings.allow_anonymous or bool(settings.token)
        addresses = permitted_addresses(settings.listen, anywhere)
        metrics = None
        if settings.metrics is not None:
            metrics, *_ = permitted_addresses(
                settings.metrics, settings.allow_anonymous, metrics=True
            )
        with ExitStack() as stack:
            self._catalogue = _open_logged(index, settings, cancelled)
            stack.callback(self._catalogue.close)
            workers = settings.workers or default_workers()
            self._analysers = Analysers(workers, settings.timeout_for)
            stack.callback(self._analysers.close)
            monitor = Monitor()
            stack.callback(monitor.close)
            self._gate = Gate(settings, self._catalogue.path, monitor)
            self._health = _Health()
            self.metrics_address = metrics and monitor.expose(
                metrics, lambda: self._gate.running, self._catalogue.count
            )
            threads = settings.max_requests + REFLECTION_PLACES + _REFUSING_THREADS
            server = self._assemble(stack.enter_context(ThreadPoolExecutor(threads, "request")))
            self.address = _bind(server, addresses, credentials)
            server.start()
            stack.callback(lambda: server.stop(_FLUSH_SECONDS).wait())
            self._closed = threading.Event()
            stack.callback(self._closed.set)
            threading.Thread(target=self._watch, name="watchdog", daemon=True).start()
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
        sample = self._analysers.warm(cancelled)
        compare_features(sample, sample, "sample", "sample", None)
        for method in METHODS:
            options = QueryOptions(1, method, shortlist=1, allow_partial=True)  # Uses every stage.
            result = self._catalogue.query(sample, "sample", options, cancelled)
        for message in result.warnings:
            log("warning", message=message)
        self._gate.open()
        self._health.report(serving=True)
        log("serving", address=str(self.address), tracks=result.tracks)

    def drain(self, cancelled: Cancelled = never) -> None:
        """Refuse new requests, and give those in progress time to finish."""
        self._health.report(serving=False)
        self._gate.close()
        log("draining", running=self._gate.running)
        deadline = time.monotonic() + self._settings.drain_seconds
        while self._gate.running and time.monotonic() < deadline and not cancelled():
            time.sleep(_POLL_SECONDS)

    def close(self) -> None:
        """Cancel what is still running, and release the port, the workers and the index."""
        self._resources.close()

    def _assemble(self, threads: ThreadPoolExecutor) -> grpc.Server:
        server = grpc.server(threads, interceptors=[self._gate], options=_OPTIONS)
        handlers = Handlers(self._catalogue, self._analysers, self._settings)
        coverindex_pb2_grpc.add_CoverIndexServicer_to_server(handlers, server)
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
        server.add_generic_rpc_handlers(
            [
                grpc.method_handlers_generic_handler(
                    f"grpc.reflection.{version}.ServerReflection",
                    {"ServerReflectionInfo": describe},
                )
                for version in ("v1", "v1alpha")
            ]
        )
        return server

    def _watch(self) -> None:
        while not self._closed.wait(self._settings.stall_seconds / 10):
            self._gate.cancel_stalled()


def _open_logged(index: Path, settings: Settings, cancelled: Cancelled) -> Catalogue:
    """Open the index, with the progress and the warnings of an upgrade in the log."""
    due = 0.0

    def progress(done: int, total: int) -> None:
        nonlocal due
        if cancelled():
            raise CancelledError("the work was cancelled")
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
    server: grpc.Server, addresses: list[Address], credentials: grpc.ServerCredentials | None
) -> Address:
    port = addresses[0].port
    for host, _ in addresses:
        target = str(Address(host, port))
        try:
            if credentials:
                port = server.add_secure_port(target, credentials)
            else:
                port = server.add_insecure_port(target)
        except RuntimeError:
            raise CoverIndexError(f"cannot listen on {target}") from None
    return Address(addresses[0].host, port)
