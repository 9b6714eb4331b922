"""Decides what became of each track's file, and makes the index follow.

A track is *displaced* while its file is gone or changed. It is looked for first by stamp, which
needs no decoding, then by analysis among the tracks and the new files. What is not found is
removed last, so that a run which stops early has lost nothing.
"""

import os
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from coverindex.features.windows import Features
from coverindex.index import doubles, ingest
from coverindex.index.catalogue import Catalogue
from coverindex.index.ingest import AnalysisJob
from coverindex.index.sync.edits import Editor, has_path_id, id_at, is_parked, own_id
from coverindex.index.sync.matching import find_moves, likeliest, shared_ending
from coverindex.index.sync.survey import Survey
from coverindex.parallel.threads import Progress
from coverindex.results import Failure, SyncReport
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.manifests.stamps import reading_of, stamp_of
from coverindex.storage import records
from coverindex.storage.records import TrackRecord


class _Task(NamedTuple):
    """A file to analyse, what to do with the result, and what a dry run counts it as."""

    job: AnalysisJob
    take: Callable[[AnalysisJob, Features], object]
    forecast: Literal["added", "updated", None]


class Sync:
    """One run over a survey. A displaced track's *key* is the id that the survey saw."""

    def __init__(
        self,
        catalogue: Catalogue,
        survey: Survey,
        options: FeatureOptions,
        *,
        encoding: str | None = None,
        dry_run: bool = False,
    ) -> None:
        self._catalogue, self._survey, self._options = catalogue, survey, options
        self._encoding, self._dry_run = encoding, dry_run
        self._report = SyncReport(
            unchanged=len(survey.current),
            failures=list(survey.failures),
            passed_over=dict((+survey.passed_over).most_common()),
        )
        self._editor = Editor(catalogue, dry_run=dry_run)
        self._writer = ingest.TrackWriter(catalogue, self._report)
        self._displaced = {track.id: track for track in (*survey.gone, *survey.changed)}
        self._gone = {track.id for track in survey.gone}
        self._current = {_place(track): track for track in survey.current}
        self._covered = {track.path for track in survey.current}  # Files that need no new track.
        self._claimed: set[str | None] = set()  # Files that a track has moved to.
        self._twins: dict[str, TrackRecord] = {}  # The current track that a displaced one doubles.
        self._by_checksum: dict[bytes | None, list[str]] = defaultdict(list)

    def run(
        self, *, force: bool = False, workers: int | None = None, progress: Progress | None = None
    ) -> SyncReport:
        """Make the changes, or in a dry run only count them."""
        try:
            rereadings = self._follow_stamps()
            self._editor.commit()
            for key in self._displaced:
                checksum = doubles.checksum_of(self._catalogue, self._stored_id(key))
                self._by_checksum[checksum].append(key)
            self._find_twins()
            # New files come first: one may be where a changed file's track has gone.
            self._analyse(self._first_tasks(), workers, progress)
            self._analyse(rereadings + self._second_tasks(), workers, progress)
            self._remove_the_rest(force)
        finally:
            self._editor.commit()
            self._writer.commit()
        self._report.failures.sort(key=lambda failure: failure.source)
        return self._report

    def _follow_stamps(self) -> list[_Task]:
        """Make the moves that stamps show. Returns tasks for files that are now read otherwise."""
        survey, tasks = self._survey, []
        files = {path: survey.facts[path] for path in survey.entries if path in survey.facts}
        unclaimed = {path for path in files if (path, WHOLE) not in self._current}
        arrivals = find_moves(self._displaced.values(), files, unclaimed)
        for key, (path, _) in list(arrivals.items()):
            if twin := self._current.get((path, _place(self._displaced[key])[1])):
                self._twins[key] = twin
                del arrivals[key]
            else:
                self._make_way(key, path)  # All before the moves, or each would need a commit.
        for key, (path, facts) in arrivals.items():
            stamp = stamp_of(path, facts, *reading_of(self._displaced[key].stamp))
            moved = self._move(key, replace(self._displaced[key], path=path, stamp=stamp))
            if moved and (job := self._job(moved, path)).track != moved:
                tasks.append(_Task(job, self._store, "updated"))
        return tasks

    def _find_twins(self) -> None:
        """Pair tracks whose files are gone with those that `add` made of the same recordings."""
        durations = {track.duration for track in self._lost().values()}
        paired = {twin.id for twin in self._twins.values()}
        for twin in self._current.values():
            if twin.duration not in durations or twin.id in paired:
                continue
            if doubles.checksum_of(self._catalogue, twin.id) in self._by_checksum:
                record = doubles.analysis_record(self._catalogue, twin.id)
                same = self._same_analysis(record, twin, lambda key: key in self._gone)
                self._twins |= dict.fromkeys(same, twin)

    def _first_tasks(self) -> list[_Task]:
        """The new files. One that has the name of a lost file of parts is tried as those parts."""
        lost = self._lost()
        known = self._covered | {t.path for key, t in self._displaced.items() if key not in lost}
        new = [path for path in self._survey.entries if path not in known]
        named = defaultdict(list)
        for path in new:
            named[os.path.basename(path)].append(path)
        whole = {track.path for track in lost.values() if _place(track)[1] == WHOLE}
        trials = [
            _Task(self._job(track, namesake), self._recognise, None)
            for key, track in lost.items()
            if track.path and track.path not in whole and key not in self._twins
            if (namesake := likeliest(track.path, named.get(os.path.basename(track.path), ())))
        ]
        tried = {task.job.track.path for task in trials}
        return trials + [self._new_task(path) for path in new if path not in tried]

    def _second_tasks(self) -> list[_Task]:
        """The changed files, the parts of files that were found whole, and what is still new."""
        tasks, moved = [], self._report.moved_files
        for key, track in self._displaced.items():
            path = str(track.path)
            if path in self._claimed:
                self._gone.add(key)
            if key not in self._gone:
                tasks.append(_Task(self._job(track, path), partial(self._update, key), "updated"))
            elif _place(track)[1] != WHOLE and path in moved:
                tasks.append(_Task(self._job(track, moved[path]), self._recognise, None))
        seen = self._covered | {task.job.track.path for task in tasks}
        return tasks + [self._new_task(path) for path in self._survey.entries if path not in seen]

    def _new_task(self, path: str) -> _Task:
        self._covered.add(path)
        entry = self._survey.entries[path]
        job = self._job(TrackRecord(entry.id, metadata=entry.metadata), path)
        return _Task(job, self._add, "added")

    def _job(self, track: TrackRecord, path: str) -> AnalysisJob:
        """The job that reads `path` in the way that `track` was read."""
        excerpt, encoding = reading_of(track.stamp)
        encoding, facts = self._encoding or encoding, self._survey.facts.get(path)
        stamp = stamp_of(path, facts, excerpt, encoding) if facts else None
        return AnalysisJob(replace(track, path=path, stamp=stamp), self._options, excerpt, encoding)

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
        same = self._same_analysis(records.encode_analysis(features.analysis), job.track)
        path, stamp, tags = job.track.path, job.track.stamp, features.analysis.tags
        for key in same:
            self._move(key, replace(self._displaced[key], path=path, stamp=stamp, tags=tags))
        return bool(same)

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

    def _update(self, key: str, job: AnalysisJob, features: Features) -> None:
        """Take a changed file, which may hold its own track's recording, another's or a new one."""
        path, record = str(job.track.path), records.encode_analysis(features.analysis)
        in_place = key in self._displaced and key not in self._gone
        is_own = in_place and record == doubles.analysis_record(self._catalogue, key)
        if not is_own and self._recognise(job, features):
            self._gone.add(key)
        elif in_place:
            del self._displaced[key]
            self._store(job, features)
        elif path in self._survey.entries and path not in self._covered and job.excerpt == WHOLE:
            self._add(self._new_task(path).job, features)

    def _store(self, job: AnalysisJob, features: Features) -> None:
        self._covered.add(job.track.path)
        self._writer.put(ingest.new_track(job.track, features, job.excerpt))

    def _lost(self) -> dict[str, TrackRecord]:
        return {key: track for key, track in self._displaced.items() if key in self._gone}

    def _same_analysis(
        self, record: bytes | None, like: TrackRecord, among: Callable[[str], bool] = bool
    ) -> list[str]:
        """The displaced tracks with this analysis; of several files', those nearest in name."""
        path, excerpt = _place(like)
        origins = defaultdict(list)
        for key in self._by_checksum.get(records.checksum(record), ()) if record else ():
            track = self._displaced.get(key)
            if track and among(key) and key not in self._twins and _place(track)[1] == excerpt:
                origins[str(track.path)].append(key)
        if not origins:
            return []
        keys = origins[max(origins, key=partial(shared_ending, str(path)))]
        if any(is_parked(self._displaced[key]) for key in keys):
            self._editor.commit()
        stored = {
            key: doubles.analysis_record(self._catalogue, self._stored_id(key)) for key in keys
        }
        return [key for key in keys if stored[key] == record]

    def _stored_id(self, key: str) -> str:
        return key if self._dry_run else self._displaced[key].id

    def _make_way(self, key: str, path: str) -> None:
        """Park what has the id that a track will take at `path`; the track too, if not gone."""
        if (wanted := id_at(self._displaced[key], path)) != key:
            self._free(wanted)
            if key not in self._gone:
                self._free(key)

    def _free(self, track_id: str) -> None:
        """Park the displaced track that has this id, if one does."""
        track = self._displaced.get(track_id)
        if track and track.id == track_id:
            self._displaced[track_id] = self._editor.park(track)
            self._gone.add(track_id)

    def _move(self, key: str, new: TrackRecord) -> TrackRecord | None:
        """Give a displaced track its new file. Returns None if it is there already."""
        self._make_way(key, path := str(new.path))
        old = self._displaced.pop(key)
        wanted = id_at(old, path)
        holder = self._editor.holder(wanted) if wanted != old.id else None
        if holder and _place(holder) == _place(new):  # A killed run left two of it.
            self._remove(old)
            return None
        if holder:  # The id is taken, as by a recording that was added from an array.
            wanted = old.id if self._editor.holder(own_id(old)) else own_id(old)
        new = replace(new, id=wanted)
        self._editor.move(old, new)
        self._covered.add(path)
        self._claimed.add(path)
        self._report.moved += 1
        self._report.moved_files[str(old.path)] = path
        return new

    def _remove_the_rest(self, force: bool) -> None:
        # A file that could not be read may be one of these, moved.
        unread = set() if force else {Path(one.source).name for one in self._report.failures}
        lost = {key for key, t in self._lost().items() if Path(str(t.path)).name not in unread}
        twins = {key: twin for key, twin in self._twins.items() if key in lost}
        doomed, spared = set(), set()
        for folder, ids in self._survey.inside.items():
            doubled = {key for key in ids & twins.keys() if twins[key].id in ids}
            missing, tracks = (ids & lost) - doubled, len(ids - doubled)
            if 2 * len(missing) > tracks and not force:
                cause = (
                    f"the files of {len(missing):,} of its {tracks:,} tracks are gone, so none was "
                    "removed. If its drive is mounted and they are gone for good, give --force"
                )
                self._report.failures.append(Failure(folder, cause))
                spared |= missing
            doomed |= ids & lost
        for key in sorted((doomed | twins.keys()) - spared):
            if not (key in twins and self._merge(key, twins[key])) and key in doomed:
                self._remove(self._displaced[key])

    def _merge(self, key: str, twin: TrackRecord) -> bool:
        """Keep one of two tracks of a recording, with the user's id and the metadata of both."""
        old, twin = self._displaced[key], self._current[_place(twin)]
        if has_path_id(old):
            metadata, fallback = old.metadata | twin.metadata, twin.fallback or old.fallback
            kept = replace(twin, metadata=metadata, fallback=fallback)
            if kept != twin:
                self._editor.move(twin, kept)
            self._remove(old)
        elif has_path_id(twin):
            metadata = twin.metadata | old.metadata
            new = replace(old, path=twin.path, stamp=twin.stamp, tags=twin.tags, metadata=metadata)
            kept = self._move(key, new) or twin
            self._remove(twin)
            self._report.unchanged -= 1
        else:  # The user named both, so they were two files.
            return False
        self._current[_place(twin)] = kept
        return True

    def _remove(self, track: TrackRecord) -> None:
        self._editor.remove(track)
        self._report.removed += 1
        self._report.removed_ids.append(own_id(track))


def _place(track: TrackRecord) -> tuple[str | None, Excerpt]:
    """The file, and the part of it, that a track was read from."""
    return track.path, reading_of(track.stamp)[0]
