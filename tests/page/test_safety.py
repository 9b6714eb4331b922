"""What the page's server refuses."""

import socket
import sys
import tempfile
import threading
from contextlib import closing
from functools import partial

import pytest

from coverindex import CoverIndexError, UsageError
from coverindex.cli.ui import check_installed
from coverindex.index.catalogue import Catalogue
from coverindex.page.server import PageServer
from coverindex.service.core import Service
from coverindex.service.settings import Settings
from tests.music import run_command
from tests.page.support import ODD_ID, Client, running, track

DECISION = {"a": track("cover"), "b": track("first"), "mark": "same"}


def test_a_foreign_host_or_origin_is_refused(serve):
    client = serve(hosts=["Review.Example"])
    port = client.address.partition(":")[2]
    for host in f"localhost:{port}", f"[::1]:{port}", "review.example":
        assert client.get("/api/index", {"Host": host, "Origin": f"http://{host}"}).status == 200
    foreign = [
        *({"Host": host} for host in ("evil.example", "localhost.evil.example", "192.0.2.1", "")),
        {"Host": f"evil.example:{port}", "Origin": f"http://evil.example:{port}"},
        *({"Origin": origin} for origin in ("http://evil.example", "null", "http://127.0.0.1:1")),
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ]
    for headers in foreign:
        for path in "/", "/api/tracks", "/audio/track?id=cover":
            assert client.get(path, headers).status == 403, headers
        assert client.send("POST", "/api/decisions", DECISION, headers).status == 403
    assert client.get("/api/decisions").json["decisions"] == []
    link = client.get("/", {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate"})
    assert link.status == 200 and "default-src 'self'" in link.headers["Content-Security-Policy"]


def test_audio_is_served_by_id_and_never_by_path(serve, library):
    client = serve()
    for name in "cover", library / "live.wav":  # That path is the track's id.
        assert client.get("/audio/track", id=name).body.startswith(b"RIFF")
    for path in library / "cover.wma", library / "query.wav", f"{library}/./live.wav", "../cover":
        assert client.get("/audio/track", id=path).status == 404
        assert client.get("/audio/file", id=path).status == 400
        job = client.send("POST", "/api/search", {"query": track(path)}).json
        assert client.finish(job)["error"] == f"{path}: no track has this id"
    for path in "/static/../routes.py", "/static/%2e%2e/routes.py", f"/static/{library}/query.wav":
        assert client.get(path).status == 404
    assert "only its analysis" in client.get("/audio/track", id=ODD_ID).json["error"]


def test_a_token_guards_all_but_the_pages_own_files(serve):
    client = serve(token="s3cret")
    assert client.get("/").status == client.get("/static/main.js").status == 200
    for headers in {}, {"Authorization": "Bearer wrong"}, {"Authorization": "Basic s3cret"}:
        for path in "/api/tracks", "/api/decisions.csv", "/audio/track?id=cover", "/api/session":
            assert client.get(path, headers).status == 401
    signed = client.send("POST", "/api/session", None, {"Authorization": "Bearer s3cret"})
    cookie = signed.headers["Set-Cookie"]
    assert "HttpOnly" in cookie and "SameSite=strict" in cookie and "s3cret" not in cookie
    assert client.get("/api/tracks", {"Cookie": cookie.partition(";")[0]}).status == 200
    assert client.get("/api/tracks", {"Cookie": cookie.partition("=")[0] + "=0"}).status == 401


def test_it_listens_beyond_loopback_only_with_a_token(serve):
    with pytest.raises(UsageError, match="set a token"):
        serve(listen="0.0.0.0:0")


def test_without_its_extra_the_command_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    with pytest.raises(CoverIndexError, match="its `ui` extra"):
        check_installed()


def test_uploads_keep_to_the_limits(serve, library, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    client = serve(max_upload_mib=2, max_seconds=60, stall_seconds=1)
    announced = client.send("POST", "/api/files", None, {"Content-Length": str(3 << 20)}, name="a")
    assert announced.status == 413
    assert announced.json["error"] == "a: is too large: the server's limit is 2 MiB"
    unannounced = client.send("POST", "/api/files", iter([bytes(2 << 20), b"1"]))
    assert unannounced.status == 413
    assert (
        "stalled" in client.send("POST", "/api/files", b"1", {"Content-Length": "9"}).json["error"]
    )
    assert list(tmp_path.glob("coverindex-*")) == []
    job = client.drop("../long.wav", (library / "query.wav").read_bytes())
    assert job["error"] == "../long.wav: is too long: the limit is 60 s"
    assert client.drop("empty.npz", b"")["error"] == "empty.npz: the file is empty"
    job = client.drop("sketch.npz", (library / "sketch.npz").read_bytes()[:-50])
    assert job["error"].startswith("sketch.npz: ")
    client.send("POST", "/api/files", bytes(1 << 20))
    assert sum(path.stat().st_size for path in tmp_path.glob("coverindex-*")) <= 2 << 20


def test_an_empty_or_repeated_upload_leaves_one_file_and_a_closed_server_none(
    index, tmp_path, monkeypatch
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(Service, "warm", lambda service, cancelled: None)
    with (
        closing(Catalogue(index)) as catalogue,
        PageServer(catalogue, Settings(listen="127.0.0.1:0")) as server,
    ):
        send = partial(Client(server.url).send, "POST", "/api/files")
        assert send(b"").json["id"] == send(b"").json["id"]
        assert len(list(tmp_path.glob("coverindex-*"))) == 1
        for size in range(20):
            send(bytes(size))
        assert len(list(tmp_path.glob("coverindex-*"))) == 16
    assert list(tmp_path.glob("coverindex-*")) == []


def test_a_job_takes_a_place_and_its_unexpected_failure_stays_in_the_log(
    serve, monkeypatch, caplog
):
    release = threading.Event()
    monkeypatch.setattr(Service, "query", lambda *_: release.wait(60) and {}["a secret"])
    client = serve(max_requests=2)
    search = partial(client.send, "POST", "/api/search", {"query": track("cover")})
    jobs = []
    while len(jobs) < 2:  # The warm-up holds a place for a moment.
        jobs += [answer.json] if (answer := search()).status == 200 else []
    assert search().status == client.send("POST", "/api/files", b"1").status == 429
    release.set()
    assert client.finish(jobs[0])["error"] == "the server failed unexpectedly; its log says why"
    assert "a secret" in caplog.text


def test_malformed_requests_are_refused_with_a_cause(serve):
    client = serve()
    changes = [
        {"mark": "perhaps"},
        {"mark": ["same"]},
        {"a": "cover"},
        {"a": track("first")},
        {"a": track("cover", [9, 3])},
        {"a": track("cover", [float("nan"), 3])},
        {"a": {"kind": "file", "id": "*"}},
    ]
    for body in [b"[]", b"\xff{", b"[" * 100_000, *(DECISION | change for change in changes)]:
        answer = client.send("POST", "/api/decisions", body)
        assert answer.status == 400 and answer.json["error"], body
    assert (
        client.get("/api/tracks", serial="-1").status
        == client.get("/api/tracks?text=%ff").status
        == 400
    )
    assert (
        client.send("POST", "/api/pair", DECISION | {"a": track("cover", [900, 990])}).status == 400
    )


def test_the_command_on_a_folder_of_music_says_what_to_run(tmp_path):
    (tmp_path / "my music").mkdir()
    (tmp_path / "my music" / "song.mp3").touch()
    done = run_command("ui", "my music", cwd=tmp_path)
    assert done.returncode == 1
    assert "`coverindex add my-index 'my music'`" in " ".join(done.stderr.split()).replace('"', "'")


def test_the_command_says_why_it_cannot_start(index, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = run_command("ui", index, "--listen", f"127.0.0.1:{taken.getsockname()[1]}")
    assert done.returncode == 1 and "address already in use" in done.stderr
    (index / "review").write_text("someone's notes, and no folder")
    done = run_command("ui", index, "--listen", "127.0.0.1:0")
    assert done.returncode == 1 and "review: cannot hold decisions" in done.stderr
    with running("ui", index, "--review", tmp_path / "elsewhere"):
        assert (tmp_path / "elsewhere" / "decisions" / "data.mdb").exists()
