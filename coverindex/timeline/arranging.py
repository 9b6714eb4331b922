"""Settles which detections become lines of the timeline, and where each gives way to the next."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

from coverindex.features.frames import FRAME_SECONDS
from coverindex.results import Match, Occurrence, Passage
from coverindex.timeline.breaks import Mask
from coverindex.timeline.tracing import Piece, is_played_again, shared_frames

_SHORTEST = (
    27  # Frames, or 10 s, that are left of a detection once stronger ones have had their share.
)
_LONGEST_SOLO = 250  # Frames between two detections of one track that may still be one performance.
_LONGEST_PAUSE = 20  # How many of them may be no music.
_LONGEST_SEGUE = 80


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


def arrange(detections: Iterable[Detection], music: Mask, start: float) -> list[Occurrence]:
    """Occurrences that do not overlap, in a recording whose first frame is at `start` seconds."""
    lines: list[Detection] = []
    for detection in sorted(
        detections,
        key=lambda detection: (-detection.matches[0].score, detection.ids[0], detection.first),
    ):
        _place(replace(detection), lines, music)
    parts = _in_turn(lines)
    for one, other in pairwise(parts):
        _meet(one, other, music)
    return [_occurrence(part, start) for part in parts]


def _meet(one: Detection, other: Detection, music: Mask) -> None:
    """Share out what two neighbours both claim, or the change from one song into the next."""
    middle = (one.pieces[-1].stop + other.pieces[0].first) // 2
    between = music[one.stop : other.first]
    copies = one.matches[0].same_recording or other.matches[0].same_recording
    if one.stop > other.first:
        one.stop = other.first = min(one.stop, max(other.first, middle))
    elif len(between) <= _LONGEST_SEGUE and between.all() and not copies:
        one.stop = other.first = (one.stop + other.first) // 2


def _frames(pieces: Sequence[Piece]) -> int:
    return sum(piece.stop - piece.first for piece in pieces)


def _place(detection: Detection, lines: list[Detection], music: Mask) -> None:
    """Give a detection what the stronger `lines` leave: as a line of its own, or as part of one."""
    near = [
        line
        for line in lines
        if line.first - _LONGEST_SOLO < detection.stop
        and detection.first - _LONGEST_SOLO < line.stop
    ]
    free = _outside(detection.pieces, [piece for line in near for piece in line.pieces])
    near.sort(key=lambda line: -shared_frames(line.pieces, detection.pieces))
    for line in near:
        if _is_same_performance(line, detection, music):
            _absorb(line, detection, free, [other for other in near if other is not line])
            return
    if _frames(free) >= max(
        _frames(detection.pieces) / 2, min(_SHORTEST, _frames(detection.pieces))
    ):
        lines.append(replace(detection, pieces=free))


def _outside(pieces: list[Piece], taken: Sequence[Piece]) -> list[Piece]:
    """What `taken` leaves of the pieces."""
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
    pace = (piece.track_stop - piece.track_first) / (piece.stop - piece.first)
    a, b = (piece.track_first + round((frame - piece.first) * pace) for frame in (first, stop))
    return Piece(first, stop, a, b, piece.gain * (stop - first) / (piece.stop - piece.first))


def _is_same_performance(line: Detection, detection: Detection, music: Mask) -> bool:
    """Versions that match one passage are, and so is one track after a solo or in a new key."""
    if detection.ids[0] not in line.ids and line.ids[0] not in detection.ids:
        return False
    shared = shared_frames(line.pieces, detection.pieces)
    if 3 * shared >= min(_frames(line.pieces), _frames(detection.pieces)):
        return True
    before, after = sorted([line.pieces, detection.pieces])
    between = music[before[-1].stop : after[0].first]
    return (
        line.ids[0] == detection.ids[0]
        and len(between) <= _LONGEST_SOLO
        and (~between).sum() <= _LONGEST_PAUSE
        and not is_played_again(before, after, music, line.length)
    )


def _absorb(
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
    if line.ids[0] != detection.ids[0]:  # Places in another track say nothing of this one.
        if line.matches[0].same_recording and _frames(free) < _SHORTEST:
            return  # A copy's edges are sharp, and another version's are a guess.
        known = line.pieces[0].track_first
        free = [piece._replace(track_first=known, track_stop=known) for piece in free]
    line.pieces = sorted(line.pieces + free)
    line.first = min(line.first, max(low, detection.first))
    line.stop = max(line.stop, min(high, detection.stop))


def _in_turn(lines: list[Detection]) -> list[Detection]:
    """The lines in time order. One that another song interrupts comes once on each side of it."""
    owned = sorted((piece, number) for number, line in enumerate(lines) for piece in line.pieces)
    while True:
        runs = [(n, [piece for piece, _ in run]) for n, run in groupby(owned, lambda x: x[1])]
        # A scrap beyond another song is more likely chance than a reprise.
        scraps = [
            run
            for number, run in runs
            if _frames(run) < min(2 * _SHORTEST, _frames(lines[number].pieces) / 3)
        ]
        if not scraps:
            break
        scrap = min(scraps, key=_frames)
        owned = [(piece, number) for piece, number in owned if piece not in scrap]
    parts = []
    for number, run in runs:
        line = lines[number]
        first = line.first if run[0] == line.pieces[0] else run[0].first
        stop = line.stop if run[-1] == line.pieces[-1] else run[-1].stop
        parts.append(replace(line, first=first, stop=stop, pieces=run))
    return parts


def _occurrence(detection: Detection, start: float) -> Occurrence:
    def passage(first: int, stop: int, offset: float) -> Passage:
        return Passage(*(round(offset + frame * FRAME_SECONDS, 2) for frame in (first, stop)))

    best, *others = detection.matches
    heard = passage(detection.first, detection.stop, start)
    first = min(piece.track_first for piece in detection.pieces)
    stop = max(piece.track_stop for piece in detection.pieces)
    best = replace(
        best, rank=1, passage_a=heard, passage_b=passage(first, stop, detection.track_start)
    )
    others.sort(key=lambda match: (-match.score, match.id))
    versions = [replace(match, rank=rank) for rank, match in enumerate(others, 2)]
    return Occurrence(**vars(best), start=heard.start, end=heard.end, other_versions=versions)
