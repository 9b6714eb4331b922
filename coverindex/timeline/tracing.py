"""Follows a track through a long recording, from a passage that matches it to the song's ends.

A performance may skip, repeat and reorder the track's sections, so it is traced as *pieces*, each
of which runs forwards through the track. All places are stored frames.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.features.chroma import MIDDLE
from coverindex.features.frames import Bytes, Floats, resample_frames, unit_length
from coverindex.features.layers import Network, less_running_mean
from coverindex.kernels import ordered_kernel
from coverindex.scoring.aligned_chroma import aligned_chroma
from coverindex.scoring.alignment import Alignment
from coverindex.scoring.smith_waterman import Steps
from coverindex.scoring.verifier import verify
from coverindex.timeline.breaks import Mask, runs_of

_STEP = 2.0  # Stored frames of the track to a row or column of the cells.
_NEIGHBOURS = 4  # Steps on each side.
_TRACK_REACH = 1100  # How much of a long track is traced on each side of the lead,
_LEAST_REACH, _MOST_REACH = 500, 2600  # and of the recording.

# Paths, in cosines.
_LEAST_COSINE, _SHARE_OF_LEAD = 0.15, 0.4
_COPY_COSINE = 0.7
_ENTRY_COST, _WARP_COST = 2.0, 0.2
_SHORTEST_PATH = 8

# Pieces, in the verifier's evidence: a cover has about 10 a block, and other music about -5.
_PIECE_COST = 20.0
_IDENTITY_WEIGHT = 40.0
_SHARE_OF_ANCHOR = 0.2  # Of the gain a frame of the lead's piece, which others must beat.
_GAP_COST, _BREAK_COST = 0.25, 2.0  # For each frame between two pieces of one performance.
_GAP_SHARE = 0.06  # Of that gain a frame, if it is more: a close match seldom breaks off.

_LEAST_BREAK = 2
_SHORTEST_SONG = 135  # A shorter track may be one verse, which a song goes through many times.
_FADE, _LONGEST_MARGIN = 40, 320
_SAME_KEY = 0.8


class Piece(NamedTuple):
    """Frames of the recording that follow frames of the track, and how much that `gain`s."""

    first: int
    stop: int
    track_first: int
    track_stop: int
    gain: float


class Trace(NamedTuple):
    """One performance, from `first` to `stop`. Its introduction and ending may be in no piece."""

    first: int
    stop: int
    pieces: list[Piece]


def trace(
    recording: Bytes, music: Mask, track: Bytes, alignment: Alignment, verifier: Network
) -> Trace:
    """Return the performance that holds `alignment`, whose path is in both chromas' frames."""
    places, key = alignment.path, alignment.transposition
    (first, track_first), (last, track_last) = places.min(axis=0), places.max(axis=0)
    pace = min(2.0, max(0.5, alignment.tempo_ratio or 1))
    # Far enough to see all of the same song played again.
    reach = min(_MOST_REACH, max(_LEAST_REACH, 2 * pace * track.shape[1]))
    origin = np.array([first - reach, track_first - _TRACK_REACH]).clip(0).astype(np.intp)
    steps = np.array([_STEP * pace, _STEP])
    heard = _view(recording[:, origin[0] : int(last + reach)], steps[0], key)
    own = _view(track[:, origin[1] : int(track_last + _TRACK_REACH)], steps[1], 0)
    cells = heard @ own.T
    rows, columns = ((places - origin) / steps).astype(np.intp).T
    rows, columns = rows.clip(max=len(heard) - 1), columns.clip(max=len(own) - 1)
    cosine = float(np.median(cells[rows, columns]))
    least = np.float32(max(_LEAST_COSINE, _SHARE_OF_LEAD * cosine))
    columns, ends = best_paths(cells - least, _ENTRY_COST, _WARP_COST).T
    pieces = []
    for end in np.unique(ends[ends >= 0]):
        rows = np.flatnonzero(ends == end)
        path = (np.stack([rows, columns[rows]], axis=1) + 0.5) * steps + origin
        pieces += _convincing(recording, track, key, path, cells[rows, columns[rows]], verifier)
    lead = Piece(int(first), int(last) + 1, int(track_first), int(track_last) + 1, 0.0)
    pieces = _performance(pieces, lead, music, track.shape[1])
    return _with_margins(pieces, recording, music, track.shape[1], pace, cosine > _COPY_COSINE)


def _view(chroma: Bytes, step: float, key: int) -> Floats:
    """Unit frames `(steps, 36)`, each less its neighbours: songs in one key share their chords."""
    frames = np.hstack(list(np.roll(chroma, key, axis=2))).astype(np.float32)
    registers = unit_length(resample_frames(frames, min(step, len(frames))).reshape(-1, 3, 12))
    centred = (registers - registers.mean(axis=2, keepdims=True)).reshape(-1, 36)
    moving = less_running_mean(centred, _NEIGHBOURS, 1.0).reshape(-1, 3, 12)
    return unit_length(unit_length(moving).reshape(-1, 36))


def _convincing(
    recording: Bytes,
    track: Bytes,
    key: int,
    path: NDArray[np.float64],
    cosines: Floats,
    verifier: Network,
) -> list[Piece]:
    """The parts of a path that the verifier takes for one work, or that are all but identical."""
    if len(path) < _SHORTEST_PATH:
        return []
    blocks, _ = verify(aligned_chroma(recording, track, key, path.astype(np.float32)), verifier)
    if not len(blocks):
        return []
    evidence = np.interp(
        np.linspace(-0.5, len(blocks) - 0.5, len(path)), range(len(blocks)), blocks
    )
    gains = evidence * len(blocks) / len(path)
    gains += _IDENTITY_WEIGHT * (cosines - _COPY_COSINE).clip(0)
    # With one column and free warping, paths are the runs that gain most.
    ends = best_paths(gains.astype(np.float32)[:, None].copy(), _PIECE_COST, 0.0)[:, 1]
    pieces = []
    for end in np.unique(ends[ends >= 0]):
        run = np.flatnonzero(ends == end)
        (first, track_first), (last, track_last) = path[run[[0, -1]]].astype(int).tolist()
        gain = float(gains[run].sum()) - _PIECE_COST
        pieces.append(Piece(first, last + 1, track_first, track_last + 1, gain))
    return pieces


@ordered_kernel
def best_paths(cells: Floats, entry_cost: float, warp_cost: float) -> Steps:
    """The paths through `cells` that share no row and gain most together. It overwrites `cells`.

    A path takes one cell a row and moves one column on, or for `warp_cost` two or none. The result
    is `(rows, 2)`: the column of each row and the last row of its path, or -1 for both.
    """
    rows, columns = cells.shape
    entry, warp = np.float32(entry_cost), np.float32(warp_cost)
    before = np.zeros(rows + 1, np.float32)  # The best total of the rows before each.
    last = np.full(columns + 2, -np.inf, np.float32)
    for row in range(rows):
        line, opening, most = cells[row], before[row] - entry, before[row]
        for column in range(columns):
            warped = max(last[column], last[column + 2]) - warp
            line[column] += max(opening, last[column + 1], warped)
        for column in range(columns):
            last[column + 2], most = line[column], max(most, line[column])
        before[row + 1] = most
    steps, column, end = np.full((rows, 2), -1, np.intp), -1, -1
    for row in range(rows - 1, -1, -1):
        if column < 0 and before[row + 1] > before[row]:
            column, end = cells[row].argmax(), row
        if column >= 0:
            steps[row, 0], steps[row, 1] = column, end
            best, origin = before[row] - entry, -1
            for back in 1, 0, 2:
                if row and back <= column:
                    total = cells[row - 1, column - back] - warp * np.float32(back != 1)
                    if total > best:
                        best, origin = total, column - back
            column = origin
    return steps


def shared_frames(a: Sequence[Piece], b: Sequence[Piece]) -> int:
    """How many frames of the recording lie in both."""
    return sum(max(0, min(x.stop, y.stop) - max(x.first, y.first)) for x in a for y in b)


def _performance(pieces: list[Piece], lead: Piece, music: Mask, length: int) -> list[Piece]:
    """The pieces that belong with the lead: near enough for their gain, and no second playing."""
    anchor = max(pieces, key=lambda piece: shared_frames([piece], [lead]), default=None)
    if anchor is None or not shared_frames([anchor], [lead]):
        return [lead]
    at = pieces.index(anchor)
    rate = anchor.gain / (anchor.stop - anchor.first)
    gaps = [_gap_cost(music[one.stop : other.first], rate) for one, other in pairwise(pieces)]
    gains = np.array([p.gain - _SHARE_OF_ANCHOR * rate * (p.stop - p.first) for p in pieces])
    earlier = np.cumsum([0, *(gains[:at] - gaps[:at])[::-1]]).argmax()
    later = np.cumsum([0, *(gains[at + 1 :] - gaps[at:])]).argmax()
    chain, first = pieces[at - earlier : at + later + 1], 0
    for cut in range(1, len(chain)):
        if is_played_again(chain[first:cut], chain[cut:], music, length):
            if cut > earlier:
                return chain[first:cut]
            first = cut
    return chain[first:]


def _gap_cost(music: Mask, rate: float) -> float:
    return float(max(_GAP_COST, _GAP_SHARE * rate) * len(music) + _BREAK_COST * (~music).sum())


def is_played_again(
    before: Sequence[Piece], after: Sequence[Piece], music: Mask, length: int
) -> bool:
    """Whether `after` starts a track of `length` frames anew, and is no repeat within one song.

    It is so if much the same music follows a break, or all of it follows with none.
    """
    ended, begun = before[-1], after[0]
    if begun.track_first >= ended.track_stop:
        return False
    heard = np.zeros((2, length), bool)
    for side, pieces in zip(heard, (before, after), strict=True):
        for piece in pieces:
            side[piece.track_first : piece.track_stop] = True
    twice = heard.all(axis=0).sum()
    # A piece runs on a little into a break.
    between = music[max(0, ended.stop - 4) : begun.first + 4]
    if (~between).sum() >= _LEAST_BREAK and twice >= 0.5 * heard.sum(axis=1).max():
        return True
    restarts = begun.track_first < 0.15 * length and ended.track_stop > 0.85 * length
    return bool(length >= _SHORTEST_SONG and restarts and twice >= 0.7 * length)


def _with_margins(
    pieces: list[Piece], recording: Bytes, music: Mask, length: int, pace: float, copy: bool
) -> Trace:
    """Reach out to the break before and the one after, if the song may well begin and end there."""
    first, stop = pieces[0].first, pieces[-1].stop
    notes = recording[MIDDLE]
    key = _key_of(notes[first:stop])
    sides = (
        (notes[:first][::-1], music[:first][::-1], pace * pieces[0].track_first),
        (notes[stop:], music[stop:], pace * (length - pieces[-1].track_stop)),
    )
    before, after = (_margin(*side, key, copy) for side in sides)
    return Trace(first - before, stop + after, pieces)


def _margin(notes: Bytes, music: Mask, unheard: float, key: Floats, copy: bool) -> int:
    """How many more frames are the song's, where the track has `unheard` left."""
    fading = min(len(music), max(0, int(unheard))) if unheard <= _FADE else 0
    if copy and unheard <= _FADE:
        return fading
    reach = _LEAST_BREAK + (_FADE if copy else _LONGEST_MARGIN)
    quiet = ~np.pad(music[:reach], (0, _LEAST_BREAK))[:reach]  # The recording's end is a break too.
    for first, stop in runs_of(quiet):
        if stop - first >= _LEAST_BREAK:
            in_key = first <= _FADE or _key_of(notes[:first]) @ key >= _SAME_KEY
            return first if in_key else fading
    return fading


def _key_of(notes: Bytes) -> Floats:
    totals = notes.sum(axis=0, dtype=np.float32)
    return unit_length(totals - totals.mean())
