"""The caches of tracks' records follow every kind of change, and read no more than they must."""

from dataclasses import replace

from hypothesis import given, settings
from hypothesis import strategies as st

from coverindex import Index
from coverindex.index.transcribing import store_words
from coverindex.index.works import works_of
from coverindex.storage.records import TrackRecord, decode_track
from coverindex.storage.store import StoredTrack
from coverindex.storage.track_cache import TrackCache
from coverindex.words.transcript import Transcript
from tests.music import sketch

STEPS = st.tuples(
    st.sampled_from(["add", "relabel", "remove", "look"]),
    st.sampled_from("abcd"),
    st.sampled_from(["", "x", "y"]),
)


@settings(max_examples=40)
@given(st.lists(STEPS, max_size=12))
def test_it_always_equals_a_fresh_reading(tmp_path_factory, steps):
    cache = TrackCache(lambda record: decode_track(record).work or None)
    with Index(tmp_path_factory.mktemp("index"), create=True) as index:
        shard = index._catalogue.shard(0)
        for step, name, work in [*steps, ("look", "", "")]:
            track = TrackRecord(name, metadata={"work": work})
            if step == "remove":
                shard.remove([name])
            elif step != "look":
                shard.put([StoredTrack(track, sketch(0) if step == "add" else None)])
            else:
                with shard.store.read() as snapshot:
                    fresh = [(n, w) for n in snapshot.serials() if (w := snapshot.track(n).work)]
                    assert list(zip(*cache.of(snapshot), strict=True)) == fresh


def test_a_commit_costs_only_its_own_tracks_and_words_cost_nothing(tmp_path):
    read = []
    cache = TrackCache(lambda record: read.append(decode_track(record).id))
    track = TrackRecord("0", metadata={"work": "w"})
    with Index(tmp_path, create=True) as index:
        catalogue = index._catalogue
        for name in "012":
            catalogue.put([StoredTrack(replace(track, id=name), sketch(0))])
            with catalogue.shard(0).store.read() as snapshot:
                cache.of(snapshot)
        works = works_of(catalogue)
        store_words(catalogue, [(track, Transcript.from_text("la la"))])
        catalogue.put([StoredTrack(TrackRecord("no work"), sketch(1))])
        assert (read, works_of(catalogue)) == (["0", "1", "2"], works)
        assert works.part(())[:2] == (4, 2)
