"""Compares the tracks of an index with the files in some folders, and changes nothing."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from coverindex.held_files import Identity, identity
from coverindex.index.catalogue import Catalogue
from coverindex.index.sync.edits import is_parked
from coverindex.results import Failure
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.files import describe
from coverindex.sources.manifests.entries import Entry, list_entries
from coverindex.sources.manifests.paths import absolute
from coverindex.sources.manifests.stamps import FileFacts, file_facts, reading_of, stamp_of
from coverindex.storage.records import DamagedRecordError, TrackRecord


@dataclass
class Survey:
    """What the folders hold, and how each track stands with its file.

    `current` and `changed` are the tracks in the folders whose files are as they were, and are
    not. `gone` have no file, and may be from anywhere, since a folder may have been moved here.
    `inside` has the ids of each folder's tracks. `facts` is of every file seen, and `entries` of
    those that the scan listed and that the index does not know under another name.
    """

    entries: dict[str, Entry] = field(default_factory=dict)
    facts: dict[str, FileFacts] = field(default_factory=dict)
    current: list[TrackRecord] = field(default_factory=list)
    changed: list[TrackRecord] = field(default_factory=list)
    gone: list[TrackRecord] = field(default_factory=list)
    inside: dict[str, set[str]] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)
    passed_over: Counter[str] = field(default_factory=Counter)


def survey_folders(
    catalogue: Catalogue,
    folders: Sequence[str],
    options: FeatureOptions,
    *,
    scores: bool = False,
    encoding: str | None = None,
) -> Survey:
    """Scan `folders`, and look for the file of every track. Nothing is decoded."""
    survey = Survey(inside={absolute(folder): set() for folder in folders if folder})
    present = list(filter(os.path.isdir, survey.inside))
    entries, problems = list_entries(
        present, scores=scores, encoding=encoding, passed_over=survey.passed_over
    )
    scanned: dict[Identity, list[str]] = {}
    for entry in entries:
        path = str(entry.path)
        survey.entries[path] = entry
        with suppress(OSError):  # A dangling link; its analysis will say so.
            scanned.setdefault(identity(os.stat(path)), []).append(path)
            survey.facts[path] = file_facts(entry.path, options)
    _sort_tracks(catalogue, survey, scanned, options, encoding)
    for folder, ids in survey.inside.items():
        if ids:  # Then an empty folder is news, and no mistake.
            problems = [p for p in problems if p.source != folder or "holds no" not in p.cause]
        elif folder not in present:
            cause = "is not a folder" if os.path.exists(folder) else "no such folder"
            problems.append(Failure(folder, cause))
    survey.failures += problems + [Failure("''", "no such folder") for one in folders if not one]
    return survey


def _sort_tracks(
    catalogue: Catalogue,
    survey: Survey,
    scanned: dict[Identity, list[str]],
    options: FeatureOptions,
    encoding: str | None,
) -> None:
    real = cache(os.path.realpath)

    @cache
    def folders_over(parent: str) -> list[str]:
        return [
            folder
            for folder in survey.inside
            if Path(parent).is_relative_to(folder)
            or Path(real(parent)).is_relative_to(real(folder))
        ]

    known, other_names = set(), set()
    for track, path in _tracks_with_files(catalogue):
        folders = folders_over(os.path.dirname(path))
        for folder in folders:
            survey.inside[folder].add(track.id)
        try:
            if is_parked(track):  # Another file has taken its place.
                raise FileNotFoundError
            names = scanned.get(identity(os.stat(path)), [])
            if not (folders or names):
                continue
            if path not in survey.facts:
                survey.facts[path] = file_facts(Path(path), options)
        except (FileNotFoundError, NotADirectoryError):
            survey.gone.append(track)
            continue
        except (OSError, ValueError) as error:  # Out of reach is not gone.
            survey.failures += [Failure(path, describe(error))] * bool(folders)
            continue
        known.add(path)
        if path not in names:  # The scan came through a link, or spells the name in another case.
            other_names.update(names)
        excerpt, stored_encoding = reading_of(track.stamp)
        stamp = stamp_of(path, survey.facts[path], excerpt, encoding or stored_encoding)
        (survey.current if stamp == track.stamp else survey.changed).append(track)
    for path in other_names - known:
        del survey.entries[path]


def _tracks_with_files(catalogue: Catalogue) -> Iterator[tuple[TrackRecord, str]]:
    """A damaged record is passed over, so that its file looks new and repairs it."""
    for shard in catalogue.shards():
        for page in shard.pages():
            tracks = []
            with shard.store.read() as snapshot:
                for serial in page:
                    with suppress(DamagedRecordError):
                        tracks.append(snapshot.track(serial))
            yield from ((track, track.path) for track in tracks if track.path)
