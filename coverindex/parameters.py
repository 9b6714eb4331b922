"""The hand-set numbers that decide what matches, each with its meaning and unit.

A stored frame lasts 0.37 s. The fitted weights of the score are in `scoring/scorer.py`.
`python -m tools.benchmarks.ablation` measures what each special case here is worth.
"""

import math
from typing import NamedTuple


class AlignmentParameters(NamedTuple):
    """How two recordings are aligned. After a change, run `tools.training.fit_model` again."""

    stack: int = 5
    """Consecutive frames of 0.56 s whose similarities add up to one cell of Smith-Waterman."""
    coarse_stack: int = 3
    """The same, in the coarse alignments that choose the key, the tempo and the shortlist."""
    bias: float = 1.3
    """Standard deviations by which a cell must beat its row and column to add to a path."""
    trim_share: float = 0.7
    """A path's ends are trimmed where its similarity is under this share of its median."""
    maxsim_offset: float = 0.28
    """Added to the cosine of two segments once their hubness is taken off; then clipped at 0."""
    maxsim_padding: int = 3
    """Segments of similarity 0 that MaxSim averages in: a few good ones prove less than many."""
    transpositions: int = 2
    """How many are aligned, the best by key score. Each more gives unrelated pairs a try too."""
    profile_weight: float = 0.3
    """A transposition's *key score* is its MaxSim plus this times its chord profile's cosine."""
    key_score_weight: float = 3.0
    """The one chosen has the highest ln(1 + coarse alignment) plus this times its key score."""
    other_tempi: bool = True
    """Whether either recording is also tried √2 times as fast."""
    window_pairs: int = 6
    """For long recordings: how many pairs of windows, the best by MaxSim, are aligned coarsely."""
    key_change_min_frames: int = 50
    """The fewest unmatched stored frames that are aligned again in another key."""
    key_change_min_log_odds: float = 0.5
    """The verifier's log odds that the parts before and after a key change must both exceed."""
    key_change_min_share: float = 0.2
    """The share of the first part's Smith-Waterman score that the second must exceed."""


class VerdictParameters(NamedTuple):
    """How a score becomes a p-value in one catalogue, and how a match is marked.

    Scores are in standard deviations above unrelated pairs.
    """

    sample_tracks: int = 32
    """Tracks against which a query is scored, to fit the null distribution to the catalogue."""
    prior_tracks_for_mean: float = 12.0
    """The shipped mean counts as this many tracks of that sample."""
    prior_tracks_for_deviation: float = 8.0
    """The shipped deviation counts as this many."""
    min_mean: float = -0.25
    """The lowest fitted mean, since the sample may miss the few tracks in the query's style."""
    version_mean: float = 8.0
    """The mean score of true versions, by which any in the sample are told from the rest."""
    version_deviation: float = 3.0
    """The deviation of their scores."""
    notable_score: float = 3.0
    """From this score, which 1 unrelated pair in 200 reaches, a match may be marked."""
    copy_min_melody: float = 0.3
    """The melody cosine from which a match is tested for being a copy. A copy's is higher."""
    min_melody_to_bass: float = 0.5
    """Under this ratio of their cosines, or with negative log odds, a match is `chords_only`.

    Nine real covers in ten are over it.
    """
    version_variance: float = 0.6
    """The variance of an unrelated query's scores among the versions of one work, as measured."""


class WordParameters(NamedTuple):
    """How sung words join the score, and how much a query transcribes."""

    share: float = 0.2
    """Fisher's p-value is divided by this before it may replace that of the harmony.

    Words never lower a score, so false matches can rise by at most this share of the E-value.
    """
    max_surprise: float = 30.0
    """Beyond this, minus the log of the words' p-value is a guess, and counts only by its log."""
    shortlisted: int = 10
    """Tracks that the index of words may add to the shortlist."""
    min_similarity: float = 0.02
    """The cosine over the rarer terms from which it does."""
    min_stored_share: float = 0.1
    """Where this share of the tracks has words, every query is transcribed."""
    doubtful_tracks: int = 5
    """The most matches that one query transcribes."""
    near_miss: float = 10.0
    """Once a version is found, a match is doubtful only up to this many times the threshold."""


class ThresholdRule(NamedTuple):
    """The largest E-value that counts as the same work, unless the user gives one."""

    max_e_value: float = 0.05
    """False matches to put up with in one answer."""
    max_p_value: float = 2e-4
    """In a small catalogue, `max_e_value` alone would pass pairs that only share their chords."""
    tests_per_track: int = 1
    """How many independent tries one answer gives each track."""
    shared_e_value: float = math.inf
    """Where every track is a query in turn: the false matches to put up with in all answers."""
    min_e_value: float = 0.001
    """That sharing never takes the threshold under this, or nothing would be found."""


QUERY_RULE = ThresholdRule()
GROUP_RULE = ThresholdRule(shared_e_value=0.4)
# A scan's answer is one hour, whose windows score as well as 200 queries of unrelated music do.
SCAN_RULE = ThresholdRule(max_e_value=0.5, max_p_value=1e-4, tests_per_track=200)
# `identify` counts works as its tracks. Nobody listens to a match, so it is stricter than a query.
MATCH_RULE = ThresholdRule(max_e_value=0.01, max_p_value=5e-5)
REVIEW_RULE = ThresholdRule(max_e_value=0.3, max_p_value=3e-3)


class WorkParameters(NamedTuple):
    """How `identify` weighs the tracks of a work, its *references*."""

    shortlisted_references: int = 3
    """The places in the shortlist that one work may take."""
    averaged_references: int = 8
    """The references whose scores are averaged, whether or not they were shortlisted."""
    spare_works: int = 2
    """Works beyond those asked for that are scored whole, since that may change their order."""
    min_lead: float = 10.0
    """A work is far ahead if its E-value is this many times lower than the runner-up's.

    Of two labelled works that both match, the best must be. One that is goes to `review` even
    with an E-value that would otherwise be too high.
    """


# The speeds at which a query is played to the segment network, and the vectors kept at each.
QUERY_TEMPI = 1.0, 0.8, 1.25, 0.58, 1.72
QUERY_VECTORS = 16, 16, 16, 8, 8


class RescoringParameters(NamedTuple):
    """The two cheap scores by which stage one thins out the tracks that FAISS proposes."""

    all_tempi_weight: float = 0.4
    """In the vector similarity: the weight of MaxSim over the query vectors of all tempi."""
    best_tempo_weight: float = 0.4
    """The weight of MaxSim over those of the best tempo."""
    best_pair_weight: float = 0.2
    """The weight of the one best pair of a query vector and a segment."""
    embedding_weight: float = 0.12
    """The weight of the cosine of the two embeddings."""
    length_penalty: float = 0.015
    """This times ln(a track's number of 7-minute parts) is taken off the vector similarity."""
    coarse_step: float = 4.0
    """Stored frames that are pooled into one of the coarse alignment: 1.5 s."""
    coarse_frames: int = 200
    """How many pooled frames are aligned: five minutes. Less loses many hard covers."""
    similarity_weight: float = 8.0
    """The coarse score is ln(1 + alignment) plus this times the vector similarity.

    It is high because coarse frames blur a fast riff that the segments are sure of.
    """
    coarse_length_penalty: float = 0.25
    """This times ln(the track's frames that were aligned) is taken off the coarse score."""


class SearchParameters(NamedTuple):
    """How hard stage one looks. The defaults are those of `query`."""

    rescored: int = 80
    """For each place in the shortlist: the tracks that FAISS proposes for exact rescoring."""
    rescored_share: float = 0.1
    """Where this share of a shard is fewer than `rescored` asks for, only that many are."""
    min_rescored: int = 2000
    """But never fewer than this, nor than half of what `rescored` asks for."""
    aligned: int = 7
    """For each place in the shortlist: the rescored tracks that are aligned coarsely."""
    tempi: int = 5
    """How many of `QUERY_TEMPI` are searched. With 0, the query's stored segments serve."""
    segment_share: float = 0.75
    """The share of FAISS's proposals that come from segments; the embedding makes the rest."""
    hits_per_centroid: int = 80
    """Segments that FAISS returns for one query vector from one list of the inverted file."""
    max_overfetch: float = 2.0
    """With a filter, FAISS is asked for up to this many times as much, since much is dropped."""
    expansions: int = 2
    """Query expansion: how many of the versions in the shortlist are searched with in turn."""
    expansion_max_p_value: float = 1e-4
    """The p-value up to which a track counts as a version for that."""
    expansion_rescored: int = 160
    """Tracks that are rescored for each of those versions."""
    expansion_min_similarity: float = 0.3
    """The vector similarity to a version from which a track joins the shortlist."""
    expansion_share: float = 0.1
    """The share of the shortlist that such tracks may take."""
    max_per_work: int = 0
    """The places in the shortlist that the tracks of one work may take, or 0 for any number."""
    rescoring: RescoringParameters = RescoringParameters()


class GroupParameters(NamedTuple):
    """How `group` links tracks and joins the links."""

    search: SearchParameters = SearchParameters(rescored=20, tempi=0, expansions=0)
    """Every track is a query, so each query is a quick one."""
    round_tracks: int = 4
    """Tracks that are scored at a time, until a round finds no version.

    This finds 99% of what the whole shortlist does, with a quarter of the work.
    """
    join_max_p_value: float = 0.01
    """Two groups join if most pairs across them are within this; distant versions still pass."""
    join_members: int = 5
    """The members of each group that are compared for that."""
