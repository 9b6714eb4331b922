"""Makes a timeline follow what people have decided on passages of its recording."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import astuple, replace

from coverindex.errors import UnknownTrackError
from coverindex.features.frames import FRAME_SECONDS
from coverindex.index.catalogue import Catalogue
from coverindex.index.decisions import tracks_with
from coverindex.index.works import works_of
from coverindex.parameters import SCAN_RULE
from coverindex.results import DecidedRecording, Occurrence, Passage, ScanResult, Unidentified
from coverindex.scoring.evidence import fused_distance
from coverindex.storage.decisions import SAME, UNSURE, DecisionLog, is_same_passage
from coverindex.timeline.parameters import TIMELINE


def passage_decisions(
    log: DecisionLog, digest: str
) -> Iterator[tuple[Passage, DecidedRecording, bool]]:
    """Yield, oldest first, each passage of a recording with what it is (True) or is not."""
    for _, made in log.standing(digest):
        for own, other in (made.a, made.b), (made.b, made.a):
            if own.digest == digest and own.part and not other.part and made.decision != UNSURE:
                yield Passage(*own.part), other, made.decision == SAME


def with_decisions(
    catalogue: Catalogue, result: ScanResult, digest: str, log: DecisionLog
) -> ScanResult:
    """Return the timeline of the recording with this digest, as people have corrected it.

    A rejected occurrence becomes unknown music. A passage that has been named is a confirmed
    occurrence, in place of what was there.
    """
    found, unknown = result.occurrences, result.unidentified
    for passage, other, is_same in passage_decisions(log, digest):
        there = [one for one in found if is_same_passage((one.start, one.end), astuple(passage))]
        its = [one for one in there if one.digest == other.digest]
        if is_same:
            named = (
                replace(its[0], confirmed=True)
                if its
                else _named(catalogue, result, passage, other)
            )
            found = [one for one in found if one not in there] + [named]
            unknown = [rest for one in unknown for rest in _outside(one, passage)]
        else:
            found = [one for one in found if one not in its]
            unknown = unknown + [
                Unidentified(kind="unknown", start=o.start, end=o.end) for o in its
            ]
    return replace(
        result,
        occurrences=sorted(found, key=lambda one: one.start),
        unidentified=sorted(unknown, key=lambda one: one.start),
    )


def _named(
    catalogue: Catalogue, result: ScanResult, passage: Passage, other: DecidedRecording
) -> Occurrence:
    """Return an occurrence that rests on a person's word, and has the evidence of none."""
    name = work = other.name
    metadata = described = {
        k: v for k, v in (("title", other.title), ("artist", other.artist)) if v
    }
    if ids := tracks_with(catalogue, [other.digest]).get(other.digest):
        with suppress(UnknownTrackError):
            name = ids[0]
            works = works_of(catalogue, allow_partial=True)
            metadata, known = catalogue.track(name).metadata, works.work(works.key_of(name))
            work, described = known.work, known.metadata
    return Occurrence(
        distance=fused_distance(0),
        same_work=True,
        e_value=max(1, result.tracks) * SCAN_RULE.tests_per_track,
        score=0,
        transposition=0,
        tempo_ratio=None,
        passage_a=passage,
        passage_b=None,
        components={},
        rank=1,
        id=name,
        metadata=metadata,
        confirmed=True,
        digest=other.digest,
        start=passage.start,
        end=passage.end,
        work=work,
        work_metadata=described,
    )


def _outside(line: Unidentified, passage: Passage) -> list[Unidentified]:
    """Return what is left of unknown music on either side of a passage, if that is worth a line."""
    if line.kind != "unknown" or line.end <= passage.start or line.start >= passage.end:
        return [line]
    sides = replace(line, end=passage.start), replace(line, start=passage.end)
    shortest = TIMELINE.min_unknown_frames * FRAME_SECONDS
    return [side for side in sides if side.end - side.start >= shortest]
