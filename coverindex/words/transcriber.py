"""Transcribes a song: chooses windows, and keeps the lines that are likely to have been sung."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from coverindex.errors import CancelledError
from coverindex.sources.audio.decoding import AudioFile
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.words.terms import split_words
from coverindex.words.transcript import Line, Transcript
from coverindex.words.whisper import SAMPLE_RATE, Decoding, Whisper, Window

_SILENCE = 1e-4  # The root mean square below which a window is not worth the model's time.
_SURE_LANGUAGE = 0.7  # A window this sure of its language keeps it; others take the song's.
# Whisper takes music for these languages far more often than they are sung.
_LANGUAGE_PRIOR = dict.fromkeys(("cy", "haw", "jw", "km", "la", "mi", "nn", "si", "sn"), 0.1)
_MIN_LOG_PROBABILITY = -1.4  # Of a window's mean token. Below it, hardly a word pair is right.
# A window with more words than this, and a smaller share of distinct ones, is the model's loop.
_MIN_LOOP_WORDS, _MIN_DISTINCT_SHARE = 25, 0.35
_MIN_DISTINCT_WORDS = 8  # A track with fewer is an instrumental (Vaglio and others, 2021).
# What Whisper learned to write over music from the subtitles of videos, in plain spelling.
_STOCK_PHRASE = re.compile(
    r"thanks? (you )?(so much |very much )?for (watchin|listenin)|subscribe|see you (in the )?next"
    r" (video|time|one)|subtitles? by|sous titr|subtitulos|untertitel|sottotitoli|legendas? p"
    r"|subtitry|amara org|suscrib|gracias por ver|davoir regarde|^(thank you( very much)?"
    r"|(\w+ )?(music|musique|musica|musik|muzyka)( playin)?|applause|bye( bye)?|the end|you)$"
)


@dataclass(frozen=True)
class TranscriptionOptions:
    """How much of a song is transcribed."""

    # Singing is slower than speech, so the model loses little by hearing it faster, and a window
    # then holds `30 * speed` seconds. A shorter one is played only as fast as it takes to fit.
    speed: float = 1.5
    max_windows: int | None = 3  # None hears all of the audio, however many words it has.
    # A file gets one window for each such stretch of its length, or else two. That holds its cost
    # to about half that of hearing all of it at its own speed.
    seconds_a_window: float = 80.0
    enough_words: int = 90  # Distinct words, after which no further window is heard.


def transcribe_file(
    model: Whisper,
    path: Path,
    excerpt: Excerpt = WHOLE,
    options: TranscriptionOptions | None = None,
    cancelled: Callable[[], bool] | None = None,
    audio_track: int | None = None,
) -> Transcript:
    """Transcribe an audio or video file, or a part of it. Times count from the file's start.

    Only the audio that the model hears is decoded. Raises `InputError` if it cannot be.
    """
    with AudioFile(path, rate=SAMPLE_RATE, excerpt=excerpt, audio_track=audio_track) as file:
        options = options or TranscriptionOptions()
        if options.max_windows and file.expected_seconds:
            affordable = max(2, int(file.expected_seconds / options.seconds_a_window))
            options = replace(options, max_windows=min(options.max_windows, affordable))
        return transcribe(model, file.blocks(), file.start, options, cancelled)


def transcribe(
    model: Whisper,
    blocks: Iterable[NDArray[np.float32]],
    start: float = 0.0,
    options: TranscriptionOptions | None = None,
    cancelled: Callable[[], bool] | None = None,
) -> Transcript:
    """Transcribe blocks of mono samples at 16 kHz, of which the first lies at `start` seconds.

    `cancelled` is asked before each window, and ends the work with a `CancelledError`.
    """
    options = options or TranscriptionOptions()

    def encoded() -> Iterator[tuple[float, float, Window]]:
        for offset, samples in _windows(blocks, round(30 * options.speed * SAMPLE_RATE)):
            if cancelled and cancelled():
                raise CancelledError("the transcription was cancelled")
            if np.sqrt(np.mean(samples**2)) >= _SILENCE:
                end = offset + len(samples) / SAMPLE_RATE
                speed = min(options.speed, max(1.0, (end - offset) / 30))
                yield start + offset, start + end, model.window(samples, speed)

    windows = islice(encoded(), options.max_windows)
    # A solo says little about the language, so two windows vote on it before any is decoded.
    opening = list(islice(windows, 2))
    votes = sum((_votes(window) for *_, window in opening), Counter[str]())
    lines: list[Line] = []
    distinct: set[str] = set()
    languages: Counter[str] = Counter()
    for number, (first, last, window) in enumerate(chain(opening, windows), 1):
        if number > len(opening):
            votes += _votes(window)
        language, probability = Counter(window.languages).most_common(1)[0]
        if probability < _SURE_LANGUAGE:
            language = votes.most_common(1)[0][0]
        for begin, end, text in sung_lines(window.decode(language)):
            if first + begin < last:  # Not in the silence that fills the last window.
                lines.append(Line(text, first + begin, min(first + end, last)))
                distinct.update(words := split_words(text))
                languages[language] += len(words)
        has_enough = number >= len(opening) and len(distinct) >= options.enough_words
        if options.max_windows and has_enough:
            break
    if len(distinct) < _MIN_DISTINCT_WORDS:
        return Transcript(model=model.name)
    lines.sort(key=lambda line: line.start or 0)
    return Transcript(tuple(lines), languages.most_common(1)[0][0], model.name)


def _votes(window: Window) -> Counter[str]:
    weighted = {code: p * _LANGUAGE_PRIOR.get(code, 1) for code, p in window.languages.items()}
    return Counter(weighted)


def sung_lines(decoding: Decoding) -> list[tuple[float, float, str]]:
    """Drop a window's stock phrases, and all of a window that is a guess or a loop."""
    lines = [
        (start, end, text)
        for start, end, text in decoding.lines
        if (plain := " ".join(split_words(text))) and not _STOCK_PHRASE.search(plain)
    ]
    words = [word for *_, text in lines for word in split_words(text)]
    is_loop = len(words) > _MIN_LOOP_WORDS and len(set(words)) < _MIN_DISTINCT_SHARE * len(words)
    return [] if is_loop or decoding.log_probability < _MIN_LOG_PROBABILITY else lines


def _windows(
    blocks: Iterable[NDArray[np.float32]], size: int
) -> Iterator[tuple[float, NDArray[np.float32]]]:
    """Cut a stream into windows of `size` samples, each after its offset in seconds.

    They come in the order of their worth. Versions share their early verses most often, but the
    first window is mostly an introduction, so it follows the other whole ones. A short remainder
    is left out, since it would cost as much as a whole window.
    """
    pending, done, introduction = np.zeros(0, np.float32), 0, None
    for block in blocks:
        pending = np.concatenate([pending, block])
        while len(pending) >= size:
            if done:
                yield done / SAMPLE_RATE, pending[:size]
            else:
                introduction = pending[:size]
            pending, done = pending[size:], done + size
    if introduction is not None:
        yield 0.0, introduction
    if len(pending) >= (size // 3 if done else 1):
        yield done / SAMPLE_RATE, pending
