from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Recording(_message.Message):
    __slots__ = ("name", "audio", "chroma", "id", "start", "end", "encoding", "audio_track")
    NAME_FIELD_NUMBER: _ClassVar[int]
    AUDIO_FIELD_NUMBER: _ClassVar[int]
    CHROMA_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    ENCODING_FIELD_NUMBER: _ClassVar[int]
    AUDIO_TRACK_FIELD_NUMBER: _ClassVar[int]
    name: str
    audio: bytes
    chroma: Chroma
    id: str
    start: float
    end: float
    encoding: str
    audio_track: int
    def __init__(self, name: _Optional[str] = ..., audio: _Optional[bytes] = ..., chroma: _Optional[_Union[Chroma, _Mapping]] = ..., id: _Optional[str] = ..., start: _Optional[float] = ..., end: _Optional[float] = ..., encoding: _Optional[str] = ..., audio_track: _Optional[int] = ...) -> None: ...

class Chroma(_message.Message):
    __slots__ = ("frame_rate", "values", "bass", "tags", "high", "melody", "bass_line", "start", "duration")
    class TagsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    FRAME_RATE_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    BASS_FIELD_NUMBER: _ClassVar[int]
    TAGS_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    MELODY_FIELD_NUMBER: _ClassVar[int]
    BASS_LINE_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    DURATION_FIELD_NUMBER: _ClassVar[int]
    frame_rate: float
    values: _containers.RepeatedScalarFieldContainer[float]
    bass: _containers.RepeatedScalarFieldContainer[float]
    tags: _containers.ScalarMap[str, str]
    high: _containers.RepeatedScalarFieldContainer[float]
    melody: _containers.RepeatedScalarFieldContainer[int]
    bass_line: _containers.RepeatedScalarFieldContainer[int]
    start: float
    duration: float
    def __init__(self, frame_rate: _Optional[float] = ..., values: _Optional[_Iterable[float]] = ..., bass: _Optional[_Iterable[float]] = ..., tags: _Optional[_Mapping[str, str]] = ..., high: _Optional[_Iterable[float]] = ..., melody: _Optional[_Iterable[int]] = ..., bass_line: _Optional[_Iterable[int]] = ..., start: _Optional[float] = ..., duration: _Optional[float] = ...) -> None: ...

class QueryRequest(_message.Message):
    __slots__ = ("recording", "top", "method", "shortlist", "exhaustive", "threshold", "allow_partial", "fold_copies", "where", "words", "text")
    RECORDING_FIELD_NUMBER: _ClassVar[int]
    TOP_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    SHORTLIST_FIELD_NUMBER: _ClassVar[int]
    EXHAUSTIVE_FIELD_NUMBER: _ClassVar[int]
    THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    ALLOW_PARTIAL_FIELD_NUMBER: _ClassVar[int]
    FOLD_COPIES_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    WORDS_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    recording: Recording
    top: int
    method: str
    shortlist: int
    exhaustive: bool
    threshold: float
    allow_partial: bool
    fold_copies: bool
    where: _containers.RepeatedScalarFieldContainer[str]
    words: bool
    text: str
    def __init__(self, recording: _Optional[_Union[Recording, _Mapping]] = ..., top: _Optional[int] = ..., method: _Optional[str] = ..., shortlist: _Optional[int] = ..., exhaustive: _Optional[bool] = ..., threshold: _Optional[float] = ..., allow_partial: _Optional[bool] = ..., fold_copies: _Optional[bool] = ..., where: _Optional[_Iterable[str]] = ..., words: _Optional[bool] = ..., text: _Optional[str] = ...) -> None: ...

class QueryResponse(_message.Message):
    __slots__ = ("query", "method", "tracks", "threshold", "matches", "partial", "warnings", "where")
    QUERY_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    TRACKS_FIELD_NUMBER: _ClassVar[int]
    THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    MATCHES_FIELD_NUMBER: _ClassVar[int]
    PARTIAL_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    query: str
    method: str
    tracks: int
    threshold: float
    matches: _containers.RepeatedCompositeFieldContainer[Match]
    partial: bool
    warnings: _containers.RepeatedScalarFieldContainer[str]
    where: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, query: _Optional[str] = ..., method: _Optional[str] = ..., tracks: _Optional[int] = ..., threshold: _Optional[float] = ..., matches: _Optional[_Iterable[_Union[Match, _Mapping]]] = ..., partial: _Optional[bool] = ..., warnings: _Optional[_Iterable[str]] = ..., where: _Optional[_Iterable[str]] = ...) -> None: ...

class Match(_message.Message):
    __slots__ = ("rank", "id", "metadata", "evidence", "copies", "confirmed", "rejected", "digest")
    class MetadataEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    RANK_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    EVIDENCE_FIELD_NUMBER: _ClassVar[int]
    COPIES_FIELD_NUMBER: _ClassVar[int]
    CONFIRMED_FIELD_NUMBER: _ClassVar[int]
    REJECTED_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    rank: int
    id: str
    metadata: _containers.ScalarMap[str, str]
    evidence: Evidence
    copies: _containers.RepeatedScalarFieldContainer[str]
    confirmed: bool
    rejected: bool
    digest: str
    def __init__(self, rank: _Optional[int] = ..., id: _Optional[str] = ..., metadata: _Optional[_Mapping[str, str]] = ..., evidence: _Optional[_Union[Evidence, _Mapping]] = ..., copies: _Optional[_Iterable[str]] = ..., confirmed: _Optional[bool] = ..., rejected: _Optional[bool] = ..., digest: _Optional[str] = ...) -> None: ...

class Evidence(_message.Message):
    __slots__ = ("distance", "same_work", "e_value", "score", "transposition", "tempo_ratio", "passage_a", "passage_b", "components", "same_recording", "chords_only", "contributions", "words", "similarities")
    class ComponentsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    class ContributionsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    class SimilaritiesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    DISTANCE_FIELD_NUMBER: _ClassVar[int]
    SAME_WORK_FIELD_NUMBER: _ClassVar[int]
    E_VALUE_FIELD_NUMBER: _ClassVar[int]
    SCORE_FIELD_NUMBER: _ClassVar[int]
    TRANSPOSITION_FIELD_NUMBER: _ClassVar[int]
    TEMPO_RATIO_FIELD_NUMBER: _ClassVar[int]
    PASSAGE_A_FIELD_NUMBER: _ClassVar[int]
    PASSAGE_B_FIELD_NUMBER: _ClassVar[int]
    COMPONENTS_FIELD_NUMBER: _ClassVar[int]
    SAME_RECORDING_FIELD_NUMBER: _ClassVar[int]
    CHORDS_ONLY_FIELD_NUMBER: _ClassVar[int]
    CONTRIBUTIONS_FIELD_NUMBER: _ClassVar[int]
    WORDS_FIELD_NUMBER: _ClassVar[int]
    SIMILARITIES_FIELD_NUMBER: _ClassVar[int]
    distance: float
    same_work: bool
    e_value: float
    score: float
    transposition: int
    tempo_ratio: float
    passage_a: Passage
    passage_b: Passage
    components: _containers.ScalarMap[str, float]
    same_recording: bool
    chords_only: bool
    contributions: _containers.ScalarMap[str, float]
    words: SharedWords
    similarities: _containers.ScalarMap[str, float]
    def __init__(self, distance: _Optional[float] = ..., same_work: _Optional[bool] = ..., e_value: _Optional[float] = ..., score: _Optional[float] = ..., transposition: _Optional[int] = ..., tempo_ratio: _Optional[float] = ..., passage_a: _Optional[_Union[Passage, _Mapping]] = ..., passage_b: _Optional[_Union[Passage, _Mapping]] = ..., components: _Optional[_Mapping[str, float]] = ..., same_recording: _Optional[bool] = ..., chords_only: _Optional[bool] = ..., contributions: _Optional[_Mapping[str, float]] = ..., words: _Optional[_Union[SharedWords, _Mapping]] = ..., similarities: _Optional[_Mapping[str, float]] = ...) -> None: ...

class SharedWords(_message.Message):
    __slots__ = ("similarity", "shared")
    SIMILARITY_FIELD_NUMBER: _ClassVar[int]
    SHARED_FIELD_NUMBER: _ClassVar[int]
    similarity: float
    shared: _containers.RepeatedCompositeFieldContainer[SharedPhrase]
    def __init__(self, similarity: _Optional[float] = ..., shared: _Optional[_Iterable[_Union[SharedPhrase, _Mapping]]] = ...) -> None: ...

class SharedPhrase(_message.Message):
    __slots__ = ("text", "query_start", "query_end", "reference_start", "reference_end")
    TEXT_FIELD_NUMBER: _ClassVar[int]
    QUERY_START_FIELD_NUMBER: _ClassVar[int]
    QUERY_END_FIELD_NUMBER: _ClassVar[int]
    REFERENCE_START_FIELD_NUMBER: _ClassVar[int]
    REFERENCE_END_FIELD_NUMBER: _ClassVar[int]
    text: str
    query_start: float
    query_end: float
    reference_start: float
    reference_end: float
    def __init__(self, text: _Optional[str] = ..., query_start: _Optional[float] = ..., query_end: _Optional[float] = ..., reference_start: _Optional[float] = ..., reference_end: _Optional[float] = ...) -> None: ...

class Passage(_message.Message):
    __slots__ = ("start", "end")
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    start: float
    end: float
    def __init__(self, start: _Optional[float] = ..., end: _Optional[float] = ...) -> None: ...

class IdentifyRequest(_message.Message):
    __slots__ = ("recording", "top", "threshold", "review_threshold", "shortlist", "allow_partial", "where", "words")
    RECORDING_FIELD_NUMBER: _ClassVar[int]
    TOP_FIELD_NUMBER: _ClassVar[int]
    THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    REVIEW_THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    SHORTLIST_FIELD_NUMBER: _ClassVar[int]
    ALLOW_PARTIAL_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    WORDS_FIELD_NUMBER: _ClassVar[int]
    recording: Recording
    top: int
    threshold: float
    review_threshold: float
    shortlist: int
    allow_partial: bool
    where: _containers.RepeatedScalarFieldContainer[str]
    words: bool
    def __init__(self, recording: _Optional[_Union[Recording, _Mapping]] = ..., top: _Optional[int] = ..., threshold: _Optional[float] = ..., review_threshold: _Optional[float] = ..., shortlist: _Optional[int] = ..., allow_partial: _Optional[bool] = ..., where: _Optional[_Iterable[str]] = ..., words: _Optional[bool] = ...) -> None: ...

class IdentifyResponse(_message.Message):
    __slots__ = ("query", "status", "works", "digest", "partial", "warnings")
    QUERY_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    WORKS_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    PARTIAL_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    query: str
    status: str
    works: _containers.RepeatedCompositeFieldContainer[WorkMatch]
    digest: str
    partial: bool
    warnings: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, query: _Optional[str] = ..., status: _Optional[str] = ..., works: _Optional[_Iterable[_Union[WorkMatch, _Mapping]]] = ..., digest: _Optional[str] = ..., partial: _Optional[bool] = ..., warnings: _Optional[_Iterable[str]] = ...) -> None: ...

class WorkMatch(_message.Message):
    __slots__ = ("work", "metadata", "e_value", "same_work", "matches")
    class MetadataEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    WORK_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    E_VALUE_FIELD_NUMBER: _ClassVar[int]
    SAME_WORK_FIELD_NUMBER: _ClassVar[int]
    MATCHES_FIELD_NUMBER: _ClassVar[int]
    work: str
    metadata: _containers.ScalarMap[str, str]
    e_value: float
    same_work: bool
    matches: _containers.RepeatedCompositeFieldContainer[Match]
    def __init__(self, work: _Optional[str] = ..., metadata: _Optional[_Mapping[str, str]] = ..., e_value: _Optional[float] = ..., same_work: _Optional[bool] = ..., matches: _Optional[_Iterable[_Union[Match, _Mapping]]] = ...) -> None: ...

class Work(_message.Message):
    __slots__ = ("work", "metadata", "tracks")
    class MetadataEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    WORK_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    TRACKS_FIELD_NUMBER: _ClassVar[int]
    work: str
    metadata: _containers.ScalarMap[str, str]
    tracks: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, work: _Optional[str] = ..., metadata: _Optional[_Mapping[str, str]] = ..., tracks: _Optional[_Iterable[str]] = ...) -> None: ...

class WorksRequest(_message.Message):
    __slots__ = ("ids",)
    IDS_FIELD_NUMBER: _ClassVar[int]
    ids: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, ids: _Optional[_Iterable[str]] = ...) -> None: ...

class WorksResponse(_message.Message):
    __slots__ = ("works",)
    WORKS_FIELD_NUMBER: _ClassVar[int]
    works: _containers.RepeatedCompositeFieldContainer[Work]
    def __init__(self, works: _Optional[_Iterable[_Union[Work, _Mapping]]] = ...) -> None: ...

class AddWorksRequest(_message.Message):
    __slots__ = ("works",)
    WORKS_FIELD_NUMBER: _ClassVar[int]
    works: _containers.RepeatedCompositeFieldContainer[Work]
    def __init__(self, works: _Optional[_Iterable[_Union[Work, _Mapping]]] = ...) -> None: ...

class AddWorksResponse(_message.Message):
    __slots__ = ("changed",)
    CHANGED_FIELD_NUMBER: _ClassVar[int]
    changed: int
    def __init__(self, changed: _Optional[int] = ...) -> None: ...

class ScanRequest(_message.Message):
    __slots__ = ("recording", "threshold", "allow_partial", "where", "words")
    RECORDING_FIELD_NUMBER: _ClassVar[int]
    THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    ALLOW_PARTIAL_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    WORDS_FIELD_NUMBER: _ClassVar[int]
    recording: Recording
    threshold: float
    allow_partial: bool
    where: _containers.RepeatedScalarFieldContainer[str]
    words: bool
    def __init__(self, recording: _Optional[_Union[Recording, _Mapping]] = ..., threshold: _Optional[float] = ..., allow_partial: _Optional[bool] = ..., where: _Optional[_Iterable[str]] = ..., words: _Optional[bool] = ...) -> None: ...

class ScanResponse(_message.Message):
    __slots__ = ("progress", "query", "start", "end", "length", "duration", "tracks", "threshold", "partial", "warnings", "occurrences", "unidentified", "where")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    QUERY_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    LENGTH_FIELD_NUMBER: _ClassVar[int]
    DURATION_FIELD_NUMBER: _ClassVar[int]
    TRACKS_FIELD_NUMBER: _ClassVar[int]
    THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    PARTIAL_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    OCCURRENCES_FIELD_NUMBER: _ClassVar[int]
    UNIDENTIFIED_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    progress: float
    query: str
    start: float
    end: float
    length: float
    duration: float
    tracks: int
    threshold: float
    partial: bool
    warnings: _containers.RepeatedScalarFieldContainer[str]
    occurrences: _containers.RepeatedCompositeFieldContainer[Occurrence]
    unidentified: _containers.RepeatedCompositeFieldContainer[Unidentified]
    where: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, progress: _Optional[float] = ..., query: _Optional[str] = ..., start: _Optional[float] = ..., end: _Optional[float] = ..., length: _Optional[float] = ..., duration: _Optional[float] = ..., tracks: _Optional[int] = ..., threshold: _Optional[float] = ..., partial: _Optional[bool] = ..., warnings: _Optional[_Iterable[str]] = ..., occurrences: _Optional[_Iterable[_Union[Occurrence, _Mapping]]] = ..., unidentified: _Optional[_Iterable[_Union[Unidentified, _Mapping]]] = ..., where: _Optional[_Iterable[str]] = ...) -> None: ...

class Unidentified(_message.Message):
    __slots__ = ("kind", "start", "end")
    KIND_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    kind: str
    start: float
    end: float
    def __init__(self, kind: _Optional[str] = ..., start: _Optional[float] = ..., end: _Optional[float] = ...) -> None: ...

class Occurrence(_message.Message):
    __slots__ = ("match", "other_versions", "gaps", "seconds", "work", "work_metadata")
    class WorkMetadataEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    MATCH_FIELD_NUMBER: _ClassVar[int]
    OTHER_VERSIONS_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    WORK_FIELD_NUMBER: _ClassVar[int]
    WORK_METADATA_FIELD_NUMBER: _ClassVar[int]
    match: Match
    other_versions: _containers.RepeatedCompositeFieldContainer[Match]
    gaps: _containers.RepeatedCompositeFieldContainer[Passage]
    seconds: float
    work: str
    work_metadata: _containers.ScalarMap[str, str]
    def __init__(self, match: _Optional[_Union[Match, _Mapping]] = ..., other_versions: _Optional[_Iterable[_Union[Match, _Mapping]]] = ..., gaps: _Optional[_Iterable[_Union[Passage, _Mapping]]] = ..., seconds: _Optional[float] = ..., work: _Optional[str] = ..., work_metadata: _Optional[_Mapping[str, str]] = ...) -> None: ...

class CompareRequest(_message.Message):
    __slots__ = ("a", "b", "threshold")
    A_FIELD_NUMBER: _ClassVar[int]
    B_FIELD_NUMBER: _ClassVar[int]
    THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    a: Recording
    b: Recording
    threshold: float
    def __init__(self, a: _Optional[_Union[Recording, _Mapping]] = ..., b: _Optional[_Union[Recording, _Mapping]] = ..., threshold: _Optional[float] = ...) -> None: ...

class CompareResponse(_message.Message):
    __slots__ = ("a", "b", "threshold", "evidence", "warnings")
    A_FIELD_NUMBER: _ClassVar[int]
    B_FIELD_NUMBER: _ClassVar[int]
    THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    EVIDENCE_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    a: str
    b: str
    threshold: float
    evidence: Evidence
    warnings: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, a: _Optional[str] = ..., b: _Optional[str] = ..., threshold: _Optional[float] = ..., evidence: _Optional[_Union[Evidence, _Mapping]] = ..., warnings: _Optional[_Iterable[str]] = ...) -> None: ...

class AddRequest(_message.Message):
    __slots__ = ("recording", "id", "metadata", "keep_metadata", "fingerprint", "fallback", "more_tracks")
    class MetadataEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    class FallbackEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    RECORDING_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    KEEP_METADATA_FIELD_NUMBER: _ClassVar[int]
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    FALLBACK_FIELD_NUMBER: _ClassVar[int]
    MORE_TRACKS_FIELD_NUMBER: _ClassVar[int]
    recording: Recording
    id: str
    metadata: _containers.ScalarMap[str, str]
    keep_metadata: bool
    fingerprint: str
    fallback: _containers.ScalarMap[str, str]
    more_tracks: _containers.RepeatedCompositeFieldContainer[AddRequest]
    def __init__(self, recording: _Optional[_Union[Recording, _Mapping]] = ..., id: _Optional[str] = ..., metadata: _Optional[_Mapping[str, str]] = ..., keep_metadata: _Optional[bool] = ..., fingerprint: _Optional[str] = ..., fallback: _Optional[_Mapping[str, str]] = ..., more_tracks: _Optional[_Iterable[_Union[AddRequest, _Mapping]]] = ...) -> None: ...

class AddResponse(_message.Message):
    __slots__ = ("outcome", "warnings", "error", "more_tracks")
    class Outcome(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        OUTCOME_UNSPECIFIED: _ClassVar[AddResponse.Outcome]
        OUTCOME_ADDED: _ClassVar[AddResponse.Outcome]
        OUTCOME_UPDATED: _ClassVar[AddResponse.Outcome]
        OUTCOME_UNCHANGED: _ClassVar[AddResponse.Outcome]
        OUTCOME_RECORDING_NEEDED: _ClassVar[AddResponse.Outcome]
        OUTCOME_FAILED: _ClassVar[AddResponse.Outcome]
    OUTCOME_UNSPECIFIED: AddResponse.Outcome
    OUTCOME_ADDED: AddResponse.Outcome
    OUTCOME_UPDATED: AddResponse.Outcome
    OUTCOME_UNCHANGED: AddResponse.Outcome
    OUTCOME_RECORDING_NEEDED: AddResponse.Outcome
    OUTCOME_FAILED: AddResponse.Outcome
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    MORE_TRACKS_FIELD_NUMBER: _ClassVar[int]
    outcome: AddResponse.Outcome
    warnings: _containers.RepeatedScalarFieldContainer[str]
    error: str
    more_tracks: _containers.RepeatedCompositeFieldContainer[AddResponse]
    def __init__(self, outcome: _Optional[_Union[AddResponse.Outcome, str]] = ..., warnings: _Optional[_Iterable[str]] = ..., error: _Optional[str] = ..., more_tracks: _Optional[_Iterable[_Union[AddResponse, _Mapping]]] = ...) -> None: ...

class RemoveRequest(_message.Message):
    __slots__ = ("ids",)
    IDS_FIELD_NUMBER: _ClassVar[int]
    ids: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, ids: _Optional[_Iterable[str]] = ...) -> None: ...

class RemoveResponse(_message.Message):
    __slots__ = ("removed",)
    REMOVED_FIELD_NUMBER: _ClassVar[int]
    removed: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, removed: _Optional[_Iterable[str]] = ...) -> None: ...

class GetRequest(_message.Message):
    __slots__ = ("id",)
    ID_FIELD_NUMBER: _ClassVar[int]
    id: str
    def __init__(self, id: _Optional[str] = ...) -> None: ...

class Track(_message.Message):
    __slots__ = ("id", "path", "duration", "metadata")
    class MetadataEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    ID_FIELD_NUMBER: _ClassVar[int]
    PATH_FIELD_NUMBER: _ClassVar[int]
    DURATION_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    id: str
    path: str
    duration: float
    metadata: _containers.ScalarMap[str, str]
    def __init__(self, id: _Optional[str] = ..., path: _Optional[str] = ..., duration: _Optional[float] = ..., metadata: _Optional[_Mapping[str, str]] = ...) -> None: ...

class ListRequest(_message.Message):
    __slots__ = ("page_size", "page_token")
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    page_size: int
    page_token: str
    def __init__(self, page_size: _Optional[int] = ..., page_token: _Optional[str] = ...) -> None: ...

class ListResponse(_message.Message):
    __slots__ = ("tracks", "next_page_token")
    TRACKS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    tracks: _containers.RepeatedCompositeFieldContainer[Track]
    next_page_token: str
    def __init__(self, tracks: _Optional[_Iterable[_Union[Track, _Mapping]]] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class InfoRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class IndexInfo(_message.Message):
    __slots__ = ("tracks", "format_version", "shards", "model", "prefilter", "size_bytes")
    TRACKS_FIELD_NUMBER: _ClassVar[int]
    FORMAT_VERSION_FIELD_NUMBER: _ClassVar[int]
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    PREFILTER_FIELD_NUMBER: _ClassVar[int]
    SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    tracks: int
    format_version: int
    shards: int
    model: str
    prefilter: str
    size_bytes: int
    def __init__(self, tracks: _Optional[int] = ..., format_version: _Optional[int] = ..., shards: _Optional[int] = ..., model: _Optional[str] = ..., prefilter: _Optional[str] = ..., size_bytes: _Optional[int] = ...) -> None: ...
