"""The index against a plain dictionary."""

import shutil
import tempfile
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from coverindex import Index
from coverindex.options import QueryOptions
from coverindex.retrieval.rescoring import prefilter_distance
from coverindex.storage.records import TrackRecord
from coverindex.storage.store import StoredTrack
from tests.music import prepared, rescored, sketch

IDS = st.sampled_from([*"abcdefghijklmnopqrstuvwx", "é" * 600])
SEEDS = st.integers(0, 7)


class IndexMachine(RuleBasedStateMachine):
    @initialize(shards=st.sampled_from([1, 1, 3]))
    def create(self, shards):
        self.folder = Path(tempfile.mkdtemp())
        self.path = self.folder / "index"
        self.index = Index(self.path, create=True, shards=shards)
        self.model = {}

    def teardown(self):
        if hasattr(self, "index"):
            self.index.close()
            shutil.rmtree(self.folder)

    @rule(tracks=st.lists(st.tuples(IDS, SEEDS), max_size=25), through_another=st.booleans())
    def add(self, tracks, through_another):
        items = [
            StoredTrack(TrackRecord(name, metadata={"seed": str(n)}), sketch(n))
            for name, n in tracks
        ]
        with Index(self.path) as another:
            added = (another if through_another else self.index)._catalogue.put(items)
        assert added == len(dict(tracks).keys() - self.model.keys())
        self.model.update(tracks)

    @rule(ids=st.lists(IDS, unique=True))
    def remove(self, ids):
        assert self.index.remove(ids) == [name for name in ids if name in self.model]
        for name in ids:
            self.model.pop(name, None)

    @rule(damage=st.sampled_from([None, "delete", "corrupt"]))
    def reopen(self, damage):
        self.index.close()
        for path in self.path.rglob("*.faiss") if damage else ():
            path.unlink() if damage == "delete" else path.write_bytes(path.read_bytes()[:-3])
        self.index = Index(self.path)

    @rule(shards=st.sampled_from([None, 1, 2]))
    def go_on_with_a_copy(self, shards):
        copy = Path(tempfile.mkdtemp(dir=self.folder))
        if shards is None:
            self.index.backup(copy)
        else:
            with Index(copy, create=True, shards=shards) as merged:
                assert merged.merge(self.path).added == len(self.model)
        self.index.close()
        self.path, self.index = copy, Index(copy)

    @rule(seed=SEEDS)
    def query(self, seed):
        result = self.index._catalogue.query(sketch(seed), "q", QueryOptions(4, "prefilter"))
        window = prepared(sketch(seed))
        expected = sorted(
            (
                prefilter_distance(float(rescored(window, [sketch(n).summary.to_bytes()])[0, 0])),
                name,
            )
            for name, n in self.model.items()
        )
        assert [(match.distance, match.id) for match in result.matches] == expected[:4]

    @invariant()
    def holds_what_the_dictionary_holds(self):
        assert {t.id: int(t.metadata["seed"]) for t in self.index.tracks()} == self.model
        assert len(self.index) == len(self.model)
        with_damage = [shard.path for shard in self.index._catalogue.shards() if damaged(shard)]
        assert not with_damage


def damaged(shard):
    with shard.store.read() as snapshot:
        serials = list(snapshot.serials())
        for serial in serials:
            snapshot.check(serial)
        return sorted(serial for serial, _ in snapshot.id_records()) != serials


TestIndex = IndexMachine.TestCase
TestIndex.settings = settings(max_examples=25, stateful_step_count=20)
