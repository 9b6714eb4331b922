"""Finds the sets of versions inside a catalogue.

Each track is queried against the rest. Links are then taken strongest first, and two groups join
only if most pairs across them are alike: so a medley or a false link cannot chain two works.
"""

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from itertools import product

from coverindex.distance.fusion import fused_score, measure
from coverindex.distance.significance import chance
from coverindex.errors import CoverIndexWarning, UnknownTrackError
from coverindex.index.catalogue import Catalogue
from coverindex.options import QueryOptions
from coverindex.parallel.threads import Progress
from coverindex.results import Match, Track
from coverindex.storage.records import DamagedRecordError

NEIGHBOURS = 20
_ALIKE_CHANCE = 0.01  # Looser than a link: distant versions of a work still pass.
_WITNESSES = 5  # Members of each group that are compared.


def find_groups(
    catalogue: Catalogue, options: QueryOptions, progress: Progress | None = None
) -> list[list[Track]]:
    """Each group of two or more, largest first. Tracks may come and go meanwhile."""
    links = {}
    linked: dict[str, Track] = {}
    total = catalogue.count()
    for done, (_, track) in enumerate(catalogue.tracks(), 1):
        for match in _versions(catalogue, track.id, options):
            with suppress(DamagedRecordError, UnknownTrackError):
                linked |= {track.id: track, match.id: catalogue.track(match.id)}
                links[min(track.id, match.id), max(track.id, match.id)] = match.score
        if progress:
            progress(done, total)
    features = lru_cache(64)(catalogue.features)

    @lru_cache(1 << 16)
    def alike(one: str, other: str) -> bool:
        if (min(one, other), max(one, other)) in links:
            return True
        try:
            a, b = features(one), features(other)
        except (DamagedRecordError, UnknownTrackError):
            return False
        return chance(fused_score(measure(a, b), a, b)) <= _ALIKE_CHANCE

    strongest_first = sorted(links, key=lambda link: (-round(links[link], 3), link))
    return [[linked[name] for name in group] for group in join_by_majority(strongest_first, alike)]


def _versions(catalogue: Catalogue, track_id: str, options: QueryOptions) -> list[Match]:
    try:
        matches = catalogue.query(catalogue.features(track_id), track_id, options).matches
    except (DamagedRecordError, UnknownTrackError) as error:
        warnings.warn(f"passed over {error}", CoverIndexWarning, stacklevel=2)
        return []
    return [match for match in matches if match.same_work and match.id != track_id]


def join_by_majority(
    links: Iterable[tuple[str, str]], alike: Callable[[str, str], bool]
) -> list[list[str]]:
    """Join along `links`, in their order, wherever over half the pairs across are `alike`."""
    groups: dict[str, list[str]] = {}
    for one, other in links:
        first, second = groups.setdefault(one, [one]), groups.setdefault(other, [other])
        if first is second:
            continue
        votes = [alike(a, b) for a, b in product(_witnesses(first), _witnesses(second))]
        if 2 * sum(votes) > len(votes):
            first += second
            groups.update(dict.fromkeys(second, first))
    distinct = [sorted(group) for name, group in groups.items() if name == group[0] and group[1:]]
    return sorted(distinct, key=lambda group: (-len(group), group))


def _witnesses(group: list[str]) -> list[str]:
    return group[:: -(-len(group) // _WITNESSES)]
