"""Names the two recordings of a pair, as the page and the decisions refer to them."""

import hashlib
import re
from dataclasses import dataclass, field
from typing import Any

from coverindex.errors import UsageError
from coverindex.features.analysis import Analysis
from coverindex.results import Track
from coverindex.sources.excerpts import WHOLE, Excerpt, checked_excerpt

TRACK, FILE = "track", "file"


@dataclass(frozen=True)
class RecordingRef:
    """A track by its id, or a dropped file by the SHA-256 of its bytes, or `part` of either.

    `name` is what the file was called, and is only ever shown.
    """

    kind: str
    id: str
    part: Excerpt = WHOLE
    name: str = field(default="", compare=False)

    def as_json(self) -> dict[str, Any]:
        """The form that `checked_ref` reads."""
        part = None if self.part == WHOLE else list(self.part)
        return {"kind": self.kind, "id": self.id, "part": part, "name": self.name or self.id}

    def is_same_music(self, other: "RecordingRef") -> bool:
        """Whether both name one recording, and one part of it if any.

        The ends of an occurrence move as the catalogue changes, so sharing over half is enough.
        """
        if (self.kind, self.id) != (other.kind, other.id):
            return False
        (start, end), (other_start, other_end) = self.part, other.part
        if end is None or other_end is None:
            return self.part == other.part
        shared = min(end, other_end) - max(start, other_start)
        return 2 * shared > max(end - start, other_end - other_start)


def checked_ref(value: object) -> RecordingRef:
    """The recording that a request names. Raises `UsageError` for anything else."""
    match value:
        case {"kind": "track" | "file" as kind, "id": str(name), **rest} if name:
            if kind == FILE and not re.fullmatch("[0-9a-f]{64}", name):
                raise UsageError("a dropped file is named by the id that its upload returned")
            shown = str(rest.get("name") or "")[:255] if kind == FILE else ""
            match rest.get("part"):
                case None:
                    return RecordingRef(kind, name, WHOLE, shown)
                case [int() | float() as start, int() | float() as end]:
                    return RecordingRef(kind, name, checked_excerpt(start, end), shown)
    raise UsageError("a recording has a kind (track or file), an id, and perhaps a part")


def titled(ref: RecordingRef, metadata: dict[str, str]) -> dict[str, Any]:
    """A recording as JSON, with the title and the artist from its metadata."""
    return ref.as_json() | {key: metadata.get(key, "") for key in ("title", "artist")}


def track_json(track: Track) -> dict[str, Any]:
    """A track as the page lists it."""
    return titled(RecordingRef(TRACK, track.id), track.metadata) | {"duration": track.duration}


def chroma_digest(analysis: Analysis) -> str:
    """A digest by which a track is known again once its file has moved and its id has changed."""
    return hashlib.sha256(analysis.chroma.tobytes()).hexdigest()[:32]
