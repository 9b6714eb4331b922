"""Turns text into terms, which are hashed words and word pairs, and weighs them by IDF.

Words are compared in a plain Latin spelling, so that accents, letter case, the two kinds of kana
and the two Chinese scripts make no difference. Where a script puts no spaces between words, and
in Korean, each character counts as a word.
"""

import re
import unicodedata
import zlib
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.words.models import require

TABLE_PATH = Path(__file__).with_name("idf.npz")
TEXT_WORDS = 250  # The length of a usual lyric.
RARITY_STEP = 0.1  # The unit of the table's rarities.
MAX_RARITY = 8.0  # That of a term which the table does not list.
_COLLOCATION = 1.0  # A pair that occurs at all is commoner than chance, by this log of a factor.
_ENGLISH = frozenset(
    "the i you and to it my that of your is be we for all im dont with but she".split()  # noqa: SIM905
)
_MIN_ENGLISH_SHARE = 0.12

# Thai, Lao, Tibetan, Burmese, Khmer, kana, Han and Hangul.
_UNSPACED = (
    "\u0e01-\u0fff\u1000-\u109f\u1780-\u17ff\u3041-\u30fa\u3400-\u9fff\uac00-\ud7a3"
    "\U00020000-\U0003ffff"
)
_POINTS = "\u0591-\u05bd\u05c1\u05c2\u064b-\u065f\u0670"  # Optional vowels of Hebrew and Arabic.
# `\w` leaves out combining marks: those, accents, and the vowel signs of Indic scripts.
_MARKS = f"{_POINTS}\u0300-\u036f\u0900-\u0963\u0966-\u0dff"
_LETTER = f"(?:[^\\W_{_UNSPACED}]|[{_MARKS}\u00ad\u200c\u200d])"
_WORD = re.compile(f"[{_UNSPACED}]|{_LETTER}+(?:['’‘`]{_LETTER}+)*")


class Terms(NamedTuple):
    """A text's distinct terms in ascending order, with their IDF weights."""

    hashes: NDArray[np.uint32]
    weights: NDArray[np.float64]
    is_english: bool


def is_english(words: Sequence[str]) -> bool:
    """Whether the commonest English words make up as much of a text as they do of a lyric."""
    return sum(map(_ENGLISH.__contains__, words)) > _MIN_ENGLISH_SHARE * len(words)


def find_words(text: str) -> list[tuple[str, re.Match[str]]]:
    """Return each word's plain spelling, with its place in the NFKC form of `text`."""
    found = _WORD.finditer(unicodedata.normalize("NFKC", text.replace("´", "'")))
    return [(word, match) for match in found if (word := _spelling(match[0]))]


def split_words(text: str) -> list[str]:
    """Return the plain spellings of the words of `text`."""
    return list(chain.from_iterable(map(_words_in, text.split())))


@lru_cache(1 << 16)
def _words_in(token: str) -> tuple[str, ...]:
    """No word reaches across a space, and looking a token up is far quicker than matching it."""
    return tuple(word for word, _ in find_words(token))


@lru_cache(1 << 16)
def _spelling(word: str) -> str:
    latin = require("anyascii").anyascii(re.sub(f"[{_POINTS}]", "", word).casefold())
    plain = re.sub("[^a-z0-9]", "", latin.lower())
    if re.match(f"[{_UNSPACED}]", word):
        return plain and f"_{plain}"  # A Chinese "song" is not the English word.
    plain = re.sub(r"([a-z])\1\1+", r"\1", plain)  # A held note, as in "looooong".
    return re.sub(r"(?<=...in)g$", "", plain)  # Sheets write "singin'", and models "singing".


def hash_terms(words: Sequence[str]) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
    """Return the hashes of `n` words, and those of their `n - 1` neighbouring pairs."""
    encoded = list(map(str.encode, words))
    singles = list(map(zlib.crc32, encoded))
    pairs = list(map(zlib.crc32, map(b" ".__add__, encoded[1:]), singles))
    return np.array(singles, np.uint32), np.array(pairs, np.uint32)


class IdfTable:
    """How rare each common term is: minus the log of its expected count in a lyric.

    `hashes` are in ascending order, and `rarities` in units of `RARITY_STEP`.
    """

    def __init__(self, hashes: NDArray[np.uint32], rarities: NDArray[np.int8]) -> None:
        self.hashes, self.rarities = hashes, rarities

    def weigh(self, words: Sequence[str]) -> tuple[NDArray[np.uint32], NDArray[np.float64]]:
        """Return the hashes and weights of `n` words, followed by those of their pairs.

        A weight is minus the log of the share of lyrics that have the term. The table has no
        pairs but English ones, so an unlisted pair is judged by its two words.
        """
        singles, pairs = hash_terms(words)
        alone = self._look_up(singles, MAX_RARITY)
        by_chance = alone[:-1] + alone[1:] + np.log(TEXT_WORDS) - _COLLOCATION
        rarities = np.append(alone, self._look_up(pairs, np.minimum(by_chance, MAX_RARITY)))
        return np.append(singles, pairs), -np.log(-np.expm1(-np.exp(-rarities)))

    def terms(self, words: Sequence[str]) -> Terms:
        """Return the set of terms. Counting them would let a chorus or a loop take over."""
        hashes, weights = self.weigh(words)
        distinct, first = np.unique(hashes, return_index=True)
        return Terms(distinct, weights[first], is_english(words))

    def _look_up(
        self, hashes: NDArray[np.uint32], default: float | NDArray[np.float64]
    ) -> NDArray[np.float64]:
        places = np.searchsorted(self.hashes, hashes) % len(self.hashes)
        return np.where(self.hashes[places] == hashes, self.rarities[places] * RARITY_STEP, default)


@cache
def shipped_table() -> IdfTable:
    """The table that every pair is scored with, whatever the catalogue holds."""
    with np.load(TABLE_PATH) as stored:
        return IdfTable(np.cumsum(stored["gaps"], dtype=np.uint32), stored["rarities"])
