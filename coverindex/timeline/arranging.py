"""Turns overlapping detections into occurrences, each a line of the timeline.

This is non-maximum suppression: the stronger detection keeps the frames that two of them claim.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

from coverindex.features.frames import FRAME_SECONDS
from coverindex.results import Match, Occurrence, Passage, Unidentified
from coverindex.timeline.breaks import Mask, runs_of
from coverindex.timeline.parameters import TIMELINE
from coverindex.timeline.tracing import Piece, is_played_again, shared_frames


@dataclass
class Detection:
    """A performance from frame `first` to `stop`, and the tracks that match it, best first.

    The pieces follow the first track, which has `length` frames from `track_start` seconds on.
    """

    first: int
    stop: int
    pieces: list[Piece]
    matches: list[Match]
    length: int
    track_start: float

    @property
    def ids(self) -> list[str]:
        return [match.id for match in self.matches]


def arrange(
    detections: Iterable[Detection], music: Mask, gaps: Mask, start: float
) -> list[Occurrence]:
    """Return occurrences that do not overlap, in a recording that begins at `start` seconds.

    `music` and `gaps` have a value for each frame. A gap is never play time.
    """
    lines: list[Detection] = []
    for detection in sorted(
        detections,
        key=lambda detection: (-detection.matches[0].score, detection.ids[0], detection.first),
    ):
        _insert(replace(detection), lines, music)
    parts = _in_time_order(lines)
    for one, other in pairwise(parts):
        _share_boundary(one, other, music)
    return [_occurrence(part, gaps, start) for part in parts]


def unknown_music(
    occurrences: Iterable[Occurrence], music: Mask, gaps: Mask, start: float
) -> list[Unidentified]:
    """Return the stretches of music that lie outside all occurrences. Arguments as in `arrange`."""
    sounding = ~gaps
    for first, stop in runs_of(gaps):
        is_inside = first > 0 and stop < len(gaps)
        sounding[first:stop] = is_inside and stop - first <= TIMELINE.max_unknown_gap_frames
    for one in occurrences:
        first, stop = (round((time - start) / FRAME_SECONDS) for time in (one.start, one.end))
        sounding[first:stop] = False
    return [
        Unidentified(kind="unknown", **vars(passage_of(first, stop, start)))
        for first, stop in runs_of(sounding)
        if (music[first:stop] & ~gaps[first:stop]).sum() >= TIMELINE.min_unknown_frames
    ]


def _share_boundary(one: Detection, other: Detection, music: Mask) -> None:
    """Share out what two neighbours both claim, or the change from one song into the next."""
    middle = (one.pieces[-1].stop + other.pieces[0].first) // 2
    between = music[one.stop : other.first]
    copies = one.matches[0].same_recording or other.matches[0].same_recording
    if one.stop > other.first:
        one.stop = other.first = min(one.stop, max(other.first, middle))
    elif len(between) <= TIMELINE.max_segue_frames and between.all() and not copies:
        one.stop = other.first = (one.stop + other.first) // 2


def _frames(pieces: Sequence[Piece]) -> int:
    return sum(piece.stop - piece.first for piece in pieces)


def _insert(detection: Detection, lines: list[Detection], music: Mask) -> None:
    """Give a detection what the stronger `lines` leave: as a line of its own, or as part of one."""
    near = [
        line
        for line in lines
        if line.first - TIMELINE.max_solo_frames < detection.stop
        and detection.first - TIMELINE.max_solo_frames < line.stop
    ]
    free = _outside(detection.pieces, [piece for line in near for piece in line.pieces])
    near.sort(key=lambda line: -shared_frames(line.pieces, detection.pieces))
    for line in near:
        if _is_same_performance(line, detection, music):
            _merge(line, detection, free, [other for other in near if other is not line])
            return
    if _frames(free) >= max(
        _frames(detection.pieces) / 2, min(TIMELINE.min_frames, _frames(detection.pieces))
    ):
        lines.append(replace(detection, pieces=free))


def _outside(pieces: list[Piece], taken: Sequence[Piece]) -> list[Piece]:
    """Return what `taken` leaves of the pieces."""
    for other in taken:
        pieces = [
            _part_of(piece, first, stop)
            for piece in pieces
            for first, stop in (
                (piece.first, min(piece.stop, other.first)),
                (max(piece.first, other.stop), piece.stop),
            )
            if first < stop
        ]
    return pieces


def _part_of(piece: Piece, first: int, stop: int) -> Piece:
    slope = (piece.track_stop - piece.track_first) / (piece.stop - piece.first)
    a, b = (piece.track_first + round((frame - piece.first) * slope) for frame in (first, stop))
    return Piece(first, stop, a, b, piece.gain * (stop - first) / (piece.stop - piece.first))


def _is_same_performance(line: Detection, detection: Detection, music: Mask) -> bool:
    """Return whether two detections are one performance.

    They are if they are versions that match one passage, or one track after a solo or in a new key.
    """
    if detection.ids[0] not in line.ids and line.ids[0] not in detection.ids:
        return False
    shared = shared_frames(line.pieces, detection.pieces)
    if 3 * shared >= min(_frames(line.pieces), _frames(detection.pieces)):
        return True
    before, after = sorted([line.pieces, detection.pieces])
    between = music[before[-1].stop : after[0].first]
    return (
        line.ids[0] == detection.ids[0]
        and len(between) <= TIMELINE.max_solo_frames
        and int((~between).sum()) <= TIMELINE.max_pause_frames
        and not is_played_again(before, after, music, line.length)
    )


def _merge(
    line: Detection, detection: Detection, free: list[Piece], others: list[Detection]
) -> None:
    """Name the detection's tracks on the line, and lengthen that as far as its neighbours allow."""
    line.matches = line.matches + [match for match in detection.matches if match.id not in line.ids]
    low = max(
        (other.stop for other in others if other.pieces < line.pieces), default=detection.first
    )
    high = min(
        (other.first for other in others if other.pieces > line.pieces), default=detection.stop
    )
    free = [piece for piece in free if low <= piece.first and piece.stop <= high]
    if line.ids[0] != detection.ids[0]:  # Frames of another track say nothing of this one.
        if line.matches[0].same_recording and _frames(free) < TIMELINE.min_frames:
            return  # A copy's edges are sharp, and another version's are a guess.
        known = line.pieces[0].track_first
        free = [piece._replace(track_first=known, track_stop=known) for piece in free]
    line.pieces = sorted(line.pieces + free)
    line.first = min(line.first, max(low, detection.first))
    line.stop = max(line.stop, min(high, detection.stop))


def _in_time_order(lines: list[Detection]) -> list[Detection]:
    """Return the lines in time order. One that another song interrupts comes on both sides."""
    owned = sorted((piece, number) for number, line in enumerate(lines) for piece in line.pieces)
    while True:
        runs = [(n, [piece for piece, _ in run]) for n, run in groupby(owned, lambda x: x[1])]
        # A fragment beyond another song is more likely false than a reprise.
        fragments = [
            run
            for number, run in runs
            if _frames(run) < min(2 * TIMELINE.min_frames, _frames(lines[number].pieces) / 3)
        ]
        if not fragments:
            break
        fragment = min(fragments, key=_frames)
        owned = [(piece, number) for piece, number in owned if piece not in fragment]
    parts = []
    for number, run in runs:
        line = lines[number]
        first = line.first if run[0] == line.pieces[0] else run[0].first
        stop = line.stop if run[-1] == line.pieces[-1] else run[-1].stop
        parts.append(replace(line, first=first, stop=stop, pieces=run))
    return parts


def passage_of(first: int, stop: int, start: float) -> Passage:
    """Return the seconds of these frames, in a recording that begins at `start` seconds."""
    return Passage(*(round(start + frame * FRAME_SECONDS, 2) for frame in (first, stop)))


def _occurrence(detection: Detection, gaps: Mask, start: float) -> Occurrence:
    """Return a detection in seconds, less any gap at its ends, and with the gaps inside it."""
    first, stop = detection.first, min(detection.stop, len(gaps))
    if not gaps[first:stop].all():
        played = runs_of(~gaps[first:stop])
        first, stop = first + played[0][0], first + played[-1][1]
    whole = passage_of(first, stop, start)
    inside = [
        passage_of(first + begin, first + end, start)
        for begin, end in runs_of(gaps[first:stop], TIMELINE.min_gap_frames)
    ]
    best, *others = detection.matches
    first = min(piece.track_first for piece in detection.pieces)
    stop = max(piece.track_stop for piece in detection.pieces)
    in_track = passage_of(first, stop, detection.track_start) if first < stop else None
    best = replace(best, rank=1, passage_a=whole, passage_b=in_track)
    others.sort(key=lambda match: (-match.score, match.id))
    versions = [replace(match, rank=rank) for rank, match in enumerate(others, 2)]
    return Occurrence(
        **vars(best), start=whole.start, end=whole.end, other_versions=versions, gaps=inside
    )
