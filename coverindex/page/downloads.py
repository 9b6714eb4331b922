"""Writes a review for other programs: its decisions as CSV, and a manifest of its works."""

import csv
import io
import json
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from coverindex.errors import UnknownTrackError
from coverindex.escaping import spreadsheet_text
from coverindex.index.catalogue import Catalogue
from coverindex.index.export import write_analysis
from coverindex.page.decisions import DIFFERENT, SAME, Decision, Review
from coverindex.page.dropped import DroppedFiles
from coverindex.page.sides import FILE, TRACK, Side, checked_side, chroma_digest
from coverindex.page.works import Link, label_works
from coverindex.sources.excerpts import WHOLE
from coverindex.sources.manifests.entries import excerpt_id
from coverindex.sources.manifests.stamps import reading_of
from coverindex.storage import layout
from coverindex.storage.records import DamagedRecordError

_SIDE_COLUMNS = ("kind", "id", "title", "artist", "start", "end")


class Manifest(NamedTuple):
    """JSON Lines that `add` and `evaluate` take, and what could not go into them."""

    text: str
    warnings: list[str]


def decisions_csv(review: Review) -> bytes:
    """A row for each decision that stands, oldest first. Excel needs the mark to see UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text)
    columns = [f"{column}_{side}" for side in "ab" for column in _SIDE_COLUMNS]
    writer.writerow(["decision", *columns, "transposition", "tempo_ratio", "time"])
    for _, decision in reversed(review.decisions()):
        evidence, row = decision.evidence, [decision.mark]
        for side, passage in (decision.a, "passage_a"), (decision.b, "passage_b"):
            row += [side["kind"], *(spreadsheet_text(side[k]) for k in ("name", "title", "artist"))]
            row += [(evidence.get(passage) or {}).get(end) for end in ("start", "end")]
        row += [evidence.get("transposition"), evidence.get("tempo_ratio"), decision.time]
        writer.writerow(row)
    return text.getvalue().encode("utf-8-sig")


def works_manifest(review: Review, catalogue: Catalogue, dropped: DroppedFiles) -> Manifest:
    """A row for each recording that was marked as the same work as another, or as not."""
    decisions = [one for _, one in review.decisions() if one.mark in (SAME, DIFFERENT)]
    moved = _moved_tracks(catalogue, decisions)
    rows: dict[str, dict[str, Any]] = {}
    names: dict[Side, str | None] = {}
    parts: dict[str, list[Side]] = defaultdict(list)
    warnings = []

    def listed(record: dict[str, Any]) -> str | None:
        side = checked_side(record)
        if side.part != WHOLE:
            parts[side.id].append(side)
            side = next(filter(side.is_same_music, parts[side.id]))
        if side not in names:
            names[side] = None
            if side.kind == FILE:
                row = _file_row(side, record, dropped)
            else:
                row = _track_row(moved.get(side.id, side.id), side, catalogue, review.folder)
            if row:
                names[side] = rows.setdefault(row["id"], row)["id"]
            else:
                warnings.append(f"{record['name']}: is left out, since it is no longer here")
        return names[side]

    links: dict[str | None, list[Link]] = {SAME: [], DIFFERENT: []}
    for decision in decisions:
        a, b = listed(decision.a), listed(decision.b)
        if a and b:
            links[decision.mark].append((a, b))
    metadata = {name: row["metadata"] for name, row in rows.items()}
    labels, contradicted = label_works(metadata, links[SAME], links[DIFFERENT])
    warnings += [
        f"{a} and {b}: were marked as the same work, but other decisions set them apart"
        for a, b in contradicted
    ]
    lines = (
        json.dumps(rows[name] | {"metadata": metadata[name] | {"work": labels[name]}}) + "\n"
        for name in sorted(rows, key=lambda name: (labels[name], name))
    )
    return Manifest("".join(lines), warnings)


def _file_row(side: Side, record: dict[str, Any], dropped: DroppedFiles) -> dict[str, Any] | None:
    if (path := dropped.kept_path(side)) is None:
        return None
    name = excerpt_id(f"{side.name} ({side.id[:8]})", side.part)
    metadata = {key: record[key] for key in ("title", "artist") if record[key]}
    return {"path": str(path), "id": name, "metadata": metadata} | _times(*side.part)


def _track_row(name: str, side: Side, catalogue: Catalogue, folder: Path) -> dict[str, Any] | None:
    try:
        track, features = catalogue.stored(name, with_features=True)
    except (UnknownTrackError, DamagedRecordError):
        return None
    assert features
    metadata, path = track.public().metadata, track.path
    if path is None:  # It came from a program, so its analysis has to stand in for a file.
        file = folder / "analyses" / f"{layout.id_hash(name).hex()}.npz"
        with layout.storage_errors(file):
            write_analysis(file.with_suffix(".tmp"), features.analysis, metadata)
            path = str(file.with_suffix(".tmp").replace(file))
    part = side.part
    if part == WHOLE:
        part = reading_of(track.stamp)[0]
    else:  # A song within a long track is not the work that the track may be labelled with.
        name = excerpt_id(name, part)
        metadata = {k: text for k, text in metadata.items() if k not in ("work", "start", "end")}
    return {"path": path, "id": name, "metadata": metadata} | _times(*part)


def _times(start: float, end: float | None) -> dict[str, float]:
    return {key: time for key, time in (("start", start), ("end", end)) if time}


def _moved_tracks(catalogue: Catalogue, decisions: list[Decision]) -> dict[str, str]:
    """The present id of each decided track that `sync` has followed to another file name."""
    lost: dict[float, dict[str, str]] = defaultdict(dict)
    for record in (side for decision in decisions for side in (decision.a, decision.b)):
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
