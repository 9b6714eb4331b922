"""Writes the page's downloads: decisions as CSV, a manifest of works, and a scan's set lists."""

import csv
import io
import json
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from coverindex.errors import UnknownTrackError
from coverindex.escaping import spreadsheet_text
from coverindex.index.catalogue import Catalogue
from coverindex.index.export import write_analysis
from coverindex.outputs import atomic_write
from coverindex.page.decisions import DIFFERENT, SAME, Decision, Review
from coverindex.page.dropped import DroppedFiles
from coverindex.page.refs import FILE, TRACK, RecordingRef, chroma_digest
from coverindex.page.works import Link, label_works
from coverindex.results import ScanResult
from coverindex.sources.excerpts import WHOLE
from coverindex.sources.manifests.entries import excerpt_id
from coverindex.sources.manifests.stamps import reading_of
from coverindex.storage import layout
from coverindex.storage.records import DamagedRecordError
from coverindex.timeline import writing

_RECORDING_COLUMNS = ("kind", "id", "title", "artist", "start", "end")


class Manifest(NamedTuple):
    """JSON Lines that `add` and `evaluate` take, and what could not go into them."""

    text: str
    warnings: list[str]


def set_lists(result: ScanResult, file: str) -> dict[str, str]:
    """The texts that `scan` writes, by extension. The CUE sheet is to lie beside `file`."""
    sheet = writing.as_cue_sheet(replace(result, query=Path(file).name), Path())
    # Excel and players need a byte order mark to see UTF-8. Audacity does not.
    texts = {"csv": writing.as_csv([result]), "cue": sheet}
    marked = {kind: text if text.isascii() else f"\ufeff{text}" for kind, text in texts.items()}
    return marked | {"txt": writing.as_labels(result)}


def decisions_csv(review: Review, catalogue: Catalogue) -> bytes:
    """A row for each pair's newest decision, oldest first. Excel needs the mark to see UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text)
    columns = [f"{column}_{letter}" for letter in "ab" for column in _RECORDING_COLUMNS]
    writer.writerow(["decision", *columns, "transposition", "tempo_ratio", "time", "semitones"])
    for decision, _, _ in reversed(_newest_decisions(review, catalogue)):
        evidence, row = decision.evidence, [decision.mark]
        for record, passage in (decision.a, "passage_a"), (decision.b, "passage_b"):
            row.append(record["kind"])
            row += [spreadsheet_text(record[key]) for key in ("name", "title", "artist")]
            row += [(evidence.get(passage) or {}).get(end) for end in ("start", "end")]
        steps = evidence.get("transposition")
        signed = steps - 12 if steps and steps > 6 else steps
        writer.writerow([*row, steps, evidence.get("tempo_ratio"), decision.time, signed])
    return text.getvalue().encode("utf-8-sig")


def works_manifest(review: Review, catalogue: Catalogue, dropped: DroppedFiles) -> Manifest:
    """A row for each recording that was marked as the same work as another, or as not.

    A dropped file or a part of a track becomes a new track when the manifest is added, so it is
    listed only if it was accepted as a version of something.
    """
    rows: dict[str, dict[str, Any]] = {}
    names: dict[RecordingRef, str | None] = {}
    warnings = []

    def listed(ref: RecordingRef, record: dict[str, Any]) -> str | None:
        if ref not in names:
            names[ref] = None
            if ref.kind == FILE:
                row = _file_row(ref, record, dropped)
            else:
                row = _track_row(ref, catalogue, review.folder)
            if row:
                names[ref] = rows.setdefault(row["id"], row)["id"]
            else:
                warnings.append(f"{record['name']}: is left out, since it is no longer here")
        return names[ref]

    links: dict[str | None, list[Link]] = {SAME: [], DIFFERENT: []}
    for decision, first, second in _newest_decisions(review, catalogue):
        if decision.mark in links:
            a, b = listed(first, decision.a), listed(second, decision.b)
            if a and b and a != b:
                links[decision.mark].append((a, b))
    metadata = {name: row["metadata"] for name, row in rows.items()}
    labels, contradicted = label_works(metadata, links[SAME], links[DIFFERENT])
    warnings += [
        f"{a} and {b}: were marked as the same work, but other decisions set them apart"
        for a, b in contradicted
    ]
    accepted = {name for link in set(links[SAME]) - set(contradicted) for name in link}
    present = accepted | set(filter(catalogue.holds, rows))
    wanted = accepted.union(*filter(present.issuperset, links[DIFFERENT]))
    lines = (
        json.dumps(rows[name] | {"metadata": metadata[name] | {"work": labels[name]}}) + "\n"
        for name in sorted(wanted, key=lambda name: (labels[name], name))
    )
    return Manifest("".join(lines), warnings)


def _newest_decisions(
    review: Review, catalogue: Catalogue
) -> list[tuple[Decision, RecordingRef, RecordingRef]]:
    """Each pair's newest decision, newest first, with what its two recordings are called now.

    A pair may have been decided under several names: before and after a file was moved, or as a
    dropped file and as the track that a manifest made of it.
    """
    decisions = [decision for _, decision in review.decisions()]
    moved = _moved_tracks(catalogue, decisions)
    parts: dict[str, list[RecordingRef]] = defaultdict(list)

    def current(ref: RecordingRef) -> RecordingRef:
        ref = replace(ref, id=moved.get(ref.id, ref.id))
        parts[ref.id].append(ref)
        ref = next(filter(ref.is_same_music, parts[ref.id]))
        return RecordingRef(TRACK, _row_id(ref)) if catalogue.holds(_row_id(ref)) else ref

    newest: dict[frozenset[RecordingRef], tuple[Decision, RecordingRef, RecordingRef]] = {}
    for decision in decisions:
        a, b = map(current, decision.refs())
        newest.setdefault(frozenset([a, b]), (decision, a, b))
    return list(newest.values())


def _row_id(ref: RecordingRef) -> str:
    return excerpt_id(f"{ref.name} ({ref.id[:8]})" if ref.kind == FILE else ref.id, ref.part)


def _file_row(
    ref: RecordingRef, record: dict[str, Any], dropped: DroppedFiles
) -> dict[str, Any] | None:
    if (path := dropped.kept_path(ref)) is None:
        return None
    metadata = {key: record[key] for key in ("title", "artist") if record[key]}
    return {"path": str(path), "id": _row_id(ref), "metadata": metadata} | _times(*ref.part)


def _track_row(ref: RecordingRef, catalogue: Catalogue, folder: Path) -> dict[str, Any] | None:
    try:
        track, features = catalogue.stored(ref.id, with_features=True)
    except (UnknownTrackError, DamagedRecordError):
        return None
    assert features
    metadata, path = track.public().metadata, track.path
    if path is None:  # It came from a program, so its analysis has to stand in for a file.
        file = folder / "analyses" / f"{layout.id_hash(ref.id).hex()}.npz"
        with layout.storage_errors(file), atomic_write(file) as temporary:
            write_analysis(temporary, features.analysis, metadata)
        path = str(file)
    part = ref.part
    if part == WHOLE:
        part = reading_of(track.stamp)[0]
    else:  # A song within a long track is not the work that the track may be labelled with.
        metadata = {k: text for k, text in metadata.items() if k not in ("work", "start", "end")}
    return {"path": path, "id": _row_id(ref), "metadata": metadata} | _times(*part)


def _times(start: float, end: float | None) -> dict[str, float]:
    return {key: time for key, time in (("start", start), ("end", end)) if time}


def _moved_tracks(catalogue: Catalogue, decisions: list[Decision]) -> dict[str, str]:
    """The present id of each decided track that `sync` has followed to another file name."""
    lost: dict[float, dict[str, str]] = defaultdict(dict)
    for record in (one for decision in decisions for one in (decision.a, decision.b)):
        if record["kind"] == TRACK and not catalogue.holds(record["id"]):
            lost[record["duration"]][record["id"]] = record["digest"]
    moved: dict[str, str] = {}
    for _, track in catalogue.tracks() if lost else ():
        if track.duration in lost:
            with suppress(UnknownTrackError, DamagedRecordError):
                found = chroma_digest(catalogue.features(track.id).analysis)
                same = (old for old, digest in lost[track.duration].items() if digest == found)
                moved = dict.fromkeys(same, track.id) | moved
    return moved
