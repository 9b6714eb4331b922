"""Writes the page's downloads: decisions as CSV, a manifest of works, and a scan's set lists."""

import csv
import io
import json
import os
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from coverindex.errors import UnknownTrackError
from coverindex.escaping import spreadsheet_text
from coverindex.index.catalogue import Catalogue
from coverindex.index.decisions import FILE, TITLE, as_named_now, stored_recording
from coverindex.index.export import write_analysis
from coverindex.outputs import atomic_write
from coverindex.page.dropped import DroppedFiles
from coverindex.page.refs import ref_of
from coverindex.page.review import Review
from coverindex.page.works import Link, label_works
from coverindex.results import DecidedRecording, Decision, ScanResult
from coverindex.sources.excerpts import WHOLE
from coverindex.sources.manifests.entries import excerpt_id
from coverindex.sources.manifests.signatures import reading_of
from coverindex.storage import layout
from coverindex.storage.decisions import DIFFERENT, SAME
from coverindex.storage.records import DamagedRecordError
from coverindex.timeline import sheets, writing

_RECORDING_COLUMNS = ("kind", "id", "title", "artist", "start", "end")


class Manifest(NamedTuple):
    """JSON Lines that `add` and `evaluate` take, and what could not go into them."""

    text: str
    warnings: list[str]


def set_lists(result: ScanResult, file: str) -> dict[str, str]:
    """The texts that `scan` writes, by extension. The CUE sheet is to lie beside `file`."""
    sheet = writing.as_cue_sheet(replace(result, query=Path(file).name), Path())
    # Excel and players need a byte order mark to see UTF-8. Audacity does not.
    rows = sheets.rows_of([result])
    texts = {"csv": sheets.as_csv(rows), "totals.csv": sheets.Totals(rows).as_csv(), "cue": sheet}
    marked = {kind: text if text.isascii() else f"\ufeff{text}" for kind, text in texts.items()}
    return marked | {"txt": writing.as_labels(result)}


def decisions_csv(review: Review, catalogue: Catalogue) -> bytes:
    """A row for each pair's newest decision, oldest first. Excel needs the mark to see UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text)
    columns = [f"{column}_{letter}" for letter in "ab" for column in _RECORDING_COLUMNS]
    writer.writerow(
        ["decision", *columns, "transposition", "tempo_ratio", "time", "semitones", "by"]
    )
    for decision in reversed(_newest_decisions(review, catalogue)):
        evidence, row = decision.evidence, [decision.decision]
        for one, passage in (decision.a, "passage_a"), (decision.b, "passage_b"):
            row += [one.kind, *map(spreadsheet_text, (one.name, one.title, one.artist))]
            row += [(evidence.get(passage) or {}).get(end) for end in ("start", "end")]
        steps = evidence.get("transposition")
        signed = steps - 12 if steps and steps > 6 else steps
        writer.writerow(
            [
                *row,
                steps,
                evidence.get("tempo_ratio"),
                decision.time,
                signed,
                spreadsheet_text(decision.by),
            ]
        )
    return text.getvalue().encode("utf-8-sig")


def works_manifest(review: Review, catalogue: Catalogue, dropped: DroppedFiles) -> Manifest:
    """A row for each recording that was marked as the same work as another, or as not.

    A dropped file or a part of a track becomes a new track when the manifest is added, so it is
    listed only if it was accepted as a version of something.
    """
    rows: dict[str, dict[str, Any]] = {}
    warnings = []

    @cache
    def listed(one: DecidedRecording) -> str | None:
        if one.kind == FILE:
            row = _file_row(one, dropped)
        else:
            row = _track_row(one, catalogue, review.folder)
        if not row:
            warnings.append(f"{one.name}: is left out, since it is no longer here")
        return str(rows.setdefault(row["id"], row)["id"]) if row else None

    links: dict[str | None, list[Link]] = {SAME: [], DIFFERENT: []}
    titles: dict[str, str] = {}  # The passages that were given a name, and no track.
    for decision in _newest_decisions(review, catalogue):
        if decision.b.kind == TITLE:
            if decision.decision == SAME and (name := listed(decision.a)):
                titles.setdefault(name, decision.b.title)
        elif decision.decision in links:
            a, b = listed(decision.a), listed(decision.b)
            if a and b and a != b:
                links[decision.decision].append((a, b))
    metadata = {name: row["metadata"] for name, row in rows.items()}
    metadata |= {name: {"title": title, "work": title} for name, title in titles.items()}
    labels, contradicted = label_works(metadata, links[SAME], links[DIFFERENT])
    warnings += [
        f"{a} and {b}: were marked as the same work, but other decisions set them apart"
        for a, b in contradicted
    ]
    accepted = {name for link in set(links[SAME]) - set(contradicted) for name in link} | {*titles}
    present = accepted | set(filter(catalogue.holds, rows))
    wanted = accepted.union(*filter(present.issuperset, links[DIFFERENT]))
    lines = (
        json.dumps(rows[name] | {"metadata": metadata[name] | {"work": labels[name]}}) + "\n"
        for name in sorted(wanted, key=lambda name: (labels[name], name))
    )
    return Manifest("".join(lines), warnings)


def _newest_decisions(review: Review, catalogue: Catalogue) -> list[Decision]:
    """Each pair's newest decision, newest first, with what its two recordings are called now.

    A part of a recording may also have been decided on as the track that a manifest made of it.
    """

    def current(one: DecidedRecording) -> DecidedRecording:
        is_track = one.part and catalogue.holds(_row_id(one))
        return stored_recording(catalogue, _row_id(one)) if is_track else one

    standing = [decision for _, decision in reversed(review.log.standing())]
    newest: dict[frozenset[object], Decision] = {}
    for decision in as_named_now(catalogue, standing):
        a, b = current(decision.a), current(decision.b)
        pair = frozenset((one.digest, one.part) for one in (a, b))
        newest.setdefault(pair, replace(decision, a=a, b=b))
    return list(newest.values())


def _row_id(one: DecidedRecording) -> str:
    name = f"{one.name} ({one.file_digest[:8]})" if one.file_digest else one.name
    return excerpt_id(name, ref_of(one).part)


def _file_row(one: DecidedRecording, dropped: DroppedFiles) -> dict[str, Any] | None:
    path = dropped.kept_path(ref_of(one)) if one.file_digest else one.path
    if not (path and os.path.exists(path)):
        return None
    metadata = {key: text for key, text in (("title", one.title), ("artist", one.artist)) if text}
    times = _times(*one.part or (one.start, one.end))
    return {"path": str(path), "id": _row_id(one), "metadata": metadata} | times


def _track_row(one: DecidedRecording, catalogue: Catalogue, folder: Path) -> dict[str, Any] | None:
    ref = ref_of(one)
    try:
        track, features = catalogue.stored(ref.id, with_features=True)
    except (UnknownTrackError, DamagedRecordError):
        return None
    assert features
    if features.analysis.digest != one.digest:
        return None
    metadata, path = track.public().metadata, track.path
    if path is None:  # It came from a program, so its analysis has to stand in for a file.
        file = folder / "analyses" / f"{layout.id_hash(ref.id).hex()}.npz"
        with layout.storage_errors(file), atomic_write(file) as temporary:
            write_analysis(temporary, features.analysis, metadata)
        path = str(file)
    part = ref.part
    if part == WHOLE:
        part = reading_of(track.signature)[0]
    else:  # A song within a long track is not the work that the track may be labelled with.
        metadata = {k: text for k, text in metadata.items() if k not in ("work", "start", "end")}
    return {"path": path, "id": _row_id(one), "metadata": metadata} | _times(*part)


def _times(start: float | None, end: float | None) -> dict[str, float]:
    return {key: time for key, time in (("start", start), ("end", end)) if time}
