import bz2
import math
from collections import Counter
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coverindex.features.chroma import full_range
from coverindex.scoring.compression import (
    ThesisSequences,
    bzip2_size,
    duplicate,
    median_filter,
    ncd,
)
from coverindex.scoring.context_model import code_lengths, combined_ncd, symbol_changes
from tests.music import version


def symbols(*values):
    return np.array(values, np.uint8)


def test_ncd_by_hand():
    assert ncd(100, 80, 130) == (130 - 80) / 100
    assert ncd(50, 50, 50) == 0
    assert ncd(30, 50, 80) == 1


def test_duplication_and_median_filter_by_hand():
    assert duplicate(symbols(1, 2, 3, 4), 3).tolist() == [1, 2, 3, 2, 3, 4]
    assert duplicate(symbols(1, 2), 6).tolist() == [1, 2]
    assert median_filter(symbols(0, 0, 9, 0, 5, 5, 7), 3).tolist() == [0, 0, 0, 5, 5, 5, 7]


def test_the_quicker_level_gives_the_size_of_the_default_one():
    for length in 4000, 160_000:
        text = np.random.default_rng(0).integers(65, 89, length, np.uint8).tobytes()
        assert bzip2_size(text) == len(bz2.compress(text))


def test_the_thesis_distance_step_by_step():
    query, target = version(0, "a").analysis, version(0, "b").analysis
    totals = [full_range(analysis.chroma).sum(axis=0) for analysis in (query, target)]
    shift = max(range(12), key=lambda turn: totals[0] @ np.roll(totals[1], turn))
    assert shift == 9

    def text(sequence, turn):
        padded = [int(symbol) for symbol in (sequence[0], *sequence, sequence[-1])]
        filtered = [sorted(padded[at : at + 3])[1] for at in range(len(sequence))]
        letters = bytes(65 + symbol // 12 * 12 + (symbol + turn) % 12 for symbol in filtered)
        return b"".join(letters[at : at + 6] for at in range(len(letters) - 5))

    distances = []
    for row in range(3):
        x, y = text(query.sequences[row], 0), text(target.sequences[row], shift)
        cx, cy, cxy = (len(bz2.compress(data)) for data in (x, y, x + y))
        distances.append((cxy - min(cx, cy)) / max(cx, cy))
    found = ThesisSequences(query).distance(ThesisSequences(target))
    assert found == pytest.approx(np.mean(distances))


def test_changes_collapse_runs_and_keep_the_mode():
    assert symbol_changes(symbols(0, 0, 23, 23, 23, 11, 0), 2).tolist() == [2, 13, 1, 2]


def test_code_length_by_hand():
    # The first symbol is 1 of 12. The second is unseen at order 0, and order 1 has no counts.
    first, second = 1 / 12, (20 / 12) / 21
    assert code_lengths(symbols(0, 1), symbols(), 12)[0] == pytest.approx(
        -math.log2(first * second)
    )


def plain_bits(sequences, alphabet):
    seen, totals, bits = Counter(), Counter(), 0
    for sequence in sequences:
        for at, symbol in enumerate(sequence):
            chance = 1 / alphabet
            for order in range(min(at, 2) + 1):
                context = tuple(sequence[at - order : at])
                chance = (seen[context, symbol] + 20 * chance) / (totals[context] + 20)
                seen[context, symbol] += 1
                totals[context] += 1
            bits -= math.log2(chance)
    return bits


@given(st.integers(0, 999), st.integers(0, 11))
def test_the_combined_ncd_equals_the_plain_reference(seed, shift):
    random = np.random.default_rng(seed)
    sizes = np.array([[24], [12], [12], [12]])
    a, b = (
        random.integers(sizes, size=(4, random.integers(1, 400))).astype(np.uint8) for _ in "ab"
    )
    distances = []
    for row, [size] in enumerate(sizes):
        x = [s // 12 * 12 + (s + shift) % 12 for s, _ in groupby(a[row].tolist())]
        y = [s for s, _ in groupby(b[row].tolist())]
        joined = (plain_bits([x, y], size) + plain_bits([y, x], size)) / 2
        distances.append(ncd(plain_bits([x], size), plain_bits([y], size), joined))
    a.flags.writeable = b.flags.writeable = False
    assert combined_ncd(a, b, shift) == pytest.approx(np.mean(distances), abs=1e-5)
