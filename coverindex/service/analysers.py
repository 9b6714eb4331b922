"""Worker processes that analyse uploads, so that a crash, a hang or a cancellation ends there."""

import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from grpc import StatusCode

from coverindex.errors import CancelledError, CoverIndexError, InputError, WorkerError
from coverindex.features.analysis import Analysis
from coverindex.features.extraction import analyse_chroma, analyse_media
from coverindex.features.long_recordings import analyse_long_media
from coverindex.features.windows import Features
from coverindex.parallel.processes import Worker, WorkerDiedError
from coverindex.parallel.threads import Cancelled
from coverindex.service.status import RefusalError
from coverindex.service.wire import shortened
from coverindex.sources.audio.synthesis import compose, perform, write_wav
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.feature_files.checking import RawFeatures, checked_features

_Result = TypeVar("_Result")

_POLL_SECONDS = 0.05
# A cancelled job this young is left to finish, which costs less than starting a new process.
_SPARED_SECONDS = 0.5
_WARM_SECONDS = 600


class AudioJob(NamedTuple):
    """An uploaded file for a worker to analyse. `name` is the client's word for it."""

    path: Path
    name: str
    max_seconds: float
    excerpt: Excerpt = WHOLE
    encoding: str | None = None


class ChromaJob(NamedTuple):
    """A client's features, for a worker to check and analyse."""

    features: RawFeatures
    name: str
    max_seconds: float
    excerpt: Excerpt = WHOLE

    def analysis(self) -> Analysis:
        data = checked_features(self.features, self.name, self.max_seconds)
        return analyse_chroma(data, self.name, self.excerpt)


def analyse_upload(job: AudioJob | ChromaJob) -> Features:
    """What a worker does for one recording."""
    return Features.of(analyse_media(*job) if isinstance(job, AudioJob) else job.analysis())


def analyse_long_upload(job: AudioJob | ChromaJob) -> Analysis:
    """What a worker does for a recording that is to be scanned."""
    return analyse_long_media(*job) if isinstance(job, AudioJob) else job.analysis()


def analyse_sample() -> Features:
    """Takes a synthetic song through the decoder and every kernel of the analysis."""
    with tempfile.NamedTemporaryFile(prefix="coverindex-") as file:
        write_wav(Path(file.name), perform(compose(0), structure="AB"))
        return analyse_upload(AudioJob(Path(file.name), "sample", 60))


class Analysers:
    """Requests take turns, first come first served."""

    def __init__(self, count: int, timeout_for: Callable[[float], float]) -> None:
        self._workers = [Worker() for _ in range(count)]
        self._idle = list(self._workers)
        self._queue: list[object] = []
        self._changed = threading.Condition()
        self._timeout_for = timeout_for
        self._closing = threading.Event()
        self._warming = ThreadPoolExecutor(count, "warming")

    def warm(self, cancelled: Cancelled) -> Features:
        """Start every worker, before any request. Returns the features of a sample."""
        return list(self._warming.map(lambda one: _warm(one, cancelled), self._workers))[-1]

    def analyse(self, job: AudioJob | ChromaJob, cancelled: Cancelled) -> Features:
        """The features of an upload. Raises `RefusalError` if it crashes or hangs its worker."""
        return self._run(analyse_upload, job, cancelled)

    def analyse_long(self, job: AudioJob | ChromaJob, cancelled: Cancelled) -> Analysis:
        """As `analyse`, for a scan."""
        return self._run(analyse_long_upload, job, cancelled)

    def close(self) -> None:
        """Stop the workers, once no request is running."""
        self._closing.set()
        self._warming.shutdown()
        for worker in self._workers:
            worker.close()

    def _run(
        self,
        function: Callable[[AudioJob | ChromaJob], _Result],
        job: AudioJob | ChromaJob,
        cancelled: Cancelled,
    ) -> _Result:
        worker = self._take(cancelled)
        started, timeout = time.monotonic(), self._timeout_for(job.max_seconds)
        sound = False
        try:
            result = worker.call(
                function,
                job,
                timeout=timeout,
                cancelled=lambda: time.monotonic() > started + _SPARED_SECONDS and cancelled(),
            )
            sound = True
            return result
        except InputError:
            sound = True
            raise
        except WorkerError as error:
            if isinstance(error, WorkerDiedError):
                cause = "crashed the decoder"
            elif time.monotonic() - started > timeout:
                cause = f"was still not analysed after {timeout:g} s"
            else:
                cause = "could not be analysed; the server's log says why"
            raise RefusalError(StatusCode.INTERNAL, f"{shortened(job.name)}: {cause}") from error
        finally:
            if sound:
                self._give_back(worker)
            else:
                self._warming.submit(self._restore, worker)

    def _take(self, cancelled: Cancelled) -> Worker:
        ticket = object()
        with self._changed:
            self._queue.append(ticket)
            try:
                while not cancelled():
                    if self._idle and self._queue[0] is ticket:
                        return self._idle.pop()
                    self._changed.wait(_POLL_SECONDS)
                raise CancelledError("the work was cancelled")
            finally:
                self._queue.remove(ticket)
                self._changed.notify_all()

    def _give_back(self, worker: Worker) -> None:
        with self._changed:
            self._idle.append(worker)
            self._changed.notify_all()

    def _restore(self, worker: Worker) -> None:
        """Start the process again now, so that the next request does not pay for it."""
        try:
            with suppress(CoverIndexError):
                if not self._closing.is_set():
                    _warm(worker, self._closing.is_set)
        finally:
            self._give_back(worker)


def _warm(worker: Worker, cancelled: Cancelled) -> Features:
    return worker.call(analyse_sample, timeout=_WARM_SECONDS, cancelled=cancelled)
