"""Busy servers, cancelled requests and failing decoders."""

import logging
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import grpc
import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc

from coverindex import Chroma, InputError, RemoteIndex, StoreError
from coverindex.errors import CancelledError
from coverindex.rpc import sending
from coverindex.service import coverindex_pb2 as pb
from coverindex.service.coverindex_pb2_grpc import CoverIndexStub
from tests.service.support import (
    OpenCall,
    ask,
    by_audio,
    by_id,
    chords,
    eventually,
    logged,
    refusal,
)
from tests.systems import needs


@pytest.fixture(autouse=True)
def _leaves_no_request_running(server, caplog):
    caplog.set_level(logging.INFO, "coverindex.service")
    yield
    eventually(lambda: not server.service.requests.running)


def codes(caplog):
    return [line["code"] for line in logged(caplog)]


def fill(server, stub):
    calls = [OpenCall(stub.Query, by_id("song-0")) for _ in range(2)]
    eventually(lambda: server.service.requests.running == 2)
    return calls


def test_the_excess_is_refused_while_health_still_answers(server, stub, channel):
    calls = fill(server, stub)
    assert refusal(lambda: ask(stub, by_id("song-0")))[0] is StatusCode.RESOURCE_EXHAUSTED
    health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    assert health.status == health.SERVING
    with (
        RemoteIndex(str(server.address), timeout=1) as hasty,
        pytest.raises(StoreError, match=r"busy|no answer within"),
    ):
        hasty.info()
    for call in calls:
        assert next(call.finish()).matches[0].id == "song-0"


def test_add_rides_out_a_busy_server(server, stub, remote, local, songs, caplog):
    calls = fill(server, stub)
    with ThreadPoolExecutor() as threads:
        report = threads.submit(remote.add, songs)
        eventually(lambda: "RESOURCE_EXHAUSTED" in codes(caplog))
        for call in calls:
            list(call.finish())
        assert (report.result().added, report.result().failures) == (5, [])
    assert len(local) == 9


def change_settings(server, monkeypatch, **changes):
    monkeypatch.setattr(server.service, "settings", replace(server.service.settings, **changes))


def test_a_client_that_stops_sending_loses_its_place(server, stub, monkeypatch):
    patient = OpenCall(stub.Query, by_id("song-0"))
    eventually(lambda: server.service.requests.running)
    change_settings(server, monkeypatch, stall_seconds=0.2)
    stalled = OpenCall(stub.Query, by_id("song-0"))
    eventually(stalled.call.done)
    assert stalled.finish().code() is StatusCode.CANCELLED
    assert "the connection is too slow" in stalled.call.details()
    assert next(patient.finish()).matches


def test_a_client_that_stops_reading_loses_its_place(server, local, monkeypatch, caplog):
    for number in range(4):
        local.add_recording(f"{number}", Chroma(chords(number), 3), metadata={"a": "b" * 900_000})
    change_settings(server, monkeypatch, stall_seconds=2)
    options = [("grpc.enable_http_proxy", 0), ("grpc.http2.bdp_probe", 0)]  # A small window.
    with grpc.insecure_channel(str(server.address), options) as channel:
        call = CoverIndexStub(channel).Query(iter([by_id("song-0")]))
        line = eventually(lambda: logged(caplog))[-1]
        assert (line["code"], line["stalled"], line["matches"]) == ("CANCELLED", True, 8)
        assert refusal(lambda: list(call))[0] is StatusCode.CANCELLED


def test_a_cancelled_upload_stores_and_leaves_nothing(
    stub, local, songs, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    half = pb.Recording(audio=(songs / "song-0.wav").read_bytes()[:500_000])
    upload = OpenCall(stub.Add.future, pb.AddRequest(id="half", recording=half))
    eventually(lambda: list(tmp_path.iterdir()))
    upload.call.cancel()
    upload.finish()
    eventually(lambda: "CANCELLED" in codes(caplog))
    assert "half" not in local
    assert not list(tmp_path.iterdir())


def test_a_file_that_cannot_be_read_to_its_end_is_not_stored(
    server, remote, local, songs, monkeypatch
):
    def failing(path):
        yield pb.Recording(audio=(songs / "song-0.wav").read_bytes()[:500_000])
        eventually(lambda: server.service.requests.running)
        raise InputError(path, "cannot be read")

    monkeypatch.setattr(sending, "_file_pieces", failing)
    with pytest.raises(InputError, match="cannot be read"):
        remote.add_recording("half", songs / "song-0.wav")
    eventually(lambda: not server.service.requests.running)
    assert "half" not in local


def test_cancelling_stops_the_search(server, stub, monkeypatch):
    search, begun, ended = server.service.catalogue.query, threading.Event(), []

    def search_once_cancelled(features, name, options, cancelled):
        begun.set()
        eventually(cancelled)
        try:
            ended.append(search(features, name, options, cancelled))
        except CancelledError as error:
            ended.append(error)
            raise

    monkeypatch.setattr(server.service.catalogue, "query", search_once_cancelled)
    call = stub.Query(iter([by_id("song-0")]))
    eventually(begun.is_set)
    call.cancel()
    assert isinstance(eventually(lambda: ended)[0], CancelledError)


@needs("POSIX")
def test_a_deadline_stops_the_analysis_and_the_wait_for_it(server, frozen_decoder, stub, caplog):
    chroma = pb.Chroma(frame_rate=3, values=chords(0).ravel())
    request = pb.QueryRequest(recording=pb.Recording(chroma=chroma))
    analysed = stub.Query(iter([request]))
    eventually(lambda: not server.service.pool._idle)
    assert refusal(lambda: ask(stub, request, timeout=0.3))[0] is StatusCode.DEADLINE_EXCEEDED
    eventually(lambda: server.service.requests.running == 1)
    assert frozen_decoder.poll() is None
    analysed.cancel()
    eventually(lambda: frozen_decoder.poll() is not None)
    assert ask(stub, request)[0].matches


def test_a_killed_decoder_costs_one_request(server, frozen_decoder, stub, remote, songs):
    request = by_audio(songs / "version.wav")
    doomed = stub.Query(iter([request]))
    eventually(lambda: not server.service.pool._idle)
    assert remote.query_id("song-0").matches
    waiting = stub.Query(iter([request]))
    frozen_decoder.kill()
    assert refusal(lambda: list(doomed)) == (StatusCode.INTERNAL, "upload: crashed the decoder")
    assert next(waiting).matches[0].id == "song-1"


def test_a_hung_decoder_costs_one_request(server, frozen_decoder, remote, songs, monkeypatch):
    with monkeypatch.context() as patch:
        change_settings(server, patch, analysis_seconds=0.2)
        with pytest.raises(InputError, match=r"not analysed after 0\.2 s"):
            remote.query(songs / "version.wav")
    assert frozen_decoder.poll() is not None
    assert remote.query(Chroma(chords(0), 3)).matches
