"""Keeps the catalogue's groups up to date, by searching only for the tracks that are new.

The groups lie in the review folder, as a JSON line of facts and then a line for each. The links
that they were made from are in a cache of two lines: the state of each shard, and the rest. Without
it, every track is new.
"""

import json
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from coverindex.errors import UnknownTrackError
from coverindex.index import grouping
from coverindex.index.catalogue import Catalogue
from coverindex.index.decisions import DecidedLinks, decided_links
from coverindex.index.migration import GROUPS_FILE
from coverindex.options import QueryOptions
from coverindex.outputs import write_file
from coverindex.page.refs import track_json
from coverindex.page.review import Review
from coverindex.parallel.threads import Progress
from coverindex.storage.decisions import utc_text
from coverindex.storage.records import DamagedRecordError, checksum
from coverindex.storage.snapshot import Snapshot

_CACHE_FILE = "links.jsonl"

_Group = dict[str, str | None]  # For each member's id, the member that it is a copy of.


class _Known(NamedTuple):
    """What the last run found, under the ids that the tracks have now."""

    last_serials: list[int]  # For each shard; tracks beyond it are new.
    links: grouping.Links
    groups: list[_Group]
    unlinked: set[str]  # Tracks that had a link to one that has gone.
    decided: DecidedLinks


class Groups:
    """The groups of a catalogue, as stored in its review. With `words`, stored words count too."""

    def __init__(self, catalogue: Catalogue, review: Review, *, words: bool = False) -> None:
        self._catalogue, self._review, self._words = catalogue, review, words
        self._file, self._cache = review.folder / GROUPS_FILE, review.folder / _CACHE_FILE

    def page(self, after: int, limit: int) -> dict[str, Any]:
        """The groups after number `after`, and whether the catalogue has changed since."""
        state, found = self._state(), self._stored(after, limit)
        cached = None
        with suppress(OSError, ValueError), open(self._cache, "rb") as file:
            cached = json.loads(file.readline())
        for group in found["groups"]:
            group["members"] = [one for one in group["members"] if self._catalogue.holds(one["id"])]
        return found | {
            "groups": [group for group in found["groups"] if group["members"][1:]],
            "next": after + limit if after + limit < found["total"] else None,
            "outdated": bool(found["time"]) and cached != state,
            "version": json.dumps([found["time"], cached, state]),
        }

    def update(self, progress: Progress, *, from_scratch: bool) -> None:
        """Search for each new track, and regroup only the tracks whose links have changed."""
        catalogue, state = self._catalogue, self._state()
        known = None if from_scratch else self._known(state)
        nothing = _Known([0] * len(state), {}, [], set(), {})
        last_serials, links, groups, unlinked, earlier = known or nothing
        new = []
        for shard, last in zip(catalogue.shards(), last_serials, strict=True):
            with shard.store.read() as snapshot:
                new += [snapshot.name(serial) for serial in snapshot.serials(last)]
        options = QueryOptions(grouping.NEIGHBOURS)
        added = grouping.find_links(catalogue, new, options, progress, words=self._words)
        links |= added
        decided = decided_links(catalogue, self._review.log)
        redecided = (link for link, _ in earlier.items() ^ decided.items())
        changed = _connected(unlinked.union(*added, *redecided), [*links, *decided])
        groups = [group for group in groups if group.keys().isdisjoint(changed)]
        joined = grouping.join_links(
            catalogue,
            {k: v for k, v in links.items() if k[0] in changed},
            {k: v for k, v in decided.items() if k[0] in changed},
            words=self._words,
        )
        groups += [{track.id: track.copy_of for track in group} for group in joined]
        groups.sort(key=lambda group: (-len(group), sorted(group)))
        self._store(state, links, decided, groups)

    def _stored(self, after: int, limit: int) -> dict[str, Any]:
        """Some groups, how many there are, and when and among how many tracks they were found."""
        try:
            with open(self._file, "rb") as file:
                facts = dict(json.loads(file.readline()))
                lines = enumerate(islice(file, after, after + limit), after + 1)
                groups = [{"number": number, "members": json.loads(line)} for number, line in lines]
        except (OSError, ValueError, TypeError):
            return {"time": None, "tracks": 0, "total": 0, "groups": []}
        return facts | {"groups": groups}

    def _state(self) -> list[list[int]]:
        """For each shard: its last serial, its number of tracks, its last commit, and 1 for words.

        A decision is a commit too, unless the decisions are kept apart.
        """
        state = []
        for shard in self._catalogue.shards():
            with shard.store.read() as snapshot:
                state.append([snapshot.last_serial(), snapshot.count(), snapshot.commit_id()])
        return [[*shard, 1] for shard in state] if self._words else state

    def _store(
        self,
        state: list[list[int]],
        links: grouping.Links,
        decided: DecidedLinks,
        groups: list[_Group],
    ) -> None:
        shards, places, tracks = self._catalogue.shards(), {}, {}
        for name in {name for link in [*links, *decided] for name in link}:
            shard = self._catalogue.shard_of(name)
            with suppress(UnknownTrackError, DamagedRecordError):
                tracks[name] = track_json(self._catalogue.track(name))
            with shard.store.read() as snapshot:
                serial = snapshot.serial_of(name) or 0
                places[name] = shards.index(shard), serial, _checksum(snapshot, serial)
        count = sum(shard[1] for shard in state)
        lines: list[object] = [
            {"time": utc_text(time.time()), "tracks": count, "total": len(groups)}
        ]
        lines += [
            [tracks[name] | {"copy_of": group[name]} for name in sorted(group.keys() & tracks)]
            for group in groups
        ]
        write_file(self._file, "".join(f"{json.dumps(line)}\n" for line in lines).encode())
        rest = (
            places,
            [[*link, *value] for link, value in links.items()],
            groups,
            [[*link, same] for link, same in decided.items()],
        )
        write_file(self._cache, f"{json.dumps(state)}\n{json.dumps(rest)}\n".encode())

    def _known(self, state: list[list[int]]) -> _Known | None:
        """Read the cache. None if it is missing, damaged, or of another index or use of words."""
        try:
            before, rest = map(json.loads, self._cache.read_bytes().splitlines())
            places, rows, groups, *newer = rest
            marks = newer[0] if newer else []  # Release 0.2 kept no decisions here.
            shards = zip(before, state, strict=True)
            if any(old[0] > now[0] or old[3:] != now[3:] for old, now in shards):
                return None
        except (OSError, ValueError):
            return None
        ids = {}  # A track that is renamed keeps its serial.
        for name, (number, serial, expected) in places.items():
            with self._catalogue.shard(number).store.read() as snapshot:
                if found := _checksum(snapshot, serial):
                    if found != expected:
                        return None
                    ids[name] = snapshot.name(serial)
        links, unlinked = {}, set()
        for a, b, score, is_copy in rows:
            if a in ids and b in ids:
                links[min(ids[a], ids[b]), max(ids[a], ids[b])] = score, is_copy
            else:
                unlinked |= {ids[name] for name in (a, b) if name in ids}
        whole = [
            {ids[name]: ids.get(original) for name, original in group.items()}
            for group in groups
            if group.keys() <= ids.keys()
        ]
        decided = {}
        for a, b, same in marks:
            if a in ids and b in ids:
                decided[min(ids[a], ids[b]), max(ids[a], ids[b])] = same
            else:
                unlinked |= {ids[name] for name in (a, b) if name in ids}
        return _Known([shard[0] for shard in before], links, whole, unlinked, decided)


def _checksum(snapshot: Snapshot, serial: int) -> str:
    """That of a track's analysis, or an empty string if the track has gone."""
    return checksum(snapshot.raw("analyses", serial) or b"").hex()


def _connected(names: set[str], links: Iterable[tuple[str, str]]) -> set[str]:
    """`names`, and every track that a chain of links leads to from them."""
    neighbours = defaultdict(set)
    for a, b in links:
        neighbours[a].add(b)
        neighbours[b].add(a)
    reached, waiting = set(names), list(names)
    while waiting:
        found = neighbours[waiting.pop()] - reached
        reached |= found
        waiting += found
    return reached
