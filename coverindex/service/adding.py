"""Adds to a server's index: asks what is unchanged, uploads the rest, passes over bad files."""

import hashlib
import os
import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import astuple
from itertools import islice

from coverindex.errors import InputError, UsageError
from coverindex.parallel.threads import Cancelled, Progress, never
from coverindex.results import AddReport, Failure
from coverindex.service import coverindex_pb2 as pb
from coverindex.service import wire
from coverindex.service.connection import PATIENCE_SECONDS, Connection
from coverindex.service.sending import Outgoing, outgoing
from coverindex.sources.catalogue import Entry
from coverindex.sources.feature_files import FeatureOptions, is_feature_file

_UPLOADS = 4
_BULK_PATIENCE_SECONDS = 1800  # Nobody is waiting at the terminal for one file of thousands.


def send_recording(
    connection: Connection,
    header: pb.AddRequest,
    recording: Outgoing,
    patience: float = PATIENCE_SECONDS,
    cancelled: Cancelled = never,
) -> pb.AddResponse:
    def requests() -> Iterator[pb.AddRequest]:
        yield header
        yield from (pb.AddRequest(recording=piece) for piece in recording.pieces())

    return connection.call(
        "Add", requests, names=[recording.name], patience=patience, cancelled=cancelled
    )[0]


def tally(report: AddReport, response: pb.AddResponse) -> AddReport:
    report.added += response.outcome == pb.AddResponse.OUTCOME_ADDED
    report.updated += response.outcome == pb.AddResponse.OUTCOME_UPDATED
    report.unchanged += response.outcome == pb.AddResponse.OUTCOME_UNCHANGED
    report.warnings += map(wire.unescape, response.warnings)
    return report


def send_entries(
    connection: Connection,
    entries: list[Entry],
    options: FeatureOptions,
    workers: int | None,
    progress: Progress | None,
) -> AddReport:
    """A failure of the server ends the run; the same call finishes it later."""
    report = AddReport()
    stopping = threading.Event()
    count = workers or _UPLOADS
    waiting = iter(entries)
    flying: dict[Future[pb.AddResponse], Entry] = {}
    threads = ThreadPoolExecutor(count)
    done = 0
    try:
        while True:
            if progress:
                progress(done, len(entries))
            for entry in islice(waiting, 2 * count - len(flying)):
                flying[threads.submit(_send, connection, entry, options, stopping.is_set)] = entry
            if not flying:
                break
            for future in wait(flying, return_when=FIRST_COMPLETED).done:
                entry = flying.pop(future)
                done += 1
                try:
                    tally(report, future.result())
                except (InputError, UsageError) as error:
                    cause = error.cause if isinstance(error, InputError) else str(error)
                    report.failures.append(Failure(str(entry.path), cause))
    finally:
        stopping.set()
        threads.shutdown(cancel_futures=True)
    report.failures.sort(key=lambda failure: failure.source)
    return report


def _send(
    connection: Connection, entry: Entry, options: FeatureOptions, cancelled: Cancelled
) -> pb.AddResponse:
    header = pb.AddRequest(
        id=wire.escape(entry.id),
        metadata=wire.escape_map(entry.metadata),
        keep_metadata=True,  # A folder scan must not wipe the labels that a manifest gave.
        fingerprint=_fingerprint(entry, options),
    )
    if header.fingerprint:
        (response,) = connection.call(
            "Add", lambda: [header], patience=_BULK_PATIENCE_SECONDS, cancelled=cancelled
        )
        if response.outcome != pb.AddResponse.OUTCOME_RECORDING_NEEDED:
            return response
    recording = outgoing(entry.path, options)
    return send_recording(connection, header, recording, _BULK_PATIENCE_SECONDS, cancelled)


def _fingerprint(entry: Entry, options: FeatureOptions) -> str:
    """Changes when the file does, or the way to read it. Empty if there is no such file."""
    try:
        status = os.stat(entry.path)
    except (OSError, ValueError):
        return ""
    reading = astuple(options) if is_feature_file(entry.path) else ()
    settings = [f"{value:g}" if isinstance(value, int | float) else value for value in reading]
    facts = str(entry.path), status.st_size, status.st_mtime_ns, settings
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:32]
