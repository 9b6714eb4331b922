"""Transcribe the labelled recordings on one core, and record the CPU seconds of each.

Each becomes OUTPUT/SET/NAME.json. A second run goes on where the first stopped.
"""

import argparse
import json
import time
from pathlib import Path

from coverindex.outputs import write_file
from coverindex.words.transcriber import TranscriptionOptions, transcribe_file
from coverindex.words.transcript import Transcript
from coverindex.words.whisper import Whisper

SETS = ("words/languages", "covers40", "words/pop", "words/bands")
WHOLE_SONG = TranscriptionOptions(speed=1.0, max_windows=None)


def recordings(data: Path) -> list[str]:
    """The path of each recording within DATA."""
    found = (path for name in SETS for path in sorted((data / name).iterdir()))
    return [path.relative_to(data).as_posix() for path in found if path.suffix in (".mp3", ".opus")]


def read_transcripts(folder: Path) -> dict[str, Transcript]:
    """What `main` wrote, by the recording's path within DATA."""
    return {name: Transcript.from_json(path.read_bytes(), path) for name, path in _files(folder)}


def read_seconds(folder: Path) -> dict[str, float]:
    """The CPU seconds that each transcript took, with the decoding of its audio."""
    return {name: json.loads(path.read_bytes())["cpu_seconds"] for name, path in _files(folder)}


def _files(folder: Path) -> list[tuple[str, Path]]:
    paths = sorted(folder.rglob("*.json"))
    return [(path.relative_to(folder).with_suffix("").as_posix(), path) for path in paths]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("output", type=Path, metavar="OUTPUT")
    parser.add_argument("--model", default="base")
    parser.add_argument("--whole", action="store_true", help="all of each song, to compare costs")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="only each Nth recording")
    arguments = parser.parse_args()
    model, options = Whisper(arguments.model, report=print), WHOLE_SONG if arguments.whole else None
    names = recordings(arguments.data)[:: arguments.every]
    # What is loaded on first use must not be charged to a song.
    transcribe_file(model, arguments.data / names[0], options=TranscriptionOptions(max_windows=1))
    for name in names:
        if not (path := arguments.output / f"{name}.json").exists():
            began = time.process_time()
            transcript = transcribe_file(model, arguments.data / name, options=options)
            cost = {"cpu_seconds": round(time.process_time() - began, 2)}
            path.parent.mkdir(parents=True, exist_ok=True)
            write_file(path, json.dumps(json.loads(transcript.to_json()) | cost).encode())
            print(f"{name}: {len(transcript.lines)} lines, {cost['cpu_seconds']} s", flush=True)


if __name__ == "__main__":
    main()
