"""Finds tracks by the words of their titles, artists, works and ids, in a catalogue of any size.

Nothing is built beforehand. A search reads blocks of tracks until its page is full or its turn is
over, and says where to go on. Each block's text stays in memory, so later searches only scan bytes.
"""

import hashlib
import os
import re
import string
import time
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import islice, product, takewhile
from typing import NamedTuple

from coverindex.index.catalogue import Catalogue
from coverindex.index.shard import Shard
from coverindex.results import Track
from coverindex.storage.records import Buffer, DamagedRecordError, decode_json
from coverindex.storage.snapshot import Snapshot

_BLOCK = 2048  # Serials.
_TURN_SECONDS = 0.4
_ONE_LINE = bytes.maketrans(b"\t\n", b"  ")
_PUNCTUATION = string.punctuation.encode()
# Letters that Unicode does not split into a plain one and an accent, and signs for an apostrophe.
_PLAIN = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe"} | dict.fromkeys("’‘ʼʻ´", "'")
)
_INSIDE_A_WORD = re.compile(rb"'|(?<=\b\w)\.")  # As in "it's" and "R.E.M."


class Cursor(NamedTuple):
    """Where a search goes on: after `serial` of `shard`, among the matches of `rank`.

    Rank 0 has every word in its title. Rank 1 needs its artist, work or id too, and 2 its folders.
    """

    rank: int = 0
    shard: int = 0
    serial: int = 0


class TrackPage(NamedTuple):
    """Some tracks, where to go on unless they are the last, and the share searched so far."""

    tracks: list[Track]
    after: Cursor | None
    searched: float


class _Lines(NamedTuple):
    """A line for each track in `text` (serial, title, the rest, with tabs) and in `folders`."""

    commit: int
    digest: bytes
    text: bytes
    folders: bytes


class Titles:
    """Searches a catalogue's texts, and follows its changes. Threads may share one."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._blocks: dict[tuple[int, int], _Lines] = {}

    def find(self, text: str, after: Cursor, limit: int) -> TrackPage:
        """Up to `limit` tracks that hold every word, whatever its case, accents and punctuation.

        They come by rank, and then in the order of adding. Folders count only if `text` has a
        slash. A page can be short, or empty, and not be the last.
        """
        words = re.findall(rb"[a-z0-9\x80-\xff]+", _INSIDE_A_WORD.sub(b"", _folded(text)))
        words.sort(key=len, reverse=True)
        if not words:
            listed = list(islice(self._catalogue.tracks((after.shard, after.serial)), limit + 1))
            last = Cursor(0, *listed[limit - 1][0]) if listed[limit:] else None
            return TrackPage([track for _, track in listed[:limit]], last, 1.0)
        deadline = time.monotonic() + _TURN_SECONDS
        shards = self._catalogue.shards()
        passes = list(product(range(3 if "/" in text or os.sep in text else 2), range(len(shards))))
        tracks: list[Track] = []
        for step, (rank, number) in enumerate(passes):
            if (rank, number) < after[:2]:
                continue
            shard, done = shards[number], after.serial if (rank, number) == after[:2] else 0
            while block := self._block_after(shard, number, done):
                lines, stop, share = block
                searched = (step + share) / len(passes)
                for serial in _serials_with(words, lines, rank):
                    if serial > done and (track := _track(shard, serial)):
                        if len(tracks) == limit:
                            return TrackPage(tracks, Cursor(rank, number, serial - 1), searched)
                        tracks.append(track)
                done = stop - 1
                if time.monotonic() > deadline:
                    return TrackPage(tracks, Cursor(rank, number, done), searched)
        return TrackPage(tracks, None, 1.0)

    def _block_after(
        self, shard: Shard, number: int, done: int
    ) -> tuple[_Lines, int, float] | None:
        """The next block's text, the serial that follows it, and the share of the shard to it."""
        with shard.store.read() as snapshot:
            commit = snapshot.commit_id()
            if (following := next(snapshot.serials(done), None)) is None:
                return None
            first = following - following % _BLOCK
            block = self._blocks.get((number, first))
            if block is None or block.commit != commit:
                block = self._blocks[number, first] = _renewed(block, snapshot, first, commit)
            return block, first + _BLOCK, following / snapshot.last_serial()


def _renewed(block: _Lines | None, snapshot: Snapshot, first: int, commit: int) -> _Lines:
    """The block as of `commit`. Hashing its records is far quicker than decoding them again."""
    serials = list(takewhile(lambda n: n < first + _BLOCK, snapshot.serials(max(0, first - 1))))
    records = [snapshot.raw("tracks", serial) or b"" for serial in serials]
    digest = hashlib.sha256(b"".join(records) + repr(serials).encode()).digest()
    if block and block.digest == digest:
        return block._replace(commit=commit)
    lines = list(map(_line, serials, records))
    text, folders = (b"".join(line[part] + b"\n" for line in lines) for part in (0, 1))
    return _Lines(commit, digest, text, folders)


def _line(serial: int, record: Buffer) -> tuple[bytes, bytes]:
    """A track's searchable text and its folders. A file's name stands in for a missing title."""
    try:
        # Checking every field, as `decode_track` does, can wait until the track is found.
        track = decode_json(record, "track")
        texts = {**track.get("fallback", {}), **track["tags"], **track["metadata"]}
        folder, name = (
            os.path.split(track["id"]) if os.path.isabs(track["id"]) else ("", track["id"])
        )
        others = " ".join([name, texts.get("artist", ""), texts.get("work", "")])
        title, rest, folders = (
            _folded(text).translate(_ONE_LINE, _PUNCTUATION)
            for text in (texts.get("title") or name, others, folder)
        )
    except (DamagedRecordError, AttributeError, LookupError, TypeError):
        return b"", b""
    return b"%d\t%b\t%b" % (serial, title, rest), folders


def _serials_with(words: list[bytes], lines: _Lines, rank: int) -> Iterator[int]:
    """The tracks that hold every word in their first `rank + 1` fields, and not in fewer."""
    text = lines.text
    if rank == 2:
        text = b"\n".join(
            map(b"\t".join, zip(text.split(b"\n"), lines.folders.split(b"\n"), strict=True))
        )
    if not all(word in text for word in words[1:]):
        return
    end = 0
    while (found := text.find(words[0], end)) >= 0:
        start, end = text.rfind(b"\n", 0, found) + 1, text.index(b"\n", found)
        serial, *fields = text[start:end].split(b"\t")
        these, fewer = b" ".join(fields[: rank + 1]), b" ".join(fields[:rank])
        if all(word in these for word in words) and not all(word in fewer for word in words):
            yield int(serial)


def _track(shard: Shard, serial: int) -> Track | None:
    with suppress(DamagedRecordError), shard.store.read() as snapshot:
        return snapshot.track(serial).public()
    return None  # Removed since its block was read.


def _folded(text: str) -> bytes:
    """The text in lower case and without accents, with all its punctuation in ASCII."""
    if not text.isascii():
        # Once before, since "´" would be split into a space and an accent.
        letters = unicodedata.normalize("NFKD", text.casefold().translate(_PLAIN)).translate(_PLAIN)
        text = "".join(map(_plain, letters))
    return text.lower().replace("`", "'").encode("utf-8", "surrogatepass")


@cache
def _plain(letter: str) -> str:
    kind = unicodedata.category(letter)
    if unicodedata.combining(letter) or kind == "Cf":
        return ""
    return "-" if kind.startswith("P") and not letter.isascii() else letter
