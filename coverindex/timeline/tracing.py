"""Follows a track through a long recording, from a passage that matches it to the song's ends.

A performance may skip, repeat and reorder the track's sections, so it is traced as *pieces*, each
of which runs forwards through the track. All places are stored frames.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.features.frames import Bytes, Floats, resample_frames, unit_length
from coverindex.features.layers import less_running_mean
from coverindex.kernels import ordered_kernel
from coverindex.timeline.breaks import Mask, runs_of

_STEP = 2.0  # Stored frames of the track to a row or column of the cells.
_KEY_REACH = 20  # Steps on each side whose mean is taken for the key: 30 s in all.
_TRACK_REACH = 1100  # How much of a long track is traced on each side of the passage.
_LEAST_REACH, _MOST_REACH = 500, 2600  # And of the recording.
_LEAST_COSINE, _SHARE_OF_LEAD = 0.27, 0.62
_COPY_COSINE = 0.8
_ENTRY_COST, _WARP_COST = 2.5, 0.2
_GAP_COST, _BREAK_COST = 0.02, 0.1  # For each frame between two pieces of one performance.
_LEAST_BREAK = 2
_SHORTEST_SONG = 135  # A shorter track may be one verse, which a song goes through many times.
_COPY_MARGIN, _COVER_MARGIN, _LONGEST_MARGIN = 40, 80, 160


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
    recording: Bytes, music: Mask, track: Bytes, places: Floats, key: int, tempo_ratio: float
) -> Trace:
    """The performance that holds `places`: frames `(steps, 2)` of both chromas that correspond."""
    (first, track_first), (last, track_last) = places.min(axis=0), places.max(axis=0)
    pace = min(2.0, max(0.5, tempo_ratio))
    # Far enough to see all of the same song played again.
    reach = min(_MOST_REACH, max(_LEAST_REACH, 2 * pace * track.shape[1]))
    origin = np.array([first - reach, track_first - _TRACK_REACH]).clip(0).astype(np.intp)
    steps = np.array([_STEP * pace, _STEP])
    heard = _view(recording[:, origin[0] : int(last + reach)], steps[0], key)
    own = _view(track[:, origin[1] : int(track_last + _TRACK_REACH)], steps[1], 0)
    cells = heard @ own.T
    rows, columns = ((places - origin) / steps).astype(np.intp).T
    cosine = float(np.median(cells[rows.clip(max=len(heard) - 1), columns.clip(max=len(own) - 1)]))
    cells -= np.float32(max(_LEAST_COSINE, _SHARE_OF_LEAD * cosine))
    pieces = []
    for row, row_stop, column, column_stop, gain in best_pieces(cells, _ENTRY_COST, _WARP_COST):
        corners = np.array([[row, column], [row_stop, column_stop]]) * steps + origin
        pieces.append(Piece(*corners.T.ravel().astype(int).tolist(), float(gain)))
    lead = Piece(int(first), int(last) + 1, int(track_first), int(track_last) + 1, 0.0)
    pieces = _performance(pieces, lead, music, track.shape[1])
    return _with_margins(pieces, music, track.shape[1], pace, cosine > _COPY_COSINE)


def _view(chroma: Bytes, step: float, key: int) -> Floats:
    """Unit frames `(steps, 36)`, less the key around each, since that changes from song to song."""
    frames = np.hstack(list(np.roll(chroma, key, axis=2))).astype(np.float32)
    registers = unit_length(resample_frames(frames, min(step, len(frames))).reshape(-1, 3, 12))
    centred = (registers - registers.mean(axis=2, keepdims=True)).reshape(-1, 36)
    moving = less_running_mean(centred, _KEY_REACH, 0.7).reshape(-1, 3, 12)
    return unit_length(unit_length(moving).reshape(-1, 36))


@ordered_kernel
def best_pieces(cells: Floats, entry_cost: float, warp_cost: float) -> NDArray[np.float64]:
    """The paths through `cells` that share no row and gain most together. It overwrites `cells`.

    A path takes one cell a row and moves one column on, or for `warp_cost` two or none. Each is a
    row of the result: its first row and stop, its first column and stop, and its net gain.
    """
    rows, columns = cells.shape
    entry, warp = np.float32(entry_cost), np.float32(warp_cost)
    before = np.zeros(rows + 1, np.float32)  # The best total of the rows before each.
    last = np.full(columns + 2, -np.inf, np.float32)
    for row in range(rows):
        line, opening = cells[row], before[row] - entry
        for column in range(columns):
            warped = max(last[column], last[column + 2]) - warp
            line[column] += max(opening, last[column + 1], warped)
        last[2:] = line
        before[row + 1] = max(before[row], line.max())
    pieces, count, row = np.empty((rows, 5)), 0, rows - 1
    while row >= 0:
        if before[row + 1] > before[row]:
            column = cells[row].argmax()
            stop, column_stop = row + 1, column + 1
            while row:
                best, move = before[row] - entry, -1
                for back in 1, 0, 2:
                    if back <= column:
                        total = cells[row - 1, column - back] - (warp if back != 1 else 0)
                        if total > best:
                            best, move = total, back
                if move < 0:
                    break
                row, column = row - 1, column - move
            count += 1
            pieces[rows - count, :4] = row, stop, column, column_stop
            pieces[rows - count, 4] = before[stop] - before[row]
        row -= 1
    return pieces[rows - count :]


def shared_frames(a: Sequence[Piece], b: Sequence[Piece]) -> int:
    """How many frames of the recording lie in both."""
    return sum(max(0, min(x.stop, y.stop) - max(x.first, y.first)) for x in a for y in b)


def _performance(pieces: list[Piece], lead: Piece, music: Mask, length: int) -> list[Piece]:
    """The pieces that belong with the lead: near enough for their gain, and no second playing."""
    anchor = max(pieces, key=lambda piece: shared_frames([piece], [lead]), default=None)
    if anchor is None or not shared_frames([anchor], [lead]):
        return [lead]
    at = pieces.index(anchor)
    gaps = [_gap_cost(music[one.stop : other.first]) for one, other in pairwise(pieces)]
    gains = np.array([piece.gain for piece in pieces])
    earlier = np.cumsum([0, *(gains[:at] - gaps[:at])[::-1]]).argmax()
    later = np.cumsum([0, *(gains[at + 1 :] - gaps[at:])]).argmax()
    chain, first = pieces[at - earlier : at + later + 1], 0
    for cut in range(1, len(chain)):
        if is_played_again(chain[first:cut], chain[cut:], music, length):
            if cut > earlier:
                return chain[first:cut]
            first = cut
    return chain[first:]


def _gap_cost(music: Mask) -> float:
    return float(_GAP_COST * len(music) + _BREAK_COST * (~music).sum())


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


def _with_margins(pieces: list[Piece], music: Mask, length: int, pace: float, copy: bool) -> Trace:
    """Reach out to the break before and the one after, if the song may well begin and end there."""
    first, stop = pieces[0].first, pieces[-1].stop
    unheard = pace * pieces[0].track_first, pace * (length - pieces[-1].track_stop)
    outwards = music[:first][::-1], music[stop:]
    before, after = (_margin(*side, copy) for side in zip(outwards, unheard, strict=True))
    return Trace(first - before, stop + after, pieces)


def _margin(music: Mask, unheard: float, copy: bool) -> int:
    """How many more frames of `music` are the song's, of which the track has `unheard` left."""
    fading = min(len(music), max(0, int(unheard))) if unheard <= _COPY_MARGIN else 0
    reach = _COPY_MARGIN if copy else min(_LONGEST_MARGIN, int(unheard) + _COVER_MARGIN)
    if copy and fading:
        return fading
    # The end of the recording is a break too.
    quiet = ~np.pad(music[: reach + _LEAST_BREAK], (0, _LEAST_BREAK))[: reach + _LEAST_BREAK]
    breaks = (first for first, stop in runs_of(quiet) if stop - first >= _LEAST_BREAK)
    return next(breaks, fading)
