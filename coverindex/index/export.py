"""Writes a catalogue as files that need no coverindex to read, and that `add` takes back."""

import json
import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from coverindex.features.analysis import BASS_LINE, MELODY, Analysis
from coverindex.features.chroma import BASS, HIGH, MIDDLE
from coverindex.features.frames import FRAME_SECONDS
from coverindex.index.catalogue import Catalogue
from coverindex.index.maintenance import new_folder
from coverindex.index.works import works_of
from coverindex.parallel.threads import Progress
from coverindex.results import ExportReport
from coverindex.sources.files import EXPORT_FOLDER, EXPORT_MANIFEST, EXPORT_WORDS, EXPORT_WORKS
from coverindex.storage.records import TrackRecord, decode_analysis, decode_words
from coverindex.storage.snapshot import Records, Snapshot

_FILES_A_FOLDER = 1000


def export(catalogue: Catalogue, destination: Path, progress: Progress | None) -> ExportReport:
    """Write every undamaged track. The folder gets its name only when it is whole."""
    failures, done, total = [], 0, catalogue.count()
    with (
        new_folder(destination, catalogue, durable=False) as folder,
        open(folder / EXPORT_MANIFEST, "x", encoding="ascii", newline="\n") as manifest,
    ):
        works = works_of(catalogue)
        if works.stored:
            lines = [json.dumps(asdict(work)) + "\n" for work in works.stored.values()]
            (folder / EXPORT_WORKS).write_text("".join(lines), newline="\n")
        for shard in catalogue.shards():
            for tracks, damaged in shard.store.read_pages(Snapshot.whole_track):
                failures += damaged
                for track, stored in tracks:
                    if (work := works.label_of(track)) != track.work:
                        track = replace(track, metadata=track.metadata | {"work": work})
                    row = _write_track(folder, done, track, stored)
                    print(json.dumps(row), file=manifest)
                    done += 1
                    if progress:
                        progress(done, total)
    return ExportReport(tracks=done, destination=str(destination), failures=failures)


def _write_track(
    destination: Path, number: int, track: TrackRecord, stored: Records
) -> dict[str, Any]:
    """Write the feature file and any words, and return their row of the manifest."""
    analysis = decode_analysis(stored["analyses"])
    # The number makes the name unique and safe everywhere; the words only help a person.
    words = re.findall(r"[A-Za-z0-9]+", re.split(r"[/\\]", track.id)[-1])
    name = "-".join([f"{number:06}", *words])[:60]
    path = f"{EXPORT_FOLDER}/{number // _FILES_A_FOLDER:03}/{name}.npz"
    metadata = track.public().metadata
    (destination / path).parent.mkdir(parents=True, exist_ok=True)
    sung = {}
    if "words" in stored:
        sung["lyrics"] = path.removesuffix(".npz") + EXPORT_WORDS
        text = decode_words(stored["words"]).to_json()
        (destination / sung["lyrics"]).write_text(text, "utf-8", "surrogatepass")
    if sung and not analysis.duration:  # A lyric sheet.
        path = sung["lyrics"]
    else:
        write_analysis(destination / path, analysis, metadata)
    if "work" not in track.metadata:  # A tag, which the manifest would turn into a work's id.
        metadata.pop("work", None)
    row: dict[str, Any] = {"path": path, "id": track.id, "metadata": metadata, **sung}
    if analysis.duration > track.duration > 0:  # The track is part of a file.
        row["start"] = round(analysis.duration - track.duration, 6)
    return row


def write_analysis(path: Path, analysis: Analysis, metadata: dict[str, str]) -> None:
    """Write a feature file from which `add` takes the analysis bit for bit."""
    labels: dict[str, Any] = {
        key: metadata[key] for key in ("title", "artist", "work") if key in metadata
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as file:
        np.savez(
            file,
            bass=analysis.chroma[BASS],
            chroma=analysis.chroma[MIDDLE],
            high=analysis.chroma[HIGH],
            melody=analysis.sequences[MELODY],
            bass_line=analysis.sequences[BASS_LINE],
            frame_rate=1 / FRAME_SECONDS,
            start=analysis.start,
            duration=analysis.duration,
            **labels,
        )
