"""Tokens and certificates, for both ends. No message ever quotes a secret."""

import hashlib
import hmac
import os
import re
import ssl
from pathlib import Path

from coverindex.errors import UsageError
from coverindex.held_files import open_unheld
from coverindex.sources.files import describe

TOKEN_VARIABLE = "COVERINDEX_TOKEN"
CA_VARIABLE = "COVERINDEX_TLS_CA"


def checked_token(token: str, origin: str) -> str:
    """The token without the white space around it, if a header can carry it."""
    token = token.strip()
    if not token:
        raise UsageError(f"{origin}: the token is empty")
    if not re.fullmatch(r"[!-~]{1,4096}", token):
        raise UsageError(f"{origin}: a token is up to 4096 printable ASCII characters, no spaces")
    return token


def server_token(file: Path | None) -> str | None:
    """The token to require. An empty one is an error: it is a secret that failed to load."""
    if file is not None:
        return checked_token(_read(file).decode("latin-1"), str(file))
    token = os.environ.get(TOKEN_VARIABLE)
    return None if token is None else checked_token(token, TOKEN_VARIABLE)


def is_bearer(header: str, token: str) -> bool:
    """Whether an authorization header carries the token."""
    scheme, _, given = header.partition(" ")
    # Digests have one length, so that not even the token's length shows in the timing.
    return (
        hmac.compare_digest(_digest(given.strip()), _digest(token)) and scheme.lower() == "bearer"
    )


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


def server_credentials(cert: Path | None, key: Path | None) -> tuple[bytes, bytes] | None:
    """Return the checked key and certificate chain as PEM, or None without TLS."""
    if cert is None and key is None:
        return None
    if cert is None or key is None:
        raise UsageError("TLS needs both --tls-cert and --tls-key")
    pair = _read(key), _read(cert)
    try:  # gRPC would only say that it cannot bind.
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key, password="")
    except OSError:
        raise UsageError(
            f"{cert} and {key} are not a PEM certificate and its unencrypted key"
        ) from None
    return pair


def trusted_certificates(ca: str) -> bytes | None:
    """Return the PEM in the file `ca`, or None for `system`, which is the public authorities."""
    if ca == "system":
        return None
    roots = _read(Path(ca))
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(
            cadata=roots.decode("ascii", "ignore")
        )
    except (OSError, ValueError):
        raise UsageError(f"{ca}: holds no PEM certificate") from None
    return roots


def _read(path: Path) -> bytes:
    try:
        with open_unheld(path) as file:
            return file.read()
    except OSError as error:
        raise UsageError(f"{path}: {describe(error)}") from None
