from contextlib import ExitStack, suppress

import grpc
import psutil
import pytest

from coverindex import Index, RemoteIndex
from coverindex.rpc.server import Server
from coverindex.service.coverindex_pb2_grpc import CoverIndexStub
from coverindex.service.settings import Settings
from coverindex.sources.audio.synthesis import compose, perform, write_wav
from tests.service.support import TOKEN, write_certificate


@pytest.fixture(autouse=True)
def _no_settings_from_outside(monkeypatch):
    for name in "COVERINDEX_TOKEN", "COVERINDEX_TLS_CA":
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="session")
def songs(tmp_path_factory):
    """song-0.wav to song-3.wav, and version.wav, which is a version of song 1."""
    folder = tmp_path_factory.mktemp("songs")
    for seed in range(4):
        write_wav(folder / f"song-{seed}.wav", perform(compose(seed), structure="ABC"))
    version = perform(compose(1), structure="ABC", transpose=3, bpm=132, timbre="organ")
    write_wav(folder / "version.wav", version)
    return folder


@pytest.fixture(scope="session")
def make_index(songs, tmp_path_factory):
    def make(shards=None):
        path = tmp_path_factory.mktemp("served") / "index"
        with Index(path, create=True, shards=shards) as index:
            for seed in range(4):
                metadata = {"title": f"Søng {seed}"}
                index.add_recording(f"song-{seed}", songs / f"song-{seed}.wav", metadata=metadata)
        return path

    return make


@pytest.fixture(scope="session")
def index_path(make_index):
    return make_index()


@pytest.fixture(scope="session")
def server(index_path):
    """Writable and open. Tests that change it use `local`, which undoes their changes."""
    settings = Settings(listen="127.0.0.1:0", writable=True, workers=1, max_requests=2)
    with Server(index_path, settings) as running:
        running.warm()
        yield running


@pytest.fixture
def local(index_path):
    with Index(index_path) as index:
        before = {track.id for track in index.tracks()}
        yield index
        index.remove({track.id for track in index.tracks()} - before)


@pytest.fixture
def remote(server):
    with RemoteIndex(f"grpc://{server.address}") as client:
        yield client


@pytest.fixture
def channel(server):
    with grpc.insecure_channel(str(server.address), [("grpc.enable_http_proxy", 0)]) as opened:
        yield opened


@pytest.fixture
def stub(channel):
    return CoverIndexStub(channel)


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    return write_certificate(tmp_path_factory.mktemp("tls"))


@pytest.fixture(scope="session")
def guarded(index_path, certificate):
    """Read-only, with TLS, a token, metrics and tight limits."""
    settings = Settings(
        listen="127.0.0.1:0",
        token=TOKEN,
        tls_cert=certificate[0],
        tls_key=certificate[1],
        metrics="127.0.0.1:0",
        workers=1,
        max_upload_mib=2,
        max_seconds=60,
    )
    with Server(index_path, settings) as running:
        running.warm()
        yield running


@pytest.fixture
def trusted(guarded, certificate):
    with RemoteIndex(str(guarded.address), token=TOKEN, tls_ca=certificate[0]) as client:
        yield client


@pytest.fixture
def frozen_decoder(server, remote, songs):
    """The server's one worker process, stopped as if it hung on the next upload."""
    remote.query(songs / "version.wav", top=1)  # It may still be starting after another test.
    process = server.service.pool.workers[0]._running[0]
    frozen = psutil.Process(process.pid)
    frozen.suspend()
    yield process
    with suppress(psutil.NoSuchProcess):
        frozen.resume()


@pytest.fixture
def start_server():
    """Starts servers that are not yet warm, and closes them afterwards."""
    with ExitStack() as stack:

        def start(path, **changes):
            settings = Settings(**{"listen": "127.0.0.1:0", "workers": 1} | changes)
            return stack.enter_context(Server(path, settings))

        yield start
