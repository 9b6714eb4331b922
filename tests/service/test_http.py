"""`serve --http`, on the servers that the tests of gRPC have already warmed."""

import http.client
import json
import re
import shutil
import socket
import ssl
import subprocess
import tempfile
from contextlib import closing
from dataclasses import asdict, replace
from types import SimpleNamespace
from urllib.parse import quote

import pytest

from coverindex import compare
from coverindex.service.addresses import Address
from coverindex.web.server import serving_http
from tests.music import ROOT, write_sketch
from tests.service.support import TOKEN, eventually, logged
from tests.systems import needs

FORM = {"Content-Type": "multipart/form-data; boundary=x"}
PART = b'--x\r\nContent-Disposition: form-data; name="%s"; filename="a.wav"\r\n\r\nRIFF\r\n'


def http_front(server):
    return serving_http(server.service, server.monitor, [Address("127.0.0.1", 0)])


@pytest.fixture(scope="module")
def address(server):
    with http_front(server) as listening:
        yield listening


@pytest.fixture
def uploads(tmp_path, monkeypatch):
    """Lists the uploads that the server holds."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return lambda: list(tmp_path.glob("coverindex-*"))


def send(address, request, body=None, headers=None, tls=None):
    kind = http.client.HTTPSConnection if tls else http.client.HTTPConnection
    with closing(kind(*address, timeout=120, **({"context": tls} if tls else {}))) as connection:
        connection.request(*request.split(), body, headers or {})
        answer = connection.getresponse()
        return SimpleNamespace(status=answer.status, headers=answer.headers, json=json.load(answer))


def begin_upload(address, length=1 << 20, sent=1 << 19):
    client = socket.create_connection(address, timeout=120)
    head = f"POST /v1/query HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n"
    client.sendall(head.encode() + bytes(sent))
    return client


def as_json(result):
    return json.loads(json.dumps(asdict(result)))


@needs("bash")
def test_the_manuals_commands_give_the_engines_answers(
    address, local, songs, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    shutil.copy(songs / "version.wav", "query.wav")
    shutil.copy(songs / "song-2.wav", "unknown.wav")
    _, *blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/http.md").read_text(), re.DOTALL)
    script = "".join(b for b in blocks if "docker" not in b).replace("127.0.0.1:8080", str(address))
    monkeypatch.setenv("no_proxy", "*")
    done = subprocess.run(["bash", "-ec", script], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    query, identity, scan, pair, added, track, removed, job = map(
        json.loads, done.stdout.splitlines()
    )
    assert query == as_json(local.query("query.wav", top=3))
    [expected] = local.identify("query.wav", workers=1)
    assert identity == as_json(replace(expected, query="query.wav", path=None))
    assert scan == job["result"] == as_json(local.scan("query.wav"))
    assert [one["id"] for one in scan["occurrences"]] == ["song-1"]
    assert pair == as_json(compare("query.wav", "unknown.wav"))
    assert (added["added"], track["metadata"]) == (1, {"title": "A new song"})
    assert removed == {"removed": ["new-song"], "missing": []}
    assert "new-song" not in local


def test_any_id_and_a_nameless_feature_file(address, local, tmp_path):
    data = write_sketch(tmp_path / "a.npz", 0).read_bytes()
    name = "/a b/é\udcff?\n"
    path = "/v1/tracks/" + quote(name, errors="surrogateescape")
    statuses = [send(address, f"PUT {path}?metadata=k=a=b&work=W", data).status for _ in range(2)]
    assert statuses == [201, 200]
    assert local.get(name).metadata == {"k": "a=b", "work": "W"}
    assert send(address, "GET /v1/works/W").json["tracks"] == [name]
    assert send(address, "GET /v1/tracks?where=work=w").json["tracks"] == [as_json(local.get(name))]
    for kind, everything in ("tracks", local.tracks()), ("works", local.works()):
        first = send(address, f"GET /v1/{kind}?page_size=3").json
        rest = send(address, f"GET /v1/{kind}?page_token={first['next_page_token']}").json
        assert first[kind] + rest[kind] == list(map(as_json, everything))
        assert rest["next_page_token"] is None
    assert send(address, f"DELETE {path}").json["removed"] == [name]


@pytest.mark.parametrize(
    ("request_line", "body", "status", "cause"),
    [
        ("POST /v1/query", None, 400, "a recording is missing"),
        ("POST /v1/query?top=0", None, 400, "top: must be greater"),
        ("POST /v1/query?path=song.wav", None, 400, "path: this route has no such"),
        ("POST /v1/query?id=song-0", b"RIFF", 400, "not both"),
        ("POST /v1/query?text=a+line", b"RIFF", 400, "not both"),
        ("POST /v1/identify?id=song-0&words=true", None, 400, "start it with --words"),
        ("POST /v1/query?id=nothing", None, 404, "nothing"),
        ("POST /v1/scan?name=a.mp3", b"not music", 422, "a.mp3: "),
        ("POST /v1/tracks", b"RIFF", 400, "needs an id"),
        ("POST /v1/query", PART % b"file", 400, "ends before"),
        ("POST /v1/query", PART % b"other" + b"--x--", 400, "'other' is not wanted"),
        ("POST /v1/query", b"--x\r\n\0", 400, "not a valid multipart"),
        ("DELETE /v1/tracks/nothing", None, 404, "no track"),
        ("GET /v1/jobs/old", None, 404, "no longer has"),
        ("PATCH /v1/tracks", None, 405, "GET, POST"),
    ],
)
def test_problems(address, uploads, caplog, request_line, body, status, cause):
    caplog.set_level("INFO", "coverindex.service")
    answer = send(address, request_line, body, FORM if body and body.startswith(b"--") else {})
    assert (answer.status, answer.json["status"]) == (status, status)
    assert answer.headers["Content-Type"] == "application/problem+json"
    assert cause in answer.json["detail"]
    given = answer.headers["X-Request-ID"]
    assert answer.json["request_id"] == given
    [line] = eventually(lambda: [x for x in logged(caplog) if x.get("request_id") == given])
    assert line["status"] == status
    assert not uploads()


def test_jobs_fail_with_a_status_and_can_be_cancelled(address, uploads, request):
    def polled(job):
        return (state := send(address, f"GET {job}").json)["state"] != "running" and state

    job = send(address, "POST /v1/identify?job=true", b"not music").headers["Location"]
    assert eventually(lambda: polled(job))["status"] == 422
    request.getfixturevalue("frozen_decoder")
    job = send(address, "POST /v1/scan?job=true", b"anything").headers["Location"]
    with begin_upload(address, 10, 10):  # A plain request waits too, until its client leaves.
        eventually(lambda: len(uploads()) == 2)
    eventually(lambda: len(uploads()) == 1)
    assert not polled(job)
    send(address, f"DELETE {job}")
    assert eventually(lambda: polled(job))["state"] == "cancelled"
    assert not uploads()


def test_overload_and_abandoned_uploads(address, server, uploads):
    with begin_upload(address), begin_upload(address):
        eventually(lambda: len(uploads()) == 2)
        answer = send(address, "GET /v1/info")
        assert (answer.status, answer.headers["Retry-After"]) == (429, "1")
        assert send(address, "GET /readyz").status == 200
    eventually(lambda: not server.service.requests.running and not uploads())


def test_stalled_and_oversized_uploads(server, uploads, monkeypatch):
    tight = replace(server.service.settings, stall_seconds=2, max_upload_mib=1)
    monkeypatch.setattr(server.service, "settings", tight)
    with http_front(server) as address:
        with begin_upload(address) as stalled, socket.create_connection(address, 120) as silent:
            assert stalled.recv(12) == b"HTTP/1.1 408"
            assert silent.recv(1) == b""
        with begin_upload(address, 1 << 30, 0) as declared:
            assert declared.recv(12) == b"HTTP/1.1 413"
        assert send(address, "POST /v1/query", iter([bytes(1 << 20), b"1"])).status == 413
    assert not uploads()


def test_a_draining_server_finishes_what_it_has(address, server, monkeypatch):
    with begin_upload(address, 2, 1) as client:
        eventually(lambda: server.service.requests.running)
        monkeypatch.setattr(server.service.requests, "unavailable", "the server is stopping")
        answers = [send(address, f"GET {path}") for path in ("/healthz", "/readyz", "/v1/info")]
        assert [answer.status for answer in answers] == [200, 503, 503]
        assert answers[2].headers["Retry-After"]
        client.sendall(b"1")
        assert client.recv(12) == b"HTTP/1.1 422"


def test_the_token_tls_and_other_sites(address, guarded, certificate):
    tls = ssl.create_default_context(cafile=certificate[0])
    bearer = {"Authorization": f"Bearer {TOKEN}", "Host": "any-name", "X-Request-ID": "mine"}
    with http_front(guarded) as secure:
        assert send(secure, "GET /readyz", tls=tls).status == 200
        assert send(secure, "GET /v1/info", tls=tls).json["status"] == 401
        assert send(secure, "GET /v1/info", None, bearer, tls).headers["X-Request-ID"] == "mine"
        for change in "PUT", "DELETE":
            refused = send(secure, f"{change} /v1/tracks/song-0", None, bearer, tls)
            assert (refused.status, "read-only" in refused.json["detail"]) == (403, True)
    for headers in {"Host": "other.example"}, {"Origin": "http://other.example"}:
        assert send(address, "GET /v1/info", None, headers).json["status"] == 403
