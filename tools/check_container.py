"""Check the container's commands without a container engine. `check_install.sh` runs it.

    python check_container.py FOLDER

In the environment that runs it, and with FOLDER for the volume, it compiles the kernels as the
Dockerfile does, starts the compose file's command on loopback, waits for the Dockerfile's health
check, adds and searches over HTTP, and stops the server. The server must compile nothing.
"""

import json
import os
import re
import subprocess
import sys
import time
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from coverindex.sources.audio.synthesis import compose, perform, write_wav

_ROOT = Path(__file__).resolve().parents[1]
_TOKEN = "check-container"


def _listed(file: str, start: str) -> list[str]:
    """Return the JSON list on the line of a file that begins with `start`."""
    [found] = re.findall(rf"(?m)^ *{start}.*?(\[.*\])$", (_ROOT / file).read_text())
    return json.loads(found)


def _post(address: str, route: str, recording: Path) -> Any:
    with closing(HTTPConnection(address, timeout=600)) as connection:
        headers = {"Authorization": f"Bearer {_TOKEN}"}
        connection.request("POST", f"/v1/{route}", recording.read_bytes(), headers)
        return json.load(connection.getresponse())


def main(volume: Path) -> None:
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    os.environ["COVERINDEX_TOKEN"] = _TOKEN
    volume.mkdir(parents=True)
    subprocess.run(["python", _ROOT / "tools/compile_kernels.py"], cwd=volume, check=True)
    write_wav(song := volume / "song.wav", perform(compose(5), structure="ABC"))
    write_wav(cover := volume / "cover.wav", perform(compose(5), structure="ABC", transpose=3))

    arguments = _listed("compose.yaml", "command:")
    assert arguments == [*_listed("Dockerfile", "CMD"), "--writable"], arguments
    command = [
        re.sub(r"0\.0\.0\.0:\d+", "127.0.0.1:0", word).replace("/data", str(volume))
        for word in _listed("Dockerfile", "ENTRYPOINT") + arguments
    ]
    log = volume / "log"
    with open(log, "w") as output, subprocess.Popen(command, cwd=volume, stderr=output) as server:
        try:
            address, deadline = "", time.monotonic() + 600
            while not address or subprocess.run(_health_check(address), timeout=60).returncode:
                assert server.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.5)
                address = "".join(re.findall(r'_http", "address": "(.*?)"', log.read_text()))
            assert _post(address, "tracks?id=song", song)["added"] == 1
            assert _post(address, "query", cover)["matches"][0]["transposition"] == 9
            assert _post(address, "identify", cover)["works"][0]["work"] == "song"
            assert _post(address, "scan", cover)["occurrences"][0]["id"] == "song"
        finally:
            server.terminate()
    assert server.returncode == 0 and "Compiling" not in log.read_text(), log.read_text()


def _health_check(address: str) -> list[str]:
    return [
        word.replace("127.0.0.1:8080", address) for word in _listed("Dockerfile", "HEALTHCHECK")
    ]


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
