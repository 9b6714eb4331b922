"""One JSON log line a request or event, and Prometheus metrics."""

import json
import logging
import math
import traceback
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from wsgiref.simple_server import WSGIServer
from wsgiref.types import StartResponse, WSGIEnvironment

import prometheus_client as prometheus

from coverindex.errors import CoverIndexError
from coverindex.escaping import shortened
from coverindex.service.addresses import Address, cannot_listen

LOGGER = logging.getLogger("coverindex.service")

_MAX_TEXT_LENGTH = 2000
_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)


def log(event: str, **fields: object) -> None:
    """Write one JSON line, in ASCII so that no client's text can break it or reach a terminal."""
    line: dict[str, object] = {
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "event": event,
    }
    for name, value in fields.items():
        line[name] = shortened(value, _MAX_TEXT_LENGTH) if isinstance(value, str) else value
    LOGGER.info("%s", json.dumps(line))


class Monitor:
    """Logs and counts finished calls, whether or not the metrics are exposed."""

    def __init__(self) -> None:
        self._registry = registry = prometheus.CollectorRegistry()
        self._http: WSGIServer | None = None
        prometheus.ProcessCollector(registry=registry)
        self._requests = prometheus.Counter(
            "coverindex_requests", "Finished requests.", ["method", "code"], registry=registry
        )
        self._seconds = prometheus.Histogram(
            "coverindex_request_seconds",
            "How long successful requests took.",
            ["method"],
            buckets=_BUCKETS,
            registry=registry,
        )

    def record(
        self,
        method: str,
        code: str,
        seconds: float,
        error: Exception | None,
        notes: dict[str, object],
    ) -> None:
        """Count and log a finished request. The `code` of a successful one is "OK"."""
        self._requests.labels(method, code).inc()
        if code == "OK":
            self._seconds.labels(method).observe(seconds)
        fields = dict(notes)
        if isinstance(error, CoverIndexError):
            cause = error.__cause__
            fields["error"] = f"{error} ({cause})" if cause else str(error)
        elif error:
            fields["error"] = "".join(traceback.format_exception(error))
        log("request", method=method, code=code, seconds=round(seconds, 4), **fields)

    def expose(
        self, address: Address, running: Callable[[], int], tracks: Callable[[], int]
    ) -> Address:
        """Serve the metrics over HTTP at `/metrics`, and return where."""

        def tracks_if_known() -> float:
            try:
                return tracks()
            except CoverIndexError:
                return math.nan

        for name, meaning, function in (
            ("coverindex_requests_running", "Requests in progress.", running),
            ("coverindex_tracks", "Tracks in the index.", tracks_if_known),
        ):
            prometheus.Gauge(name, meaning, registry=self._registry).set_function(function)
        try:
            self._http, _ = prometheus.start_http_server(address.port, address.host, self._registry)
        except OSError as error:
            raise cannot_listen(address, error) from None
        self._http.set_app(self._answer)
        return Address(address.host, self._http.server_port)

    def close(self) -> None:
        if self._http:
            self._http.shutdown()
            self._http.server_close()

    def _answer(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        if environ["PATH_INFO"] == "/metrics":
            return prometheus.make_wsgi_app(self._registry)(environ, start_response)
        start_response("404 Not Found", [("Content-Type", "text/plain")])
        return [b"The metrics are at /metrics.\n"]
