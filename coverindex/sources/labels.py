"""What a track's or a work's metadata says of the work, under any of the usual headers."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache

# A society's code may be called "ISWC Code", "ISWC No." or "Work ISWC".
_CODE = "(work|track|recording|song)?{}s?(code|no|nr|num|number|id)?"
_HEADERS = {
    "iswc": re.compile(_CODE.format("iswc") + "|codeiswc|internationalstandardmusicalworkcode"),
    "isrc": re.compile(_CODE.format("isrc") + "|codeisrc|internationalstandardrecordingcode"),
    "writers": re.compile("(work)?((song)?writer|composer|author)s?(names?)?|writtenby"),
    "work_title": re.compile("(work|composition)(title|name)"),
}
_ISWC = re.compile(r"(?:ISWC)?(T\d{10})")
_SEPARATORS = re.compile(r"[\s.:‐-―-]+")


@lru_cache(maxsize=1024)
def label_of(header: str) -> str | None:
    """Return `iswc`, `isrc`, `writers` or `work_title`, if the header stands for one of them."""
    bare = re.sub(r"[\W_]+", "", header.lower())
    return next((name for name, pattern in _HEADERS.items() if pattern.fullmatch(bare)), None)


def labelled(metadata: Mapping[str, str], name: str) -> str:
    """Return the value of the first key whose `label_of` is `name`, or else an empty text."""
    return metadata.get(name) or next((v for k, v in metadata.items() if label_of(k) == name), "")


def bare_iswc(text: str) -> str | None:
    """Return an ISWC without its punctuation, or None for other text and the all-zero filler."""
    found = _ISWC.fullmatch(_SEPARATORS.sub("", text).upper())
    return found[1] if found and int(found[1][1:]) else None


def work_key(work: str) -> str:
    """Return what all spellings of a work's id have in common."""
    return bare_iswc(work) or unicodedata.normalize("NFC", work).replace("\xa0", " ")
