"""What a server is told, and its limits. Quick to import, since `--help` shows the defaults."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from coverindex.errors import UsageError
from coverindex.options import QueryOptions
from coverindex.sources.files import MAX_SCAN_SECONDS, MAX_SECONDS

if TYPE_CHECKING:
    from coverindex.words.hearing import Transcriber

MAX_TOP = 10_000
MAX_TEXT = 20_000
MAX_SHORTLIST = 10_000
DEFAULT_PAGE, MAX_PAGE = 1000, 10_000
MAX_RECENT_UPLOADS = 16


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A server's options and limits, which docs/service.md explains."""

    listen: str = "127.0.0.1:50051"
    writable: bool = False
    token: str | None = field(default=None, repr=False)
    allow_anonymous: bool = False
    tls_cert: Path | None = None
    tls_key: Path | None = None
    metrics: str | None = None
    scheduler: str | None = None
    workers: int | None = None
    max_requests: int = 32
    max_upload_mib: int = 4096
    max_seconds: int = MAX_SCAN_SECONDS
    drain_seconds: float = 25
    analysis_seconds: float = 600  # Four hours of audio need far less: only a hang gets here.
    stall_seconds: float = 60
    words: "Transcriber | None" = None

    def longest(self, *, scanning: bool) -> int:
        """The seconds that a recording may last."""
        return self.max_seconds if scanning else min(self.max_seconds, MAX_SECONDS)

    def timeout_for(self, longest: float) -> float:
        """The seconds that the analysis of a recording of up to `longest` seconds may take."""
        return self.analysis_seconds * max(1, longest / MAX_SECONDS)


def check_query_limits(options: QueryOptions) -> None:
    """Refuse a query that asks for more than a server gives."""
    for name, limit in ("top", MAX_TOP), ("shortlist", MAX_SHORTLIST):
        if (getattr(options, name) or 0) > limit:
            raise UsageError(f"{name} must be at most {limit:,} on a server")
