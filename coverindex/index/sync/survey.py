"""Compares the tracks of an index with the files in some folders, and changes nothing."""

import os
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from coverindex.index.catalogue import Catalogue
from coverindex.index.sync.edits import has_path_id, is_parked
from coverindex.index.trash import list_trash
from coverindex.platform.files import identity
from coverindex.platform.paths import resolved, unprefixed
from coverindex.results import AddReport, Failure
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.files import describe
from coverindex.sources.manifests.expansion import list_entries
from coverindex.sources.manifests.paths import absolute
from coverindex.sources.manifests.signatures import FileFacts, file_facts, reading_of, signature_of
from coverindex.storage.records import TrackRecord

_FORCE = "If the drive is mounted and they are gone for good, give --force"


@dataclass(eq=False, slots=True)
class Displaced:
    """A track whose file has changed or is `gone`, or one in the trash."""

    track: TrackRecord
    gone: bool
    serial: int = 0
    trash_key: bytes | None = None
    folders: Sequence[str] = ()  # Those of the named folders that its path lies in.
    broken_link: str | None = None  # A symbolic link in its path that leads to nothing.
    interrupted: bool = False  # A run that was killed had begun to move it.
    duplicate: TrackRecord | None = None  # A current track of the same recording.


class Survey:
    """What `folders` hold, and how each track stands with its file. Nothing is decoded.

    `current` are the tracks in the folders whose files are as they were. `displaced` may be from
    anywhere, since their files may have been moved here. `sizes` counts each folder's tracks.
    `facts` is of every file seen, and `entries` of those that were listed and that the index does
    not know under another name. `complete` is false if some part could not be listed.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        folders: Sequence[str],
        options: FeatureOptions,
        scores: bool,
        encoding: str | None,
    ) -> None:
        self.options, self.encoding = options, encoding
        self.sizes = {absolute(folder): 0 for folder in folders if folder}
        self.facts: dict[str, FileFacts] = {}
        self.current: list[TrackRecord] = []
        self.displaced: list[Displaced] = []
        self.skipped: Counter[str] = Counter()
        self._folders_over: dict[str, list[str]] = {}
        self._real = cache(resolved)
        entries, problems = list_entries(
            list(filter(os.path.isdir, self.sizes)),
            scores=scores,
            encoding=encoding,
            skipped=self.skipped,
        )
        self.entries = {str(entry.path): entry for entry in entries}
        self.failures = [one for one in problems if not one.cause.startswith("holds no")]
        self.complete = not self.failures
        listed: dict[Hashable, list[str]] = {}
        for path in self.entries:
            try:
                listed.setdefault(identity(path), []).append(path)
                self.facts[path] = file_facts(Path(path), options)
            except OSError:  # Its analysis will say why.
                self.complete &= os.path.islink(path)
        self._sort_tracks(catalogue, listed)
        self._find_trashed(catalogue)
        # A folder that is empty or missing is a mistake, unless it had tracks.
        for folder in (folder for folder, size in self.sizes.items() if not size):
            self.failures += [p for p in problems if p.source == folder and p not in self.failures]
            if not os.path.isdir(folder):
                cause = "is not a folder" if os.path.exists(folder) else "no such folder"
                self.failures.append(Failure(folder, cause))
        self.failures += [Failure("''", "no such folder") for folder in folders if not folder]

    def folders_of(self, track: TrackRecord) -> list[str]:
        """The named folders that the track's path lies in, by name or through links."""
        parent = unprefixed(os.path.dirname(str(track.path)))
        if parent not in self._folders_over:
            self._folders_over[parent] = [
                folder
                for folder in self.sizes
                if Path(parent).is_relative_to(unprefixed(folder))
                or Path(self._real(parent)).is_relative_to(self._real(folder))
            ]
        return self._folders_over[parent]

    def certainly_gone(self, lost: list[Displaced], report: AddReport) -> list[Displaced]:
        """Those whose files are not just out of reach. `report` is told why the others stay."""
        failures = report.failures
        # A file that could not be read may be one of these, moved.
        unread = {Path(failure.source).name for failure in failures}
        for link, count in Counter(one.broken_link for one in lost if one.broken_link).items():
            cause = f"is out of reach: this link leads to nothing, so its {count:,} track(s) stay"
            failures.append(Failure(link, f"{cause}. {_FORCE}"))
        lost = [
            one
            for one in lost
            if not one.broken_link and Path(str(one.track.path)).name not in unread
        ]
        if lost and not self.complete:
            report.warnings.append(
                f"the files of {len(lost):,} track(s) were not found, and may be in what could "
                f"not be listed, so none was removed. {_FORCE}"
            )
            return []
        spared, files = set(), self.facts
        for folder, size in self.sizes.items():
            # A track whose file has been written over is no sign of a missing drive.
            own = [one for one in lost if folder in one.folders and one.track.path not in files]
            missing = [
                one
                for one in own
                if not (one.duplicate and folder in self.folders_of(one.duplicate))
            ]
            if 2 * len(missing) > (tracks := size - len(own) + len(missing)):
                cause = f"the files of {len(missing):,} of its {tracks:,} tracks are gone"
                failures.append(Failure(folder, f"{cause}, so none was removed. {_FORCE}"))
                spared.update(missing)
        return [one for one in lost if one not in spared]

    def _sort_tracks(self, catalogue: Catalogue, listed: dict[Hashable, list[str]]) -> None:
        @cache
        def broken_link(path: str) -> str | None:
            """The link at or above `path` whose target is missing or, as a mount point, empty."""
            with suppress(OSError):
                if os.path.islink(path) and not (os.path.exists(path) and os.listdir(path)):
                    return path
            return None if (parent := os.path.dirname(path)) == path else broken_link(parent)

        known, other_names = set(), set()
        for serial, track in _tracks_with_files(catalogue):
            path, folders = str(track.path), self.folders_of(track)
            for folder in folders:
                self.sizes[folder] += 1
            if is_parked(track):  # Another file may have taken its place.
                self.displaced.append(Displaced(track, True, serial, None, folders, None, True))
                continue
            try:
                names = listed.get(identity(path), [])
                if not (folders or names):
                    continue
                if path not in self.facts:
                    self.facts[path] = file_facts(Path(path), self.options)
            except (FileNotFoundError, NotADirectoryError):
                link = broken_link(path) if folders else None
                self.displaced.append(Displaced(track, True, serial, None, folders, link))
                self.entries.pop(path, None)
                continue
            except (OSError, ValueError) as error:  # Out of reach is not gone.
                self.failures += [Failure(path, describe(error))] * bool(folders)
                continue
            known.add(path)
            if path not in names:  # It was listed through a link, or spelt in another case.
                other_names.update(names)
            excerpt, encoding = reading_of(track.signature)
            if (
                signature_of(path, self.facts[path], excerpt, self.encoding or encoding)
                == track.signature
            ):
                self.current.append(track)
            else:
                self.displaced.append(Displaced(track, False, serial, None, folders))
        for path in other_names - known:
            del self.entries[path]

    def _find_trashed(self, catalogue: Catalogue) -> None:
        """Those whose ids the user has since given to other tracks stay where they are."""
        seen = set()
        for _, key, track, _ in list_trash(catalogue):
            taken = not has_path_id(track) and (track.id in seen or catalogue.holds(track.id))
            seen.add(track.id)
            if track.path and not taken:
                self.displaced.append(Displaced(track, True, trash_key=key))


def _tracks_with_files(catalogue: Catalogue) -> Iterator[tuple[int, TrackRecord]]:
    """A damaged record is skipped, so that its file looks new and repairs it."""
    for shard in catalogue.shards():
        for page, _ in shard.store.read_pages(lambda view, serial: (serial, view.track(serial))):
            yield from ((serial, track) for serial, track in page if track.path)
