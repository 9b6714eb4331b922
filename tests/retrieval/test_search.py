import gc
import json

import numpy as np

from coverindex import Chroma, Index
from coverindex.features.extraction import analyse
from coverindex.features.windows import Features
from coverindex.retrieval.query import Query
from coverindex.retrieval.search import Search
from tests.music import progression, put, run_command, sketch, sketch_index, version


def test_a_query_frees_its_arrays_without_the_garbage_collector(tmp_path):
    with Index(tmp_path, create=True) as index:
        put(index, {str(seed): sketch(seed) for seed in range(4)})
        index.query_id("0", top=2, shortlist=2)  # Compiling leaves garbage of its own.
        gc.collect()
        gc.disable()
        try:
            assert index.query_id("0", top=2, shortlist=2).matches[0].id == "0"
            assert not [one for one in gc.get_objects() if type(one) is Search]
        finally:
            gc.enable()


def test_a_version_that_is_found_leads_to_those_that_are_like_it(tmp_path):
    both = Chroma(np.vstack([progression(seed, 2, 1).chroma for seed in (200, 201)]), 2)
    with sketch_index(tmp_path, 150) as index:

        def shortlisted():
            return {match.id for match in index.query(progression(200), shortlist=10).matches}

        put(index, {"second half": sketch(201, 7, 2)})
        assert "second half" not in shortlisted()
        put(index, {"both halves": Features.of(analyse(both))})
        assert shortlisted() > {"second half", "both halves"}
        assert len(shortlisted()) == 10


def test_copies_of_the_query_fold_into_one_row_and_leave_room_for_its_cover(tmp_path):
    with sketch_index(tmp_path, 70) as index:
        put(index, {f"copy {n}": version(0) for n in range(120)} | {"cover": version(0, "b")})
        assert "cover" not in [match.id for match in index.query_id("copy 0").matches]
        first, second, *others = index.query_id("copy 0", fold_copies=True).matches
    assert {first.id, *first.copies} == {f"copy {n}" for n in range(120)}
    assert (second.rank, second.id, second.same_work, len(others)) == (2, "cover", True, 8)
    table = run_command("query", tmp_path, "--id", "copy 0").stdout
    assert "121 recordings of this work" in table
    assert "Row 1 stands for 120 copies" in table
    listed = json.loads(run_command("query", tmp_path, "--id", "copy 0", "--json").stdout)
    assert [match["same_recording"] for match in listed["matches"]] == [True] * 10


def test_a_query_is_prepared_once_for_all_shards(tmp_path, monkeypatch):
    prepare, calls = Query._prepare, []
    monkeypatch.setattr(Query, "_prepare", lambda *given: calls.append(1) or prepare(*given))
    with sketch_index(tmp_path, 30, shards=3) as index:
        assert index.query_id("4", top=1, shortlist=2).matches[0].id == "4"
    assert len(calls) == 1
