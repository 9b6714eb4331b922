import pytest

from coverindex import Index
from coverindex.retrieval import prefilter, vectors
from coverindex.retrieval.prefilter import Prefilter
from tests.music import progression, put, sketch, sketch_index


def cache_of(path):
    [file] = path.glob("*.faiss")
    return file


def best(index, seed):
    return index.query(progression(seed, shift=1, take=1), shortlist=1).matches[0].id


def test_a_change_neither_rebuilds_nor_rewrites_the_file(tmp_path, monkeypatch):
    sketch_index(tmp_path, 48).close()
    before = cache_of(tmp_path)
    monkeypatch.setattr(Prefilter, "_rebuild", lambda self: pytest.fail("it was rebuilt"))
    with Index(tmp_path) as index:
        put(index, {"new": sketch(60), "5": sketch(61)})
        index.remove("7")
        assert (best(index, 60), best(index, 61)) == ("new", "5")
        assert best(index, 7) != "7"
        assert cache_of(tmp_path) == before
        put(index, {str(seed): sketch(seed) for seed in range(50, 58)})
        assert cache_of(tmp_path) != before
        assert best(index, 55) == "55"


@pytest.mark.parametrize("fault", ["missing", "stale", "flipped", "empty"])
def test_a_bad_file_is_noticed_and_rebuilt(tmp_path, fault):
    with sketch_index(tmp_path, 10) as index:
        stale = cache_of(tmp_path).read_bytes()
        put(index, {str(seed): sketch(seed) for seed in range(10, 50)})
    file = cache_of(tmp_path)
    sound = file.read_bytes()
    flipped = sound[:99] + bytes([sound[99] ^ 1]) + sound[100:]
    file.unlink()
    if fault != "missing":
        file.write_bytes({"stale": stale, "flipped": flipped, "empty": b""}[fault])
    with Index(tmp_path) as index:
        assert best(index, 44) == "44"
    assert cache_of(tmp_path).read_bytes() == sound


def test_the_structure_changes_over_by_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(vectors, "COMPRESS_FROM", 700)
    with sketch_index(tmp_path, 40) as index:
        assert index.info().prefilter == "Flat"
        put(index, {f"copy{n}": sketch(40 + n % 50) for n in range(660)})
        assert index.info().prefilter == "PQ192x4fs + IVF,PQ64x4fsr"
    assert cache_of(tmp_path).stat().st_size < 1_500_000 + 700 * 800
    with Index(tmp_path) as index:
        put(index, {f"more{n}": sketch(40 + n % 50) for n in range(99)} | {"last": sketch(95)})
        assert [best(index, seed) for seed in (3, 17, 39, 95)] == ["3", "17", "39", "last"]


def test_a_track_replaced_just_after_the_refresh_is_still_found(tmp_path, monkeypatch):
    refresh = Prefilter.refresh
    with sketch_index(tmp_path, 30) as index:

        def refresh_then_replace(self):
            sets = refresh(self)
            put(index, {"4": sketch(4)})
            return sets

        monkeypatch.setattr(Prefilter, "refresh", refresh_then_replace)
        assert best(index, 4) == "4"


def test_removed_tracks_do_not_crowd_out_the_living(tmp_path, monkeypatch):
    monkeypatch.setattr(vectors, "COMPRESS_FROM", 300)
    with sketch_index(tmp_path, 1) as index:
        put(index, {f"other{n}": sketch(1 + n % 20) for n in range(400)})
        put(index, {f"twin{n}": sketch(0, shift=1, take=1) for n in range(80)})
        index.remove(f"twin{n}" for n in range(80))
        assert best(index, 0) == "0"


def test_a_long_rebuild_reports_its_progress(tmp_path, monkeypatch):
    sketch_index(tmp_path, 25).close()
    cache_of(tmp_path).unlink()
    monkeypatch.setattr(prefilter, "_BATCH", 10)
    steps = []
    with Index(tmp_path, progress=lambda *step: steps.append(step)) as index:
        assert best(index, 4) == "4"
        put(index, {"new": sketch(30)})  # A short tail is no rebuild, however large the index.
        assert best(index, 30) == "new"
    assert steps == [(0, 25), (10, 25), (20, 25), (25, 25)]
