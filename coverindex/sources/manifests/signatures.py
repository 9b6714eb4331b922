"""Makes and reads signatures, which tell whether a track's file has changed since it was analysed.

A signature is a digest of the file's path, size and time and of the way it is read. For a part of a
file, or a named encoding, `;start;end;encoding` follows. Indexes hold signatures: the form is
fixed.
"""

import hashlib
import os
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.feature_files.reading import (
    FeatureOptions,
    is_feature_file,
    may_hold_analysis,
)

_WHOLE_ANALYSIS = "analysis"  # Version 0.1 read only part of one, under the plain signature.


class FileFacts(NamedTuple):
    """All that goes into a signature's digest but the path, and so stays when the file is moved."""

    size: int
    modified_ns: int
    settings: tuple[str | None, ...]

    def forms(self) -> list["FileFacts"]:
        """These facts, and those that an earlier release would have put in the signature."""
        if self.settings[-1:] == (_WHOLE_ANALYSIS,):
            return [self, self._replace(settings=self.settings[:-1])]
        return [self]


def file_facts(path: Path, options: FeatureOptions) -> FileFacts:
    """Raises `OSError` or `ValueError` if there is no such file."""
    status = os.stat(path)
    reading = [options.frame_rate, options.variable, options.first_pitch] * is_feature_file(path)
    settings = [f"{value:g}" if isinstance(value, int | float) else value for value in reading]
    if reading and may_hold_analysis(path):
        settings.append(_WHOLE_ANALYSIS)
    if options.audio_track and not reading:
        settings.append(f"audio track {options.audio_track}")
    return FileFacts(status.st_size, status.st_mtime_ns, tuple(settings))


def signature_of(path: str, facts: FileFacts, excerpt: Excerpt, encoding: str | None) -> str:
    """The signature of a file with these facts at `path`."""
    digest = hashlib.sha256(_opening(path) + _closing(facts)).hexdigest()[:32]
    if excerpt == WHOLE and not encoding:
        return digest
    start, end = excerpt
    return f"{digest};{start!r};{'' if end is None else repr(end)};{encoding or ''}"


def digest_of(signature: str) -> str:
    """The part of a signature that all the tracks of one file share."""
    return signature.partition(";")[0]


def reading_of(signature: str | None) -> tuple[Excerpt, str | None]:
    """The part of the file that was read, and the encoding that was named."""
    try:
        _, start, end, encoding = (signature or "").split(";")
        return Excerpt(float(start), float(end) if end else None), encoding or None
    except ValueError:
        return WHOLE, None


def fitting_facts(path: str, digest: str, candidates: Iterable[FileFacts]) -> FileFacts | None:
    """The one of `candidates` that gives `digest` at `path`, if any does."""
    opened = hashlib.sha256(_opening(path))
    for facts in candidates:
        attempt = opened.copy()
        attempt.update(_closing(facts))
        if attempt.hexdigest()[:32] == digest:
            return facts
    return None


def _opening(path: str) -> bytes:
    return f"({path!a}, ".encode()


@lru_cache(1 << 18)
def _closing(facts: FileFacts) -> bytes:
    return f"{facts.size}, {facts.modified_ns}, {list(facts.settings)!a})".encode()
