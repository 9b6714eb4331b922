import random
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from coverindex.errors import StoreError
from coverindex.words import inverted_index
from coverindex.words.inverted_index import WordIndex
from coverindex.words.similarity import text_terms, word_score
from coverindex.words.transcript import Transcript
from tests.words.texts import ENGINE, LANTERN, misheard, timed

HEARD = timed(misheard(LANTERN, 0.4))


@pytest.fixture
def path(tmp_path):
    words = f"{LANTERN} {ENGINE}".split()
    others = [(n, timed(" ".join(random.Random(n).sample(words, 40)))) for n in range(10, 60)]
    with WordIndex(tmp_path / "words") as index:
        index.add([(2**40, timed(LANTERN)), (0, timed(ENGINE)), (3, Transcript()), *others])
    return tmp_path / "words"


def best(index, query, **options):
    return [serial for serial, _ in index.search(query, 1, **options)]


def test_a_misheard_text_and_a_typed_line_are_found(path):
    with WordIndex(path) as index, ThreadPoolExecutor(3) as threads:
        assert list(threads.map(lambda _: best(index, HEARD), range(3))) == [[2**40]] * 3
        assert index.search("parked his PURPLE tractor!", 1) == [(0, pytest.approx(1))]
        assert best(index, 'tractor" OR * NEAR( purple tractor') == [0]
        assert index.search("") == index.search("zzyzx") == index.search(Transcript()) == []


def test_an_upper_bound_is_close_above_the_similarity():
    words = f"{LANTERN} {ENGINE} and the you".split()
    texts = [timed(" ".join(random.Random(n).choices(words, k=5 * n))) for n in range(40)]
    with WordIndex() as index:
        index.add(enumerate(texts))
        bounds = index.upper_bounds(HEARD, range(50))
    assert list(bounds) == list(range(40))
    for serial, text in enumerate(texts):
        exact = word_score(text_terms(HEARD), text_terms(text)).similarity
        assert exact - 1e-9 <= bounds[serial] <= exact + 0.002


def test_a_filter_acts_before_the_limit(path):
    with WordIndex(path) as index:
        assert best(index, HEARD, allowed=lambda serials: serials == 17) == [17]
        assert best(index, HEARD, allowed=lambda serials: serials < 0) == []


def test_a_text_is_replaced_and_removed_as_others_watch(path):
    with WordIndex(path) as index, WordIndex(path) as reader:
        index.add([(0, timed("velvet zeppelin picnic"))])
        assert best(reader, "velvet zeppelin") == [0]
        assert 0 not in dict(reader.search("purple tractor", 100))
        index.remove([0, 0, 999])
        assert reader.search("velvet zeppelin") == []
        assert reader.serials() == {2**40, 3, *range(10, 60)}
        index.remove(index.serials())
    with closing(sqlite3.connect(path)) as db:
        db.execute("CREATE VIRTUAL TABLE temp.listed USING fts5vocab(main, postings, row)")
        assert db.execute("SELECT count(*) FROM listed").fetchone() == (0,)


def test_an_index_of_other_terms_is_emptied(path, monkeypatch):
    monkeypatch.setattr(inverted_index, "_version", lambda: 1)
    with WordIndex(path) as index:
        assert index.serials() == set()
        assert index.search(HEARD) == []


def test_a_damaged_file_is_one_error(path):
    path.write_bytes(b"not a database" * 100)
    with pytest.raises(StoreError, match="words: the index of words cannot be used"):
        WordIndex(path)
