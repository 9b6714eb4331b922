"""What the tests of the service share, beside fixtures."""

import ipaddress
import json
import queue
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta

import grpc
import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from coverindex.service import coverindex_pb2 as pb

TOKEN = "open-sesame-42"
COMMAND = [sys.executable, "-m", "coverindex"]


def eventually(condition):
    """Waits for something that must happen; the bound only keeps a failure from hanging."""
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return value


def refusal(call):
    """The status code and message with which `call` fails."""
    with pytest.raises(grpc.RpcError) as caught:
        call()
    assert "Traceback" not in caught.value.details()
    return caught.value.code(), caught.value.details()


def ask(stub, *requests, **settings):
    return list(stub.Query(iter(requests), **settings))


def by_id(track_id, **options):
    return pb.QueryRequest(recording=pb.Recording(id=track_id), **options)


def by_audio(path):
    return pb.QueryRequest(recording=pb.Recording(name="upload", audio=path.read_bytes()))


def chords(seed, frames=200, hold=5):
    """A chromagram of random triads, each `hold` frames long."""
    roots = np.random.default_rng(seed).integers(12, size=frames // hold).repeat(hold)
    return np.eye(12)[roots] + 0.7 * np.eye(12)[(roots + 4) % 12] + np.eye(12)[(roots + 7) % 12]


def logged(caplog):
    lines = [json.loads(r.getMessage()) for r in caplog.records if r.name == "coverindex.service"]
    return [line for line in lines if line["event"] == "request"]


def run(*arguments, **settings):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, **settings)


class OpenCall:
    """A call whose stream of requests stays open until `finish`."""

    def __init__(self, method, *requests):
        self._requests = queue.Queue()
        for request in requests:
            self._requests.put(request)
        self.call = method(iter(self._requests.get, None))

    def finish(self):
        self._requests.put(None)
        return self.call


def write_certificate(folder):
    """A self-signed certificate for 127.0.0.1, and its key."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, folder.name)])
    hosts = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    now, day = datetime.now(UTC), timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(hosts, critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return folder / "cert.pem", folder / "key.pem"
