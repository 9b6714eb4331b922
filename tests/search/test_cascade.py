import gc

import numpy as np

from coverindex import Chroma, Index
from coverindex.features.extraction import analyse
from coverindex.features.windows import Features
from coverindex.search.cascade import Cascade
from tests.music import progression, put, sketch, sketch_index


def test_a_query_frees_its_arrays_without_the_garbage_collector(tmp_path):
    with Index(tmp_path, create=True) as index:
        put(index, {str(seed): sketch(seed) for seed in range(4)})
        index.query_id("0", top=2, shortlist=2)  # Compiling leaves garbage of its own.
        gc.collect()
        gc.disable()
        try:
            assert index.query_id("0", top=2, shortlist=2).matches[0].id == "0"
            assert not [one for one in gc.get_objects() if type(one) is Cascade]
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
