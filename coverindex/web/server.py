"""Assembles the application of `serve --http`, and runs it beside the gRPC server."""

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from coverindex.escaping import shortened
from coverindex.service.addresses import Address
from coverindex.service.core import Service
from coverindex.service.monitoring import Monitor, log
from coverindex.web.guard import Guard
from coverindex.web.listener import listen, serving
from coverindex.web.problems import HEALTH_PATHS, MEDIA_TYPE, Recorder, problem
from coverindex.web.routes import router
from coverindex.web.schemas import Problem

_PROBLEMS = {
    400: "A parameter or the form is wrong.",
    401: "The token is missing or wrong.",
    403: "The server is read-only, or the Host or the Origin is refused.",
    404: "There is no such track, work or job.",
    408: "The upload stalled.",
    413: "The upload is too large.",
    422: "The recording cannot be used.",
    429: "The server is busy, and did nothing. See Retry-After.",
    500: "A stored record is damaged, or the server failed.",
    503: "The server is starting or stopping, or cannot reach its index. See Retry-After.",
}


@contextmanager
def serving_http(
    service: Service, monitor: Monitor, addresses: list[Address], hosts: Sequence[str] = ()
) -> Iterator[Address]:
    """Serve the routes while the block runs, and yield where. Leaving it cancels their work.

    Without a token, a request's Host must be an address of the server's, or one of `hosts`.
    """
    settings = service.settings
    with ExitStack() as stack:
        sockets = listen(addresses, stack)
        threads = stack.enter_context(ThreadPoolExecutor(settings.max_requests, "http"))
        guarded = Guard(
            _application(service, monitor, threads),
            None if settings.token else hosts,
            settings.token,
            open_paths=HEALTH_PATHS,
            sign_in=None,
            refuse=problem,
        )
        stack.enter_context(serving(Recorder(guarded, service, monitor), sockets, settings))
        address = Address(addresses[0].host, sockets[0].getsockname()[1])
        log("listening_http", address=str(address))
        if settings.token and not settings.tls_cert and not address.is_loopback:
            log("warning", message="without TLS, the token crosses the network in the clear")
        yield address


def _application(service: Service, monitor: Monitor, threads: Executor) -> FastAPI:
    app = FastAPI(
        title="coverindex",
        summary="Finds cover versions of a recording in a catalogue.",
        version=version("coverindex"),
        docs_url=None,  # Those pages load their scripts from other sites.
        redoc_url=None,
        redirect_slashes=False,
        exception_handlers={RequestValidationError: _invalid, HTTPException: _unrouted},
    )
    app.state.service, app.state.monitor, app.state.threads = service, monitor, threads
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    responses: dict[int | str, dict[str, Any]] = {
        status: {"description": text, "content": content} for status, text in _PROBLEMS.items()
    }
    app.include_router(router, responses=responses)
    schema = app.openapi()  # FastAPI keeps it, with these additions.
    schema["components"]["schemas"]["Problem"] = Problem.model_json_schema()
    if service.settings.token:
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        schema["security"] = [{"token": []}]
    return app


async def _invalid(request: Request, error: RequestValidationError) -> Response:
    first = error.errors()[0]
    name = shortened(str(first["loc"][:2][-1]))
    if first["type"] == "extra_forbidden":
        cause = "this route has no such parameter"
    elif name in ("where", "metadata"):
        cause = "must be KEY=VALUE, as in genre=folk"
    else:
        cause = first["msg"].replace("Input should", "must").replace("String should", "must")
    return problem(request.scope, 400, f"{name}: {cause}")


async def _unrouted(request: Request, error: HTTPException) -> Response:
    if error.status_code != 405:
        return problem(request.scope, error.status_code, "no such route; see /openapi.json")
    # Starlette names the methods of only one of the routes with that path.
    methods = [
        method.upper()
        for template, operations in request.app.openapi()["paths"].items()
        if re.fullmatch(template.replace("{id}", ".+"), request.scope["path"], re.DOTALL)
        for method in operations
    ]
    allowed = ", ".join(methods) or "GET"
    return problem(request.scope, 405, f"this route takes {allowed}", {"Allow": allowed})
