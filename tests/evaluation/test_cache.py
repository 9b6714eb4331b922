import os

import numpy as np
import pytest

from coverindex import UsageError
from coverindex.evaluation.cache import LIMIT_VARIABLE, Cache, key_of

TENTH = {"values": np.zeros(100_000, np.uint8)}


def test_past_the_limit_the_entries_used_longest_ago_go(tmp_path, monkeypatch):
    monkeypatch.setenv(LIMIT_VARIABLE, "1")
    keys = [key_of(number) for number in range(11)]
    for age, key in enumerate(keys[:10]):
        Cache(tmp_path).put(key, TENTH)
        os.utime(tmp_path / key[:2] / key, (age, age))
    (mine := tmp_path / keys[0][:2] / "notes.txt").write_bytes(bytes(2 << 20))
    os.utime(mine, (0, 0))
    cache = Cache(tmp_path)
    assert cache.get(keys[0])
    cache.put(keys[10], TENTH)
    assert [n for n, key in enumerate(keys) if not cache.get(key)] == [1, 2, 3]
    for number in range(11, 40):
        cache.put(key_of(number), TENTH)
    assert sum(path.stat().st_size for path in tmp_path.glob("*/*") if path != mine) <= 1 << 20
    assert mine.exists()


@pytest.mark.parametrize("limit", ["0", "2GB", "nan"])
def test_a_bad_limit_is_refused(tmp_path, monkeypatch, limit):
    monkeypatch.setenv(LIMIT_VARIABLE, limit)
    with pytest.raises(UsageError, match=LIMIT_VARIABLE):
        Cache(tmp_path)
