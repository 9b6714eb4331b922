"""Writes a catalogue as files that need no coverindex to read, and that `add` takes back."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from coverindex.errors import StoreError, UsageError
from coverindex.features.analysis import BASS_LINE, MELODY, Analysis
from coverindex.features.chroma import BASS, HIGH, MIDDLE
from coverindex.features.frames import FRAME_SECONDS
from coverindex.index.catalogue import Catalogue
from coverindex.parallel.threads import Progress
from coverindex.results import ExportReport, Failure
from coverindex.sources.files import EXPORT_FOLDER, EXPORT_MANIFEST
from coverindex.storage import layout
from coverindex.storage.records import DamagedRecordError, TrackRecord

_FILES_A_FOLDER = 1000


def export(catalogue: Catalogue, destination: Path, progress: Progress | None) -> ExportReport:
    """Write every sound track. The manifest gets its name last, so it marks a whole export."""
    failures, done, total = [], 0, catalogue.count()
    unfinished = destination / f"{EXPORT_MANIFEST}.part"
    with layout.storage_errors(destination):
        if destination.exists() and (not destination.is_dir() or any(destination.iterdir())):
            raise StoreError(
                f"{destination}: already exists; an export needs a new or empty folder"
            )
        if destination.resolve().is_relative_to(catalogue.path.resolve()):
            raise UsageError(f"{destination}: is inside the index itself")
        destination.mkdir(parents=True, exist_ok=True)
        with open(unfinished, "x", encoding="ascii", newline="\n") as manifest:
            for shard in catalogue.shards():
                for serial in (serial for page in shard.pages() for serial in page):
                    with shard.store.read() as snapshot:
                        if snapshot.raw("tracks", serial) is None:  # Removed since it was listed.
                            continue
                        try:
                            track, analysis = snapshot.track(serial), snapshot.analysis(serial)
                        except DamagedRecordError as error:
                            failures.append(Failure(snapshot.name(serial), str(error)))
                            continue
                        row = _write_track(destination, done, track, analysis)
                    print(json.dumps(row), file=manifest)
                    done += 1
                    if progress:
                        progress(done, total)
        os.rename(unfinished, destination / EXPORT_MANIFEST)
    return ExportReport(tracks=done, destination=str(destination), failures=failures)


def _write_track(
    destination: Path, number: int, track: TrackRecord, analysis: Analysis
) -> dict[str, Any]:
    """Write the feature file, and return its row of the manifest."""
    # The number makes the name unique and safe everywhere; the words only help a person.
    words = re.findall(r"[A-Za-z0-9]+", track.id.rpartition("/")[2])
    name = "-".join([f"{number:06}", *words])[:60]
    path = f"{EXPORT_FOLDER}/{number // _FILES_A_FOLDER:03}/{name}.npz"
    metadata = track.public().metadata
    write_analysis(destination / path, analysis, metadata)
    row: dict[str, Any] = {"path": path, "id": track.id, "metadata": metadata}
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
