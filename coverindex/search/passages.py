"""What a scan asks of one shard: the tracks that its passages may be, with all of their features.

The features travel with the answer, since the process that scans need not have the shard.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from coverindex.distance.fusion import fused_score
from coverindex.distance.measures import Measures
from coverindex.distance.significance import chance
from coverindex.features.windows import Features
from coverindex.options import QueryOptions
from coverindex.parallel.threads import Cancelled, never
from coverindex.search.cascade import Cascade
from coverindex.search.prefilter import Prefilter
from coverindex.search.shortlist import Effort


class Lead(NamedTuple):
    """A track that is like a passage, which is A in the `measures`."""

    id: str
    metadata: dict[str, str]
    track: Features
    measures: Measures
    score: float


class Depth(NamedTuple):
    """How hard to look: the `shortlist` that is measured, and the `effort` that chooses it."""

    shortlist: int
    effort: Effort


@dataclass
class ShardLeads:
    """For each passage its leads, best first, in a shard that holds `tracks`."""

    tracks: int
    leads: list[list[Lead]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def find_leads(
    passages: Sequence[Features],
    depth: Depth,
    most_chance: float,
    prefilter: Prefilter,
    cancelled: Cancelled = never,
) -> ShardLeads:
    """The tracks that at most a share `most_chance` of unrelated ones would beat."""
    sets, options = prefilter.refresh(), QueryOptions(depth.shortlist, shortlist=depth.shortlist)
    with prefilter.store.read() as snapshot:
        answer = ShardLeads(snapshot.count())
        for passage in passages:
            cascade, leads = Cascade(snapshot, sets, passage, cancelled, depth.effort), []
            for ranked in cascade.rank(cascade.shortlist(options), options):
                assert ranked.measures
                score = fused_score(ranked.measures)
                if score > 0 and chance(score) <= most_chance:
                    metadata = snapshot.track(ranked.serial).public().metadata
                    track = snapshot.features(ranked.serial)
                    # The traits are views of the snapshot.
                    a, b = ranked.measures.traits
                    measures = ranked.measures._replace(traits=(a.copy(), b.copy()))
                    leads.append(Lead(ranked.id, metadata, track, measures, score))
            answer.leads.append(leads)
            answer.warnings += cascade.warnings
        return answer
