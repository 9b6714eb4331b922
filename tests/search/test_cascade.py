import gc

from coverindex import Index
from coverindex.search.cascade import Cascade
from tests.music import put, sketch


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
