"""Finds tracks by the words of their titles, artists, works and ids, in a catalogue of any size.

Nothing is built beforehand. A search reads blocks of tracks until its page is full or its turn is
over, and says where to go on. Each block's text stays in memory, so later searches only scan bytes.
"""

import hashlib
import time
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, takewhile
from typing import NamedTuple

from coverindex.index.catalogue import Catalogue, Position
from coverindex.index.shard import Shard
from coverindex.results import Track
from coverindex.storage.records import Buffer, DamagedRecordError, decode_json
from coverindex.storage.store import Snapshot

_BLOCK = 2048  # Serials.
_TURN_SECONDS = 0.4
_FIELDS = ("title", "artist", "work")
_ONE_LINE = bytes.maketrans(b"\t\n", b"  ")
# Letters that Unicode does not split into a plain one and an accent.
_PLAIN = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe", "’": "'"})


class TrackPage(NamedTuple):
    """Some tracks, where to go on unless they are the last, and the share searched so far."""

    tracks: list[Track]
    after: Position | None
    searched: float


class _Lines(NamedTuple):
    """A line of `text` for each track, which ends in a tab and its serial."""

    commit: int
    digest: bytes
    text: bytes


class Titles:
    """Searches a catalogue's texts, and follows its changes. Threads may share one."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._blocks: dict[tuple[int, int], _Lines] = {}

    def find(self, text: str, after: Position, most: int) -> TrackPage:
        """Up to `most` tracks that hold every word, in any case and with any accents.

        They come in the order of adding. A page can be short, or empty, and not be the last.
        """
        words = sorted(_folded(text).split(), key=len, reverse=True)
        if not words:
            listed = list(islice(self._catalogue.tracks(after), most + 1))
            last = listed[most - 1][0] if listed[most:] else None
            return TrackPage([track for _, track in listed[:most]], last, 1.0)
        deadline = time.monotonic() + _TURN_SECONDS
        shards = self._catalogue.shards()
        tracks: list[Track] = []
        for number in range(after[0], len(shards)):
            shard, done = shards[number], after[1] if number == after[0] else 0
            while block := self._block_after(shard, number, done):
                lines, stop, share = block
                searched = (number + share) / len(shards)
                for serial in _serials_with(words, lines):
                    if serial > done and (track := _track(shard, serial)):
                        if len(tracks) == most:
                            return TrackPage(tracks, (number, serial - 1), searched)
                        tracks.append(track)
                done = stop - 1
                if time.monotonic() > deadline:
                    return TrackPage(tracks, (number, done), searched)
        return TrackPage(tracks, None, 1.0)

    def _block_after(self, shard: Shard, number: int, done: int) -> tuple[bytes, int, float] | None:
        """The next block's text, the serial that follows it, and the share of the shard to it."""
        with shard.store.environment.read() as transaction:
            snapshot, commit = Snapshot(transaction, shard.store), transaction.id()
            if (following := next(snapshot.serials(done), None)) is None:
                return None
            first = following - following % _BLOCK
            block = self._blocks.get((number, first))
            if block is None or block.commit != commit:
                block = self._blocks[number, first] = _renewed(block, snapshot, first, commit)
            return block.text, first + _BLOCK, following / snapshot.last_serial()


def _renewed(block: _Lines | None, snapshot: Snapshot, first: int, commit: int) -> _Lines:
    """The block as of `commit`. Hashing its records is far quicker than decoding them again."""
    serials = list(takewhile(lambda n: n < first + _BLOCK, snapshot.serials(max(0, first - 1))))
    records = [snapshot.raw("tracks", serial) or b"" for serial in serials]
    digest = hashlib.sha256(b"".join(records) + repr(serials).encode()).digest()
    if block and block.digest == digest:
        return block._replace(commit=commit)
    return _Lines(commit, digest, b"".join(map(_line, serials, records)))


def _line(serial: int, record: Buffer) -> bytes:
    try:
        # Checking every field, as `decode_track` does, can wait until the track is found.
        track = decode_json(record, "track")
        texts = {**track.get("fallback", {}), **track["tags"], **track["metadata"]}
        text = " ".join([track["id"], *filter(None, map(texts.get, _FIELDS))])
    except (DamagedRecordError, AttributeError, LookupError, TypeError):
        return b""
    return b"%b\t%d\n" % (_folded(text).translate(_ONE_LINE), serial)


def _serials_with(words: list[bytes], text: bytes) -> Iterator[int]:
    if not all(word in text for word in words[1:]):
        return
    end = 0
    while (found := text.find(words[0], end)) >= 0:
        start, end = text.rfind(b"\n", 0, found) + 1, text.index(b"\n", found)
        line, _, serial = text[start:end].partition(b"\t")
        if all(word in line for word in words):
            yield int(serial)


def _track(shard: Shard, serial: int) -> Track | None:
    with suppress(DamagedRecordError), shard.store.read() as snapshot:
        return snapshot.track(serial).public()
    return None  # Removed since its block was read.


def _folded(text: str) -> bytes:
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text.casefold()).translate(_PLAIN)
        text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return text.lower().encode("utf-8", "surrogatepass")
