"""What the tests of `sync` check an index with."""

import os
import shutil
from contextlib import suppress
from itertools import count

import pytest

from coverindex import Index
from coverindex.index import ingest
from coverindex.storage.store import Store
from tests.music import progression


def counts(report):
    found = {key: getattr(report, key) for key in ("added", "updated", "moved", "removed")}
    return {key: n for key, n in (found | {"failed": len(report.failures)}).items() if n}


def works(index):
    """Each file's name with its work, once it is checked that each track has its own analysis."""
    found = {}
    for track in index.tracks():
        assert track.id in (track.path, "five")
        found[os.path.basename(track.path)] = work = track.metadata.get("work")
        if work:
            stored = index._catalogue.features(track.id).analysis
            assert (stored.chroma == ingest.analyse(progression(int(work[1:]))).chroma).all()
    assert len(found) == len(index)
    return found


ALL = {f"{seed}.npz": f"w{seed}" for seed in range(6)}


def rotate(folder, *names):
    """Each file takes the name of the next."""
    for name in names:
        (folder / name).rename(folder / f"{name}.tmp")
    for name, following in zip(names, [*names[1:], names[0]], strict=True):
        (folder / f"{name}.tmp").rename(folder / following)


class Killed(BaseException):
    pass


def killed_runs(before, folders):
    """Copies of the index `before`: in each, a sync died one commit later than in the last."""
    write, left = Store.write, 0

    def mortal(store, apply):
        nonlocal left
        if (left := left - 1) < 0:
            raise Killed
        return write(store, apply)

    for commits in count():
        left, finished = commits, False
        with Index(shutil.copytree(before, before.with_name(str(commits)))) as index:
            with pytest.MonkeyPatch.context() as patch, suppress(Killed):
                patch.setattr(Store, "write", mortal)
                finished = bool(index.sync(folders))
            yield index
        if finished:
            assert commits > 1
            return
