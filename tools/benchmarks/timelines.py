"""Measures `scan` on logs, concerts and medleys of covers40, and on music that is not indexed.

    python -m tools.benchmarks.timelines accuracy ../shared/data [--words]
    python -m tools.benchmarks.timelines chance ../shared/data [--words]
    python -m tools.benchmarks.timelines works ../shared/data
    python -m tools.benchmarks.timelines speed ../shared/data CATALOGUE

With `--words`, the indexed recordings are transcribed first. Speech comes from espeak-ng,
and `speed` needs ffmpeg.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

from coverindex import Audio, Index, Occurrence, Transcriber
from coverindex.features.frames import FRAME_SECONDS, Floats
from coverindex.features.windows import Features
from coverindex.index.transcribing import store_words
from coverindex.sources.audio.decoding import AudioFile
from coverindex.sources.audio.synthesis import write_wav
from coverindex.sources.manifests.entries import Entry
from coverindex.sources.recordings import SAMPLE_RATE
from coverindex.storage.records import TrackRecord
from coverindex.storage.store import StoredTrack
from tools.benchmarks.words import other_lyrics
from tools.datasets import entries_of

JOINS = "speech", "silence", "crossfade"
_NEAR_SECONDS = 10
_PIECE_SECONDS, _SHORT_PIECE_SECONDS = 45, 30
_ANALYSIS = "bass", "chroma", "high", "melody", "bass_line"
_TALK = (
    "That was one from our archive, and there is plenty more to come before the top of the hour. "
    "On the roads, the bridge is closed in both directions, so leave some extra time tonight. "
    "Tomorrow starts dry and bright, with showers moving in from the west by the afternoon. "
    "Thank you all for coming out. We have not played this next one for a very long while."
)


class Played(NamedTuple):
    """Where a work truly lies in a programme, in seconds."""

    work: str
    start: float
    end: float


def decode(path: Path) -> Floats:
    """The samples of a file, without the silence at its ends."""
    with AudioFile(path) as audio:
        samples = np.concatenate(list(audio.blocks()))
    sounding = np.flatnonzero(np.abs(samples) > 0.003 * np.abs(samples).max())
    return samples[sounding[0] : sounding[-1] + 1]


@cache
def _speech(voice: str) -> Floats:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "talk.wav")
        subprocess.run(["espeak-ng", "-v", voice, "-w", path, _TALK], check=True)
        return decode(path) * np.float32(0.5)


def _between(join: str, random: np.random.Generator) -> Floats:
    if join == "speech":
        talk = _speech(random.choice(["en", "en+f3", "en-us+m3"]))
        return talk[-int(random.uniform(6, 20) * SAMPLE_RATE) :]
    if join == "applause":
        count = int(random.uniform(5, 15) * SAMPLE_RATE)
        claps = np.convolve(random.random(count) < 0.004, np.exp(-np.arange(200) / 40), "same")
        return (claps * random.normal(0, 0.1, count)).astype(np.float32)
    return np.zeros(int(random.uniform(1, 5) * SAMPLE_RATE) * (join == "silence"), np.float32)


def programme(
    songs: Sequence[tuple[str, Floats]], joins: Sequence[str], seed: int, fade: float = 5
) -> tuple[Audio, list[Played]]:
    """Songs, each after its work's name, with `joins` between them in turn."""
    random, overlap = np.random.default_rng(seed), int(fade * SAMPLE_RATE)
    rising = np.linspace(0, 1, overlap, dtype=np.float32)
    parts: list[Floats] = []
    truth = []
    for number, (work, samples) in enumerate(songs):
        join, samples = joins[number % len(joins)], samples.copy()
        if parts and join == "crossfade":
            samples[:overlap] = samples[:overlap] * rising + parts[-1][-overlap:] * rising[::-1]
            parts[-1] = parts[-1][:-overlap]
        else:
            parts.append(_between(join, random))
        start = sum(map(len, parts)) / SAMPLE_RATE
        truth.append(Played(work, start, start + len(samples) / SAMPLE_RATE))
        parts.append(samples)
    return Audio(np.concatenate(parts), SAMPLE_RATE), truth


def piece_of(samples: Floats, random: np.random.Generator) -> Floats:
    """45 s from anywhere in the middle four fifths of a song."""
    length = _PIECE_SECONDS * SAMPLE_RATE
    first = int(random.uniform(0.1 * len(samples), 0.9 * len(samples) - length))
    return samples[first : first + length]


def tally(occurrences: Sequence[Occurrence], truth: Sequence[Played]) -> dict[str, int]:
    """Counts. A line belongs to the song of its work that holds its middle, or is false."""
    counts = dict.fromkeys(("songs", "found", "edges within 10 s", "copies", "split"), 0)
    for song in truth:
        lines = [
            line
            for line in occurrences
            if line.metadata.get("work") == song.work
            and song.start <= (line.start + line.end) / 2 <= song.end
        ]
        counts["songs"] += 1
        if lines:
            line = max(lines, key=lambda line: line.end - line.start)
            errors = line.start - song.start, line.end - song.end
            counts["found"] += 1
            counts["edges within 10 s"] += sum(abs(error) <= _NEAR_SECONDS for error in errors)
            counts["copies"] += line.same_recording
            counts["split"] += len(lines) - 1
    return counts | {"false": len(occurrences) - counts["found"] - counts["split"]}


def versions(data: Path) -> tuple[list[Entry], list[Entry]]:
    """The first recording of each work of covers40, and the second."""
    works: dict[str, list[Entry]] = {}
    for entry in entries_of(data, "covers40"):
        works.setdefault(entry.metadata["work"], []).append(entry)
    return [some[0] for some in works.values()], [some[1] for some in works.values()]


def build_index(
    folder: Path, tracks: Sequence[Entry], others: Sequence[Path], words: Transcriber | None = None
) -> Index:
    """An index of labelled `tracks`, and of `others` that are there to be passed over."""
    index = Index(folder, create=True)
    for entry in tracks:
        if entry.path.name not in index:
            index.add_recording(entry.path.name, entry.path, metadata=entry.metadata)
            if words and (sung := words.hear(entry.path)):
                store_words(index._catalogue, [(TrackRecord(entry.path.name), sung)])
    if others and (failures := index.add(others, workers=1).failures):
        raise SystemExit(str(failures[0]))
    return index


def accepts(index: Index, work: str, samples: Floats) -> bool:
    """Whether `query` takes these samples for their work."""
    matches = index.query(Audio(samples, SAMPLE_RATE)).matches
    return any(match.same_work and match.metadata.get("work") == work for match in matches)


def _tens(entries: Sequence[Entry]) -> Iterator[list[tuple[str, Floats]]]:
    order = np.random.default_rng(0).permutation(len(entries))
    for first in range(0, len(order), 10):
        yield [(entries[n].metadata["work"], decode(entries[n].path)) for n in order[first:][:10]]


def accuracy(data: Path, folder: Path, words: Transcriber | None) -> None:
    """Programmes of ten songs each, against one version of each work and `unrelated`."""
    indexed, others = versions(data)
    totals: dict[str, dict[str, int]] = {}

    def count(kind: str, counts: dict[str, int]) -> None:
        before = totals.setdefault(kind, {})
        before |= {key: before.get(key, 0) + value for key, value in counts.items()}

    with build_index(folder, indexed, [data / "unrelated" / "labels.csv"], words) as index:
        for seed, songs in enumerate(_tens(indexed)):
            audio, truth = programme(songs, JOINS, seed)
            count("logs", tally(index.scan(audio, words=words).occurrences, truth))
        for seed, songs in enumerate(_tens(others)):
            audio, truth = programme(songs, ("applause", *JOINS), seed)
            count("concerts", tally(index.scan(audio, words=words).occurrences, truth))
            count("concerts", {"accepted singly": sum(accepts(index, *song) for song in songs)})
            random = np.random.default_rng(seed)
            for _ in range(3):
                pieces = [(work, piece_of(samples, random)) for work, samples in songs]
                audio, truth = programme(pieces, ["crossfade"], seed, fade=1)
                count("medleys", tally(index.scan(audio, words=words).occurrences, truth))
                count("medleys", {"accepted singly": sum(accepts(index, *one) for one in pieces)})
    for kind, counts in totals.items():
        print(f"{kind}:", ", ".join(f"{key} {value}" for key, value in counts.items()))


def join_analyses(paths: Sequence[Path], destination: Path, frames: slice = np.s_[:]) -> Path:
    """Write these `frames` of whole analyses one after another, as one feature file."""
    parts = [dict(np.load(path)) for path in paths]
    joined: dict[str, Any] = {
        k: np.concatenate([part[k][frames] for part in parts]) for k in _ANALYSIS
    }
    np.savez(destination, frame_rate=1 / FRAME_SECONDS, **joined)
    return destination


def chance(data: Path, folder: Path) -> None:
    """Scan music that is not indexed: of other kinds, and then the half of `unrelated` left out."""
    indexed, _ = versions(data)
    unrelated = [entry.path for entry in entries_of(data, "unrelated")]
    anthems = [entry.path for entry in entries_of(data, "anthems")]
    cases = {
        "anthems against all of unrelated": (anthems, unrelated),
        "one half of unrelated against the other": (unrelated[::2], unrelated[1::2]),
        "and the reverse": (unrelated[1::2], unrelated[::2]),
    }
    for number, (name, (heard, held)) in enumerate(cases.items()):
        with build_index(folder / str(number), indexed, held) as index:
            result = index.scan(join_analyses(heard, folder / "joined.npz"))
        print(f"{name}: {len(result.occurrences)} in {result.duration / 3600:.1f} hours")
        for line in result.occurrences:
            print(f"  {line.start:.0f}-{line.end:.0f} s, E-value {line.e_value:.2g}, {line.id}")


def chance_with_words(data: Path, folder: Path, words: Transcriber) -> None:
    """Scan songs that are not indexed, among transcripts and 13,000 lyric sheets."""
    indexed, others = versions(data)
    pop = sorted(data.glob("words/pop/*.opus")) + sorted(data.glob("words/languages/*.opus"))
    heard = [(str(path), words.hear(path)) for path in pop]
    anthems, hours = [data / "anthems" / "labels.csv"], 0.0
    with build_index(folder, indexed[::2], anthems, words) as index:
        lyrics = other_lyrics(data, [sung for _, sung in heard if sung])
        sheets = [
            StoredTrack(TrackRecord(f"sheet {n}"), Features.of_sheet(t))
            for n, t in enumerate(lyrics)
        ]
        index._catalogue.put(sheets)
        paths = pop + [entry.path for entry in others[1::2]]
        for first in range(0, len(paths), 10):
            audio, _ = programme([("", decode(path)) for path in paths[first:][:10]], JOINS, first)
            result = index.scan(audio, words=words)
            hours += result.length / 3600
            for line in result.occurrences:
                print(f"  {line.start:.0f}-{line.end:.0f} s, E-value {line.e_value:.2g}, {line.id}")
    print(f"in {hours:.1f} hours, among {len(sheets):,} sheets")


def works(data: Path, folder: Path) -> None:
    """Scan medleys of anthems that have two or more versions indexed, without labels and with.

    The anthems that have only one version are left out, and scanned as unknown music.
    """
    by_work: dict[str, list[Entry]] = {}
    for entry in entries_of(data, "anthems"):
        by_work.setdefault(entry.metadata["work"], []).append(entry)
    played = [some[0] for some in by_work.values() if len(some) > 2]
    held = [entry for some in by_work.values() if len(some) > 1 for entry in some]
    held = [entry for entry in held if entry not in played]
    unknown = join_analyses([s[0].path for s in by_work.values() if len(s) == 1], folder / "u.npz")
    work_of = {entry.path.name: entry.metadata["work"] for entry in held}
    frames = round(_SHORT_PIECE_SECONDS / FRAME_SECONDS)
    with build_index(folder / "index", [], [data / "unrelated" / "labels.csv"]) as index:
        for labelled in False, True:
            for entry in held:
                index.add_recording(
                    entry.path.name, entry.path, metadata=entry.metadata if labelled else {}
                )
            found, false = set(), 0
            for first in range(0, 3 * frames // 2, frames // 2):
                part = slice(first, first + frames)
                medley = join_analyses([entry.path for entry in played], folder / "m.npz", part)
                lengths = [len(np.load(entry.path)["chroma"][part]) for entry in played]
                ends = np.cumsum(lengths) * FRAME_SECONDS
                for line in index.scan(medley).occurrences:
                    entry = played[np.searchsorted(ends, (line.start + line.end) / 2)]
                    if work_of.get(line.id) == entry.metadata["work"]:
                        found.add((first, entry.path))
                    else:
                        false += 1
            result = index.scan(unknown)
            print(
                f"labelled {labelled}: {len(found)} of {3 * len(played)} pieces, {false} false; "
                f"{len(result.occurrences)} in {result.length / 3600:.1f} hours of unknown anthems"
            )


def _run(*command: object) -> tuple[float, float, str]:
    """A command's seconds, its peak memory in MB without mapped files, and its output."""
    started, peak = time.perf_counter(), 0
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as process:
        while True:
            # Sampled, since the kernel's own peak starts from that of this process.
            memory = psutil.Process(process.pid).memory_info()
            peak = max(peak, memory.rss - memory.shared)
            with suppress(subprocess.TimeoutExpired):
                output, _ = process.communicate(timeout=0.1)
                break
    if process.returncode:
        raise SystemExit(f"{command[0]} failed")
    return time.perf_counter() - started, peak / 1e6, output


def speed(data: Path, catalogue: Path, folder: Path, hours: int) -> None:
    """Time the command on an hour of MP3 and on `hours` of it, against decoding that hour."""
    songs = [(entry.metadata["work"], decode(entry.path)) for entry in versions(data)[1][:18]]
    samples = np.asarray(programme(songs, JOINS, 0)[0].samples)[: 3600 * SAMPLE_RATE]
    wave, hour, long = folder / "hour.wav", folder / "hour.mp3", folder / "long.mp3"
    write_wav(wave, samples)
    del songs, samples
    ffmpeg = "ffmpeg", "-v", "error", "-nostdin", "-y"
    stereo = "-ar", 44100, "-ac", 2, "-b:a", "128k", "-compression_level", 9
    _run(*ffmpeg, "-i", wave, *stereo, hour)
    _run(*ffmpeg, "-stream_loop", hours - 1, "-i", hour, "-c", "copy", long)
    scan = sys.executable, "-m", "coverindex", "scan", catalogue, "--json"
    _run(*scan, hour, "--end", 300)  # Loads the kernels and the catalogue's pages.
    decoding = _run(*ffmpeg, "-i", hour, "-f", "null", "-")[0]
    print(f"decoding an hour with ffmpeg: {decoding:.1f} s")
    for length, path in (1, hour), (hours, long):
        seconds, memory, output = _run(*scan, path)
        result = json.loads(output)
        print(
            f"{length} h, {result['tracks']:,} tracks: {seconds:.1f} s, "
            f"{seconds / length / decoding:.1f} times decoding, {memory:.0f} MB, "
            f"{len(result['occurrences'])} occurrences"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measure", choices=("accuracy", "chance", "works", "speed"))
    parser.add_argument("data", type=Path)
    parser.add_argument("catalogue", type=Path, nargs="?", help="an index, for `speed`")
    parser.add_argument("--hours", type=int, default=10, help="the long recording, for `speed`")
    parser.add_argument("--words", action="store_true", help="for `accuracy` and `chance`")
    arguments = parser.parse_args()
    words = Transcriber() if arguments.words else None
    if (arguments.measure == "speed") != bool(arguments.catalogue):
        parser.error("a catalogue goes with `speed`, and only with that")
    with tempfile.TemporaryDirectory() as folder:
        if arguments.catalogue:
            speed(arguments.data, arguments.catalogue, Path(folder), arguments.hours)
        elif arguments.measure == "accuracy":
            accuracy(arguments.data, Path(folder), words)
        elif words:
            chance_with_words(arguments.data, Path(folder), words)
        else:
            {"chance": chance, "works": works}[arguments.measure](arguments.data, Path(folder))


if __name__ == "__main__":
    main()
