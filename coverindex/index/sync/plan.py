"""Decides what became of each track's file, and makes the index follow.

A displaced track is looked for first by signature, which needs no decoding, then by its analysis
among the tracks and the new files. What is not found goes to the trash last, so that a run which
stops early has lost nothing. Tracks in the trash are looked for too, but yield to the others.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

from coverindex.features.windows import Features
from coverindex.index import duplicates, ingest
from coverindex.index.catalogue import Catalogue
from coverindex.index.ingest import AnalysisJob
from coverindex.index.sync import matching
from coverindex.index.sync.edits import Editor, has_path_id, id_at, is_parked, own_id
from coverindex.index.sync.survey import Displaced, Survey
from coverindex.parallel.threads import Progress
from coverindex.results import Failure, SyncReport
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.manifests.entries import Entry, album_tracks
from coverindex.sources.manifests.signatures import reading_of, signature_of
from coverindex.storage import records
from coverindex.storage.records import TrackRecord


class _Task(NamedTuple):
    """A file to analyse, what to do with the result, and what a dry run counts it as."""

    job: AnalysisJob
    take: Callable[[AnalysisJob, Features], object]
    forecast: Literal["added", "updated", None] = None


class Sync:
    """One run over a survey."""

    def __init__(self, catalogue: Catalogue, survey: Survey, *, dry_run: bool = False) -> None:
        self._catalogue, self._survey, self._dry_run = catalogue, survey, dry_run
        self._report = SyncReport(
            unchanged=len(survey.current),
            failures=list(survey.failures),
            passed_over=dict((+survey.skipped).most_common()),
        )
        self._editor = Editor(catalogue, dry_run=dry_run)
        self._writer = ingest.TrackWriter(catalogue, self._report)
        self._displaced = dict.fromkeys(survey.displaced)  # Those not yet settled, in order.
        self._by_id = {one.track.id: one for one in survey.displaced if not one.trash_key}
        self._by_checksum: dict[bytes, list[Displaced]] = defaultdict(list)
        self._ids_per_place = Counter(_place(one.track) for one in self._by_id.values())
        self._current = {_place(track): track for track in survey.current}
        self._covered = {track.path for track in survey.current}  # Files that need no new track.
        self._claimed: set[str] = set()  # Files that a track has moved to.
        # The new path for each old one. A track in the trash may have the old path of another.
        self._moved_to: dict[tuple[str | None, bool], str] = {}

    def run(self, force: bool, workers: int | None, progress: Progress | None) -> SyncReport:
        """Make the changes, or in a dry run only count them."""
        try:
            rereadings = self._follow_signatures(trashed=False) + self._follow_signatures(
                trashed=True
            )
            self._editor.commit()
            for one in self._displaced:
                head = one.trash_key or self._analysis(one, records.CHECKSUM_BYTES)
                self._by_checksum[records.checksum(head)].append(one)
            self._find_duplicates()
            # New files come first: one may be where a changed file's track has gone.
            self._analyse(self._first_tasks(), workers, progress)
            self._analyse(rereadings + self._second_tasks(), workers, progress)
            self._settle_the_rest(force)
        finally:
            self._editor.commit()
            self._writer.commit()
        self._report.failures.sort(key=lambda failure: failure.source)
        return self._report

    def _follow_signatures(self, *, trashed: bool) -> list[_Task]:
        """Make the moves that signatures show. Returns tasks for files now read otherwise."""
        survey, taken, moves = self._survey, self._claimed, {}
        some = [one for one in self._displaced if bool(one.trash_key) == trashed]
        files = {path: survey.facts[path] for path in survey.entries if path in survey.facts}
        unclaimed = {path for path in files if (path, WHOLE) not in self._current}
        found = matching.find_moves([one.track for one in some], files, unclaimed, trashed=trashed)
        for one in some:
            if (arrival := found.get(matching.origin(one.track))) and arrival.path not in taken:
                excerpt, encoding = reading_of(one.track.signature)
                one.duplicate = self._current.get((arrival.path, excerpt))
                if not one.duplicate:
                    signature = signature_of(*arrival, excerpt, encoding)
                    moves[one] = replace(one.track, path=arrival.path, signature=signature)
        return [
            _Task(job, self._store, "updated")
            for moved in self._move_all(moves)
            if (job := self._job(moved, str(moved.path))).track != moved
        ]

    def _find_duplicates(self) -> None:
        """Pair tracks whose files are gone with those that `add` made of the same recordings."""
        durations = {one.track.duration for one in self._displaced if one.gone}
        for track in self._current.values():
            if track.duration not in durations:
                continue
            with self._catalogue.shard_of(track.id).store.read() as snapshot:
                record = snapshot.raw("analyses", snapshot.serial_of(track.id) or 0) or b""
                record = bytes(record) if records.checksum(record) in self._by_checksum else b""
            for one in self._same_sound(record, track, lambda one: one.gone and not one.duplicate):
                one.duplicate = track

    def _first_tasks(self) -> list[_Task]:
        """The new files but albums. One named like a lost file of parts is tried as those parts."""
        changed = {one.track.path for one in self._displaced if not one.gone}
        fresh = [path for path in self._survey.entries if path not in self._covered]
        named = defaultdict(list)
        for path in fresh:
            named[os.path.basename(path)].append(path)
        lost = [one for one in self._displaced if one.gone]
        whole = {one.track.path for one in lost if _place(one.track)[1] == WHOLE}
        tasks = []
        for one in lost:
            if (path := str(one.track.path)) not in whole and not one.duplicate:
                # A file may have changed because it was only half there at the last run.
                names = named.get(os.path.basename(path), ())
                names = [name for name in names if one.trash_key or name not in changed]
                if namesake := matching.likeliest(path, names):
                    tasks.append(_Task(self._job(one.track, namesake), self._recognise))
        skipped = changed | {task.job.track.path for task in tasks}
        for path in (path for path in fresh if path not in skipped):
            entry = self._survey.entries[path]
            if not album_tracks(entry):
                tasks.append(self._new_task(entry))
            elif whole:  # A lost track may be all of this album. If not, it is split later.
                tasks.append(_Task(self._job(TrackRecord(path), path), self._recognise))
        return tasks

    def _second_tasks(self) -> list[_Task]:
        """The changed files, the parts of files that were found whole, and what is still new."""
        tasks = []
        for one in self._displaced:
            path, excerpt = _place(one.track)
            one.gone |= path in self._claimed
            if not one.gone:
                job = self._job(one.track, path)
                tasks.append(_Task(job, partial(self._update, one), "updated"))
            elif excerpt != WHOLE and (new := self._moved_to.get((path, bool(one.trash_key)))):
                tasks.append(_Task(self._job(one.track, new), self._recognise))
        seen = self._covered | {task.job.track.path for task in tasks}
        # A run that was killed may have stored only some of an album's tracks.
        split = {t.path for t in self._current.values() if t.id != t.path and has_path_id(t)}
        for path, entry in self._survey.entries.items():
            if path not in seen:
                tasks += map(self._new_task, album_tracks(entry) or [entry])
            elif path in split:
                missing = (one for one in album_tracks(entry) if not self._editor.holder(one.id))
                tasks += map(self._new_task, missing)
        return tasks

    def _new_task(self, entry: Entry) -> _Task:
        self._covered.add(path := str(entry.path))
        track = TrackRecord(entry.id, metadata=entry.metadata, fallback=entry.fallback)
        return _Task(self._job(track, path, entry.excerpt), self._add, "added")

    def _job(self, track: TrackRecord, path: str, excerpt: Excerpt | None = None) -> AnalysisJob:
        """The job that reads `path` as `track` was read, or reads `excerpt` of it."""
        stored, encoding = reading_of(track.signature)
        excerpt = stored if excerpt is None else excerpt
        encoding, facts = self._survey.encoding or encoding, self._survey.facts.get(path)
        signature = signature_of(path, facts, excerpt, encoding) if facts else None
        track = replace(track, path=path, signature=signature)
        return AnalysisJob(track, self._survey.options, excerpt, encoding)

    def _analyse(self, tasks: list[_Task], workers: int | None, progress: Progress | None) -> None:
        if self._dry_run:
            self._report.added += sum(task.forecast == "added" for task in tasks)
            self._report.updated += sum(task.forecast == "updated" for task in tasks)
        elif tasks:
            takers = {id(task.job): task.take for task in tasks}
            jobs = [task.job for task in tasks]
            outcomes = ingest.run_analyses(self._catalogue, jobs, self._report, workers, progress)
            with closing(outcomes):
                for job, features in outcomes:
                    takers[id(job)](job, features)
            self._editor.commit()
            self._writer.commit()

    def _recognise(self, job: AnalysisJob, features: Features) -> bool:
        """If displaced tracks have this very analysis, move them to its file."""
        same = self._same_sound(records.encode_analysis(features.analysis), job.track)
        file = replace(job.track, tags=features.analysis.tags)
        return bool(self._move_all({one: _at_file(one.track, file) for one in same}))

    def _add(self, job: AnalysisJob, features: Features) -> None:
        if self._recognise(job, features):
            return
        track = job.track
        self._free(track.id)
        self._editor.commit()  # Whatever had the id is safely away before it is written over.
        holder = self._editor.holder(track.id)
        if holder and holder.path:
            cause = f"its id {track.id!r} is that of another file, {holder.path}"
            self._report.failures.append(Failure(str(track.path), cause))
            return
        metadata = track.metadata or (holder.metadata if holder else {})
        self._store(job._replace(track=replace(track, metadata=metadata)), features)

    def _update(self, one: Displaced, job: AnalysisJob, features: Features) -> None:
        """Take a changed file, which may hold its own track's recording, another's or a new one."""
        path, in_place = str(job.track.path), one in self._displaced and not one.gone
        is_own = in_place and records.encode_analysis(features.analysis) == self._analysis(one)
        if not is_own and self._recognise(job, features):
            one.gone = True
        elif in_place:
            del self._displaced[one]
            self._store(job, features)
        elif path in self._survey.entries and path not in self._covered and job.excerpt == WHOLE:
            self._add(self._new_task(self._survey.entries[path]).job, features)

    def _store(self, job: AnalysisJob, features: Features) -> None:
        self._covered.add(job.track.path)
        self._writer.put(ingest.new_track(job.track, features, job.excerpt))

    def _analysis(self, one: Displaced, length: int | None = None) -> bytes:
        """The track's analysis record, or its first `length` bytes."""
        with self._catalogue.shard_of(one.track.id).store.read() as snapshot:
            if one.trash_key:
                return snapshot.trashed(one.trash_key).get("analyses", b"")[:length]
            return bytes((snapshot.raw("analyses", one.serial) or b"")[:length])

    def _same_sound(
        self, record: bytes, like: TrackRecord, among: Callable[[Displaced], bool] = bool
    ) -> list[Displaced]:
        """The displaced tracks with this analysis; of several files', those nearest in name."""
        path, excerpt = _place(like)
        files = defaultdict(list)
        for one in self._by_checksum.get(records.checksum(record), ()) if record else ():
            if one in self._displaced and among(one) and _place(one.track)[1] == excerpt:
                old = str(one.track.path)
                files[not one.trash_key, matching.shared_ending(path, old), old].append(one)
        return [one for one in files[max(files)] if self._analysis(one) == record] if files else []

    def _free(self, track_id: str) -> None:
        """Park the displaced track that has this id, if one does."""
        one = self._by_id.get(track_id)
        if one and one in self._displaced and not is_parked(one.track):
            one.track, one.gone = self._editor.park(one.track), True

    def _move_all(self, moves: dict[Displaced, TrackRecord]) -> list[TrackRecord]:
        """Give displaced tracks their new records, but for the ids. Returns the tracks as moved."""
        for one, new in moves.items():  # All before the moves, or each would need a commit.
            renamed = (wanted := id_at(one.track, str(new.path))) != one.track.id
            if renamed or one.trash_key:
                self._free(wanted)
            # If a kill parts the ids of one file, the next run must not take the rest for deleted.
            shared = self._ids_per_place[_place(one.track)] > 1
            if not one.trash_key and (shared or (renamed and not one.gone)):
                self._free(one.track.id)
        return [moved for one, new in moves.items() if (moved := self._move(one, new))]

    def _move(self, one: Displaced, new: TrackRecord) -> TrackRecord | None:
        old, path = one.track, str(new.path)
        new = replace(new, id=id_at(old, path))
        holder = self._editor.holder(new.id) if one.trash_key or new.id != old.id else None
        if holder and _place(holder) == _place(new):
            new = self._merge_into(one, holder)
        elif holder and one.trash_key:
            return None
        else:
            if holder:  # The id is taken, as by a recording that was added from an array.
                new = replace(new, id=old.id if self._editor.holder(own_id(old)) else own_id(old))
            del self._displaced[one]
            self._editor.move(old, new, one.trash_key)
            if one.trash_key:
                self._report.restored += 1
            else:
                self._report.moved += 1
                self._report.moved_files[str(old.path)] = path
        self._covered.add(path)
        self._claimed.add(path)
        self._moved_to[old.path, bool(one.trash_key)] = path
        return new

    def _settle_the_rest(self, force: bool) -> None:
        """Merge the tracks that are still lost with their duplicates, and remove the others."""
        lost = [one for one in self._displaced if one.gone and not one.trash_key]
        known = duplicates.known_moves(self._catalogue)
        # Elsewhere, a lost track with a duplicate here may be a copy on an unmounted drive.
        inside = [one for one in lost if one.folders]
        outside = {
            one: matching.folder_move(str(one.track.path), str(one.duplicate.path))
            for one in lost
            if one.duplicate and not one.folders
        }
        removable = inside if force else self._survey.certainly_gone(inside, self._report)
        moved = {one: move for one, move in outside.items() if move in known or one.interrupted}
        if doubtful := [one for one in outside if one not in moved]:
            self._report.warnings.append(
                f"{len(doubtful):,} track(s) outside these folders, such as "
                f"{doubtful[0].track.id}, have a copy here and no file of their own. If those are "
                "gone for good, name their old folder too"
            )
        moved = moved if force or self._survey.complete else {}
        trashed = [one for one in self._displaced if one.trash_key]
        self._merge_all({o: o.duplicate for o in (*removable, *moved, *trashed) if o.duplicate})
        for one in sorted([*removable, *moved], key=lambda one: one.track.id):
            if one in self._displaced:
                self._editor.trash(one.track)
                self._count_removed(one.track)
        self._editor.commit()
        if not self._dry_run and not known.isdisjoint(moved.values()):
            duplicates.set_known_moves(self._catalogue, known.difference(moved.values()))

    def _merge_all(self, pairs: dict[Displaced, TrackRecord]) -> None:
        """Keep one track of each pair, with the user's id and the metadata of both.

        If the user gave both an id, or neither and they disagree, they were two files.
        """
        moves, replaced = {}, {}
        for one in sorted(pairs, key=lambda one: not has_path_id(one.track)):
            old, other = one.track, self._current[_place(pairs[one])]
            agree = old.metadata | other.metadata == other.metadata | old.metadata
            if one.interrupted:
                moves[one] = _at_file(old, other)
            elif has_path_id(old) and agree:
                self._current[_place(other)] = self._merge_into(one, other)
            elif has_path_id(other) and not has_path_id(old):
                moves[one] = replace(_at_file(old, other), metadata=other.metadata | old.metadata)
                replaced[one] = other, agree
        self._move_all(moves)
        for one, (other, agree) in replaced.items():
            kept = self._editor.holder(own_id(one.track))
            if kept and _place(kept) == _place(other) and self._editor.holder(other.id):
                if agree:
                    self._editor.move(other, kept)
                else:
                    self._editor.trash(other)
                self._count_removed(other)
                self._report.unchanged -= 1

    def _merge_into(self, one: Displaced, other: TrackRecord) -> TrackRecord:
        """Give `other` the records of `one`, and the metadata that it lacks."""
        old = one.track
        metadata, fallback = old.metadata | other.metadata, other.fallback or old.fallback
        merged = replace(other, metadata=metadata, fallback=fallback)
        del self._displaced[one]
        self._editor.move(old, merged, one.trash_key)
        if one.trash_key:
            self._report.restored += 1
        else:
            self._count_removed(old)
        return merged

    def _count_removed(self, track: TrackRecord) -> None:
        self._report.removed += 1
        self._report.removed_ids.append(own_id(track))


def _place(track: TrackRecord) -> tuple[str, Excerpt]:
    """The file, and the part of it, that a track was read from."""
    return str(track.path), reading_of(track.signature)[0]


def _at_file(track: TrackRecord, file: TrackRecord) -> TrackRecord:
    """`track` with the path, signature and tags of `file`."""
    return replace(track, path=file.path, signature=file.signature, tags=file.tags)
