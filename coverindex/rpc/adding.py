"""Adds to a server's index: asks what is unchanged, uploads the rest, and skips bad files."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

from coverindex.errors import InputError, UsageError
from coverindex.parallel.threads import Cancelled, Progress, as_they_finish
from coverindex.results import AddReport, Failure, Work
from coverindex.rpc import wire
from coverindex.rpc.connection import Connection
from coverindex.rpc.sending import outgoing
from coverindex.service import coverindex_pb2 as pb
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.manifests.entries import Entry, failure_of, file_signature

UPLOADS = 4
_NEEDED = pb.AddResponse.OUTCOME_RECORDING_NEEDED
PATIENCE_SECONDS = 1800  # Nobody is waiting at the terminal for one file of thousands.


def tally(report: AddReport, response: pb.AddResponse) -> AddReport:
    report.added += response.outcome == pb.AddResponse.OUTCOME_ADDED
    report.updated += response.outcome == pb.AddResponse.OUTCOME_UPDATED
    report.unchanged += response.outcome == pb.AddResponse.OUTCOME_UNCHANGED
    report.warnings += map(wire.unescape, response.warnings)
    return report


def send_works(connection: Connection, works: list[Work]) -> int:
    """Store the metadata of works, and return how many were new or changed."""
    batches = wire.batches(wire.encode(pb.Work, work) for work in works)
    requests = (pb.AddWorksRequest(works=some) for some in batches)
    return sum(connection.call("AddWorks", request)[0].changed for request in requests)


def send_entries(
    connection: Connection,
    entries: list[Entry],
    options: FeatureOptions,
    workers: int | None,
    progress: Progress | None,
) -> AddReport:
    """Upload each file once, however many tracks it holds.

    A failure of the server ends the run; the same call finishes it later.
    """
    report, done = AddReport(), 0
    files: dict[Path, list[Entry]] = defaultdict(list)
    for entry in entries:
        files[entry.path].append(entry)

    def send(path: Path, cancelled: Cancelled) -> list[pb.AddResponse]:
        # Asking by the file's signature first saves the upload if nothing has changed.
        answers = list(_send(connection, files[path], options, cancelled, upload=False))
        needed = [e for e, a in zip(files[path], answers, strict=True) if a.outcome == _NEEDED]
        settled = [answer for answer in answers if answer.outcome != _NEEDED]
        return [*settled, *_send(connection, needed, options, cancelled, upload=True)]

    if progress:
        progress(0, len(entries))
    with closing(as_they_finish(send, files, workers or UPLOADS)) as outcomes:
        for path, responses in outcomes:
            for response in responses:
                tally(report, response)
                if response.outcome == pb.AddResponse.OUTCOME_FAILED:
                    report.failures.append(Failure(str(path), wire.read(response, "error")))
                if progress:
                    progress(done := done + 1, len(entries))
    report.failures.sort(key=lambda failure: failure.source)
    return report


def _send(
    connection: Connection,
    entries: list[Entry],
    options: FeatureOptions,
    cancelled: Cancelled,
    *,
    upload: bool,
) -> Iterator[pb.AddResponse]:
    """Yield the answer for each of the tracks of one file, in as few calls as the server allows."""
    call = partial(connection.call, patience=PATIENCE_SECONDS, cancelled=cancelled)
    while entries:
        first, *more = next(wire.batches(_request(one, options) for one in entries))
        first.more_tracks.extend(more)
        entry, sent, response = entries[0], {}, pb.AddResponse(outcome=_NEEDED)
        try:
            if upload:
                sent["recording"] = outgoing(entry.path, options, entry.excerpt, entry.encoding)
            # A missing file has no signature, and the attempt to upload it will say what is wrong.
            if upload or first.fingerprint:
                (response,) = call("Add", first, sent, tracks=1 + len(more))
        except (InputError, UsageError) as error:
            cause = failure_of(entry.path, error).cause
            response = wire.encode(pb.AddResponse, outcome="OUTCOME_FAILED", error=cause)
        yield from (response, *response.more_tracks)
        entries = entries[1 + len(response.more_tracks) :]


def _request(entry: Entry, options: FeatureOptions) -> pb.AddRequest:
    part = wire.encode(
        pb.Recording, entry.excerpt, encoding=entry.encoding, audio_track=options.audio_track
    )
    signature = file_signature(entry, options)
    # A folder scan must not wipe the labels that a manifest gave.
    return wire.encode(
        pb.AddRequest, entry, recording=part, fingerprint=signature, keep_metadata=True
    )
