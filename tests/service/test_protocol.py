"""The .proto file, its stubs, and the clients in docs/service.md that know nothing else."""

import re
import shutil
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
from grpc_reflection.v1alpha import reflection_pb2

from coverindex import results
from coverindex.service import coverindex_pb2 as pb
from tools import generate_stubs

ROOT = generate_stubs.ROOT
# Makes sure that an example gets no help from the package.
WITHOUT_US = "import sys; sys.modules['coverindex'] = None\n"


def example(heading, language):
    section = (ROOT / "docs/service.md").read_text().partition(f"# {heading}\n")[2]
    return re.search(f"```{language}\n(.*?)```", section, re.DOTALL)[1]


def run_example(code, server, folder):
    code = code.replace("127.0.0.1:50051", str(server.address))
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def folder(tmp_path, songs, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    shutil.copy(songs / "version.wav", tmp_path / "query.wav")
    shutil.copytree(ROOT / "proto", tmp_path / "proto")
    return tmp_path


def test_a_client_from_the_proto_file(server, folder):
    command = example("From the .proto file", "sh").split()
    subprocess.run([sys.executable, *command[1:]], cwd=folder, check=True)
    code = WITHOUT_US + example("From the .proto file", "python")
    assert run_example(code, server, folder).startswith("1 song-1 True")


def test_a_client_from_reflection(server, folder):
    code = WITHOUT_US + example("From reflection", "python")
    assert run_example(code, server, folder).startswith("1 song-1 True")


def test_the_python_client(server, folder):
    code = example("Python client", "python")
    assert run_example(code, server, folder).startswith("1 song-1 True")


@pytest.mark.parametrize("version", ["v1", "v1alpha"])
def test_both_versions_of_reflection(channel, version):
    call = channel.stream_stream(
        f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo"
    )
    request = reflection_pb2.ServerReflectionRequest(list_services="").SerializeToString()
    (response,) = map(reflection_pb2.ServerReflectionResponse.FromString, call(iter([request])))
    names = {service.name for service in response.list_services_response.service}
    assert {"coverindex.v1.CoverIndex", "grpc.health.v1.Health"} <= names


@pytest.mark.parametrize(
    ("result", "messages"),
    [
        (results.QueryResult, [pb.QueryResponse]),
        (results.Match, [pb.Match, pb.Evidence]),
        (results.Comparison, [pb.CompareResponse, pb.Evidence]),
        (results.ScanResult, [pb.ScanResponse]),
        (results.WorkMatch, [pb.WorkMatch]),
        (results.Work, [pb.Work]),
        (results.Track, [pb.Track]),
        (results.IndexInfo, [pb.IndexInfo]),
    ],
)
def test_messages_hold_every_field_of_the_results(result, messages):
    carried = {field.name for message in messages for field in message.DESCRIPTOR.fields}
    local = {"failures"} if result is results.ScanResult else set()  # Of a continuous scan.
    assert carried - {"evidence", "progress"} == {field.name for field in fields(result)} - local


def test_the_stubs_match_and_a_change_would_be_noticed(folder):
    shutil.copytree(Path(pb.__file__).parent, folder / "coverindex/service")
    assert not generate_stubs.stale_stubs(folder)
    with open(folder / "proto/coverindex.proto", "a") as proto:
        proto.write("message Extra {}\n")
    assert generate_stubs.stale_stubs(folder)
