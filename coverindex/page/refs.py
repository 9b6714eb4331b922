"""Names the two recordings of a pair, as the page and the decisions refer to them."""

import hashlib
import re
from dataclasses import dataclass, field
from typing import Any

from coverindex.errors import UsageError
from coverindex.index.decisions import FILE, TITLE, TRACK
from coverindex.results import DecidedRecording, Track
from coverindex.sources.excerpts import WHOLE, Excerpt, checked_excerpt

INPUT = "input"


@dataclass(frozen=True)
class RecordingRef:
    """A track by its id, or a dropped file by the SHA-256 of its bytes, or `part` of either.

    An input is a file on the server that a decision or the queue names; its id is its `digest`.
    That is the digest of the sound, where the page has been told it. `name` is only ever shown.
    A title is music that has no track, and its id is the name that a person has typed for it.
    """

    kind: str
    id: str
    part: Excerpt = WHOLE
    name: str = field(default="", compare=False)
    digest: str = ""

    def as_json(self) -> dict[str, Any]:
        """The form that `checked_ref` reads."""
        part = None if self.part == WHOLE else list(self.part)
        named = {"kind": self.kind, "id": self.id, "part": part, "name": self.name or self.id}
        return named | ({"digest": self.digest} if self.digest else {})


def checked_ref(value: object) -> RecordingRef:
    """The recording that a request names. Raises `UsageError` for anything else."""
    match value:
        case {"kind": "title", "id": str(title)} if title.strip():
            return RecordingRef(TITLE, " ".join(title.split())[:255])
        case {"kind": "track" | "file" | "input" as kind, "id": str(name), **rest} if name:
            if kind == FILE and not re.fullmatch("[0-9a-f]{64}", name):
                raise UsageError("a dropped file is named by the id that its upload returned")
            digest = name if kind == INPUT else str(rest.get("digest") or "")
            if not re.fullmatch("([0-9a-f]{32})?", digest):
                raise UsageError("a digest is 32 hexadecimal digits")
            shown = "" if kind == TRACK else str(rest.get("name") or "")[-255:]
            match rest.get("part"):
                case None:
                    return RecordingRef(kind, name, WHOLE, shown, digest)
                case [int() | float() as start, int() | float() as end]:
                    return RecordingRef(kind, name, checked_excerpt(start, end), shown, digest)
    raise UsageError("a recording has a kind (track or file), an id, and perhaps a part")


def titled(ref: RecordingRef, metadata: dict[str, str]) -> dict[str, Any]:
    """A recording as JSON, with the title and the artist from its metadata."""
    return ref.as_json() | {key: metadata.get(key, "") for key in ("title", "artist")}


def track_json(track: Track) -> dict[str, Any]:
    """A track as the page lists it."""
    return titled(RecordingRef(TRACK, track.id), track.metadata) | {"duration": track.duration}


def typed_title(title: str) -> DecidedRecording:
    """A title as a decision keeps it. With no sound, it has the digest of its text."""
    digest = hashlib.sha256(title.encode("utf-8", "surrogatepass")).hexdigest()[:32]
    return DecidedRecording(digest=digest, kind=TITLE, name=title, title=title)


def ref_of(recording: DecidedRecording) -> RecordingRef:
    """The name that the page has for a recording of a decision."""
    part, digest = Excerpt(*recording.part or ()), recording.digest
    if recording.kind == TITLE:
        return RecordingRef(TITLE, recording.name)
    if recording.kind == TRACK:
        return RecordingRef(TRACK, recording.name, part, digest=digest)
    kind = FILE if recording.file_digest else INPUT
    return RecordingRef(kind, recording.file_digest or digest, part, recording.name, digest)


def recording_json(recording: DecidedRecording) -> dict[str, Any]:
    """A recording of a decision as the page lists it."""
    return titled(ref_of(recording), vars(recording)) | {"duration": recording.duration}
