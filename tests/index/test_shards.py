import hashlib
import shutil

import pytest

from coverindex import Index, StoreError, UsageError
from tests.music import progression, put, sketch, sketch_index


def test_four_shards_answer_as_one_index(tmp_path):
    with (
        sketch_index(tmp_path / "one", 40) as one,
        sketch_index(tmp_path / "four", 40, shards=4) as four,
    ):
        for method in "fused", "ncd":
            options = {"exhaustive": True, "top": 15, "method": method}
            assert four.query(progression(5, 2, 1), **options) == one.query(
                progression(5, 2, 1), **options
            )
        assert (four.info().shards, four.info().tracks) == (4, 40)


def test_each_shard_is_an_ordinary_index_of_the_ids_that_hash_to_it(tmp_path):
    sketch_index(tmp_path, 20, shards=4).close()
    hashes = {str(n): int(hashlib.sha256(str(n).encode()).hexdigest()[:16], 16) for n in range(20)}
    with Index(tmp_path / "shard-002") as shard:
        assert [t.id for t in shard.tracks()] == [name for name, h in hashes.items() if h % 4 == 2]
    with pytest.raises(UsageError, match="has 4 shard"):
        Index(tmp_path, create=True, shards=2)


def test_a_lost_shard_is_an_error_unless_a_partial_answer_is_allowed(tmp_path):
    sketch_index(tmp_path, 20, shards=4).close()
    shutil.rmtree(tmp_path / "shard-001")
    with Index(tmp_path, create=True) as index:
        with pytest.raises(StoreError, match="shard 1"):
            index.query(progression(0))
        result = index.query(progression(0), top=20, allow_partial=True)
    assert result.partial
    assert 0 < len(result.matches) < result.tracks
    assert "shard-001" in result.warnings[0]


def test_merge_joins_and_reshards_and_reports_a_clash(tmp_path):
    sketch_index(tmp_path / "left", 10, shards=2).close()
    with Index(tmp_path / "right", create=True) as right:
        put(right, {str(seed): sketch(seed) for seed in range(8, 15)} | {"3": sketch(30)})
    with Index(tmp_path / "all", create=True, shards=3) as merged:
        report = merged.merge([tmp_path / "left", tmp_path / "right"])
        assert (report.added, report.unchanged) == (15, 2)
        assert [failure.source for failure in report.failures] == ["3"]
        with sketch_index(tmp_path / "direct", 15) as direct:
            assert merged.query_id("3", top=15) == direct.query_id("3", top=15)
        assert merged.merge(tmp_path / "left").unchanged == 10


def test_merge_adds_missing_metadata_and_warns_of_a_difference(tmp_path):
    with Index(tmp_path / "a", create=True) as a, Index(tmp_path / "b", create=True) as b:
        a.add_recording("x", progression(0), metadata={"work": "W1", "owner": "Acme"})
        b.add_recording("x", progression(0), metadata={"work": "W2", "isrc": "X123"})
        report = a.merge(tmp_path / "b")
        assert a.get("x").metadata == {"work": "W1", "owner": "Acme", "isrc": "X123"}
    assert report.updated == 1
    assert "work is 'W2'" in report.warnings[0]


def test_verify_names_a_track_in_the_wrong_shard(tmp_path):
    with sketch_index(tmp_path, 0, shards=2) as index:
        for name in "shard-000", "shard-001":
            with Index(tmp_path / name) as shard:
                put(shard, {"x": sketch(0)})
        assert [damage.source for damage in index.verify().damaged] == ["x"]
