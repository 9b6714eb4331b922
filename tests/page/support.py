"""A catalogue with every kind of track, and ways to talk to its page."""

import http.client
import json
import subprocess
from contextlib import closing, contextmanager
from typing import NamedTuple
from urllib.parse import urlencode, urlsplit

import numpy as np

from coverindex import Index
from coverindex.sources.audio.synthesis import compose, perform, write_midi, write_wav
from tests.media import write_audio
from tests.music import COMMAND, RATE, progression, write_sketch

MARKUP = '<img src=x onerror="document.title=1"><b>Bold</b>'
ODD_ID = "caf\udce9 & +%#?"  # As from a file name that is not UTF-8.
QUERY_BPM, COVER_BPM = 100, 132
QUERY_INTRO = 32 * 60 / QUERY_BPM  # The query opens with a section that the cover lacks.
ALBUM_START = 48  # Of its second song.


def song(seed, **style):
    return perform(compose(seed), **{"structure": "ABC"} | style)


def build_library(folder):
    """Write recordings, their `index`, and `query.wav`, of which the track `cover` is a version."""
    opening = song(9, structure="A", bpm=QUERY_BPM)
    write_wav(folder / "query.wav", np.concatenate([opening, song(0, bpm=QUERY_BPM)]))
    cover = song(0, bpm=COVER_BPM, transpose=2, timbre="guitar")
    write_audio(folder / "cover.wma", cover, RATE, file_rate=22050)  # No browser plays this.
    write_audio(folder / "album.flac", np.concatenate([song(1), song(2)]), RATE)
    write_wav(folder / "live.wav", song(2, bpm=140, transpose=-3, timbre="organ"))
    write_midi(folder / "score.mid", compose(2), bpm=110)
    write_sketch(folder / "sketch.npz", 7)
    rows = [
        {"path": "cover.wma", "id": "cover", "title": "Lantern", "artist": "Björk's Guitar"},
        {
            "path": "album.flac",
            "id": "first",
            "title": MARKUP,
            "artist": "=1+1",
            "end": ALBUM_START,
        },
        {"path": "album.flac", "id": "second", "title": "Meadow", "start": ALBUM_START, "end": 96},
        {"path": "live.wav", "title": "Meadow (live)"},
        {"path": "score.mid", "id": "score", "title": "Meadow (score)"},
        {"path": "sketch.npz", "id": "sketch", "title": "Triads"},
    ]
    (folder / "tracks.jsonl").write_text("\n".join(map(json.dumps, rows)))
    with Index(folder / "index", create=True) as index:
        assert index.add(folder / "tracks.jsonl", workers=1).added == len(rows)
        index.add_recording(ODD_ID, progression(7, 3, 1), metadata={"title": "Triads again"})
    return folder


def track(name, part=None):
    return {"kind": "track", "id": str(name), "part": part}


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


class Client:
    """Sends requests exactly as they are given, which a browser would not."""

    def __init__(self, url):
        self.url, self.address = url, urlsplit(url).netloc

    def send(self, method, path, body=None, headers=None, **parameters):
        query = "?" * bool(parameters) + urlencode(parameters, errors="surrogatepass")
        with closing(http.client.HTTPConnection(self.address, timeout=300)) as connection:
            body = json.dumps(body) if isinstance(body, dict) else body
            connection.request(method, path + query, body, headers or {})
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())

    def get(self, path, headers=None, **parameters):
        return self.send("GET", path, None, headers, **parameters)

    def finish(self, job):
        while job["state"] == "running":
            job = self.get(f"/api/jobs/{job['id']}").json
        return job

    def drop(self, name, data):
        """Upload a file and search with it. Returns the finished job."""
        ref = self.send("POST", "/api/files", data, name=name).json
        return self.finish(self.send("POST", "/api/search", {"query": ref}).json)

    def decide(self, a, b, mark):
        answer = self.send("POST", "/api/decisions", {"a": a, "b": b, "mark": mark})
        assert (answer.status, answer.json) == (200, {"warnings": []})


@contextmanager
def running(*arguments):
    """Run the command, give its process and the page's address, and then kill it."""
    command = [COMMAND, *map(str, arguments), "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            told = next(line for line in process.stdout if line.startswith("The page is at"))
            yield process, told.split()[-1]
        finally:
            process.kill()
