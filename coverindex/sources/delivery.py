"""A delivery: the inputs of `identify`, each of which gets one row, in order.

A *journal* keeps each finished row, so that a run which was killed goes on where it stopped.
"""

import hashlib
import json
import os
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import BinaryIO

from coverindex.errors import CoverIndexError, InputError
from coverindex.outputs import check_destination
from coverindex.parallel.threads import Progress
from coverindex.platform.paths import openable
from coverindex.results import Identification, from_json
from coverindex.sources.excerpts import WHOLE
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.manifests.entries import (
    Entry,
    RowError,
    album_tracks,
    failure_of,
    file_signature,
)
from coverindex.sources.manifests.expansion import Sources, each_input, paths_of

Input = Entry | InputError
# Yields the position of each entry with its answer or its failure, in any order.
Identifier = Callable[
    [Sequence[Entry]], Generator[tuple[int, Identification | CoverIndexError], None, None]
]

_JOURNAL_START = b"coverindex journal "


def list_inputs(
    sources: Sources, *, scores: bool, encoding: str | None, columns: Mapping[str, str] | None
) -> list[Input]:
    """Return every file, row and album track that the sources name, with repeats and faults."""
    inputs: list[Input] = []
    for _, item in each_input(paths_of(sources), scores=scores, encoding=encoding, columns=columns):
        inputs += [item] if isinstance(item, InputError) else album_tracks(item[0]) or [item[0]]
    return inputs


def identify_in_order(
    inputs: list[Input],
    identifier: Identifier,
    features: FeatureOptions,
    journal: "Journal | None",
    progress: Progress | None,
) -> Generator[Identification, None, None]:
    """Yield a row for each input, in order. `identifier` gets those that the journal lacks."""
    keys = {
        number: signature
        for number, item in enumerate(inputs)
        if journal and isinstance(item, Entry) and (signature := file_signature(item, features))
    }
    waiting = {
        number: item
        for number, item in enumerate(inputs)
        if isinstance(item, Entry) and not (journal and keys.get(number, "") in journal)
    }
    numbers, early, done = list(waiting), {}, 0
    if progress:
        progress(0, len(numbers))
    with ExitStack() as stack:
        outcomes = stack.enter_context(closing(identifier(list(waiting.values()))))
        if journal:
            stack.callback(journal.close)
        for number, item in enumerate(inputs):
            while number in waiting and number not in early:
                position, outcome = next(outcomes)
                early[numbers[position]] = outcome
                key = keys.get(numbers[position])
                if journal and key and isinstance(outcome, Identification) and not outcome.partial:
                    journal.append(key, outcome)
                if progress:
                    progress(done := done + 1, len(numbers))
            if isinstance(item, InputError):
                yield _unlisted(item)
            elif journal and number not in waiting:
                yield _row(item, journal.read(keys[number]))
            else:
                yield _row(item, early.pop(number))


def _row(entry: Entry, outcome: Identification | CoverIndexError) -> Identification:
    if isinstance(outcome, CoverIndexError):
        outcome = Identification(query="", status="error", error=failure_of("", outcome).cause)
    start, end = (None, None) if entry.excerpt == WHOLE else entry.excerpt
    metadata = entry.fallback | entry.metadata
    return replace(
        outcome, query=entry.id, path=str(entry.path), start=start, end=end, metadata=metadata
    )


def _unlisted(error: InputError) -> Identification:
    """Return the row of a source, or of a manifest's row, that names no recording."""
    if not isinstance(error, RowError):
        return Identification(query=error.source, status="error", error=error.cause)
    fields = dict(error.fields)
    path, name = fields.pop("path", None), fields.pop("id", None)
    return Identification(
        query=name or path or error.source,
        status="error",
        path=path,
        metadata=fields,
        error=str(error),
    )


class Journal:
    """A file of the answers so far, a line each, under the signatures of their files.

    `state` is whatever else an answer depends on. A journal of another state is started afresh.
    """

    def __init__(self, path: str | PathLike[str], state: object) -> None:
        self._path, self._offsets = Path(openable(path)), dict[str, int]()
        digest = hashlib.sha256(ascii(state).encode()).hexdigest()
        header = _JOURNAL_START + digest.encode() + b"\n"
        check_destination(self._path, [])
        self._file: BinaryIO = open(self._path, "a+b")  # noqa: SIM115
        self._file.seek(0)
        first = self._file.readline(len(header))
        if not _JOURNAL_START.startswith(first[: len(_JOURNAL_START)]):
            self.close()
            raise InputError(path, "is not a journal of identify; move it, or name another file")
        end = len(header) if first == header else 0
        for line in self._whole_lines() if end else ():
            self._offsets[json.loads(line)[0]], end = end, end + len(line)
        self._file.truncate(end)  # A kill may have left half a line.
        self._file.write(b"" if end else header)

    def _whole_lines(self) -> Iterator[bytes]:
        with suppress(ValueError):
            for line in self._file:
                if line.endswith(b"\n") and json.loads(line):
                    yield line

    def __contains__(self, key: str) -> bool:
        return key in self._offsets

    def read(self, key: str) -> Identification:
        self._file.seek(self._offsets[key])
        return from_json(Identification, json.loads(self._file.readline())[1])

    def append(self, key: str, row: Identification) -> None:
        self._file.seek(0, os.SEEK_END)
        self._file.write(json.dumps([key, asdict(row)]).encode() + b"\n")
        self._file.flush()

    def close(self) -> None:
        self._file.close()
