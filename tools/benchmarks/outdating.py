"""Makes an index look as if an older model had made it, to try out the upgrade."""

from contextlib import closing
from pathlib import Path

from coverindex.index.shard import Shard
from coverindex.storage import layout, records
from coverindex.storage.store import Change

_OLD_SUMMARY = records.seal(b"oldmodel".ljust(1556, b"\0"))  # As long as the first release's.


def make_outdated(index: Path) -> None:
    """Replace every summary and the settings. Nobody else should have the index open."""

    def turn_back(change: Change) -> None:
        change.replace_summaries(dict.fromkeys(change.serials(), _OLD_SUMMARY))
        change.set("model", "old")
        change.set("prefilter", {"model": "old"})

    for path in layout.shard_paths(index, layout.read_shard_count(index) or 1):
        with closing(Shard(path)) as shard:
            shard.store.write(turn_back)
