"""Holds the files that are dropped on the page, and analyses them in a worker process.

A file is known by the SHA-256 of its bytes, so its decisions come back when it is dropped again.
The latest few lie in a temporary folder. One that has a decision is kept with the review.
"""

import hashlib
import os
import shutil
import tempfile
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO, TypeVar

from coverindex.errors import CancelledError, InputError, StoreError, WorkerError
from coverindex.features.analysis import Analysis
from coverindex.features.extraction import analyse, analyse_media
from coverindex.features.long_recordings import analyse_long, analyse_long_media
from coverindex.features.windows import Features
from coverindex.page.refs import FILE, RecordingRef
from coverindex.parallel.processes import Worker
from coverindex.parallel.threads import Cancelled, Progress
from coverindex.service.analysers import analyse_sample
from coverindex.service.settings import Settings
from coverindex.sources.feature_files.reading import is_feature_file
from coverindex.sources.files import MAX_SECONDS, TRACK_SUFFIXES, suffix_of, too_long

_Result = TypeVar("_Result")

_LATEST = 16
_STEPS = 1000
_POLL_SECONDS = 0.05


class TooLargeError(InputError):
    """An upload that is over the server's limit."""


class Incoming:
    """A file called `name` on its way in, which may grow to `max_mib`."""

    def __init__(self, file: BinaryIO, name: str, max_mib: int) -> None:
        self._file, self._name, self._max_mib = file, name, max_mib
        self._digest = hashlib.sha256()

    @property
    def ref(self) -> RecordingRef:
        """The file, once all of it is in."""
        return RecordingRef(FILE, self._digest.hexdigest(), name=self._name)

    def expect(self, size: int) -> None:
        """Raise `TooLargeError` if the file cannot take `size` bytes more."""
        if self._file.tell() + size > self._max_mib << 20:
            cause = f"is too large: the server's limit is {self._max_mib} MiB"
            raise TooLargeError(self._name, cause)

    def take(self, data: bytes) -> None:
        """Append a piece."""
        self.expect(len(data))
        self._file.write(data)
        self._digest.update(data)


class DroppedFiles:
    """The dropped files of one server. Those with decisions go into `kept`."""

    def __init__(self, kept: Path, settings: Settings) -> None:
        self._kept, self._settings = kept, settings
        self._scratch = tempfile.TemporaryDirectory(prefix="coverindex-")
        self._latest: OrderedDict[str, Path] = OrderedDict()
        self._songs: dict[str, Features] = {}
        self._concerts: dict[str, Analysis] = {}
        self._worker = Worker()
        self._lock, self._analysing = threading.Lock(), threading.Lock()

    def close(self) -> None:
        """End the worker, and delete the files that have no decision."""
        with self._analysing:
            self._worker.close()
        self._scratch.cleanup()

    def warm(self, cancelled: Cancelled) -> Features:
        """Start the worker and load its kernels. Returns the features of a sample."""
        with self._turn(cancelled):
            return self._worker.call(analyse_sample, cancelled=cancelled)

    @contextmanager
    def receiving(self, name: str) -> Iterator[Incoming]:
        """Take in one file. Its name gives the stored one only a known extension."""
        suffix = suffix_of(name) if suffix_of(name) in TRACK_SUFFIXES else ""
        unfinished = Path(self._scratch.name, uuid.uuid4().hex)
        try:
            with open(unfinished, "xb") as file:
                yield (arrival := Incoming(file, name, self._settings.max_upload_mib))
            self._admit(arrival.ref.id, unfinished, suffix)
        except OSError as error:
            raise StoreError(f"{name}: the server cannot store it: {error.strerror}") from None
        finally:
            unfinished.unlink(missing_ok=True)

    def path(self, ref: RecordingRef) -> Path:
        """Where the file is. Raises `InputError` if the server has it no longer."""
        if path := self.kept_path(ref) or self._latest.get(ref.id):
            return path
        raise InputError(ref.name or ref.id, "the server no longer has this file; drop it again")

    def kept_path(self, ref: RecordingRef) -> Path | None:
        """Where the file is, if it has been kept."""
        return next(self._kept.glob(f"{ref.id}*"), None)

    def keep(self, ref: RecordingRef) -> None:
        """Copy the file to where it outlives the server, whole or not at all."""
        if (source := self.path(ref)).parent == self._kept:
            return
        unfinished = self._kept / f".{uuid.uuid4().hex}.tmp"
        try:
            self._kept.mkdir(exist_ok=True)
            shutil.copyfile(source, unfinished)
            with open(unfinished, "rb") as written:
                os.fsync(written.fileno())
            unfinished.replace(self._kept / source.name)
        except OSError as error:
            raise InputError(ref.name, f"cannot be kept: {error.strerror}") from None
        finally:
            with suppress(OSError):
                unfinished.unlink()

    def analysed(self, ref: RecordingRef) -> Analysis | None:
        """An analysis of the file, of either kind, if one is at hand."""
        song = self._songs.get(ref.id)
        return song.analysis if song else self._concerts.get(ref.id)

    def features(self, ref: RecordingRef, cancelled: Cancelled) -> Features:
        """The file as one piece of music, for a search."""
        return self._once(self._songs, _analyse_song, ref, cancelled, scanning=False)

    def long_analysis(
        self, ref: RecordingRef, cancelled: Cancelled, progress: Progress | None = None
    ) -> Analysis:
        """The file as many pieces, for a scan. `progress` follows its decoding."""
        with tempfile.NamedTemporaryFile(dir=self._scratch.name) as meter:

            def polled() -> bool:
                if progress and (done := os.fstat(meter.fileno()).st_size):
                    progress(done, _STEPS)
                return cancelled()

            analysing = partial(_analyse_concert, meter.name)
            return self._once(self._concerts, analysing, ref, polled, scanning=True)

    def _once(
        self,
        known: dict[str, _Result],
        function: Callable[[Path, str, float], _Result],
        ref: RecordingRef,
        cancelled: Cancelled,
        *,
        scanning: bool,
    ) -> _Result:
        """What `function` makes of the file in the worker, unless that is already `known`."""
        if found := known.get(ref.id):
            return found
        with self._turn(cancelled):
            if ref.id not in known:  # Whoever had the last turn may have done it.
                job = self.path(ref), ref.name, self._settings.longest(scanning=scanning)
                timeout = self._settings.timeout_for(job[2])
                try:
                    known[ref.id] = self._worker.call(
                        function, *job, timeout=timeout, cancelled=cancelled
                    )
                except InputError as error:  # It may name the file by its place on the server.
                    raise InputError(ref.name, error.cause) from None
                except WorkerError as error:
                    raise InputError(ref.name, f"could not be analysed: {error}") from None
                if len(known) > _LATEST:
                    del known[next(iter(known))]
            return known[ref.id]

    def _admit(self, digest: str, arrived: Path, suffix: str) -> None:
        """Give a file its name, and drop the oldest until the rest fit the limit of one upload."""
        with self._lock:
            if earlier := self._latest.pop(digest, None):
                earlier.unlink(missing_ok=True)
            self._latest[digest] = arrived.replace(arrived.with_name(digest + suffix))
            size = sum(path.stat().st_size for path in self._latest.values())
            while len(self._latest) > _LATEST or size > self._settings.max_upload_mib << 20:
                oldest = self._latest.popitem(last=False)[1]
                size -= oldest.stat().st_size
                oldest.unlink()

    @contextmanager
    def _turn(self, cancelled: Cancelled) -> Iterator[None]:
        while not self._analysing.acquire(timeout=_POLL_SECONDS):
            if cancelled():
                raise CancelledError("the work was cancelled")
        try:
            if cancelled():
                raise CancelledError("the work was cancelled")
            yield
        finally:
            self._analysing.release()


def _analyse_song(path: Path, name: str, max_seconds: float) -> Features:
    if is_feature_file(path):
        return Features.of(_read_features(path, name, max_seconds))
    return Features.of(analyse_media(path, name, max_seconds))


def _analyse_concert(meter: str, path: Path, name: str, max_seconds: float) -> Analysis:
    """A worker answers only once, so it tells its progress by the length of the file `meter`."""
    if is_feature_file(path):
        return _read_features(path, name, max_seconds)
    return analyse_long_media(
        path, name, max_seconds, reading=lambda share: os.truncate(meter, int(share * _STEPS))
    )


def _read_features(path: Path, name: str, max_seconds: float) -> Analysis:
    analysis = analyse_long(path) if max_seconds > MAX_SECONDS else analyse(path)
    if analysis.duration - analysis.start > max_seconds:
        raise too_long(name, max_seconds)
    return analysis
