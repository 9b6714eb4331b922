"""`coverindex serve` as a process, and the other commands with grpc://."""

import json
import os
import socket
import subprocess

import grpc
import psutil
import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from typer.testing import CliRunner

from coverindex import StoreError, UsageError
from coverindex.cli.app import app
from coverindex.service import coverindex_pb2 as pb
from coverindex.service.coverindex_pb2_grpc import CoverIndexStub
from tests.service.support import COMMAND, TOKEN, OpenCall, by_audio, eventually, refusal, run
from tests.systems import needs

SERVING = health_pb2.HealthCheckResponse.SERVING
NOT_SERVING = health_pb2.HealthCheckResponse.NOT_SERVING
DIRECT = [("grpc.enable_http_proxy", 0)]


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def health(channel, service=""):
    request = health_pb2.HealthCheckRequest(service=service)
    return health_pb2_grpc.HealthStub(channel).Check(request).status


def test_commands_print_what_they_do_for_a_folder(server, index_path, songs):
    for command, *arguments in (
        ["query", songs / "version.wav", songs / "none.wav", "--id", "song-2", "--id", "none"],
        ["list"],
        ["info"],
    ):
        far, near = (
            invoke(command, index, *arguments) for index in (f"grpc://{server.address}", index_path)
        )
        assert far.stdout
        assert (far.exit_code, far.stdout, far.stderr) == (near.exit_code, near.stdout, near.stderr)


def test_add_and_remove(server, local, songs):
    address, file = f"grpc://{server.address}", songs / "version.wav"
    assert json.loads(invoke("add", address, file, "--json").stdout)["added"] == 1
    assert str(file) in local
    removal = invoke("remove", address, file, "--json")
    assert json.loads(removal.stdout) == {"removed": [str(file)], "missing": []}
    assert isinstance(invoke("add", address, file, "--shards", 2).exception, UsageError)


def test_the_remote_command_needs_no_engine(server, songs):
    profiling = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = run("query", f"grpc://{server.address}", songs / "version.wav", env=profiling)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "song-1" in done.stdout
    assert "grpc" in imported
    assert not imported & {"numba", "faiss", "lmdb"}


def test_no_server_there():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        error = invoke("info", f"grpc://127.0.0.1:{unused.getsockname()[1]}").exception
    assert isinstance(error, StoreError)
    assert "cannot be reached" in str(error)


@pytest.mark.parametrize("address", ["grpc://", "grpc://127.0.0.1:99999", "http://127.0.0.1:1"])
def test_malformed_addresses(address):
    assert isinstance(invoke("info", address).exception, UsageError)


def test_tracks_from_another_process_are_found(remote, local, index_path, songs):
    file = songs / "version.wav"
    assert remote.query(file).matches[0].id == "song-1"
    assert run("add", index_path, file).returncode == 0
    assert remote.query(file).matches[0].id == str(file)
    assert remote.get(str(file)).path == str(file)


def test_not_serving_until_warm(start_server, index_path):
    server = start_server(index_path)
    with grpc.insecure_channel(str(server.address), DIRECT) as channel:
        assert health(channel) == health(channel, "coverindex.v1.CoverIndex") == NOT_SERVING
        status = refusal(lambda: CoverIndexStub(channel).Info(pb.InfoRequest()))
    assert status == (StatusCode.UNAVAILABLE, "the server is starting")


@needs("POSIX")
def test_sigterm_drains(index_path, songs, tmp_path):
    (token := tmp_path / "token").write_text(TOKEN)
    metadata = [("authorization", f"Bearer {TOKEN}")]
    flags = ["--listen", "127.0.0.1:0", "--workers", "1", "--max-requests", "1"]
    flags += ["--token-file", token, "--drain-seconds", "120"]
    process = subprocess.Popen([*COMMAND, "serve", index_path, *flags], stderr=subprocess.PIPE)
    try:
        lines = (json.loads(line) for line in process.stderr if line.startswith(b"{"))
        address = next(line["address"] for line in lines if line["event"] == "serving")
        (worker,) = psutil.Process(process.pid).children()
        with grpc.insecure_channel(address, DIRECT) as channel:
            stub = CoverIndexStub(channel)
            assert health(channel, "coverindex.v1.CoverIndex") == SERVING
            assert refusal(lambda: stub.Info(pb.InfoRequest()))[0] is StatusCode.UNAUTHENTICATED
            upload = OpenCall(
                lambda requests: stub.Query(requests, metadata=metadata),
                by_audio(songs / "version.wav"),
            )
            eventually(lambda: any("coverindex-" in f.path for f in worker.parent().open_files()))
            process.terminate()
            worker.terminate()  # As systemd does.
            next(line for line in lines if line["event"] == "draining")
            assert health(channel) == NOT_SERVING
            status = refusal(lambda: stub.Info(pb.InfoRequest(), metadata=metadata))
            assert status == (StatusCode.UNAVAILABLE, "the server is stopping")
            (answer,) = upload.finish()
            assert answer.matches[0].id == "song-1"
        assert [line["event"] for line in lines][-1] == "stopped"
        assert process.wait(120) == 0
        assert not worker.is_running()
    finally:
        process.kill()
        process.communicate()
