"""Tells where files went from their signatures, with no decoding.

A signature is a digest of a file's path, size and time. The path is stored beside it, so any file
can be asked whether it would have had that signature there. Where several files would, only an
unchanged name settles it; the others are left to be told apart by their analyses.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from itertools import takewhile
from typing import NamedTuple

from coverindex.sources.excerpts import WHOLE
from coverindex.sources.manifests.signatures import FileFacts, digest_of, fitting_facts, reading_of
from coverindex.storage.records import TrackRecord

_MAX_LOST = 200_000  # With more to try for each file, decoding it is quicker.


class Arrival(NamedTuple):
    """A file that has the `facts` which a signature was made of."""

    path: str
    facts: FileFacts


def find_moves(
    tracks: Iterable[TrackRecord],
    files: dict[str, FileFacts],
    unclaimed: Collection[str],
    *,
    trashed: bool = False,
) -> dict[tuple[str, str], Arrival]:
    """For each `origin` of `tracks` that can be told, the one of `files` that was that file.

    A renamed file is looked for among the `unclaimed`, which have no current track of their whole.
    If the tracks are `trashed`, a file may also be back at its old path.
    """
    lost: dict[tuple[str, str], list[TrackRecord]] = defaultdict(list)
    for track in tracks:
        if track.path and track.signature:
            lost[origin(track)].append(track)
    if not lost:
        return {}
    named, alike = defaultdict(list), Counter(facts[:2] for facts in files.values())
    for path in files:
        named[os.path.basename(path)].append(path)

    def forms(paths: Iterable[str]) -> dict[FileFacts, list[str]]:
        found = defaultdict(list)
        for path in paths:
            for facts in files[path].forms():
                found[facts].append(path)
        return found

    found: dict[tuple[str, str], Arrival] = {}
    namesakes: dict[str, dict[FileFacts, list[str]]] = {}
    for old, digest in lost:
        name = os.path.basename(old)
        if name not in namesakes:
            namesakes[name] = forms(named.get(name, ()))
        if (facts := fitting_facts(old, digest, namesakes[name])) and (
            new := likeliest(
                old, [path for path in namesakes[name][facts] if trashed or path != old]
            )
        ):
            found[old, digest] = Arrival(new, facts)

    left = [key for key in lost if key not in found]
    if len(left) <= _MAX_LOST:
        taken = {arrival.path for arrival in found.values()}
        unique = [path for path in files if alike[files[path][:2]] == 1 and path not in taken]
        anywhere, among_unclaimed = forms(unique), forms(p for p in unique if p in unclaimed)
        for old, digest in left:
            # A killed run may have moved some of a file's parts, or the whole without them.
            in_parts = any(reading_of(track.signature)[0] != WHOLE for track in lost[old, digest])
            pool = anywhere if in_parts and not trashed else among_unclaimed
            if (facts := fitting_facts(old, digest, pool)) and pool[facts] != [old]:
                found[old, digest] = Arrival(pool[facts][0], facts)

    claims = defaultdict(set)
    for (old, _), arrival in found.items():
        claims[arrival.path].add(old)
    owners = {new: likeliest(new, olds) for new, olds in claims.items()}
    return {key: arrival for key, arrival in found.items() if owners[arrival.path] == key[0]}


def origin(track: TrackRecord) -> tuple[str, str]:
    """The path and digest that all the tracks of one file share."""
    return str(track.path), digest_of(track.signature or "")


def folder_move(old: str, new: str) -> tuple[str, str]:
    """What was renamed to take a file from `old` to `new`: both without their shared ending."""
    shared = shared_ending(old, new)
    return old.rsplit(os.sep, shared)[0], new.rsplit(os.sep, shared)[0]


def likeliest(path: str, others: Iterable[str]) -> str | None:
    """The one of `others` whose path ends most like `path`. None if there is no such one."""
    ranked = sorted(((shared_ending(path, other), other) for other in others), reverse=True)
    if not ranked or (len(ranked) > 1 and ranked[0][0] == ranked[1][0]):
        return None
    return ranked[0][1]


def shared_ending(a: str, b: str) -> int:
    """How many names two paths have in common, counted from the end."""
    pairs = zip(reversed(a.split(os.sep)), reversed(b.split(os.sep)), strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))
