"""Brings a shard up to date with the shipped model, from its stored chroma and with no audio.

Each summary names the model that made it, so what is left to do can always be read from the
store. Summaries are derived outside any transaction and committed in batches: a kill costs one
batch, and other writers wait only for the commits.
"""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from itertools import islice

from coverindex.errors import CoverIndexError, WorkerError
from coverindex.features.model import shipped_model
from coverindex.features.summary import summarise
from coverindex.parallel.jobs import run_jobs
from coverindex.parallel.threads import Progress, map_on_threads
from coverindex.platform.locks import folder_lock
from coverindex.platform.machine import default_workers
from coverindex.retrieval.prefilter import Prefilter
from coverindex.storage import layout, records
from coverindex.storage.records import DamagedRecordError
from coverindex.storage.snapshot import Snapshot
from coverindex.storage.store import Change, Store

# Records by serial: analyses on the way to a worker, and summaries on the way back.
_Records = dict[int, bytes]
Advance = Callable[[int], None]

_JOB_TRACKS = 32
_COMMIT_TRACKS = 256
_LISTED_AT_ONCE = 8192
_PROCESSES_FROM = 600  # Fewer tracks take less time than starting workers would save.
_WAIT_SECONDS = 0.2


def is_due(store: Store) -> bool:
    """Whether there is anything to upgrade. It costs the same at any size."""
    with store.read() as snapshot:
        if snapshot.setting("model") != store.model.id.hex():
            return True
        # An older release may have added to the end since, or begun to turn the start back.
        ends = [*islice(snapshot.serials(), 1), snapshot.last_serial()]
        return any(
            snapshot.is_outdated(serial) and _is_readable(snapshot, serial) for serial in ends
        )


def outdated_serials(store: Store) -> list[int]:
    """The tracks whose summaries are another model's."""
    found: list[int] = []
    after = 0
    while True:
        with store.read() as snapshot:  # A short one each time: a long one makes the file grow.
            page = list(islice(snapshot.serials(after), _LISTED_AT_ONCE))
            found += filter(snapshot.is_outdated, page)
        if not page:
            return found
        after = page[-1]


def upgrade(
    store: Store, serials: Sequence[int], advance: Advance, progress: Progress | None
) -> None:
    """Store new summaries for `serials`, and tell `advance` how many more are done each time.

    If another process is already at it, this follows its progress, and takes over if it dies.
    `progress` follows the rebuild of the FAISS file.
    """
    path, left = store.environment.path, deque(serials)
    while True:
        with layout.storage_errors(path), folder_lock(path, wait=False) as is_held:
            if is_held:
                _replace_summaries(store, left, advance)
                if left:
                    Prefilter(store, progress).maintain()
                return
        time.sleep(_WAIT_SECONDS)
        before = len(left)
        with store.read() as snapshot:
            while left and not snapshot.is_outdated(left[0]):
                left.popleft()
        advance(before - len(left))


def derive_aside(store: Store, serials: Sequence[int], advance: Advance) -> None:
    """Derive the summaries of a store that cannot be written, and keep them while it is open."""
    with closing(_new_summaries(store, serials, advance)) as batches:
        for batch in batches:
            for serial, record in batch.items():
                store.derived.keep(serial, record)


def _replace_summaries(store: Store, serials: Sequence[int], advance: Advance) -> None:
    def commit(summaries: _Records, change: Change, *, last: bool = False) -> None:
        change.replace_summaries(summaries)
        if last:
            change.set("model", store.model.id.hex())

    waiting: _Records = {}
    with closing(_new_summaries(store, serials, advance)) as batches:
        for batch in batches:
            waiting |= batch
            if len(waiting) >= _COMMIT_TRACKS:
                store.write(partial(commit, waiting))
                waiting = {}
    store.write(partial(commit, waiting, last=True))


def _new_summaries(
    store: Store, serials: Sequence[int], advance: Advance
) -> Generator[_Records, None, None]:
    jobs = _analyses(store, serials, advance)
    if len(serials) < _PROCESSES_FROM or default_workers() == 1:
        for job in jobs:
            singles = map_on_threads(_summarise_all, [{serial: job[serial]} for serial in job])
            yield {serial: record for one in singles for serial, record in one.items()}
            advance(len(job))
        return
    with closing(run_jobs(_summarise_all, jobs)) as outcomes:
        for job, outcome in outcomes:
            if isinstance(outcome, CoverIndexError):
                raise WorkerError(f"{store.environment.path}: the upgrade {outcome}")
            yield outcome
            advance(len(job))


def _analyses(store: Store, serials: Sequence[int], advance: Advance) -> Iterator[_Records]:
    """Jobs of the tracks that still need one. The others count as done."""
    waiting = iter(serials)
    while some := list(islice(waiting, _JOB_TRACKS)):
        with store.read() as snapshot:
            needed = filter(snapshot.is_outdated, some)
            job = {serial: bytes(snapshot.raw("analyses", serial) or b"") for serial in needed}
        if len(job) < len(some):
            advance(len(some) - len(job))
        if job:
            yield job


def _summarise_all(analyses: _Records) -> _Records:
    summaries = {}
    for serial, record in analyses.items():
        with suppress(DamagedRecordError):  # `verify` names these.
            summary = summarise(records.decode_analysis(record))
            summaries[serial] = records.encode_summary(summary, shipped_model().id)
    return summaries


def _is_readable(snapshot: Snapshot, serial: int) -> bool:
    try:
        snapshot.analysis(serial)
    except DamagedRecordError:
        return False
    return True
