"""Run the installed command on this system, and use the indexes that other systems have left.

    python tools/check_systems.py FOLDER SYSTEM [MUSIC]

The first run under the name SYSTEM tries each command in FOLDER/SYSTEM. With MUSIC, a folder of
recordings, it also indexes those and ranks them for each. Every run then opens the other systems'
indexes, writes to them, and compares their rankings with its own.
"""

import json
import re
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

import psutil

_COMMAND = str(Path(sysconfig.get_path("scripts"), "coverindex"))
_SPARE_BYTES = 64_000_000
_TOP = 10

Rankings = dict[str, list[tuple[str, bool]]]


def try_commands() -> None:
    """In the folder of a demo."""
    _expect(_run("add", "Каталог", "songs")[0]["added"], 8)
    _expect(_best("Каталог"), "lantern-piano.wav")
    rows = _run("identify", "index", "delivery.csv", "--xlsx", "sheet.xlsx")
    _expect([row["status"] for row in rows], ["match", "none", "review"])
    heard = _run("scan", "index", "concert.wav", "--csv", "played.csv")[0]["occurrences"]
    _expect([one["work"] for one in heard], ["railway", "harbour", "meadow"])
    Path("songs/lantern-piano.wav").rename("songs/灯籠.wav")
    _expect(_run("sync", "Каталог", "songs")[0]["moved"], 1)
    _run("backup", "Каталог", "backup")
    _expect(_best("backup"), "灯籠.wav")
    with _serving(r'"serving".*"address": "([^"]+)"', "serve", "backup") as address:
        _expect(_best(f"grpc://{address}"), "灯籠.wav")
    with _serving(r"(http://\S+/)", "ui", "backup", "--no-browser") as url:
        opener = build_opener(ProxyHandler({}))
        with opener.open(url + "static/main.js") as script:
            _expect(script.headers.get_content_type(), "text/javascript")
        with opener.open(url + "api/tracks") as tracks:
            _expect(len(json.load(tracks)["tracks"]), 8)
    print("demo, add, query, identify, scan, sync, backup, serve and ui work")


def rank(index: Path) -> Rankings:
    """Return each track's best matches and their verdicts, by file name."""
    ids = [track["id"] for track in _run("list", index)]
    results = _run("query", index, "--top", _TOP, *(f"--id={one}" for one in ids))
    return {
        _name(one["query"]): [(_name(match["id"]), match["same_work"]) for match in one["matches"]]
        for one in results
    }


def use_index_of(other: Path, own: Path) -> None:
    """Read and write another system's index, whose file must stay in proportion to its data."""
    data = other / "backup" / "data.mdb"
    size = data.stat().st_size
    with chdir(own):
        _expect(_best(other / "backup"), "灯籠.wav")
        _expect(data.stat().st_size, size)
        _expect(_run("add", other / "backup", "unknown.wav")[0]["added"], 1)
        _expect(_run("verify", other / "backup"), [{"tracks": 9, "damaged": []}])
        _run("remove", other / "backup", "unknown.wav")
    print(f"the index of {other.name} opens, does not grow by that, and takes a track")
    if (own / "music").exists():
        ours, theirs = rank(own / "music"), rank(other / "music")
        same = sum(ours[name] == theirs[name] for name in ours)
        print(f"{same} of {len(ours)} queries have the same top {_TOP} as in its index")
        for name in ours:  # Unrelated tracks can be close enough to change places.
            _expect(*([one for one in some[name] if one[1]] for some in (ours, theirs)))


def check_size(index: Path) -> None:
    """A backup is compact, so its size is that of the data."""
    _run("backup", index, compact := index.with_name("compact"))
    size, data = ((folder / "data.mdb").stat().st_size for folder in (index, compact))
    _expect(size <= 2 * data + _SPARE_BYTES, True)
    print(f"{data:,} bytes of data take a file of {size:,}")


@contextmanager
def _serving(ready: str, *arguments: str) -> Iterator[str]:
    """Yield what a server prints of its address. Then kill it, which must end its workers."""
    command = [_COMMAND, *arguments, "--listen", "127.0.0.1:0"]
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, encoding="utf-8", **pipes) as server:
        try:
            yield next(found for line in server.stdout or () for found in re.findall(ready, line))
        finally:
            children = psutil.Process(server.pid).children(recursive=True)
            server.terminate()
    _expect(psutil.wait_procs(children, 60)[1], [])


def _run(*arguments: object) -> list[Any]:
    """The JSON lines that a command prints."""
    command = [_COMMAND, *map(str, arguments), "--json"]
    printed = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return [json.loads(line) for line in printed.splitlines()]


def _best(index: object) -> str:
    return _name(_run("query", index, "query.wav")[0]["matches"][0]["id"])


def _name(path: str) -> str:
    return re.split(r"[/\\]", path)[-1]


def _expect(found: object, expected: object) -> None:
    if found != expected:
        raise AssertionError(f"expected {expected!r}, found {found!r}")


def main() -> None:
    folder, music = Path(sys.argv[1]).absolute(), [Path(one).absolute() for one in sys.argv[3:]]
    own = folder / sys.argv[2]
    print(f"On {own.name}:")
    if not own.exists():
        subprocess.run([_COMMAND, "demo", "--keep", own], stdout=subprocess.DEVNULL, check=True)
        with chdir(own):
            try_commands()
        if music:
            _expect(_run("add", own / "music", *music)[0]["failures"], [])
            check_size(own / "music")
    for other in sorted(set(folder.iterdir()) - {own}):
        use_index_of(other, own)


if __name__ == "__main__":
    main()
