"""The parameters of the routes, and the replies that are no result of the Python API.

`/openapi.json` is made from these classes and from those in `results.py`.
"""

from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from coverindex.options import DEFAULT_TOP, DEFAULT_WORKS, METHODS
from coverindex.results import Identification, QueryResult, ScanResult, Track, Work
from coverindex.service.settings import DEFAULT_PAGE, MAX_PAGE, MAX_SHORTLIST, MAX_TOP
from coverindex.sources.excerpts import Excerpt, checked_excerpt
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.legacy_text import checked_encoding

_Options = TypeVar("_Options")

_Pair = Annotated[str, Field(pattern=r"^[^=]*[^=\s][^=]*=")]
_Threshold = Annotated[
    float | None, Field(gt=0, allow_inf_nan=False, description="The largest E-value of a match.")
]
_Where = Annotated[list[_Pair], Field(description="KEY=VALUE: only the tracks that have it.")]
_Shortlist = Annotated[int | None, Field(ge=1, le=MAX_SHORTLIST)]
_Time = Annotated[str | None, Field(description="Seconds, m:ss or h:mm:ss.", examples=["0:05"])]
_Words = Annotated[bool, Field(description="Refuse the request unless the server has --words.")]
_StoredId = Annotated[str | None, Field(description="A stored track, in place of an upload.")]


class Parameters(BaseModel):
    """A query string. A name that is not known is refused, since it is most likely a slip."""

    model_config = ConfigDict(extra="forbid")

    def options(self, kind: type[_Options]) -> _Options:
        """Return the engine's options, from the parameters of the same names."""
        given, known = dict(self), fields(kind)  # type: ignore[arg-type]
        return kind(**{field.name: given[field.name] for field in known if field.name in given})


class RecordingParameters(Parameters):
    name: str | None = Field(None, max_length=4096, description="What to call the upload.")
    start: _Time = None
    end: _Time = None
    encoding: str | None = Field(None, description="The code page of old tags, such as cp1251.")
    audio_track: int | None = Field(None, ge=1, description="Which of a video's sound tracks.")

    def reading(self) -> tuple[Excerpt, str | None, int | None]:
        """Return the excerpt, the encoding and the audio track, checked."""
        track = FeatureOptions(audio_track=self.audio_track).audio_track
        return checked_excerpt(self.start, self.end), checked_encoding(self.encoding), track


class SearchOptions(RecordingParameters):
    id: _StoredId = None
    threshold: _Threshold = None
    where: _Where = []
    allow_partial: bool = Field(False, description="Answer even if a shard cannot be read.")
    job: bool = Field(False, description="Reply at once, with a job to poll.")


class QueryParameters(SearchOptions):
    top: int = Field(DEFAULT_TOP, ge=1, le=MAX_TOP)
    method: Literal[METHODS] = "fused"  # type: ignore[valid-type]
    shortlist: _Shortlist = None
    exhaustive: bool = False
    fold_copies: bool = False
    words: _Words = False
    text: str | None = Field(None, description="A line of a song, in place of a recording.")


class IdentifyParameters(SearchOptions):
    top: int = Field(DEFAULT_WORKS, ge=1, le=MAX_TOP)
    review_threshold: _Threshold = None
    words: _Words = False
    shortlist: _Shortlist = None


class CompareParameters(Parameters):
    a: _StoredId = None
    b: _StoredId = None
    threshold: _Threshold = None


class TrackParameters(RecordingParameters):
    work: str | None = None
    title: str | None = None
    artist: str | None = None
    metadata: list[_Pair] = Field([], description="KEY=VALUE: any other label.")


class NewTrackParameters(TrackParameters):
    id: str | None = Field(None, description="The track's id. By default, the file's name.")


class PageParameters(Parameters):
    page_size: int = Field(DEFAULT_PAGE, ge=1, le=MAX_PAGE)
    page_token: str = Field("0-0", pattern=r"^[0-9]{1,4}-[0-9]{1,18}$")

    def position(self) -> tuple[int, int]:
        """Return the two numbers of the token, after which the page begins."""
        first, second = self.page_token.split("-")
        return int(first), int(second)


class TrackPageParameters(PageParameters):
    where: _Where = []


@dataclass
class TrackPage:
    """Some tracks. `next_page_token` is null on the last page."""

    tracks: list[Track]
    next_page_token: str | None


@dataclass
class WorkPage:
    """Some works. `next_page_token` is null on the last page."""

    works: list[Work]
    next_page_token: str | None


@dataclass
class Removal:
    """The id that was removed. `missing` is empty, since an unknown id gets a 404."""

    removed: list[str]
    missing: list[str]


@dataclass
class JobState:
    """Work in the background.

    It is `running` with a `stage`, and perhaps `done` of `total`; `done` with a `result`; `failed`
    with an `error` and the `status` that a plain request would have had; or `cancelled`.
    """

    id: str
    query: str
    state: Literal["running", "done", "failed", "cancelled"]
    stage: str | None = None
    done: float | None = None
    total: float | None = None
    result: QueryResult | Identification | ScanResult | None = None
    error: str | None = None
    status: int | None = None


@dataclass
class Health:
    """The server is alive, or ready."""

    status: Literal["ok"] = "ok"


class Problem(BaseModel):
    """Why a request failed, as RFC 9457 has it. `detail` is the cause."""

    type: str
    title: str
    status: int
    detail: str
    request_id: str


def upload_body(*files: str, labels: bool = False) -> dict[str, Any]:
    """Describe a body that is a file, or a form with these `files` and perhaps `labels`."""
    binary = {"type": "string", "format": "binary"}
    form = {
        "type": "object",
        "properties": dict.fromkeys(files, binary),
        "additionalProperties": labels and {"type": "string"},
    }
    content = {"application/octet-stream": binary, "multipart/form-data": form}
    described = {kind: {"schema": schema} for kind, schema in content.items()}
    return {"requestBody": {"required": labels, "content": described}}
