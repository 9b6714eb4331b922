"""Reads text from before Unicode, whose code page nothing states.

A title is too short for the general detectors, so each code page is scored by how usual its
reading is in the languages that it serves.
"""

import codecs
import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise

from coverindex.errors import UsageError

WESTERN = "cp1252"

# What other code pages look like when read as Windows-1252. Compiled on first use.
_GARBLED = (
    r"[\udc80-\udcff\ufffdƒ†‡ˆ‰˜]"  # Undefined bytes, and signs that no title has.
    r"|[À-ÿ]{4}|[^\x00-\x7f]{5}|[ŠŒŽšœž][£¥¦§¨¬¯±]"  # Long runs of accents.
    r"|(?<![A-Za-z\x80-\uffff])(?![Þþ]|[Çç]à|[\xa0«»“”‘’…¿¡–—]+(?![\x80-\uffff]))"
    r"[^\x00-\x7f]{2,}+(?![A-Za-z])(?<![\xa0»”’…])"  # A word with no plain letter.
    r"|[a-z][À-ÞŠŒŽŸ¹³]|[A-Za-zÀ-ÿ][‚„¡-¬¯±³µ¶¸¹¼-¿][A-Za-zÀ-ÿ]"  # Capitals and signs in a word.
    r"|[£¥¯][a-zà-ÿ]|ø[íáéì]|[A-Za-z]ì[a-z]|œ[wæ]|\bœ[lmpr]"  # Polish and Czech.
    r"|[ÂÃ][\x80-¿]"  # UTF-8 pasted into the same file.
)
# Letters from the most frequent down.
_ALPHABETS = {
    "cp1251": "оеаинтсрвлкмдпуяыьгзбчйхжшюіцщэфёїєъјў",
    "koi8-r": "оеаинтсрвлкмдпуяыьгзбчйхжшюцщэфёъ",
    "cp1253": "αοτιενρσκπμςυληάίόέγδωήύχθφώβξζψϊ",
    "cp1255": "יוהלארתבמשנםעדחקפכסגןטצזךףץ",
    "cp1256": "اليمونربتهةعدفكقسحأجشصىخطإزضغذثءئظآؤ",
    "cp874": "านรอกเง่ม้ยัวลดทีสิตะหบปคแจพขใไช็ืำูุโผถศึ์ซณธญษภ",
}
_ACCENTS = {
    WESTERN: "éáóíäüöèñãçåøàúêôßâæõîëïûùòìýðþœ",
    "cp1250": "áíéěłóřąęžšýčśżůćőăńöüúşţîâňűźďťľđäô",
}
_PUNCTUATION = "’‘“”«»–—…№·\xa0\u3000、。・「」（）！？～，："
_UNLIKELY = 1e-7


def checked_encoding(name: object) -> str | None:
    """Python's name for a text encoding that a user gave; raises `UsageError` if there is none."""
    if name is None:
        return None
    try:
        b"title ".decode(str(name), "replace")
        return codecs.lookup(str(name)).name
    except (LookupError, ValueError):
        raise UsageError(
            f"encoding must be a name such as cp1251 or shift_jis, not {name!r}"
        ) from None


def looks_western(text: str) -> bool:
    """Whether text that was read as Windows-1252 looks like a language that uses it."""
    return text.isascii() or not re.search(_GARBLED, text)


def guess_code_page(data: bytes) -> str:
    """The likeliest code page of bytes that are not UTF-8."""
    if looks_western(data.decode(WESTERN, "replace")):
        return WESTERN
    sample = b"\n".join(line for line in data.splitlines() if not line.isascii())[:4096]
    return max(_MODELS, key=lambda encoding: _likelihood(sample, encoding))


def decode_tags(
    tags: Mapping[str, bytes], encoding: str | None
) -> tuple[dict[str, str], list[str]]:
    """A file's tags as text on one line, and a warning if their code page is a guess.

    Those that are not UTF-8 are in `encoding`, if it is given.
    """
    texts = {tag: text for tag, data in tags.items() if (text := _as_utf8(data)) is not None}
    legacy = {tag: data for tag, data in tags.items() if tag not in texts}
    joined = b"\n".join(legacy.values())
    code_page = encoding or guess_code_page(joined)
    for tag, data in legacy.items():
        texts[tag] = codecs.getincrementaldecoder(code_page)("replace").decode(data)
    texts = {tag: re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", texts[tag]).strip() for tag in tags}
    warnings = []
    if not encoding and not looks_western(joined.decode(WESTERN, "replace")):
        shown = " and ".join(repr(texts[tag]) for tag in legacy)
        warnings.append(
            f"its tags name no code page and were read as {code_page}, giving {shown}; "
            "if that is wrong, add it with --encoding"
        )
    return {tag: text for tag, text in texts.items() if text}, warnings


def _as_utf8(data: bytes) -> str | None:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        text = decoder.decode(data)
    except UnicodeDecodeError:
        return None
    # ID3v1 cuts a field at 30 bytes, even inside a character.
    was_cut = len(data) >= 30 and not text.isascii()
    return None if decoder.getstate()[0] and not was_cut else text


def _likelihood(data: bytes, encoding: str) -> float:
    # A field of fixed length may end inside a character, which this decoder holds back.
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    text = " " + decoder.decode(data)
    total = math.log(1e-4) * len(decoder.getstate()[0])
    for before, letter in pairwise(text):
        if letter.isascii():
            chance = 0.04
        elif letter in _PUNCTUATION:
            chance = 1e-3
        else:
            chance = _MODELS[encoding](letter)
        if letter.isalpha() and before.isalpha():
            if letter.isupper() and not letter.isascii():
                chance *= 0.01 if before.islower() else 0.7
            if encoding in _ACCENTS:
                chance *= 1 if letter.isascii() or before.isascii() else 0.2
            elif letter.isascii() != before.isascii():  # Two scripts in one word.
                chance *= 0.01
        total += math.log(chance)
    return total


def _by_rank(alphabet: str, share: float, letter: str) -> float:
    rank = alphabet.find(letter.lower())
    return _UNLIKELY if rank < 0 else share * 0.1 * 0.9**rank


def _lead_byte(letter: str, encoding: str) -> int:
    """The national standards put their common characters in a range of rows."""
    return letter.encode(encoding, "replace")[0]


def _japanese(letter: str) -> float:
    if "ぁ" <= letter <= "ー":
        return 4e-3
    return 2e-4 if 0x88 <= _lead_byte(letter, "cp932") <= 0x98 else _UNLIKELY


def _chinese(encoding: str, first: int, last: int, chance: float, letter: str) -> float:
    return chance if first <= _lead_byte(letter, encoding) <= last else _UNLIKELY


def _korean(letter: str) -> float:
    if not "가" <= letter <= "힣" or len(letter.encode("euc_kr")) > 2:
        return _UNLIKELY
    vowel, final = divmod((ord(letter) - ord("가")) % 588, 28)
    is_usual = final in (0, 1, 4, 8, 16, 17, 21) and vowel in (0, 1, 4, 5, 6, 8, 9, 13, 18, 20)
    return 1e-3 if is_usual else 5e-5


_MODELS: dict[str, Callable[[str], float]] = {
    **{name: partial(_by_rank, letters, 0.3) for name, letters in _ACCENTS.items()},
    **{name: partial(_by_rank, letters, 1.0) for name, letters in _ALPHABETS.items()},
    "cp932": _japanese,
    "gbk": partial(_chinese, "gb2312", 0xB0, 0xD7, 3e-4),
    "cp950": partial(_chinese, "big5", 0xA4, 0xC6, 2e-4),
    "cp949": _korean,
}
