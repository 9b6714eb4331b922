"""Records the decisions that people have typed into a sheet of `identify`."""

import os
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from coverindex.errors import CoverIndexError, UsageError
from coverindex.features.extraction import analyse
from coverindex.index.catalogue import Catalogue
from coverindex.index.decisions import FILE, checked_name, stored_recording, tracks_with
from coverindex.index.works import works_of
from coverindex.results import AddReport, DecidedRecording, Decision, Failure
from coverindex.sources.excerpts import WHOLE, checked_excerpt
from coverindex.sources.manifests.paths import PathError, PathResolver
from coverindex.sources.reviewed_sheets import ReviewedSheet, SheetRow
from coverindex.storage.decisions import DIFFERENT, SAME, UNSURE

_SPELLINGS = {
    SAME: "same, same work, yes, y, true, 1, ok, confirmed, confirm, accepted, accept",
    DIFFERENT: "different, not the same, not same, no, n, false, 0, rejected, reject",
    UNSURE: "unsure, not sure, maybe, u, ?",
}
_MARKS = {word: mark for mark, words in _SPELLINGS.items() for word in words.split(", ")}


def record_sheet(catalogue: Catalogue, sheet: ReviewedSheet, by: str | None) -> AddReport:
    """Record all the rows' decisions at once, but for those that are known or fail."""
    report, log = AddReport(), catalogue.decisions()
    rows = [row for row in sheet.rows if row("decision") or row.problem]
    ids = tracks_with(catalogue, filter(None, (digest_in(row, "reference_digest") for row in rows)))
    pairs: dict[frozenset[str], list[tuple[str, Decision]]] = defaultdict(list)
    for row in rows:
        place = f"{sheet.path}, {row.place}"
        try:
            made = _decision_in(row, sheet.path, catalogue, ids, by)
            pairs[frozenset([made.a.digest, made.b.digest])].append((place, made))
        except CoverIndexError as error:
            report.failures.append(Failure(place, str(error)))
    new = []
    for (place, made), *others in pairs.values():
        if rival := next((at for at, other in others if other.decision != made.decision), None):
            cause = f"{rival} says otherwise of the same two sounds, so neither is recorded"
            report.failures.append(Failure(place, cause))
            continue
        [standing] = log.between([(made.a, made.b)])
        report.unchanged += len(others)
        if standing and standing.decision == made.decision:
            report.unchanged += 1
        elif any(_is_same(made, earlier) for _, earlier in log.history(made.a.digest)):
            report.unchanged += 1
            report.warnings.append(f"{place}: was changed after this sheet was downloaded; kept so")
        else:
            new.append(made)
            report.added += not standing
            report.updated += bool(standing)
            if standing:
                whose = f"{standing.decision!r} by {standing.by or 'someone'}"
                report.warnings.append(f"{place}: replaces the decision {whose} of {standing.time}")
    log.record(new)
    if not rows:
        report.warnings.append(f"{sheet.path}: its column 'decision' is empty")
    return report


def digest_in(row: SheetRow, key: str) -> str:
    """Return the digest in a cell, or nothing if it is missing or a spreadsheet has spoilt it."""
    return row(key).lower() if re.fullmatch("[0-9a-f]{32}", row(key).lower()) else ""


def input_of(row: SheetRow, sheet: Path) -> DecidedRecording:
    """Return the recording that a row is about. Its digest is empty if the row lacks one."""
    path, excerpt = None, WHOLE
    with suppress(PathError):
        path = PathResolver(sheet)(row("path")) if row("path") else None
    with suppress(UsageError):  # The digest says which sound it was; the times are only to play it.
        excerpt = checked_excerpt(row("start") or None, row("end") or None)
    return DecidedRecording(
        digest=digest_in(row, "digest"),
        kind=FILE,
        name=row("query") or row("path"),
        title=row("title"),
        artist=row("artist"),
        path=path,
        start=excerpt.start or None,
        end=excerpt.end,
    )


def _decision_in(
    row: SheetRow, sheet: Path, catalogue: Catalogue, ids: dict[str, list[str]], by: str | None
) -> Decision:
    if row.problem:
        raise UsageError(row.problem)
    if not (mark := _MARKS.get(" ".join(row("decision").lower().split()).rstrip(".!"))):
        raise UsageError(f"write same, different or unsure, not {row('decision')!r:.40}")
    reference, recording = _reference_in(row, catalogue, ids), input_of(row, sheet)
    if not recording.digest:
        if not (recording.path and os.path.exists(recording.path)):
            raise UsageError("has no digest, and no path of a file from which to make one")
        excerpt = checked_excerpt(row("start") or None, row("end") or None)
        recording = replace(recording, digest=analyse(recording.path, excerpt=excerpt).digest)
    name = checked_name(row("decided_by") or by)
    return Decision(a=recording, b=reference, decision=mark, by=name, time=row("decided_at"))


def _reference_in(
    row: SheetRow, catalogue: Catalogue, ids: dict[str, list[str]]
) -> DecidedRecording:
    """The digest finds a track that has moved, or whose id a spreadsheet has made a number."""
    name, digest = row("reference"), digest_in(row, "reference_digest")
    present = ids.get(digest, [])
    if not name:
        raise UsageError("has no reference; type the id of the track that the decision is about")
    if not (present or catalogue.holds(name)):
        raise UsageError(f"{name}: no track has this id")
    found = stored_recording(catalogue, name if catalogue.holds(name) else present[0])
    if digest not in ("", found.digest):
        was = f", which is now {present[0]}" if present else ""
        raise UsageError(
            f"the reference {name} is not the recording that identify found{was}. To decide on "
            f"{name} as it is today, empty the row's reference_digest and work"
        )
    works = works_of(catalogue)
    named = works.resolve(row("work"))
    if row("work") and works.tracks_of(named) and named != works.key_of(found.name):
        raise UsageError(
            f"the reference {found.name} is no track of the work {row('work')}; a decision is "
            "about the reference, so correct that or empty the work"
        )
    return found


def _is_same(one: Decision, other: Decision) -> bool:
    """Whether a row only repeats a decision that the page wrote into it."""
    digests = {one.a.digest, one.b.digest} == {other.a.digest, other.b.digest}
    return digests and (one.decision, one.time) == (other.decision, other.time)
