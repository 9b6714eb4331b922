"""Checks every request before it is routed: its Host, its Origin and the token.

A page on loopback is within reach of every site that the user visits. The Host check stops one
that points its own name at this machine, and the Origin check one that simply sends a request.
"""

import hmac
import re
import secrets
from collections.abc import Callable, Iterable

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from coverindex.service.addresses import Address
from coverindex.service.credentials import is_bearer

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::\d{1,5})?", re.ASCII)
_OPEN_TO_ALL = re.compile(r"/|/static/[\w-]+\.\w+")  # The page itself, which asks for the token.
_SIGN_IN = "/api/session"
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; object-src 'none'; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def _refusal(scope: Scope, status: int, cause: str, headers: dict[str, str] | None) -> Response:
    return JSONResponse({"error": cause}, status, headers)


class Guard:
    """Wraps an application. `hosts` are the names that it answers to, besides its addresses.

    With None for `hosts`, it answers to any name. `open_paths` need no `token`. At `sign_in`, a
    browser trades the token for a cookie, since an audio element can send no header. The defaults
    are the page's.
    """

    def __init__(
        self,
        app: ASGIApp,
        hosts: Iterable[str] | None,
        token: str | None,
        *,
        open_paths: re.Pattern[str] = _OPEN_TO_ALL,
        sign_in: str | None = _SIGN_IN,
        refuse: Callable[[Scope, int, str, dict[str, str] | None], Response] = _refusal,
    ) -> None:
        self._app, self._token, self._any_host = app, token, hosts is None
        self._open_paths, self._sign_in, self._refuse = open_paths, sign_in, refuse
        self._hosts = {"localhost", *(host.lower().strip("[].") for host in hosts or ())}
        # Cookies ignore ports, so each server has a name of its own for one.
        self._cookie, self._secret = f"coverindex-{secrets.token_hex(4)}", secrets.token_hex(32)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await (self._answer(Request(scope)) or self._app)(scope, receive, send_guarded)

    def _answer(self, request: Request) -> Response | None:
        """The response to a request that goes no further."""
        headers, path = request.headers, request.scope["path"]
        host = headers.get("host", "").lower()
        if not (self._any_host or self._is_ours(host, request.scope["server"][0])):
            cause = "this server does not answer to that Host; see --allow-host"
            return self._refuse(request.scope, 403, cause, None)
        own = [f"http://{host}", f"https://{host}"]  # A proxy in front may add TLS.
        is_link = path == "/" and headers.get("sec-fetch-mode") == "navigate"
        is_foreign = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        if headers.get("origin", own[0]).lower() not in own or (is_foreign and not is_link):
            return self._refuse(request.scope, 403, "requests from other sites are refused", None)
        if self._token is None or self._open_paths.fullmatch(path):
            return None
        cookie = request.cookies.get(self._cookie, "").encode(errors="replace")
        header = headers.get("authorization", "")
        if not (
            is_bearer(header, self._token) or hmac.compare_digest(cookie, self._secret.encode())
        ):
            cause = "the token is wrong" if header else "the server needs its token"
            return self._refuse(request.scope, 401, cause, {"WWW-Authenticate": "Bearer"})
        if path != self._sign_in:
            return None
        response = JSONResponse({})
        secure = request.scope["scheme"] == "https"
        response.set_cookie(
            self._cookie, self._secret, secure=secure, httponly=True, samesite="strict"
        )
        return response

    def _is_ours(self, host: str, local_address: str) -> bool:
        if not (match := _HOST.fullmatch(host)):
            return False
        name = match[1] or match[2]
        own = local_address.removeprefix("::ffff:")
        return name in self._hosts or name == own or Address(name, 0).is_loopback
