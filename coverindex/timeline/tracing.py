"""Follows a track through a long recording, from a passage that matches it to the song's ends.

A performance may skip, repeat and reorder the track's sections, so it is traced as *pieces*, each
of which runs forwards through the track. Positions are in stored frames.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from coverindex.features.chroma import MIDDLE
from coverindex.features.frames import Bytes, Floats, resample_frames, unit_length
from coverindex.features.layers import Network, less_running_mean
from coverindex.kernels import ordered_kernel
from coverindex.scoring.aligned_chroma import aligned_chroma
from coverindex.scoring.alignment import Alignment
from coverindex.scoring.smith_waterman import Steps
from coverindex.scoring.verifier import verify
from coverindex.timeline.breaks import Mask, find_gaps, runs_of
from coverindex.timeline.parameters import TIMELINE


class Piece(NamedTuple):
    """Frames of the recording that align with frames of the track. `gain` is the evidence."""

    first: int
    stop: int
    track_first: int
    track_stop: int
    gain: float


class Trace(NamedTuple):
    """One performance, from `first` to `stop`. Its introduction and ending may be in no piece.

    `followed` are the frames in which the track itself is playing, even if they seem no music.
    """

    first: int
    stop: int
    pieces: list[Piece]
    followed: NDArray[np.intp]


def trace(
    recording: Bytes, music: Mask, track: Bytes, alignment: Alignment, verifier: Network
) -> Trace:
    """Return the performance that holds `alignment`, whose path is in both chromas' frames."""
    path, transposition = alignment.path, alignment.transposition
    (first, track_first), (last, track_last) = path.min(axis=0), path.max(axis=0)
    tempo = min(2.0, max(0.5, alignment.tempo_ratio or 1))
    # Far enough to see all of the same song played again.
    radius = min(TIMELINE.max_radius, max(TIMELINE.min_radius, 2 * tempo * track.shape[1]))
    origin = np.array([first - radius, track_first - TIMELINE.track_radius]).clip(0).astype(np.intp)
    steps = TIMELINE.step_frames * np.array([tempo, 1])
    a = _normalised(recording[:, origin[0] : int(last + radius)], steps[0], transposition)
    b = _normalised(track[:, origin[1] : int(track_last + TIMELINE.track_radius)], steps[1], 0)
    cells = a @ b.T
    rows, columns = ((path - origin) / steps).astype(np.intp).T
    cosine = float(np.median(cells[rows.clip(max=len(a) - 1), columns.clip(max=len(b) - 1)]))
    bias = np.float32(max(TIMELINE.min_bias, TIMELINE.bias_share * cosine))
    columns, ends = best_paths(cells - bias, TIMELINE.path_cost, TIMELINE.warp_cost).T
    pieces, cosines = [], np.zeros(len(a), np.float32)
    for end in np.unique(ends[ends >= 0]):
        rows = np.flatnonzero(ends == end)
        if len(rows) >= TIMELINE.min_path_steps:
            cosines[rows] = cells[rows, columns[rows]]
            path = (np.stack([rows, columns[rows]], axis=1) + 0.5) * steps + origin
            pieces += _verified(recording, track, transposition, path, cosines[rows], verifier)
    candidate = Piece(int(first), int(last) + 1, int(track_first), int(track_last) + 1, 0.0)
    pieces = _performance(pieces, candidate, music, track.shape[1])
    is_copy = cosine > TIMELINE.copy_cosine
    unplayed = tempo * pieces[0].track_first, tempo * (track.shape[1] - pieces[-1].track_stop)
    start, stop = _ends(pieces, recording, music, unplayed, is_copy)
    frames = np.arange(start, min(stop, len(music)))
    rows = ((frames - origin[0]) / steps[0]).astype(np.intp).clip(0, len(a) - 1)
    followed = median_filter(cosines, 5)[rows] > TIMELINE.followed_cosine
    if not is_copy:
        followed |= _in_gaps_of_track(frames, pieces, track)
    return Trace(start, stop, pieces, frames[followed & recording[MIDDLE, frames].any(axis=1)])


def trace_sung(sung: Piece, recording: Bytes, music: Mask) -> Trace:
    """Return the performance around the frames in which a track's words are sung."""
    start, stop = _ends([sung], recording, music, (math.inf, math.inf), copy=False)
    return Trace(start, stop, [sung], np.arange(sung.first, sung.stop))


def _in_gaps_of_track(frames: NDArray[np.intp], pieces: Sequence[Piece], track: Bytes) -> Mask:
    """Return whether each frame aligns with a break of the track's own, such as a rapped verse."""
    knots = [(p.first, p.track_first, p.stop - 1, p.track_stop - 1) for p in pieces]
    aligned = np.interp(frames, *np.reshape(knots, (-1, 2)).T).astype(np.intp)
    inside = (pieces[0].first <= frames) & (frames < pieces[-1].stop)
    return np.asarray(inside & find_gaps(track).take(aligned, mode="clip"))


def _normalised(chroma: Bytes, step: float, transposition: int) -> Floats:
    """Return unit vectors `(steps, 36)`, less their running mean: songs in a key share chords."""
    frames = np.hstack(list(np.roll(chroma, transposition, axis=2))).astype(np.float32)
    registers = unit_length(resample_frames(frames, min(step, len(frames))).reshape(-1, 3, 12))
    centred = (registers - registers.mean(axis=2, keepdims=True)).reshape(-1, 36)
    moving = less_running_mean(centred, TIMELINE.mean_radius, 1.0).reshape(-1, 3, 12)
    return unit_length(unit_length(moving).reshape(-1, 36))


def _verified(
    recording: Bytes,
    track: Bytes,
    transposition: int,
    path: NDArray[np.float64],
    cosines: Floats,
    verifier: Network,
) -> list[Piece]:
    """Return the parts of a path that the verifier accepts, or that are all but identical."""
    aligned = aligned_chroma(recording, track, transposition, path.astype(np.float32))
    blocks, _ = verify(aligned, verifier)
    if not len(blocks):
        return []
    evidence = np.interp(
        np.linspace(-0.5, len(blocks) - 0.5, len(path)), range(len(blocks)), blocks
    )
    gains = evidence * len(blocks) / len(path)
    gains += TIMELINE.copy_weight * (cosines - TIMELINE.copy_cosine).clip(0)
    # With one column and free warping, paths are the runs that gain most.
    ends = best_paths(gains.astype(np.float32)[:, None].copy(), TIMELINE.piece_cost, 0.0)[:, 1]
    pieces = []
    for end in np.unique(ends[ends >= 0]):
        run = np.flatnonzero(ends == end)
        (first, track_first), (last, track_last) = path[run[[0, -1]]].astype(int).tolist()
        gain = float(gains[run].sum()) - TIMELINE.piece_cost
        pieces.append(Piece(first, last + 1, track_first, track_last + 1, gain))
    return pieces


@ordered_kernel
def best_paths(cells: Floats, entry_cost: float, warp_cost: float) -> Steps:
    """Return the local alignments through `cells` that share no row and have the highest total.

    This is Smith-Waterman with many paths, each for `entry_cost`. It overwrites `cells`.
    A path takes one cell a row and moves one column on, or for `warp_cost` two or none. The result
    is `(rows, 2)`: the column of each row and the last row of its path, or -1 for both.
    """
    rows, columns = cells.shape
    entry, warp = np.float32(entry_cost), np.float32(warp_cost)
    before = np.zeros(rows + 1, np.float32)  # The best total of the rows before each.
    last = np.full(columns + 2, -np.inf, np.float32)
    for row in range(rows):
        line, opening, highest = cells[row], before[row] - entry, before[row]
        for column in range(columns):
            warped = max(last[column], last[column + 2]) - warp
            line[column] += max(opening, last[column + 1], warped)
        for column in range(columns):
            last[column + 2], highest = line[column], max(highest, line[column])
        before[row + 1] = highest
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
    """Return how many frames of the recording lie in both."""
    return sum(max(0, min(x.stop, y.stop) - max(x.first, y.first)) for x in a for y in b)


def _performance(pieces: list[Piece], candidate: Piece, music: Mask, length: int) -> list[Piece]:
    """Return the pieces that make one performance with the candidate's."""
    anchor = max(pieces, key=lambda piece: shared_frames([piece], [candidate]), default=None)
    if anchor is None or not shared_frames([anchor], [candidate]):
        return [candidate]
    chain = _chain(pieces, anchor, music, length)
    # A weak anchor may lie beside the song, and would let in all that is as weak.
    return _chain(chain, max(chain, key=lambda piece: piece.gain), music, length)


def _chain(pieces: list[Piece], anchor: Piece, music: Mask, length: int) -> list[Piece]:
    """Return the pieces around `anchor` that are each worth the skip to it, and none a replay."""
    at = pieces.index(anchor)
    rate = anchor.gain / (anchor.stop - anchor.first)
    skips = [_skip_cost(music[one.stop : other.first], rate) for one, other in pairwise(pieces)]
    gains = np.array([p.gain - TIMELINE.anchor_share * rate * (p.stop - p.first) for p in pieces])
    earlier = np.cumsum([0, *(gains[:at] - skips[:at])[::-1]]).argmax()
    later = np.cumsum([0, *(gains[at + 1 :] - skips[at:])]).argmax()
    chain, first = pieces[at - earlier : at + later + 1], 0
    for cut in range(1, len(chain)):
        if is_played_again(chain[first:cut], chain[cut:], music, length):
            if cut > earlier:
                return chain[first:cut]
            first = cut
    return chain[first:]


def _skip_cost(music: Mask, rate: float) -> float:
    return float(
        max(TIMELINE.skip_cost, TIMELINE.skip_share * rate) * len(music)
        + TIMELINE.break_cost * (~music).sum()
    )


def is_played_again(
    before: Sequence[Piece], after: Sequence[Piece], music: Mask, length: int
) -> bool:
    """Return whether `after` plays a track of `length` frames anew, and is no mere repeat.

    It is so if much the same music follows a break, or all of it follows with none.
    """
    ended, begun = before[-1], after[0]
    if begun.track_first >= ended.track_stop:
        return False
    played = np.zeros((2, length), bool)
    for side, pieces in zip(played, (before, after), strict=True):
        for piece in pieces:
            side[piece.track_first : piece.track_stop] = True
    twice = played.all(axis=0).sum()
    overrun, edge = TIMELINE.overrun_frames, TIMELINE.replay_edge_share
    between = music[max(0, ended.stop - overrun) : begun.first + overrun]
    has_break = (~between).sum() >= TIMELINE.min_break_frames
    if has_break and twice >= TIMELINE.replay_share_after_break * played.sum(axis=1).max():
        return True
    restarts = begun.track_first < edge * length and ended.track_stop > (1 - edge) * length
    return bool(
        length >= TIMELINE.min_song_frames and restarts and twice >= TIMELINE.replay_share * length
    )


def _ends(
    pieces: list[Piece], recording: Bytes, music: Mask, unplayed: tuple[float, float], copy: bool
) -> tuple[int, int]:
    """Return a performance's first frame and its stop: at the nearest breaks, if plausible.

    The track has so many frames `unplayed` before the pieces and after them.
    """
    first, stop = pieces[0].first, pieces[-1].stop
    notes = recording[MIDDLE]
    profile = _pitch_class_profile(notes[first:stop])
    sides = (
        (notes[:first][::-1], music[:first][::-1], unplayed[0]),
        (notes[stop:], music[stop:], unplayed[1]),
    )
    before, after = (_margin(*side, profile, copy) for side in sides)
    return first - before, stop + after


def _margin(notes: Bytes, music: Mask, unplayed: float, profile: Floats, copy: bool) -> int:
    """Return how many frames beyond the outermost piece are still the song's.

    `notes` and `music` run outwards from that piece, and the track has `unplayed` frames left.
    """
    fading = min(len(music), max(0, int(unplayed))) if unplayed <= TIMELINE.fade_frames else 0
    if copy and unplayed <= TIMELINE.fade_frames:
        return fading
    radius = TIMELINE.min_break_frames + (
        TIMELINE.fade_frames if copy else TIMELINE.max_margin_frames
    )
    # The recording's end is a break too.
    quiet = ~np.pad(music[:radius], (0, TIMELINE.min_break_frames))[:radius]
    for first, _ in runs_of(quiet, TIMELINE.min_break_frames):
        if (
            first <= TIMELINE.fade_frames
            or _pitch_class_profile(notes[:first]) @ profile >= TIMELINE.margin_key_cosine
        ):
            return first
        break
    return fading


def _pitch_class_profile(notes: Bytes) -> Floats:
    totals = notes.sum(axis=0, dtype=np.float32)
    return unit_length(totals - totals.mean())
