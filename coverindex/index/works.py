"""The works of a catalogue: which tracks belong to each, and storing, merging and splitting them.

A track's label is the `work` that a user gave it, or else its ISWC. A `work` tag is only a title,
which unrelated songs and the movements of a symphony share. The table `works` holds each work's
own metadata, and each track that a merge or a split has moved, so that adding its manifest again
does not undo that.
"""

import threading
import weakref
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from coverindex.errors import StoreError, UsageError
from coverindex.filters import Conditions
from coverindex.index.catalogue import Catalogue
from coverindex.index.decisions import DecidedLinks, decided_links
from coverindex.index.shard import Label, Shard
from coverindex.results import Failure, Work
from coverindex.sources.labels import bare_iswc, label_of, labelled, work_key
from coverindex.storage import records
from coverindex.storage.layout import INDEX_TABLES, id_hash
from coverindex.storage.records import DamagedRecordError, TrackRecord
from coverindex.storage.snapshot import Snapshot
from coverindex.storage.store import Change, StoredTrack
from coverindex.storage.track_cache import TracksState

MERGED_INTO = "merged_into"  # In a work's metadata: the work that its id now stands for.
_WORK, _MOVE = b"w", b"t"  # The first byte of a key in the table.
_OWN = "\0"  # Starts the key of a track that is its own work, which no label can collide with.
_DESCRIBING_TRACKS = 32


class Part(NamedTuple):
    """The `tracks` that pass a filter, and their `works`. `ids` has at least the labelled ones."""

    tracks: int
    works: int
    ids: Container[str]


class Works:
    """The works of a catalogue at one moment. A work's *key* is the same for all its spellings.

    `labels` are those of each shard that can be read.
    """

    def __init__(self, catalogue: Catalogue, labels: dict[Shard, list[Label]]) -> None:
        self._catalogue, self.labels, shards = catalogue, labels, list(labels)
        self.stored: dict[str, Work] = {}
        self.moves: dict[str, tuple[str, str]] = {}  # By track: the label it had, and its work.
        if shards and shards[0] is _first_shard(catalogue):
            with shards[0].store.read() as snapshot:
                found = list(_read_table(snapshot, []))
            for record in found:
                if "track" not in record:
                    self.stored[work_key(record["work"])] = Work(**record, tracks=[])
                elif record.get("checksum") == _checksum(catalogue, record["track"]):
                    self.moves[record["track"]] = record["label"], record["work"]
        self._ids = {key: work.work for key, work in self.stored.items()}
        self._by_iswc: dict[str, str] = {}
        self._keys: dict[str, str] = {}  # By track, for those with a label.
        self._tracks: dict[str, list[str]] = defaultdict(list)
        self._group()
        with suppress(*[StoreError] * (len(shards) < catalogue.shard_count)):
            self._follow(decided_links(catalogue))
        self._last_part: tuple[object, Part] | None = None

    def _group(self) -> None:
        """Put each labelled track in its work."""
        named = {one.id: one for some in self.labels.values() for one in some}
        named = {name: Label(name, "", "") for name in self.moves} | named
        found = sorted((t.id, work, t.iswc) for t in named.values() if (work := self.label_of(t)))
        # An ISWC stands for the work of the user's own that has it, if only one does.
        having = defaultdict(set)
        described = [(w.work, labelled(w.metadata, "iswc")) for w in self.stored.values()]
        # A track that was split off must not draw the others of its ISWC after it.
        described += [(work, iswc) for name, work, iswc in found if iswc and name not in self.moves]
        for work, iswc in described:
            if (code := bare_iswc(iswc)) and not bare_iswc(key := self.resolve(work)):
                having[code].add(key)
        self._by_iswc = {code: keys.pop() for code, keys in having.items() if len(keys) == 1}
        for track_id, work, _ in found:
            self._ids.setdefault(work_key(work), work)
            self._keys[track_id] = key = self.resolve(work)
            self._tracks[key].append(track_id)

    def _follow(self, links: DecidedLinks) -> None:
        """Let tracks with no label join those that they are confirmed with, newest decision first.

        Two labels stay two works, and no rejected pair is joined.
        """
        rivals = defaultdict(list)
        for a, b in (pair for pair, same in links.items() if not same):
            rivals[a].append(b)
            rivals[b].append(a)
        for pair in (pair for pair, same in links.items() if same):
            kept, gone = sorted(map(self.key_of, pair), key=lambda key: (key[0] == _OWN, key))
            moved = self.tracks_of(gone)
            apart = (self.key_of(rival) for track in moved for rival in rivals[track])
            if gone != kept and gone[0] == _OWN and kept not in apart:
                self._tracks[kept] = sorted(self.tracks_of(kept) + moved)
                self._tracks.pop(gone, None)
                self._keys |= dict.fromkeys(self._tracks[kept], kept)

    def label_of(self, track: TrackRecord | Label) -> str:
        """Return the id of the work that a track names, or was moved to; or an empty text."""
        was, work = self.moves.get(track.id, (None, ""))
        return work if was == track.work else track.work

    def resolve(self, work: str) -> str:
        """Return the key of the work that an id stands for today."""
        key, seen = work_key(work), set()
        while key not in seen:
            seen.add(key)
            if key in self.stored and (into := self.stored[key].metadata.get(MERGED_INTO)):
                self._ids.setdefault(key := work_key(into), into)
            else:
                key = self._by_iswc.get(key, key)
        return key

    def part(self, where: Conditions) -> Part:
        """Return what a search under these conditions sees."""
        if not where:
            count = sum(shard.count() for shard in self.labels)
            return Part(count, count - len(self._keys) + len(self._tracks), self._keys)
        state = where, [_tracks_state(shard) for shard in self.labels]
        if not (last := self._last_part) or last[0] != state:
            last = self._last_part = state, self._part(where)
        return last[1]

    def _part(self, where: Conditions) -> Part:
        count, ids = 0, set[str]()
        unlabelled = self._keys.keys() - (one.id for some in self.labels.values() for one in some)
        for shard in self.labels:
            with shard.store.read() as snapshot:
                selection = shard.selector.select(snapshot, where)
                serials, labels = shard.labels.of(snapshot)
                count += selection.count
                ids.update(one.id for one in compress(labels, selection.allows(serials)))
                joined = {
                    name: serial for name in unlabelled if (serial := snapshot.serial_of(name))
                }
                ids.update(compress(joined, selection.allows(np.array([*joined.values()], int))))
        return Part(count, count - len(ids) + len(set(map(self.key_of, ids))), ids)

    def key_of(self, track_id: str) -> str:
        return self._keys.get(track_id) or _OWN + track_id

    def is_labelled(self, track_id: str) -> bool:
        """Whether a label or a decision puts the track in a work."""
        return track_id in self._keys

    def id_of(self, key: str) -> str:
        return self._ids.get(key) or key.removeprefix(_OWN)

    def tracks_of(self, key: str) -> list[str]:
        """Return the ids of a work's tracks, sorted."""
        return self._tracks.get(key, [key[1:]] if key.startswith(_OWN) else [])

    def find(self, name: str) -> str:
        """Return the key of the work with this id, or else of the track with it."""
        if (key := self.resolve(name)) in self._tracks or key in self.stored:
            return key
        if self._catalogue.holds(name):
            return self.key_of(name)
        raise UsageError(f"{name}: no work or track has this id")

    def work(self, key: str) -> Work:
        """Return a work. What is not stored of it comes from its tracks, by majority."""
        values: dict[str, Counter[str]] = defaultdict(Counter)
        for track_id in self.tracks_of(key)[:_DESCRIBING_TRACKS]:
            with suppress(LookupError, StoreError):
                track = self._catalogue.stored(track_id, with_features=False).track
                for name, value in _said_of_work(track).items():
                    values[name][value] += 1
        metadata = {name: counts.most_common(1)[0][0] for name, counts in values.items()}
        for stored in self._by_iswc_of(metadata, key), self.stored.get(key):
            metadata |= stored.metadata if stored else {}
        metadata.pop(MERGED_INTO, None)
        ordered = dict(sorted(metadata.items()))
        return Work(work=self.id_of(key), metadata=ordered, tracks=list(self.tracks_of(key)))

    def _by_iswc_of(self, metadata: Mapping[str, str], key: str) -> Work | None:
        """Return what is stored under the ISWC of a work that has an id of the user's own."""
        code = bare_iswc(metadata.get("iswc", ""))
        return self.stored.get(code) if code and self.resolve(code) == key else None

    def __iter__(self) -> Iterator[Work]:
        """Yield the works that have an id, sorted by it, and then the tracks that have none."""
        keys = self._tracks.keys() | {key for key in self.stored if self.resolve(key) == key}
        yield from map(self.work, sorted(keys, key=self.id_of))
        for _, track in self._catalogue.tracks():
            if not self.is_labelled(track.id):
                yield self.work(self.key_of(track.id))


def _said_of_work(track: TrackRecord) -> dict[str, str]:
    """Return the part of a track's metadata that describes its work, such as `work_publisher`."""
    metadata, given = track.public().metadata, track.metadata
    said = {
        key[5:]: value
        for key, value in given.items()
        if key[:5] in ("work_", "work ") and not label_of(key) and key[5:] != "id"
    }
    tag = track.tags.get("work")  # In an exported file, it repeats the id.
    titles = labelled(given, "work_title"), tag if tag != track.work else "", metadata.get("title")
    said["title"] = next(filter(None, titles), "")
    said["writers"] = labelled(given, "writers") or labelled(metadata, "writers")
    said["iswc"] = track.iswc
    return {key: value for key, value in said.items() if key and value}


_known: weakref.WeakKeyDictionary[Catalogue, tuple[object, Works]] = weakref.WeakKeyDictionary()
_reading = threading.Lock()


def works_of(catalogue: Catalogue, *, allow_partial: bool = False) -> Works:
    """Return the works as they are now. They are grouped again only if that could change them."""
    labels, edits = {}, list[object]()
    for number in range(catalogue.shard_count):
        with suppress(*[StoreError] * allow_partial), catalogue.shard(number).store.read() as now:
            shard = catalogue.shard(number)
            labels[shard] = shard.labels.of(now)[1]
            edits += [now.edits(table) or now.count(table) for table in INDEX_TABLES]
    # Decisions and moves go by sound, so a track with no label may be one of theirs.
    state = edits, [_tracks_state(shard) for shard in labels] if any(edits) else None
    with _reading:
        known, works = _known.get(catalogue, (None, None))
        if not works or known != state or not _are_same(works.labels, labels):
            works = Works(weakref.proxy(catalogue), labels)
            _known[catalogue] = state, works
        return works


def _are_same(a: dict[Shard, list[Label]], b: dict[Shard, list[Label]]) -> bool:
    return a.keys() == b.keys() and all(a[shard] is b[shard] for shard in a)


def _tracks_state(shard: Shard) -> TracksState:
    with shard.store.read() as snapshot:
        return TracksState.of(snapshot)


def _first_shard(catalogue: Catalogue) -> Shard | None:
    with suppress(StoreError):
        return catalogue.shard(0)
    return None


def _checksum(catalogue: Catalogue, track_id: str) -> str:
    """Return that of a track's analysis, since its id may pass to another sound."""
    with suppress(StoreError), catalogue.shard_of(track_id).store.read() as snapshot:
        analysis = snapshot.raw("analyses", snapshot.serial_of(track_id) or 0)
        return records.checksum(analysis or b"").hex()
    return ""


def _read_table(snapshot: Snapshot, damaged: list[Failure]) -> Iterator[dict[str, Any]]:
    for key in snapshot.keys("works"):
        try:
            yield records.decode_json(snapshot.record("works", key), "work")
        except DamagedRecordError as error:
            damaged.append(Failure(f"work {key.hex()}", str(error)))


def damaged_works(catalogue: Catalogue) -> list[Failure]:
    """Check every record of the table."""
    damaged: list[Failure] = []
    with catalogue.shard(0).store.read() as snapshot:
        list(_read_table(snapshot, damaged))
    return damaged


def put_works(catalogue: Catalogue, works: Iterable[Work], *, keep: bool = False) -> int:
    """Store the metadata of works over what they have, or with `keep` beneath it.

    Returns how many of them were new or changed.
    """
    given = list(works)

    def put(change: Change) -> int:
        changed = 0
        for work in given:
            old = _stored_metadata(change, work.work)
            new = work.metadata | (old or {}) if keep else (old or {}) | work.metadata
            if new != old:
                _put_work(change, work.work, new)
                changed += 1
        return changed

    return catalogue.shard(0).store.write(put) if given else 0


def _stored_metadata(snapshot: Snapshot, work: str) -> dict[str, str] | None:
    with suppress(DamagedRecordError):
        record = snapshot.record("works", _WORK + id_hash(work_key(work)))
        return dict(records.decode_json(record, "work")["metadata"])
    return None


def _put_work(change: Change, work: str, metadata: Mapping[str, str]) -> None:
    record = records.encode_json({"work": work, "metadata": metadata})
    change.put_record("works", _WORK + id_hash(work_key(work)), record)


def copy_works(source: Catalogue, target: Catalogue) -> None:
    """Give `target` the works of `source`, and its moves. What `target` has stays."""
    with source.shard(0).store.read() as snapshot:
        found = list(_read_table(snapshot, []))

    def put_moves(change: Change) -> None:
        for move in (record for record in found if "track" in record):
            if change.record("works", key := _MOVE + id_hash(move["track"])) is None:
                change.put_record("works", key, records.encode_json(move))

    if found:
        put_works(target, [Work(**one, tracks=[]) for one in found if "metadata" in one], keep=True)
        target.shard(0).store.write(put_moves)


def merge_works(catalogue: Catalogue, into: str, others: Iterable[str]) -> Work:
    """Make one work of several. It keeps the id of `into`, and gains the metadata that it lacks."""
    works = works_of(catalogue)
    target = works.work(kept := works.find(into))
    keys = [key for key in dict.fromkeys(map(works.find, others)) if key != kept]
    if not keys:
        raise UsageError(f"{into}: name another work to merge with it")
    merged = [works.work(key) for key in keys]
    metadata: dict[str, str] = {}
    for work in reversed([target, *merged]):
        metadata |= work.metadata
    ids = [works.id_of(key) for key in keys if not key.startswith(_OWN)]
    stored = {name: {MERGED_INTO: target.work} for name in ids} | {target.work: metadata}
    tracks = [track for work in (target, *merged) for track in work.tracks]
    return _move(catalogue, works, tracks, target.work, stored)


def split_work(catalogue: Catalogue, tracks: Iterable[str], into: str) -> Work:
    """Take tracks out of their works, and put them in the work `into`, which may be new."""
    if not into.strip():
        raise UsageError("a work's id cannot be empty")
    works = works_of(catalogue)
    old = works.stored.get(work_key(into))
    # An id that was merged away becomes a work again.
    metadata = {k: v for k, v in (old.metadata if old else {}).items() if k != MERGED_INTO}
    return _move(catalogue, works, list(tracks), into, {into: metadata})


def _move(
    catalogue: Catalogue,
    works: Works,
    ids: list[str],
    into: str,
    stored: dict[str, dict[str, str]],
) -> Work:
    """Commit the works and the moves at once. Then relabel the tracks, for all else to see."""
    tracks = [catalogue.stored(track_id, with_features=False).track for track_id in ids]
    tracks = [track for track in tracks if track.metadata.get("work") != into]

    moves = []
    for track in tracks:
        was, work = works.moves.get(track.id, ("", None))
        label, checksum = was if work == track.work else track.work, _checksum(catalogue, track.id)
        moves.append({"track": track.id, "checksum": checksum, "label": label, "work": into})

    def commit(change: Change) -> None:
        for work, metadata in stored.items():
            kept = _stored_metadata(change, work) if MERGED_INTO in metadata else None
            _put_work(change, work, (kept or {}) | metadata)
        for move in moves:
            change.put_record("works", _MOVE + id_hash(move["track"]), records.encode_json(move))

    catalogue.shard(0).store.write(commit)
    catalogue.put(
        [StoredTrack(replace(t, metadata=t.metadata | {"work": into}), None) for t in tracks]
    )
    works = works_of(catalogue)
    return works.work(works.resolve(into))
