"""What the API returns. The command's JSON has the same fields, explained in docs/output.md."""

from dataclasses import dataclass, field, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, TypeVar, get_args, get_type_hints

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Passage:
    """A span of a recording, in seconds from its beginning."""

    start: float
    end: float


@dataclass(frozen=True)
class SharedPhrase:
    """Words that follow each other in both texts, spelled as in the query.

    Times are seconds, spread evenly over a line's words, and None for a sheet that has none.
    """

    text: str
    query_start: float | None
    query_end: float | None
    reference_start: float | None
    reference_end: float | None


@dataclass(frozen=True, kw_only=True)
class SharedWords:
    """How alike two recordings' words are, from 0 to 1, and the most telling `shared` phrases."""

    similarity: float
    shared: list[SharedPhrase]


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """How recording B relates to recording A. In a query, A is the query and B the match.

    `distance` is lower for a better match. `score` counts standard deviations above unrelated
    pairs, and `e_value` is how many unrelated tracks of the catalogue are expected to score that
    well. `transposition` is in semitones from A up to B, and `tempo_ratio` is B's tempo over A's.
    That ratio and the passages are None if nothing aligns. `same_recording` marks a copy, as
    opposed to another performance, and `chords_only` a likeness of harmony but not of melody.

    `contributions` are the named terms that add up to `score`. `similarities` are what the
    components measured, before weighting, and `components` gives seven of them as distances.
    `words` is None unless sung words added to the score.
    """

    distance: float
    same_work: bool
    e_value: float
    score: float
    transposition: int
    tempo_ratio: float | None
    passage_a: Passage | None
    passage_b: Passage | None
    components: dict[str, float]
    same_recording: bool = False
    chords_only: bool = False
    contributions: dict[str, float] = field(default_factory=dict)
    similarities: dict[str, float] = field(default_factory=dict)
    words: SharedWords | None = None


@dataclass(frozen=True, kw_only=True)
class Comparison(Evidence):
    """Two recordings, named `a` and `b`, decided at `threshold`."""

    a: str
    b: str
    threshold: float
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Match(Evidence):
    """A track of the catalogue. `rank` counts from 1. `copies` are the ids folded into this one.

    `confirmed` and `rejected` say that a person has decided on the pair, which sets `same_work`.
    `digest` names the track's sound, whatever its id.
    """

    rank: int
    id: str
    metadata: dict[str, str]
    copies: list[str] = field(default_factory=list)
    confirmed: bool = False
    rejected: bool = False
    digest: str = ""


@dataclass(frozen=True, kw_only=True)
class QueryResult:
    """The best matches among `tracks`. It is `partial` if a shard was allowed to be missing."""

    query: str
    method: str
    tracks: int
    threshold: float
    matches: list[Match]
    where: list[str] = field(default_factory=list)
    partial: bool = False
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Occurrence(Match):
    """A track that is heard from `start` to `end` of a long recording, which is also `passage_a`.

    `e_value` is how many occurrences with this score an hour of unrelated music is expected to
    give. The track has rank 1, and `other_versions` are the others that match there, best first.
    `gaps` are the speech and silence that interrupt it, and `seconds` its play time without them.
    `work` and `work_metadata` are those of the track's work. `started_at` and `ended_at` are times
    of day in ISO 8601, if the recording's start is known.
    """

    start: float
    end: float
    other_versions: list[Match] = field(default_factory=list)
    gaps: list[Passage] = field(default_factory=list)
    seconds: float = field(init=False)
    work: str = ""
    work_metadata: dict[str, str] = field(default_factory=dict)
    started_at: str | None = None
    ended_at: str | None = None

    def __post_init__(self) -> None:
        seconds = self.end - self.start - sum(gap.end - gap.start for gap in self.gaps)
        object.__setattr__(self, "seconds", round(seconds, 2))


@dataclass(frozen=True, kw_only=True)
class Unidentified:
    """A stretch of a long recording with no track. Its times are as in an `Occurrence`.

    `kind` is `unknown` for music that the catalogue does not have, and `missing` for lost sound.
    """

    kind: str
    start: float
    end: float
    started_at: str | None = None
    ended_at: str | None = None


@dataclass(frozen=True, kw_only=True)
class ScanResult:
    """What is heard, in time order, in the `length` seconds from `start` to `end` of a recording.

    `duration` is an older name for `end`. `failures` are the files that a continuous scan left out.
    """

    query: str
    start: float
    duration: float
    tracks: int
    threshold: float
    occurrences: list[Occurrence]
    where: list[str] = field(default_factory=list)
    partial: bool = False
    warnings: list[str] = field(default_factory=list)
    unidentified: list[Unidentified] = field(default_factory=list)
    failures: list["Failure"] = field(default_factory=list)
    end: float = field(init=False)
    length: float = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "end", self.duration)
        object.__setattr__(self, "length", round(self.duration - self.start, 2))


@dataclass(frozen=True, kw_only=True)
class Work:
    """A composition: its id, its title, writers and other columns, and the ids of its tracks.

    A track with no work is a work of its own, under the track's id.
    """

    work: str
    metadata: dict[str, str]
    tracks: list[str]


@dataclass(frozen=True, kw_only=True)
class WorkMatch:
    """A work that a recording may be a version of. `matches` are its tracks, best first.

    `e_value` is how many unrelated works of the catalogue are expected to match that well, with
    all their tracks. `same_work` is the verdict at the threshold for the status `match`.
    """

    work: str
    metadata: dict[str, str]
    e_value: float
    same_work: bool
    matches: list[Match]


@dataclass(frozen=True, kw_only=True)
class Identification:
    """One input of `identify`, and the `works` that it may be a version of, best first.

    `status` is `confirmed` (a person said so), `match`, `review` (a person should listen), `none`,
    or `error`, whose cause is in `error`. `query` is the input's id in its manifest, or else its
    path, and `metadata` its other columns. `start` and `end` are set for a part of a file.
    `digest` names the sound, whatever the file is called; it is None after an error.
    """

    query: str
    status: str
    works: list[WorkMatch] = field(default_factory=list)
    path: str | None = None
    start: float | None = None
    end: float | None = None
    metadata: dict[str, str] = field(default_factory=dict)
    digest: str | None = None
    error: str | None = None
    partial: bool = False
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Track:
    """A stored track. `path` is None if it did not come from a file on this machine."""

    id: str
    path: str | None
    duration: float
    metadata: dict[str, str]


@dataclass(frozen=True, kw_only=True, eq=False)
class GroupedTrack(Track):
    """A track in a group of versions. `copy_of` names the member that is the same recording."""

    copy_of: str | None = None

    def __eq__(self, other: object) -> bool:
        """Equal to the plain track too, as `Index.get` returns it."""
        return isinstance(other, Track) and vars(other).items() <= vars(self).items()


@dataclass(frozen=True, kw_only=True)
class DecidedRecording:
    """One recording of a decision. `digest` names its sound, and `part` any span in seconds.

    The rest describes it. `kind` is `track` or `file`, and `name` a track's id or a file's name.
    A file lay at `path`, from `start` to `end` if set; or it was dropped on the page, and its
    bytes have the SHA-256 `file_digest`. The kind `title` is a name that was typed for a passage.
    """

    digest: str
    part: tuple[float, float] | None = None
    kind: str
    name: str
    title: str = ""
    artist: str = ""
    duration: float | None = None
    path: str | None = None
    start: float | None = None
    end: float | None = None
    file_digest: str | None = None


@dataclass(frozen=True, kw_only=True)
class Decision:
    """What the person `by` said of two recordings at `time`, in UTC.

    `decision` is `same`, `different` or `unsure`, or None where an earlier one was undone.
    `evidence` holds the key, tempo and passages that the page showed.
    """

    a: DecidedRecording
    b: DecidedRecording
    decision: str | None
    by: str
    time: str = ""
    evidence: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class IndexInfo:
    """An index's size and make-up. `model` names its parameters, `prefilter` its FAISS kind."""

    tracks: int
    format_version: int
    shards: int
    model: str
    prefilter: str
    size_bytes: int


@dataclass(frozen=True)
class Failure:
    """A file or a track that could not be used, and why."""

    source: str
    cause: str

    def __str__(self) -> str:
        return f"{self.source}: {self.cause}"


@dataclass(kw_only=True)
class AddReport:
    """How many tracks were new, replaced and already there, and what failed.

    `passed_over` counts the files in folders that are no recordings, by extension. `works` counts
    those that a table of works has added or changed.
    """

    added: int = 0
    updated: int = 0
    unchanged: int = 0
    failures: list[Failure] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    passed_over: dict[str, int] = field(default_factory=dict, compare=False)
    works: int = 0


@dataclass(kw_only=True)
class TranscriptionReport(AddReport):
    """As `AddReport`, with how many tracks were `transcribed` or found to be `instrumental`.

    The others already `had_words`, or have `no_audio`, as a feature file has none.
    """

    transcribed: int = 0
    instrumental: int = 0
    had_words: int = 0
    no_audio: int = 0


@dataclass(kw_only=True)
class SyncReport(AddReport):
    """As `AddReport`, with how many tracks followed their files and how many were removed.

    `moved_files` gives the new path for each old one, and `removed_ids` names the tracks removed.
    `restored` counts those that came back from the trash, as their files did.
    """

    moved: int = 0
    removed: int = 0
    restored: int = 0
    moved_files: dict[str, str] = field(default_factory=dict)
    removed_ids: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class ExportReport:
    """How many `tracks` were written to `destination`. Each of `failures` is a damaged track."""

    tracks: int
    destination: str
    failures: list[Failure]


@dataclass(frozen=True, kw_only=True)
class VerifyReport:
    """What a check of every record found. The source of each of `damaged` is the track's id."""

    tracks: int
    damaged: list[Failure]


def from_json(kind: type[_Result], value: dict[str, Any]) -> _Result:
    """Return the result of this class that a JSON object was made from."""
    hints = _field_types(kind)
    return kind(**{name: _typed(hints[name], value[name]) for name in value if name in hints})


_field_types: Any = cache(get_type_hints)


def _typed(hint: Any, value: Any) -> Any:
    if isinstance(hint, UnionType):  # With None.
        hint = get_args(hint)[0]
    if isinstance(value, list):
        return [_typed(get_args(hint)[0], item) for item in value]
    kind: Any = hint
    return from_json(kind, value) if is_dataclass(hint) and value is not None else value
