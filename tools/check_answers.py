"""Check the answers of an installed coverindex. `check_install.sh` runs it in each environment.

    python check_answers.py numbers FOLDER           prints unrounded scores of made-up chroma
    python check_answers.py engine FOLDER [MUSIC]    add, query and scan; writes FOLDER/ranking.txt
    python check_answers.py extras FOLDER            then every module, and the page

It is run as a script, so that it imports the installed package and not the checkout's.
"""

import json
import os
import pkgutil
import re
import struct
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import urljoin
from urllib.request import ProxyHandler, build_opener

import av
import numpy as np

import coverindex
from coverindex.features.extraction import analyse
from coverindex.features.windows import Features
from coverindex.parameters import RescoringParameters
from coverindex.retrieval.query import Query
from coverindex.retrieval.rescoring import EVERY_KEY, rescore
from coverindex.scoring.scorer import Scorer
from coverindex.sources.audio.synthesis import compose, perform
from coverindex.storage.records import joined

_COMMAND = Path(sys.executable).with_name("coverindex")
_RATE = 11025
_CODECS = {".mp3": "libmp3lame", ".flac": "flac", ".m4a": "aac", ".opus": "libopus"}
# The seed of each song, and its title.
_SONGS = {
    "harbour.mp3": (0, "Déjà là"),
    "lantern.flac": (1, "Фонарь"),
    "meadow.m4a": (2, "Prés fleuris"),
    "railway.opus": (3, "鉄道"),
    "latin.mp3": (4, "Café crème"),
}


def print_numbers() -> None:
    """Print what both stages make of 20 tracks. Fresh and cached kernels must print the same."""
    tracks = [Features.of(analyse(_random_triads(seed))) for seed in range(20)]
    print([Scorer().score(tracks[0], track) for track in tracks])
    summaries = [track.summary.to_bytes() for track in tracks]
    [window], keys = Query(tracks[0], Scorer()).prepared(), np.array([EVERY_KEY] * len(tracks))
    print(summaries, rescore(window, joined(summaries), keys, RescoringParameters(), 3).tolist())


def check_engine(music: Path | None) -> None:
    """Add tagged songs, find a cover of one, and list two in a concert."""
    _write_songs(Path("songs"))
    [report] = _run("add", "index", "songs", "--workers", 1)
    _expect((report["added"], report["failures"]), (len(_SONGS), []))
    titles = {_name(track): track["metadata"].get("title") for track in _run("list", "index")}
    _expect(titles, {name: title for name, (_, title) in _SONGS.items()})

    cover = perform(compose(1), structure="CABA", bpm=100, transpose=-2, timbre="organ")
    _encode(Path("cover.mp3"), cover, "Reprise")
    [result] = _run("query", "index", "cover.mp3")
    best, *others = result["matches"]
    _expect((_name(best), best["same_work"], best["transposition"]), ("lantern.flac", True, 2))
    _expect([one["same_work"] for one in others], [False] * (len(_SONGS) - 1))
    ranking = [best]  # Unrelated songs are too close to each other to keep their order.

    played = [perform(compose(seed), structure="ABC", bpm=110, timbre="flute") for seed in (3, 0)]
    _encode(Path("concert.m4a"), np.concatenate(played), "En public")
    [timeline] = _run("scan", "index", "concert.m4a")
    _expect([_name(one) for one in timeline["occurrences"]], ["railway.opus", "harbour.mp3"])
    _expect(abs(timeline["occurrences"][1]["start"] - len(played[0]) / _RATE) < 5, True)

    if music:
        [report] = _run("add", "music-index", music)
        _expect(report["failures"], [])
        first = min(track["id"] for track in _run("list", "music-index"))
        [result] = _run("query", "music-index", first)
        _expect(result["matches"][0]["id"], first)
        ranking += result["matches"]
    lines = (f"{_name(match)} {match['same_work']}\n" for match in ranking)
    Path("ranking.txt").write_text("".join(lines))


def check_extras() -> None:
    """Import every module, and fetch the page, its script and its tracks."""
    for module in pkgutil.walk_packages(coverindex.__path__, "coverindex."):
        if not module.name.endswith("__main__"):
            import_module(module.name)
    command = [str(_COMMAND), "ui", "index", "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = next(
                url for line in server.stdout or () for url in re.findall(r"http://\S+", line)
            )

            def fetch(path: str) -> str:
                with build_opener(ProxyHandler({})).open(urljoin(url, path), timeout=120) as answer:
                    return answer.read().decode()

            script = re.findall(r'<script[^>]* src="([^"]+)"', fetch("/"))[0]
            _expect(bool(fetch(script)), True)
            _expect("lantern.flac" in fetch("/api/tracks"), True)
        finally:
            server.terminate()
    print(", ".join(f"{name} {version(name)}" for name in ("av", "numba", "numpy", "faiss-cpu")))


def _random_triads(seed: int) -> coverindex.Chroma:
    random = np.random.default_rng(seed)
    notes = (random.integers(12, size=(40, 1)) + random.choice([[0, 3, 7], [0, 4, 7]], 40)) % 12
    frames = np.eye(12)[notes].sum(axis=1).repeat(random.integers(2, 5, 40), axis=0)
    return coverindex.Chroma(frames + 0.3 * random.random(frames.shape), 2)


def _write_songs(folder: Path) -> None:
    folder.mkdir()
    for name, (seed, title) in _SONGS.items():
        _encode(folder / name, perform(compose(seed)), None if name == "latin.mp3" else title)
    # FFmpeg hands over the bytes of an ID3v1 tag as they are, and they are no UTF-8.
    with open(folder / "latin.mp3", "ab") as file:
        file.write(struct.pack("3s124sB", b"TAG", _SONGS["latin.mp3"][1].encode("latin-1"), 255))


def _encode(path: Path, samples: np.ndarray, title: str | None) -> None:
    options = {} if title else {"id3v2_version": "0"}
    with av.open(str(path), "w", container_options=options) as output:
        output.metadata.update({"title": title} if title else {})
        stream: Any = output.add_stream(_CODECS[path.suffix], 24000, layout="mono")
        frame = av.AudioFrame.from_ndarray(
            np.array([samples], np.float32), format="flt", layout="mono"
        )
        frame.sample_rate, frame.pts = _RATE, 0
        output.mux([*stream.encode(frame), *stream.encode(None)])


def _run(*arguments: object) -> list[Any]:
    """The JSON lines that a command prints."""
    command = [str(_COMMAND), *map(str, arguments), "--json"]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=1800)
    if done.returncode:
        sys.exit(f"{' '.join(command)}: exit status {done.returncode}\n{done.stdout}")
    return [json.loads(line) for line in done.stdout.splitlines()]


def _name(track: dict[str, Any]) -> str:
    return Path(track["id"]).name


def _expect(found: object, expected: object) -> None:
    if found != expected:
        raise AssertionError(f"expected {expected!r}, found {found!r}")


if __name__ == "__main__":
    _expect(Path(coverindex.__file__).is_relative_to(sys.prefix), True)
    os.chdir(sys.argv[2])
    if sys.argv[1] == "numbers":
        print_numbers()
    elif sys.argv[1] == "engine":
        check_engine(Path(sys.argv[3]) if sys.argv[3:] else None)
    else:
        check_extras()
