"""Identifies a delivery through a server: one call for each input, several at a time."""

from collections.abc import Generator, Sequence
from contextlib import closing

from coverindex.errors import CoverIndexError, InputError
from coverindex.options import IdentifyOptions
from coverindex.parallel.threads import Cancelled, as_they_finish
from coverindex.results import Identification
from coverindex.rpc import wire
from coverindex.rpc.adding import PATIENCE_SECONDS, UPLOADS
from coverindex.rpc.connection import Connection
from coverindex.rpc.sending import outgoing
from coverindex.service import coverindex_pb2 as pb
from coverindex.sources.feature_files.reading import FeatureOptions
from coverindex.sources.manifests.entries import Entry


def identify_entries(
    connection: Connection,
    options: IdentifyOptions,
    features: FeatureOptions,
    workers: int | None,
    words: bool,
    entries: Sequence[Entry],
) -> Generator[tuple[int, Identification | CoverIndexError], None, None]:
    """Yield each entry's position with its answer, or why it could not be read, as they finish.

    A failure of the server ends the run.
    """
    request = wire.encode(pb.IdentifyRequest, options, words=words)

    def ask(number: int, cancelled: Cancelled) -> Identification | CoverIndexError:
        entry = entries[number]
        try:
            sent = {"recording": outgoing(entry.path, features, entry.excerpt, entry.encoding)}
            responses = connection.call(
                "Identify", request, sent, patience=PATIENCE_SECONDS, cancelled=cancelled
            )
        except InputError as error:
            return error
        return wire.decode(Identification, *responses)

    with closing(as_they_finish(ask, range(len(entries)), workers or UPLOADS)) as outcomes:
        yield from outcomes
