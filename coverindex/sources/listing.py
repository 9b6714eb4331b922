"""What a caller asks to add, as entries, and how to tell that a file has not changed."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import astuple
from os import PathLike, fspath

from coverindex.errors import CoverIndexError, InputError, UsageError
from coverindex.results import Failure
from coverindex.sources.catalogue import Entry, expand_sources
from coverindex.sources.feature_files import FeatureOptions, is_feature_file

Sources = str | PathLike[str] | Iterable[str | PathLike[str]]


def paths_of(sources: Sources) -> list[str]:
    """One path or several, as a list."""
    several = (
        sources if isinstance(sources, Iterable) and not isinstance(sources, str) else [sources]
    )
    try:
        return [fspath(source) for source in several]
    except TypeError:
        raise UsageError("sources are paths; to add an array, use add_recording") from None


def list_entries(sources: Sources) -> tuple[list[Entry], list[Failure]]:
    """The tracks of the sources, and the problems met."""
    entries, problems = expand_sources(paths_of(sources))
    return entries, [failure_of(problem.source, problem) for problem in problems]


def failure_of(source: object, error: CoverIndexError) -> Failure:
    return Failure(str(source), error.cause if isinstance(error, InputError) else str(error))


def file_stamp(entry: Entry, options: FeatureOptions) -> str | None:
    """Changes with the file's path, size or time, or the way to read it. None if it is missing."""
    try:
        status = os.stat(entry.path)
    except (OSError, ValueError):
        return None
    reading = astuple(options) if is_feature_file(entry.path) else ()
    settings = [f"{value:g}" if isinstance(value, int | float) else value for value in reading]
    facts = str(entry.path), status.st_size, status.st_mtime_ns, settings
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:32]
