"""Keeps the catalogue's groups up to date, by searching only for the tracks that are new.

The groups are stored with the decisions. The links that they were made from lie beside them, in
a cache of two JSON lines: the state of each shard, and the rest. Without it, every track is new.
"""

import json
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from coverindex.errors import UnknownTrackError
from coverindex.index import grouping
from coverindex.index.catalogue import Catalogue
from coverindex.options import QueryOptions
from coverindex.outputs import write_file
from coverindex.page.decisions import Review
from coverindex.page.refs import track_json
from coverindex.parallel.threads import Progress
from coverindex.storage.records import DamagedRecordError, checksum
from coverindex.storage.store import Snapshot

_CACHE_FILE = "links.jsonl"

_Group = dict[str, str | None]  # For each member's id, the member that it is a copy of.


class _Known(NamedTuple):
    """What the last run found, under the ids that the tracks have now."""

    last_serials: list[int]  # For each shard; tracks beyond it are new.
    links: grouping.Links
    groups: list[_Group]
    unlinked: set[str]  # Tracks that had a link to one that has gone.


class Groups:
    """The groups of a catalogue, as stored in its review."""

    def __init__(self, catalogue: Catalogue, review: Review) -> None:
        self._catalogue, self._review = catalogue, review
        self._cache = review.folder / _CACHE_FILE

    def page(self, after: int, limit: int) -> dict[str, Any]:
        """The groups after number `after`, and whether the catalogue has changed since."""
        state, found = self._state(), self._review.groups(after, limit)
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
        last_serials, links, groups, unlinked = known or _Known([0] * len(state), {}, [], set())
        new = []
        for shard, last in zip(catalogue.shards(), last_serials, strict=True):
            with shard.store.read() as snapshot:
                new += [snapshot.name(serial) for serial in snapshot.serials(last)]
        added = grouping.find_links(catalogue, new, QueryOptions(grouping.NEIGHBOURS), progress)
        links |= added
        changed = _connected(unlinked.union(*added), links)
        groups = [group for group in groups if group.keys().isdisjoint(changed)]
        joined = grouping.join_links(catalogue, {k: v for k, v in links.items() if k[0] in changed})
        groups += [{track.id: track.copy_of for track in group} for group in joined]
        groups.sort(key=lambda group: (-len(group), sorted(group)))
        self._store(state, links, groups)

    def _state(self) -> list[list[int]]:
        """For each shard: its last serial, its number of tracks and its last commit."""
        state = []
        for shard in self._catalogue.shards():
            with shard.store.read() as snapshot:
                state.append([snapshot.last_serial(), snapshot.count(), snapshot.commit_id()])
        return state

    def _store(self, state: list[list[int]], links: grouping.Links, groups: list[_Group]) -> None:
        shards, places, tracks = self._catalogue.shards(), {}, {}
        for name in {name for link in links for name in link}:
            shard = self._catalogue.shard_of(name)
            with suppress(UnknownTrackError, DamagedRecordError):
                tracks[name] = track_json(self._catalogue.track(name))
            with shard.store.read() as snapshot:
                serial = snapshot.serial_of(name) or 0
                places[name] = shards.index(shard), serial, _checksum(snapshot, serial)
        self._review.keep_groups(
            (
                [tracks[name] | {"copy_of": group[name]} for name in sorted(group.keys() & tracks)]
                for group in groups
            ),
            sum(count for _, count, _ in state),
        )
        rest = places, [[*link, *value] for link, value in links.items()], groups
        write_file(self._cache, f"{json.dumps(state)}\n{json.dumps(rest)}\n".encode())

    def _known(self, state: list[list[int]]) -> _Known | None:
        """Read the cache. None if it is missing, damaged or that of another index."""
        try:
            before, (places, rows, groups) = map(json.loads, self._cache.read_bytes().splitlines())
            if any(old[0] > now[0] for old, now in zip(before, state, strict=True)):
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
        return _Known([last for last, _, _ in before], links, whole, unlinked)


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
