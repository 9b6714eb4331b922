"""Reads lyric sheets as transcripts: plain text, LRC, and the text of a karaoke MIDI file."""

import html
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

from coverindex.errors import CoverIndexWarning, InputError
from coverindex.sources.files import read_whole
from coverindex.sources.legacy_text import WESTERN, checked_encoding, guess_code_page
from coverindex.sources.midi.reading import is_midi, read_texts
from coverindex.sources.text import is_text, split_lines, unicode_encoding
from coverindex.words.transcript import Line, Transcript

_MAX_BYTES = 1 << 20
_MAX_LINE_SECONDS = 10.0  # LRC gives no ends, and a solo may follow a line.
_KARAOKE_PAUSE_SECONDS = 2.0
_MIN_SYLLABLES = 20  # Fewer text events are a file's credits.

_TIME = re.compile(r"\[ *(?:(\d\d?):(?=\d\d:\d\d[.,]))?(\d{1,3}):(\d\d?)(?:[.,:](\d{1,3}))? *\] *")
_OFFSET = re.compile(r"(?im)^\s*\[offset: *([+-]?\d{1,7}) *\]")
# Headings, chords and LRC's tags in brackets; ChordPro's directives; HTML; the times of words.
_MARKUP = re.compile(r"\[[^][]*\]|\{[^{}]*\}|<[/\w][^<>]*>|[\x00-\x08\x0e-\x1f\x7f-\x9f]")
_HEADING = re.compile(
    r"(?i)\W*(?:(?:repeat )?(?:(?:pre|post)\W?)?(?:chorus|verse|bridge|intro|outro|hook|refrain"
    r"|solo|instrumental|interlude|couplet|strophe|estribillo|coro)[\W\dx]*"
    r"|(?:title|artist|album|(?:words|lyrics|music|written|composed)(?: by)?|作[词詞曲]) ?[:：].*"
    r"|(?:©|\(c\) \d|copyright |https?://|www\.).*)"
)
_REPEAT = re.compile(r"(?i)\((?:[x×] ?\d+|\d+ ?[x×])\)")
_CHORD = re.compile(r"[A-G][#b]?(?:m|maj|min|dim|aug|sus|add|\d)*(?:/[A-G][#b]?)?|\|")
_OTHER_FORMAT = re.compile(rb"%PDF|PK\x03\x04|\{\\rtf|\xd0\xcf\x11\xe0")


def read_lyrics(path: str | Path, encoding: str | None = None) -> Transcript:
    """Read a `.txt`, `.lrc` or MIDI file, whose kind is told from its content.

    `encoding` is that of a file which is not Unicode; without it, it is guessed with a warning.
    A file with no words gives an empty transcript. Raises `InputError` for other kinds of file.
    """
    path, encoding = Path(path), checked_encoding(encoding)
    if is_midi(path):
        return _karaoke(path, encoding)
    data = read_whole(path, _MAX_BYTES)
    if _OTHER_FORMAT.match(data) or not is_text(data[:4096]):
        raise InputError(path, "is not a lyric sheet: save it as plain text or LRC")
    return parse_lyrics(data.decode(_encoding_of(data, path, encoding), "replace"))


def parse_lyrics(text: str) -> Transcript:
    """Read plain or LRC text, such as a lyrics tag, without its headings, credits and chords."""
    rows = split_lines(re.sub(r"(?i)<br ?/?>|</p>|[\v\f\x85\u2028\u2029]", "\n", text))
    offset = int(found[1]) / 1000 if (found := _OFFSET.search(text)) else 0.0
    timed: list[tuple[float, str]] = []
    for row in rows:
        row, position, starts = row.strip(" \t\"'"), 0, []
        while stamp := _TIME.match(row, position):
            hours, minutes, seconds, fraction = (part or "0" for part in stamp.groups())
            starts.append(3600 * int(hours) + 60 * int(minutes) + float(f"{seconds}.{fraction}"))
            position = stamp.end()
        timed += [(max(0.0, start - offset), _sung(row)) for start in starts]
    plain = [words for row in rows if (words := _sung(row))]
    # A plain sheet may mark a few places with their times.
    if 2 * sum(bool(words) for _, words in timed) < len(plain):
        return Transcript(tuple(map(Line, plain)))
    timed.sort(key=lambda line: line[0])
    lines, end, following = [], 0.0, float("inf")
    for start, words in reversed(timed):
        if start < following:  # A translation has the time of its line.
            end, following = min(following, start + _MAX_LINE_SECONDS), start
        if words:
            lines.append(Line(words, start, end))
    return Transcript(tuple(reversed(lines)))


def _sung(row: str) -> str:
    """The words of a row that are sung, if any."""
    words = _REPEAT.sub("", _MARKUP.sub("", html.unescape(row))).split()
    is_chords = all(map(_CHORD.fullmatch, words)) and words != ["A"]
    text = " ".join(words)
    return "" if is_chords or _HEADING.fullmatch(text) or not re.search(r"\w", text) else text


def _encoding_of(data: bytes, path: Path, given: str | None) -> str:
    unicode = unicode_encoding(data)
    text = data.decode(unicode, "replace")
    damaged = text.count("\ufffd")
    # Unicode with a few damaged characters is still Unicode.
    if not damaged or unicode != "utf-8" or 4 * damaged < sum(not c.isascii() for c in text):
        return unicode
    if given:
        return given
    if (guess := guess_code_page(data)) != WESTERN:
        advice = "if that is wrong, save it as UTF-8 or give its encoding"
        message = f"{path}: is not UTF-8, so it was read as {guess}; {advice}"
        warnings.warn(message, CoverIndexWarning, stacklevel=3)
    return guess


def _karaoke(path: Path, encoding: str | None) -> Transcript:
    """Join the syllables of the track that has most. `/`, `\\` and line ends break a line."""
    tracks = [
        [(time, text) for time, text in track if text[:1] not in b"@%"]  # Credits and chords.
        for track in read_texts(path, str(path))
    ]
    syllables = max(tracks, key=len, default=[])
    if len(syllables) < _MIN_SYLLABLES:
        return Transcript()
    encoding = _encoding_of(b"".join(text for _, text in syllables), path, encoding)
    return Transcript(tuple(_karaoke_lines(syllables, encoding)))


def _karaoke_lines(syllables: list[tuple[float, bytes]], encoding: str) -> Iterable[Line]:
    text, start, last = "", 0.0, 0.0
    for time, syllable in [*syllables, (float("inf"), b"\n")]:
        for number, part in enumerate(re.split(r"[/\\\r\n]", syllable.decode(encoding, "replace"))):
            is_pause = time - last > _KARAOKE_PAUSE_SECONDS and " " in text[-1:] + part[:1]
            if number or is_pause:
                if words := _sung(text):
                    yield Line(words, start, last + 0.5)
                text = ""
            if part.strip():
                start, last = start if text.strip() else time, time
            text += part.removesuffix("-")
