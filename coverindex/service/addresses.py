"""HOST:PORT, and whether a server can listen there."""

import errno
import ipaddress
import re
import socket
from typing import NamedTuple

from coverindex.errors import CoverIndexError, UsageError
from coverindex.service.credentials import TOKEN_VARIABLE


class Address(NamedTuple):
    """Where a server listens."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def listen(self) -> socket.socket:
        """Return a socket that listens here. Raises `OSError`."""
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        return socket.create_server(self, family=family)

    @property
    def is_loopback(self) -> bool:
        """Whether only this machine can reach it. False for a name that is not yet resolved."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return False


def parse_address(text: str) -> Address:
    found = re.fullmatch(
        r"(?:grpc://)?(?:\[([\w:.%]+)\]|([\w.-]+)):(\d{1,5})/?", str(text), re.ASCII
    )
    if not found or int(found[3]) > 65535:
        raise UsageError(f"{text}: an address is HOST:PORT, such as 127.0.0.1:50051 or [::1]:50051")
    return Address(found[1] or found[2], int(found[3]))


def resolve(address: Address) -> list[Address]:
    """Numeric addresses, so that what is checked is what is bound. IPv4 comes first."""
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise UsageError(f"cannot listen on {address}: the host is unknown") from None
    hosts = {str(entry[4][0]) for entry in found}
    return [Address(host, address.port) for host in sorted(hosts, key=lambda h: (":" in h, h))]


def permitted_addresses(text: str, anywhere: bool, *, metrics: bool = False) -> list[Address]:
    """Where to listen for HOST:PORT. Only with `anywhere` may that be beyond loopback."""
    addresses = resolve(parse_address(text))
    if not anywhere and not all(address.is_loopback for address in addresses):
        remedy = (
            "metrics take no token, so give"
            if metrics
            else f"set a token (--token-file or {TOKEN_VARIABLE}), or give"
        )
        raise UsageError(f"{text} can be reached from other machines: {remedy} --allow-anonymous")
    return free_addresses(addresses)


def free_addresses(addresses: list[Address]) -> list[Address]:
    """The addresses that can be bound, tried here since gRPC would not say why one cannot."""
    free = []
    cause = None
    for address in addresses:
        try:
            address.listen().close()
            free.append(address)
        except OSError as error:
            cause = cannot_listen(address, error)
            # `localhost` names ::1 even where IPv6 is off.
            if error.errno not in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                raise cause from None
    if cause and not free:
        raise cause
    return free


def cannot_listen(address: Address, error: OSError) -> CoverIndexError:
    cause = str(error.strerror or error).partition(" (while attempting")[0].lower()
    if error.errno == errno.EADDRINUSE:  # Windows words it at great length.
        cause = "address already in use"
    return CoverIndexError(f"cannot listen on {address}: {cause}")
