import random

import pytest

from coverindex.words.similarity import text_terms, word_score
from coverindex.words.terms import shipped_table, split_words
from coverindex.words.transcript import Transcript
from tests.words.texts import ENGINE, LANTERN, misheard


def score(one, other):
    return word_score(*(text_terms(Transcript.from_text(text)) for text in (one, other)))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("Don't stop SINGING, looooong", "don’t stop singin' long"),
        ("Ça déborde, Straße", "ca de\u0301borde strasse"),
        ("ありがとう", "アリガトウ"),
        ("爱你", "愛 你"),
    ],
)
def test_spellings_of_the_same_words_are_alike(one, other):
    assert split_words(one) == split_words(other) != []


def test_common_words_of_any_language_weigh_less_than_rare_ones():
    words = split_words("the love que nicht не walrus marmalade")
    weights = shipped_table().weigh(words)[1][: len(words)]
    assert weights[:5].max() < 2 and weights[5:].min() > 6


def test_a_misheard_text_is_surprising_and_an_unrelated_one_is_not():
    assert score(LANTERN, LANTERN).similarity == pytest.approx(1)
    assert score(misheard(LANTERN, 0.4), LANTERN).p_value < 1e-12
    assert score(ENGINE, LANTERN).p_value > 0.05


def test_a_pair_in_another_language_needs_more_to_be_as_surprising():
    french = "le héron a volé ma théière près de la rivière"
    foreign, english = score(french, french), score(french, f"{french} the and you")
    assert foreign.similarity >= english.similarity and foreign.p_value > english.p_value


def test_no_words_are_no_evidence():
    assert score("", LANTERN) == score("", "") == (0, 1)


def test_a_stock_line_does_not_make_one_work_however_often_it_is_sung():
    line = "baby I love you so\n"
    assert score(line * 30, line * 30).p_value > 1e-4
    assert score(line * 30 + LANTERN, line * 30 + ENGINE).p_value > 1e-2


@pytest.mark.parametrize("seed", range(10))
def test_the_score_is_symmetric_and_bounded(seed):
    chance, words = random.Random(seed), f"{LANTERN} {ENGINE}".split()
    one, other = (" ".join(chance.choices(words, k=chance.randrange(300))) for _ in range(2))
    assert score(one, other) == pytest.approx(score(other, one))
    assert 0 <= score(one, other).similarity <= 1
    assert 0 < score(one, other).p_value <= 1
