"""Which files make up a test, and the work that each one is a version of."""

import os
import re
from dataclasses import dataclass, field, replace
from os import PathLike, fspath
from pathlib import Path

from coverindex.errors import InputError
from coverindex.results import Failure
from coverindex.sources.excerpts import Excerpt
from coverindex.sources.manifests.entries import Entry, default_id, excerpt_id
from coverindex.sources.manifests.expansion import Sources, list_entries
from coverindex.sources.manifests.lists import read_list

_DA_TACOS = re.compile(r"W_\d+/P_\d+")


@dataclass
class LabelledEntry:
    """A track of a test. `may_query` is False for one that is only searched for."""

    entry: Entry
    work: str | None
    may_query: bool
    is_target: bool


@dataclass
class Listing:
    """The labelled recordings of a collection, and what went wrong in listing it."""

    entries: list[LabelledEntry] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def list_labelled(
    collection: str | PathLike[str],
    queries: str | PathLike[str] | None = None,
    distractors: Sources = (),
    scores: bool = False,
) -> Listing:
    """List a test's tracks, each once however often it is named, or a query would find itself."""
    listing = Listing()
    by_file: dict[tuple[str, Excerpt], LabelledEntry] = {}
    ids: set[str] = set()

    def join(entry: Entry, work: str | None, may_query: bool, is_target: bool) -> None:
        file = os.path.realpath(entry.path), entry.excerpt
        if known := by_file.get(file):
            if work and known.work and work != known.work:
                cause = f"is listed under two works, {known.work!r} and {work!r}"
                listing.failures.append(Failure(str(entry.path), cause))
            elif work and is_target:
                listing.warnings.append(f"{entry.path}: is listed twice, and counts once")
            known.work = known.work or work
            known.may_query |= may_query
            known.is_target |= is_target
            return
        if entry.id in ids:  # Separate lists may each number their rows from 1.
            entry = replace(entry, id=excerpt_id(str(entry.path), entry.excerpt))
        ids.add(entry.id)
        by_file[file] = LabelledEntry(entry, work, may_query, is_target)

    for entry, work in _labelled(collection, listing, scores):
        join(entry, work, queries is None, True)
    for entry, work in _labelled(queries, listing, scores) if queries is not None else ():
        join(entry, work, True, False)
    entries, failures = list_entries(distractors, scores=scores)
    listing.failures += failures
    for entry in entries:
        join(entry, None, False, True)
    listing.entries = list(by_file.values())
    return listing


def _labelled(
    source: str | PathLike[str], listing: Listing, scores: bool
) -> list[tuple[Entry, str | None]]:
    entries, failures = list_entries(source, scores=scores)
    if Path(source).suffix == ".list" and not any("work" in e.metadata for e in entries):
        lines = read_list(fspath(source), ".mp3")  # As in covers80, where the folder is the work.
        return [(Entry(file, Path(file)), Path(line).parent.name or None) for line, file in lines]
    if not entries:
        raise InputError(failures[0].source, failures[0].cause)
    listing.failures += failures
    if os.path.isdir(source):
        _refuse_repeated_performances(source, entries)
        root = Path(default_id(fspath(source)))
        if all(entry.id == str(entry.path) for entry in entries):  # An export has its own labels.
            return [(e, e.path.parent.name if e.path.parent != root else None) for e in entries]
    return [(entry, entry.metadata.get("work")) for entry in entries]


def _refuse_repeated_performances(source: str | PathLike[str], entries: list[Entry]) -> None:
    """Da-TACOS has a folder for each kind of feature; together, each track would match itself."""
    seen: dict[str, Path] = {}
    for entry in entries:
        if match := _DA_TACOS.match(f"{entry.path.parent.name}/{entry.path.name}"):
            first = seen.setdefault(match[0], entry.path)
            if first != entry.path:
                raise InputError(
                    source,
                    f"holds {match[0]} twice; name one Da-TACOS feature folder, such as that of "
                    "hpcp, cens or crema",
                )
