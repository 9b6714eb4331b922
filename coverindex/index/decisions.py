"""Makes decisions on tracks and files, and finds the tracks that decisions are about today.

A decision names its two recordings by their digests. The ids and paths in it are only as they were.
"""

import getpass
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import product
from os import PathLike

from coverindex.errors import InputError, UnknownTrackError, UsageError
from coverindex.features.extraction import analyse
from coverindex.index.catalogue import Catalogue
from coverindex.platform.paths import canonical
from coverindex.results import DecidedRecording, Decision, Track
from coverindex.retrieval.search import find_digests
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.recordings import Recording, name_of
from coverindex.storage.decisions import MARKS, SAME, DecisionLog, is_binding
from coverindex.storage.records import DamagedRecordError

TRACK, FILE, TITLE = "track", "file", "title"

# For two ids in sorted order: whether they are confirmed as one work, or else rejected.
DecidedLinks = dict[tuple[str, str], bool]

_MAX_NAME = 100


def decide(
    catalogue: Catalogue,
    pair: tuple[Recording, Recording],
    mark: str | None,
    by: str | None,
    features: FeatureOptions | None,
) -> Decision:
    """Record a decision on two ids or recordings. A `mark` of None takes the last one back."""
    mark, by, log = checked_mark(mark), checked_name(by), catalogue.decisions()
    a, b = (_named(catalogue, one, features) for one in pair)
    if a == b:
        raise UsageError(f"{a.name}: a decision is about two recordings")
    if mark is None and log.between([(a, b)]) == [None]:
        raise UsageError(f"{a.name} and {b.name}: there is no decision to undo")
    return log.record([Decision(a=a, b=b, decision=mark, by=by)])[0]


def accept_groups(
    catalogue: Catalogue, groups: Iterable[Iterable[Track]], by: str | None
) -> list[Decision]:
    """Confirm each group's first track with each other, unless that pair has a decision."""
    by, log, pairs = checked_name(by), catalogue.decisions(), []
    for group in groups:
        members = [stored_recording(catalogue, track.id) for track in group]
        pairs += [(members[0], other) for other in members[1:]]
    new = [pair for pair, made in zip(pairs, log.between(pairs), strict=True) if not made]
    return log.record([Decision(a=a, b=b, decision=SAME, by=by) for a, b in new])


def checked_mark(mark: object) -> str | None:
    """Refuse anything but a decision's word, or None."""
    if mark is not None and (not isinstance(mark, str) or mark not in MARKS):
        raise UsageError(f"a decision is one of {', '.join(MARKS)}, not {mark!r:.40}")
    return mark


def checked_name(by: object) -> str:
    """Return who decides: by default, the user's login name."""
    if by is not None and not (isinstance(by, str) and len(by) <= _MAX_NAME):
        raise UsageError(f"a reviewer's name is text of at most {_MAX_NAME} characters")
    try:
        return (by or "").strip() or getpass.getuser()
    except (KeyError, OSError, ImportError):  # A container's user may have no name.
        return ""


def stored_recording(catalogue: Catalogue, track_id: str) -> DecidedRecording:
    """Return a track as a decision keeps it."""
    record, features = catalogue.stored(track_id, with_features=True)
    assert features
    track = record.public()
    return DecidedRecording(
        digest=features.analysis.digest,
        kind=TRACK,
        name=track.id,
        title=track.metadata.get("title", ""),
        artist=track.metadata.get("artist", ""),
        duration=track.duration,
    )


def tracks_with(catalogue: Catalogue, digests: Iterable[str]) -> dict[str, list[str]]:
    """Return the ids of the tracks that have these digests, by digest."""
    ids = defaultdict(list)
    if wanted := set(digests):
        for found in catalogue.on_shards(partial(find_digests, wanted)).found:
            for track_id, digest in found.items():
                ids[digest].append(track_id)
    return {digest: sorted(some) for digest, some in ids.items()}


def as_named_now(catalogue: Catalogue, decisions: Sequence[Decision]) -> list[Decision]:
    """Return the decisions with the tracks that now have their sounds, under today's ids.

    A recording that is not in the index stays as it was, and so does a file beside its own copy.
    """
    ids = tracks_with(catalogue, (one.digest for made in decisions for one in (made.a, made.b)))
    stored = cache(partial(stored_recording, catalogue))

    def now(one: DecidedRecording, other: DecidedRecording) -> DecidedRecording:
        present = ids.get(one.digest)
        if present and (one.kind == TRACK or one.digest != other.digest):
            with suppress(UnknownTrackError, DamagedRecordError):
                return replace(
                    stored(one.name if one.name in present else present[0]), part=one.part
                )
        return one

    return [replace(one, a=now(one.a, one.b), b=now(one.b, one.a)) for one in decisions]


def decided_links(catalogue: Catalogue, log: DecisionLog | None = None) -> DecidedLinks:
    """Return the pairs of stored tracks that are confirmed or rejected, newest first.

    The decisions are the catalogue's own, unless they come from another `log`.
    """
    standing = [one for _, one in (log or catalogue.decisions()).standing() if is_binding(one)]
    ids = tracks_with(catalogue, (one.digest for made in standing for one in (made.a, made.b)))
    return {
        (min(a, b), max(a, b)): made.decision == SAME
        for made in reversed(standing)
        for a, b in product(ids.get(made.a.digest, ()), ids.get(made.b.digest, ()))
        if a != b
    }


def _named(
    catalogue: Catalogue, given: Recording, features: FeatureOptions | None
) -> DecidedRecording:
    """Text is a track's id if there is one, and else a path.

    A file is heard as it is now, even if it is a track's, since its name may have been swapped.
    """
    name = name_of(given)
    path = canonical(os.path.abspath(name)) if isinstance(given, str | PathLike) else None
    if isinstance(given, str) and name != path and catalogue.holds(name):
        return stored_recording(catalogue, name)
    if path and not os.path.lexists(path):
        if catalogue.holds(path):
            return stored_recording(catalogue, path)
        raise InputError(name, "is neither a file nor the id of a track")
    try:
        analysis = analyse(given, features)
    except InputError:
        if path and catalogue.holds(path):  # It may have been added with other options.
            return stored_recording(catalogue, path)
        raise
    if (
        path
        and catalogue.holds(path)
        and (track := stored_recording(catalogue, path)).digest == analysis.digest
    ):
        return track
    return DecidedRecording(
        digest=analysis.digest,
        kind=FILE,
        name=path or name,
        title=analysis.tags.get("title", ""),
        artist=analysis.tags.get("artist", ""),
        duration=round(analysis.duration, 2),
        path=path,
    )
