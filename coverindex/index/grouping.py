"""Finds the sets of versions inside a catalogue.

Each track is queried against the rest. Links are then taken strongest first, and two groups join
only if most pairs across them are alike: so a medley or a false link cannot chain two works.
People's decisions come first: confirmed pairs join, and no group holds a rejected pair.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache, partial
from itertools import product

from coverindex.errors import CoverIndexWarning, UnknownTrackError
from coverindex.filters import Filter
from coverindex.index.catalogue import Catalogue
from coverindex.index.decisions import DecidedLinks, decided_links
from coverindex.index.transcribing import features_of
from coverindex.options import QueryOptions
from coverindex.parallel.threads import Progress
from coverindex.parameters import GROUP_RULE, GroupParameters
from coverindex.results import GroupedTrack, Match, Track
from coverindex.retrieval.query import Query
from coverindex.retrieval.search import find_versions
from coverindex.scoring.verdict import Null, Threshold, decide
from coverindex.storage.records import DamagedRecordError

NEIGHBOURS = 20
_PARAMETERS = GroupParameters()

_Link = tuple[str, str]
# For two ids in sorted order: their score, and whether they are the same recording.
Links = dict[_Link, tuple[float, bool]]


def find_groups(
    catalogue: Catalogue,
    options: QueryOptions,
    progress: Progress | None = None,
    *,
    words: bool = False,
) -> list[list[GroupedTrack]]:
    """Return each group of two or more, largest first. Tracks may come and go meanwhile."""
    wanted = Filter(options.where)
    ids = [track.id for _, track in catalogue.tracks() if wanted.passes(track.metadata)]
    found, present = find_links(catalogue, ids, options, progress, words=words), set(ids)
    decided = {k: same for k, same in decided_links(catalogue).items() if present.issuperset(k)}
    return join_links(catalogue, found, decided, words=words)


def find_links(
    catalogue: Catalogue,
    ids: list[str],
    options: QueryOptions,
    progress: Progress | None = None,
    *,
    words: bool = False,
) -> Links:
    """Search the whole catalogue once for each of `ids`, and link it to its versions."""
    links: Links = {}
    total = len(ids) if options.where else catalogue.count()
    for done, name in enumerate(ids, 1):
        for match in versions_of(catalogue, name, total, options, words=words):
            link = min(name, match.id), max(name, match.id)
            was_copy = link in links and links[link][1]
            links[link] = match.score, match.same_recording or was_copy
        if progress:
            progress(done, len(ids))
    return links


def join_links(
    catalogue: Catalogue, found: Links, decided: DecidedLinks, *, words: bool = False
) -> list[list[GroupedTrack]]:
    """Return the groups that the links make, largest first, without the tracks that have gone."""
    linked: dict[str, Track] = {}
    for name in {name for link in [*found, *decided] for name in link}:
        with suppress(DamagedRecordError, UnknownTrackError):
            linked[name] = catalogue.track(name)
    links = {link: score for link, (score, _) in found.items() if linked.keys() >= set(link)}
    copies = {link for link in links if found[link][1]}
    features = lru_cache(64)(partial(features_of, catalogue, words=words))

    @lru_cache(1 << 16)
    def alike(one: str, other: str) -> bool:
        if (min(one, other), max(one, other)) in links:
            return True
        try:
            a, b = features(one), features(other)
        except (DamagedRecordError, UnknownTrackError):
            return False
        p_value = Null(catalogue.scorer).p_value(catalogue.scorer.score(a, b).score)
        return p_value <= _PARAMETERS.join_max_p_value

    strongest_first = sorted(links, key=lambda link: (-round(links[link], 3), link))
    decided = {link: same for link, same in decided.items() if linked.keys() >= set(link)}
    groups = join_by_majority(strongest_first, alike, decided)
    originals = _originals(groups, copies, linked)
    return [
        [GroupedTrack(**vars(linked[name]), copy_of=originals.get(name)) for name in group]
        for group in groups
    ]


def versions_of(
    catalogue: Catalogue, track_id: str, tracks: int, options: QueryOptions, *, words: bool = False
) -> list[Match]:
    """Return the other tracks that pass as this one's work, in a catalogue of `tracks`."""
    try:
        features = features_of(catalogue, track_id, words=words)
    except (DamagedRecordError, UnknownTrackError) as error:
        warnings.warn(f"skipped {error}", CoverIndexWarning, stacklevel=2)
        return []
    query = Query(features, catalogue.scorer, _PARAMETERS.search)
    threshold = Threshold.of(GROUP_RULE, tracks, options.threshold)
    limits = threshold.p_value, _PARAMETERS.round_tracks
    answers = catalogue.on_shards(
        partial(find_versions, query, track_id, options, *limits), where=options.where
    )
    matches = [match for some in answers.found for match in some]
    if not matches:  # A link must pass by the shipped null too, so few tracks need a fitted one.
        return []
    null = catalogue.null_for(features, where=options.where)
    return [match for match in matches if decide(match, null, threshold).same_work]


def _originals(
    groups: list[list[str]], copies: set[_Link], tracks: dict[str, Track]
) -> dict[str, str]:
    """Return for each copy the longest track of its group that is the same recording."""
    numbers = {name: number for number, group in enumerate(groups) for name in group}
    inside = [(a, b) for a, b in sorted(copies) if numbers.get(a, -1) == numbers.get(b)]
    originals: dict[str, str] = {}
    for recording in join_by_majority(inside, lambda one, other: True):
        longest = max(recording, key=lambda name: tracks[name].duration)
        originals |= {name: longest for name in recording if name != longest}
    return originals


def join_by_majority(
    links: Iterable[tuple[str, str]],
    alike: Callable[[str, str], bool],
    decided: DecidedLinks | None = None,
) -> list[list[str]]:
    """Join along `links`, in their order, wherever over half the pairs across are `alike`.

    The confirmed links of `decided` are joined first, with no vote. Nothing joins a rejected pair.
    """
    groups: dict[str, list[str]] = {}
    confirmed = dict.fromkeys(link for link, same in (decided or {}).items() if same)
    rejected = defaultdict(set)
    for one, other in (decided or {}).keys() - confirmed.keys():
        rejected[one].add(other)
        rejected[other].add(one)
    for one, other in [*confirmed, *links]:
        first, second = groups.setdefault(one, [one]), groups.setdefault(other, [other])
        if first is second or any(groups.get(b) is second for a in first for b in rejected[a]):
            continue
        across = list(product(_sampled(first), _sampled(second)))
        if (one, other) in confirmed or 2 * sum(alike(a, b) for a, b in across) > len(across):
            first += second
            groups.update(dict.fromkeys(second, first))
    distinct = [sorted(group) for name, group in groups.items() if name == group[0] and group[1:]]
    return sorted(distinct, key=lambda group: (-len(group), group))


def _sampled(group: list[str]) -> list[str]:
    return group[:: -(-len(group) // _PARAMETERS.join_members)]
