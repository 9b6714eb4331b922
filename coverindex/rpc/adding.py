"""Adds to a server's index: asks what is unchanged, uploads the rest, passes over bad files."""

from contextlib import closing
from functools import partial

from coverindex.errors import InputError, UsageError
from coverindex.parallel.threads import Cancelled, Progress, as_they_finish
from coverindex.results import AddReport, Failure
from coverindex.rpc import wire
from coverindex.rpc.connection import Connection
from coverindex.rpc.sending import outgoing
from coverindex.service import coverindex_pb2 as pb
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.manifests.entries import Entry, failure_of, file_stamp

_UPLOADS = 4
_PATIENCE_SECONDS = 1800  # Nobody is waiting at the terminal for one file of thousands.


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

    def send(entry: Entry, cancelled: Cancelled) -> pb.AddResponse | Failure:
        try:
            return _send(connection, entry, options, cancelled)
        except (InputError, UsageError) as error:
            return failure_of(entry.path, error)

    if progress:
        progress(0, len(entries))
    with closing(as_they_finish(send, entries, workers or _UPLOADS)) as outcomes:
        for done, (_, outcome) in enumerate(outcomes, 1):
            if isinstance(outcome, Failure):
                report.failures.append(outcome)
            else:
                tally(report, outcome)
            if progress:
                progress(done, len(entries))
    report.failures.sort(key=lambda failure: failure.source)
    return report


def _send(
    connection: Connection, entry: Entry, options: FeatureOptions, cancelled: Cancelled
) -> pb.AddResponse:
    # A folder scan must not wipe the labels that a manifest gave.
    header = wire.encode(
        pb.AddRequest, entry, keep_metadata=True, fingerprint=file_stamp(entry, options)
    )
    call = partial(connection.call, "Add", header, patience=_PATIENCE_SECONDS, cancelled=cancelled)
    if (
        header.fingerprint
        and (response := call()[0]).outcome != pb.AddResponse.OUTCOME_RECORDING_NEEDED
    ):
        return response
    return call(recording=outgoing(entry.path, options, entry.excerpt, entry.encoding))[0]
