"""Who may do what, the limits, and what errors give away."""

import json
import logging
import socket
import tempfile
from http.client import HTTPConnection

import grpc
import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from coverindex import Chroma, CoverIndexError, InputError, RemoteIndex, StoreError, UsageError
from coverindex.service import coverindex_pb2 as pb
from coverindex.service.coverindex_pb2_grpc import CoverIndexStub
from coverindex.service.credentials import server_token
from coverindex.sources.audio.synthesis import compose, perform, write_wav
from tests.service.support import TOKEN, ask, by_id, chords, logged, refusal, write_certificate


@pytest.fixture
def secure_channel(guarded, certificate):
    trust = grpc.ssl_channel_credentials(certificate[0].read_bytes())
    options = [("grpc.enable_http_proxy", 0)]
    with grpc.secure_channel(str(guarded.address), trust, options) as opened:
        yield opened


def test_tls_and_token_from_the_environment(guarded, certificate, local, monkeypatch):
    monkeypatch.setenv("COVERINDEX_TOKEN", TOKEN)
    monkeypatch.setenv("COVERINDEX_TLS_CA", str(certificate[0]))
    with RemoteIndex(f"grpc://{guarded.address}") as remote:
        assert remote.query_id("song-0") == local.query_id("song-0")


def test_tls_is_required_and_verified(guarded, tmp_path):
    for ca in None, "system", write_certificate(tmp_path)[0]:
        with (
            RemoteIndex(str(guarded.address), token=TOKEN, tls_ca=ca) as remote,
            pytest.raises(StoreError, match=r"cannot be reached.*COVERINDEX_TLS_CA"),
        ):
            remote.info()


@pytest.mark.parametrize("header", [None, "Bearer wrong", f"Bearer {TOKEN}x", f"Basic {TOKEN}"])
def test_every_call_needs_the_token(secure_channel, header):
    metadata = [("authorization", header)] if header else []
    for method in pb.DESCRIPTOR.services_by_name["CoverIndex"].methods:
        call = secure_channel.stream_stream(f"/coverindex.v1.CoverIndex/{method.name}")
        code, _ = refusal(lambda call=call: list(call(iter([b""]), metadata=metadata)))
        assert code is StatusCode.UNAUTHENTICATED


def test_reflection_needs_the_token_and_health_does_not(secure_channel):
    describe = reflection_pb2_grpc.ServerReflectionStub(secure_channel).ServerReflectionInfo
    requests = [reflection_pb2.ServerReflectionRequest(list_services="")]
    assert refusal(lambda: list(describe(iter(requests))))[0] is StatusCode.UNAUTHENTICATED
    assert list(describe(iter(requests), metadata=[("authorization", f"Bearer {TOKEN}")]))
    health = health_pb2_grpc.HealthStub(secure_channel).Check(health_pb2.HealthCheckRequest())
    assert health.status == health.SERVING


def test_the_servers_token(tmp_path, monkeypatch):
    assert server_token(None) is None
    monkeypatch.setenv("COVERINDEX_TOKEN", "")
    with pytest.raises(UsageError, match="empty"):
        server_token(None)
    (file := tmp_path / "token").write_text("secret\n")
    assert server_token(file) == "secret"
    file.write_text("two\nsecrets")
    with pytest.raises(UsageError, match="printable") as caught:
        server_token(file)
    assert "secrets" not in str(caught.value)


def test_read_only_by_default(trusted, secure_channel, songs):
    with pytest.raises(StoreError, match="--writable"):
        trusted.add(songs)
    remove = CoverIndexStub(secure_channel).Remove
    metadata = [("authorization", f"Bearer {TOKEN}")]
    code, _ = refusal(lambda: remove(pb.RemoveRequest(ids=["song-0"]), metadata=metadata))
    assert code is StatusCode.PERMISSION_DENIED
    assert len(trusted) == 4


@pytest.mark.parametrize(
    "settings",
    [{"listen": "0.0.0.0:0"}, {"listen": "[::]:0"}, {"metrics": "0.0.0.0:0", "token": TOKEN}],
)
def test_beyond_loopback_needs_a_token_or_the_flag(start_server, index_path, settings, monkeypatch):
    def only_loopback(addresses):
        assert all(address.is_loopback for address in addresses), "it was about to bind"
        return addresses

    monkeypatch.setattr("coverindex.service.addresses.free_addresses", only_loopback)
    with pytest.raises(UsageError, match="--allow-anonymous"):
        start_server(index_path, **settings)


def test_a_port_in_use_is_an_error(server, start_server, index_path):
    for host in "127.0.0.1", "localhost":
        for setting in "listen", "metrics":
            with pytest.raises(CoverIndexError, match="already in use"):
                start_server(index_path, **{setting: f"{host}:{server.address.port}"})


def test_wrong_settings(start_server, index_path, certificate, tmp_path):
    for settings, cause in (
        ({"listen": "50051"}, "HOST:PORT"),
        ({"tls_cert": certificate[0]}, "both"),
        ({"tls_cert": certificate[0], "tls_key": tmp_path / "none"}, "no such file"),
        (
            {"tls_cert": certificate[0], "tls_key": write_certificate(tmp_path)[1]},
            "its unencrypted",
        ),
    ):
        with pytest.raises(UsageError, match=cause):
            start_server(index_path, **settings)


def test_limits_on_recordings(trusted, tmp_path):
    write_wav(long := tmp_path / "long.wav", perform(compose(0), structure="AAAA"))
    write_wav(large := tmp_path / "large.wav", perform(compose(0), structure="A").repeat(8), 88200)
    for recording, cause in (
        (long, "is too long: the limit is 60 s"),
        (Chroma(chords(0), 3), "is too long: the limit is 60 s (200 frames at a frame rate of 3)"),
        (large, "is too large: the server's limit is 2 MiB"),
        (Chroma(chords(0, 50_000), 1000), "is too large: the server's limit is 2 MiB"),
    ):
        with pytest.raises(InputError) as caught:
            trusted.query(recording)
        assert caught.value.cause == cause
    assert trusted.query(Chroma(chords(0, 180), 3)).matches


def test_limit_on_frames(remote, monkeypatch):
    monkeypatch.setattr("coverindex.rpc.receiving.MAX_FRAMES", 199)
    with pytest.raises(InputError, match="199 frames"):
        remote.query(Chroma(chords(0, 200), 3))


@pytest.mark.parametrize(("name", "limit"), [("top", 10_000), ("shortlist", 10_000)])
def test_limits_on_options(remote, name, limit):
    assert remote.query_id("song-0", **{name: limit}).matches
    for value in limit + 1, 10**30:
        with pytest.raises(UsageError, match=f"{name} must be at most {limit:,}"):
            remote.query_id("song-0", **{name: value})


def test_limit_on_a_page(stub, monkeypatch):
    monkeypatch.setattr("coverindex.rpc.handlers.MAX_PAGE", 3)
    assert len(stub.List(pb.ListRequest(page_size=100)).tracks) == 3


def test_metadata_that_no_message_can_hold(remote):
    with pytest.raises(UsageError, match="must fit"):
        remote.add_recording("x", Chroma(chords(0), 3), metadata={"notes": "x" * (5 << 20)})


def _chroma(**fields):
    return pb.QueryRequest(recording=pb.Recording(chroma=pb.Chroma(**fields)))


@pytest.mark.parametrize(
    ("requests", "cause"),
    [
        ([], "no message"),
        ([pb.QueryRequest()], "no audio, chroma or id"),
        ([by_id("song-0", top=0)], "top must be"),
        ([by_id("song-0", threshold=float("nan"))], "threshold must be"),
        ([by_id("song-0", method="x" * 100_000)], "method must be"),
        ([by_id("song-0"), by_id("song-1")], "or one id"),
        ([pb.QueryRequest(recording=pb.Recording(audio=b""))], "empty"),
        ([_chroma(frame_rate=3, values=[1] * 601)], "whole frames"),
        ([_chroma(values=[1] * 600)], "frame_rate"),
        ([_chroma(frame_rate=3)], "no frames"),
        ([_chroma(frame_rate=3, values=[float("nan")] * 600)], "NaN"),
        ([_chroma(frame_rate=3, values=[1] * 600, bass=[1] * 60)], "of bass"),
    ],
)
def test_malformed_queries(stub, requests, cause):
    code, message = refusal(lambda: ask(stub, *requests))
    assert code is StatusCode.INVALID_ARGUMENT
    assert cause in message
    assert tempfile.gettempdir() not in message


def test_other_malformed_requests(stub, channel):
    for call in (
        lambda: channel.unary_unary("/coverindex.v1.CoverIndex/Get")(b"\xff\xff\xff"),
        lambda: stub.List(pb.ListRequest(page_token="../1")),
        lambda: stub.Add(iter([pb.AddRequest(id="x")])),
        lambda: stub.Add(iter([pb.AddRequest(id="x", recording=pb.Recording(id="song-0"))])),
        lambda: stub.Compare(iter([pb.CompareRequest(a=pb.Recording(id="song-0"))])),
    ):
        assert refusal(call)[0] is StatusCode.INVALID_ARGUMENT
    assert refusal(lambda: stub.Get(pb.GetRequest(id="😀" * 99_999)))[0] is StatusCode.NOT_FOUND


def test_no_upload_makes_the_server_open_a_path_or_url(stub, songs):
    song = songs / "song-0.wav"
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/song.mp3"
        for target in url, str(song):
            hls = f"#EXTM3U\n#EXT-X-TARGETDURATION:48\n#EXTINF:48,\n{target}\n#EXT-X-ENDLIST\n"
            concat = f"ffconcat version 1.0\nfile '{target}'\n"
            for name, text in ("a.m3u8", hls), ("a.ffconcat", concat), (target, target):
                request = pb.QueryRequest(recording=pb.Recording(name=name, audio=text.encode()))
                code, message = refusal(lambda request=request: ask(stub, request))
                assert code is StatusCode.INVALID_ARGUMENT
                assert "is not audio" in message
            assert refusal(lambda id=target: ask(stub, by_id(id)))[0] is StatusCode.NOT_FOUND
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_a_fault_is_told_to_the_log_and_not_to_the_client(server, stub, monkeypatch, caplog):
    def fail():
        raise KeyError("/srv/private")

    caplog.set_level(logging.INFO, "coverindex.service")
    monkeypatch.setattr(server.service.catalogue, "info", fail)
    code, message = refusal(lambda: stub.Info(pb.InfoRequest()))
    assert code is StatusCode.INTERNAL
    assert "private" not in message
    assert "/srv/private" in logged(caplog)[-1]["error"]


def test_one_log_line_a_request(trusted, caplog):
    caplog.set_level(logging.INFO, "coverindex.service")
    id = 'a\n\x1b[31m"\udcff'
    trusted.query_id("song-0", top=2)
    assert id not in trusted
    found, missed = logged(caplog)
    assert (found["method"], found["code"], found["matches"]) == ("Query", "OK", 2)
    assert (missed["method"], missed["code"], missed["id"]) == ("Get", "NOT_FOUND", id)
    assert all(message.isascii() and message.isprintable() for message in caplog.messages)
    assert TOKEN not in json.dumps(caplog.messages)


def test_metrics(guarded, trusted):
    def scrape():
        connection = HTTPConnection(*guarded.metrics_address)
        connection.request("GET", "/metrics")
        lines = connection.getresponse().read().decode().splitlines()
        return {line.split()[0]: float(line.split()[1]) for line in lines if line[0] != "#"}

    before = scrape()
    trusted.info()
    after = scrape()
    for name in (
        'coverindex_requests_total{code="OK",method="Info"}',
        'coverindex_request_seconds_count{method="Info"}',
    ):
        assert after[name] == before.get(name, 0) + 1
    assert (after["coverindex_tracks"], after["coverindex_requests_running"]) == (4, 0)


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/metrics?name[]=coverindex_tracks", 200),
        ("/", 404),
        ("/healthz", 404),
        ("/metrics/x", 404),
    ],
)
def test_the_metrics_port_serves_only_the_metrics(guarded, path, status):
    connection = HTTPConnection(*guarded.metrics_address)
    connection.request("GET", path)
    response = connection.getresponse()
    assert (response.status, b"coverindex_tracks" in response.read()) == (status, status == 200)
