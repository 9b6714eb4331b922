"""The hand-set numbers of `scan`, each with its meaning and unit.

A *frame* lasts 0.37 s, and a *step* is two frames of the track. A *break* is speech, applause or
silence. `python -m tools.benchmarks.timelines` measures what a change does.
"""

from typing import NamedTuple

from coverindex.parameters import SearchParameters


class Depth(NamedTuple):
    """How hard one query looks: the length of its shortlist, and stage one's parameters."""

    shortlist: int
    search: SearchParameters


class WindowScale(NamedTuple):
    """Query windows of `frames` frames, one every `hop`."""

    frames: int
    hop: int
    depth: Depth


def _depth(shortlist: int, rescored: int, aligned: int) -> Depth:
    return Depth(shortlist, SearchParameters(rescored, aligned, tempi=3, expansions=0))


class ScanParameters(NamedTuple):
    """How a long recording is searched for candidates."""

    scales: tuple[WindowScale, ...] = (
        WindowScale(480, 240, _depth(10, 60, 24)),
        WindowScale(120, 60, _depth(5, 40, 10)),
    )
    """Windows of three minutes find distant versions, and those of 45 s the parts of a medley."""
    performance_depth: Depth = _depth(30, 24, 10)
    """The query with a whole performance, which finds the other versions that match it."""
    batch_frames: int = 1920
    """The windows that begin in so many frames, 12 minutes, go to the shards together."""
    min_music_frames: int = 27
    """A window is searched if it has more music than this, 10 s, that no detection holds,"""
    min_unexplained_share: float = 1 / 3
    """and if that is more than this share of its music."""
    p_value_allowance: float = 150.0
    """A window's candidate is traced if its p-value is within this many times the threshold."""
    candidates_per_window: int = 3
    """How many of those are traced, at most."""
    known_share: float = 0.8
    """A candidate is skipped if a detection already holds this share of its passage."""

    # Sung words.
    cell_seconds: float = 30.0
    """The recording is transcribed in parts of this length: what the model hears at its own speed.

    Parts of 45 s cost a third less, but a short passage needs every word.
    """

    # Monitoring.
    max_missing_seconds: float = 60.0
    """The most silence that stands in for the time between two files."""
    follow_hop_frames: int = 224
    """A stream's last minutes are scanned again after so many new frames: 83 s."""
    settle_seconds: float = 135.0
    """An occurrence is settled this long after its end: the longest solo, and time to resume."""
    unknown_seconds: float = 360.0
    """Sound that is in no occurrence is kept this long, in case a later passage explains it."""
    max_buffer_frames: int = 9690
    """An occurrence that fills so many frames, an hour, is settled as it stands."""


class TimelineParameters(NamedTuple):
    """How a candidate is traced to the ends of its performance, and becomes an occurrence."""

    # Music and breaks.
    steadiness_lag: int = 2
    """*Steadiness* is the cosine of frames so far apart. At 2 their windows share no sample."""
    steadiness_radius: int = 5
    """Frames on each side over which it is averaged: 4 s in all."""
    min_steadiness: float = 0.13
    """Music is over this. It averages about 0.5, and speech and noise 0 or less."""
    max_vowel_frames: int = 20
    """A drawn-out voice can be over it too, for this long,"""
    max_vowel_steadiness: float = 0.3
    """and with at most this mean."""
    max_gap_steadiness: float = 0.08
    """A break is taken off the play time if its mean is under this, which rough music is not,"""
    min_gap_frames: int = 8
    """and if it lasts this long: 3 s."""
    followed_cosine: float = 0.5
    """Where a path's cosine is over this, the track itself is playing, even if it is only drums."""

    # Warping paths, in cosines of normalised chroma.
    step_frames: float = 2.0
    """Frames of the track to a column of the similarity matrix."""
    mean_radius: int = 4
    """Steps on each side in the running mean that is taken off the chroma."""
    track_radius: int = 1100
    """Frames of a long track that are traced on each side of the candidate's passage."""
    min_radius: int = 500
    """The same for the recording: twice the track's length, but at least this,"""
    max_radius: int = 2600
    """and at most this."""
    min_bias: float = 0.15
    """The bias is the cosine that a cell must beat to add to a path. It is at least this,"""
    bias_share: float = 0.4
    """and at least this share of the candidate's median cosine."""
    copy_cosine: float = 0.7
    """Over this the two are all but identical."""
    path_cost: float = 2.0
    """The penalty for opening a path."""
    warp_cost: float = 0.2
    """The penalty for a move off the diagonal."""
    min_path_steps: int = 8
    """Shorter paths are dropped."""

    # Pieces, in the verifier's evidence: a cover has about 10 a block, and other music about -5.
    piece_cost: float = 20.0
    """The penalty for opening a piece."""
    copy_weight: float = 40.0
    """Evidence that a step gains for each unit of cosine over `copy_cosine`."""
    anchor_share: float = 0.2
    """The *anchor* is the candidate's piece. Others must beat this share of its gain a frame."""
    skip_cost: float = 0.25
    """The penalty for each frame between two pieces of one performance,"""
    skip_share: float = 0.06
    """or this share of the anchor's gain a frame, if more: a close match seldom breaks off."""
    break_cost: float = 2.0
    """A further penalty for each of those frames that is not music."""

    # A second playing of the track, as opposed to a repeat within one.
    min_break_frames: int = 2
    """The shortest break that parts two songs."""
    overrun_frames: int = 4
    """How far a piece may run on into a break."""
    replay_share_after_break: float = 0.5
    """After a break: the share of what was played that must come again."""
    replay_share: float = 0.7
    """With no break: the share of the whole track that must,"""
    replay_edge_share: float = 0.15
    """with a jump from within this share of its end to within as much of its start."""
    min_song_frames: int = 135
    """A shorter track may be one verse, which a song goes through many times."""

    # The ends of a performance.
    fade_frames: int = 40
    """An introduction or ending this short, 15 s, is the song's in any key."""
    max_margin_frames: int = 320
    """How far a version's end may move out to reach a break: two minutes,"""
    margin_key_cosine: float = 0.8
    """if the pitch classes on the way have this cosine with the song's."""

    # Overlapping and neighbouring detections.
    min_frames: int = 27
    """What must be left of a detection, 10 s, once stronger ones have had their share."""
    max_solo_frames: int = 250
    """Two detections of one track may be this far apart, 93 s, and be one performance,"""
    max_pause_frames: int = 20
    """if at most so many of those frames are not music."""
    max_segue_frames: int = 80
    """Unbroken music between two versions is shared out between them up to this length: 30 s."""

    # Unknown music.
    min_unknown_frames: int = 40
    """Music outside all occurrences is listed from this length: 15 s,"""
    max_unknown_gap_frames: int = 12
    """and goes on across gaps of up to this: 4.5 s."""


SCAN = ScanParameters()
TIMELINE = TimelineParameters()
