"""Scans a station's output: many files as one recording, or a stream for as long as it lasts."""

import math
import os
import re
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np

from coverindex.errors import CoverIndexWarning, InputError, UsageError
from coverindex.escaping import clock as as_clock
from coverindex.features.frames import FRAME_SECONDS, Floats
from coverindex.features.long_recordings import analyse_retuning, analyse_stream
from coverindex.features.spectrum import spectrum_batches
from coverindex.index.catalogue import Catalogue
from coverindex.index.scanning import scan_analysis
from coverindex.index.word_queries import WordQuery
from coverindex.index.word_scans import ScanWords
from coverindex.options import READING_STEPS, SCAN_STEPS, ScanOptions
from coverindex.parallel.threads import Progress
from coverindex.results import Failure, Occurrence, Passage, ScanResult, Unidentified
from coverindex.sources.audio.decoding import AudioFile
from coverindex.sources.audio.live import LiveAudio, silent_blocks
from coverindex.sources.excerpts import Excerpt
from coverindex.sources.files import MAX_SCAN_SECONDS
from coverindex.sources.manifests.folders import scan_folder
from coverindex.sources.recordings import SAMPLE_RATE, Audio
from coverindex.timeline.clocks import Clock, StartTime
from coverindex.timeline.parameters import SCAN, TIMELINE
from coverindex.timeline.sheets import Line
from coverindex.words.hearing import Transcriber
from coverindex.words.transcript import Line as SungLine
from coverindex.words.transcript import Transcript


def scan_files(
    catalogue: Catalogue,
    sources: Iterable[str | PathLike[str]],
    options: ScanOptions,
    starts_at: StartTime | None = None,
    audio_track: int | None = None,
    progress: Progress | None = None,
    transcriber: Transcriber | None = None,
) -> ScanResult:
    """Scan audio files, and those in folders, as one recording. See `Index.scan_continuous`."""
    names = [os.fspath(source) for source in sources]
    if not names:
        raise UsageError("a continuous scan needs at least one file or folder")
    name = names[0] + f" and {len(names) - 1:,} more" * (len(names) > 1)
    report = progress or (lambda done, total: None)
    files = _JoinedFiles([path for one in names for path in _files_in(one)], starts_at, audio_track)
    blocks = files.blocks(lambda share: report(int(share * READING_STEPS), SCAN_STEPS))

    def searching(done: int, total: int) -> None:
        report(READING_STEPS + (SCAN_STEPS - READING_STEPS) * done // total, SCAN_STEPS)

    analysis, words = analyse_stream(blocks, name, 0), None
    if transcriber:
        words = ScanWords(WordQuery(catalogue, transcriber), partial(files.hear, transcriber))
    result = scan_analysis(catalogue, analysis, name, options, searching, words)
    result = replace(
        result,
        unidentified=sorted(result.unidentified + files.missing, key=lambda line: line.start),
        warnings=files.warnings + result.warnings,
        failures=files.failures,
    )
    return files.clock.dated_result(result) if files.clock else result


def _files_in(source: str) -> list[str]:
    """Return a file, or a folder's recordings by name, with `hour2` before `hour10`."""
    if not os.path.isdir(source):
        return [source]
    paths = []
    for found in scan_folder(source):
        if isinstance(found, InputError):
            raise found
        paths.append(found)
    if not paths:
        raise InputError(source, "holds no recordings")

    def order(path: str) -> list[str]:
        return re.sub(r"\d+", lambda n: n[0].zfill(20), os.path.splitext(path)[0]).split(os.sep)

    return sorted(paths, key=order)


class _JoinedFiles:
    """The sound of files, end to end. Its other attributes are complete once `blocks` ends."""

    def __init__(
        self, paths: Sequence[str], starts_at: StartTime | None, audio_track: int | None
    ) -> None:
        self._paths, self._starts_at, self._audio_track = paths, starts_at, audio_track
        self._seconds = 0.0
        self._starts: list[tuple[float, str]] = []
        self.warnings: list[str] = []
        self.failures: list[Failure] = []
        self.missing: list[Unidentified] = []
        self.clock: Clock | None = None
        if starts_at:
            self._times = dict(zip(paths, starts_at.of(paths), strict=True))
            self._paths = sorted(paths, key=self._times.__getitem__)
            self.clock = Clock(self._times[self._paths[0]], starts_at.zone)

    def blocks(self, report: Callable[[float], None]) -> Iterator[Floats]:
        """Yield the samples, going on past a bad file. `report` is told the share of files read."""
        for number, path in enumerate(self._paths):
            report(number / len(self._paths))
            try:
                for block in self._blocks_of(path):
                    self._seconds += len(block) / SAMPLE_RATE
                    yield block
            except InputError as error:
                is_timed = self._starts_at and not self._starts_at.is_pattern
                if is_timed and number + 1 < len(self._paths):
                    cause = f"{error.cause}, so the clock times after it cannot be known"
                    raise InputError(path, cause) from error
                self.failures.append(Failure(path, error.cause))
        if not self._seconds:
            raise InputError(self.failures[0].source, self.failures[0].cause)

    def hear(self, transcriber: Transcriber, part: Excerpt) -> Transcript:
        """Transcribe some seconds of the whole, each file's share of them by itself."""
        heard: list[SungLine] = []
        ends = [*(start for start, _ in self._starts[1:]), self._seconds]
        for (start, path), end in zip(self._starts, ends, strict=True):
            first, last = max(part.start, start), min(part.end or end, end)
            with suppress(InputError):  # Too short, or in the silence that stands for a gap.
                if first < last:
                    share = Excerpt(first - start, last - start)
                    sung = transcriber.hear(Path(path), share, self._audio_track)
                    heard += sung.shifted(start).lines if sung else ()
        return Transcript(tuple(heard))

    def _blocks_of(self, path: str) -> Iterator[Floats]:
        limit = MAX_SCAN_SECONDS
        with AudioFile(Path(path), max_seconds=limit, audio_track=self._audio_track) as audio:
            if self.clock and self._starts_at and self._starts_at.is_pattern:
                late = (self._times[path] - self.clock.time_at(self._seconds)).total_seconds()
                if late > self._starts_at.tolerance_seconds:
                    self.warnings.append(f"{path}: the {as_clock(late)} before it are missing")
                    start = round(self._seconds, 2)
                    yield from silent_blocks(min(late, SCAN.max_missing_seconds))
                    end = round(self._seconds, 2)
                    self.missing.append(Unidentified(kind="missing", start=start, end=end))
                elif -late > self._starts_at.tolerance_seconds:
                    cause = f"begins {as_clock(-late)} before the last file ends"
                    self.warnings.append(f"{path}: {cause}; what both hold counts twice")
                self.clock.set(self._seconds, self._times[path])
            self._starts.append((self._seconds, path))
            yield from audio.blocks()
            self.warnings += [f"{path}: {cause}" for cause in audio.warnings]


def follow(
    catalogue: Catalogue,
    audio: LiveAudio,
    options: ScanOptions,
    starts_at: StartTime | None = None,
    transcriber: Transcriber | None = None,
) -> Generator[Line, None, None]:
    """Yield the lines of a stream's timeline as they are settled. See `Index.follow`."""
    clock = starts_at and Clock(starts_at.of([audio.name])[0], starts_at.zone)
    errors: list[InputError] = []
    buffer = _Buffer(catalogue, audio, options, transcriber)

    def blocks() -> Iterator[Floats]:
        try:
            yield from map(buffer.keep, audio.blocks())
        except InputError as error:  # What came before it is still to be listed.
            errors.append(error)

    def lines() -> Iterator[Line]:
        for spectrum, levels in spectrum_batches(blocks()):
            yield from buffer.push(spectrum, levels)
        yield from buffer.settle(is_last=True)

    for line in lines():
        yield clock.dated(line) if clock else line
    if errors:
        raise errors[0]


class _Buffer:
    """The last minutes of a stream's spectrum, which are scanned afresh every `follow_hop_frames`.

    Each scan takes the catalogue as it then is. The timeline is final up to `_settled` seconds.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        audio: LiveAudio,
        options: ScanOptions,
        transcriber: Transcriber | None,
    ) -> None:
        self._catalogue, self._audio, self._options = catalogue, audio, options
        self._batches: list[tuple[Floats, Floats]] = []
        self._first = self._new_frames = 0
        self._settled = 0.0
        self._unknown: Unidentified | None = None  # Settled music that may yet go on.
        # Only with words: the samples, and how many came before them.
        self._samples: deque[Floats] = deque()
        self._dropped, self._words = 0, None
        if transcriber:
            transcriber.load()  # So that a missing model is reported at once.
            hear = partial(self._hear, transcriber)
            self._words = ScanWords(WordQuery(catalogue, transcriber), hear, goes_on=True)

    def keep(self, block: Floats) -> Floats:
        """Return a block of samples, which is kept for as long as it may have to be transcribed."""
        if self._words:
            self._samples.append(block)
        return block

    def _hear(self, transcriber: Transcriber, part: Excerpt) -> Transcript | None:
        first, stop = (max(0, round((at or 0) * SAMPLE_RATE) - self._dropped) for at in part)
        sung = transcriber.hear(Audio(np.concatenate(self._samples)[first:stop], SAMPLE_RATE))
        return sung and sung.shifted((self._dropped + first) / SAMPLE_RATE)

    def _forget(self, before: float) -> None:
        if self._words:
            self._words.forget(before)
            needed = (before - SCAN.cell_seconds) * SAMPLE_RATE
            while self._samples and self._dropped + len(self._samples[0]) <= needed:
                self._dropped += len(self._samples.popleft())

    def push(self, spectrum: Floats, levels: Floats) -> Iterator[Line]:
        self._batches.append((spectrum, levels))
        self._new_frames += len(levels)
        if self._new_frames >= SCAN.follow_hop_frames:
            self._new_frames = 0
            yield from self.settle(is_last=False)

    def settle(self, *, is_last: bool) -> Iterator[Line]:
        """Scan the buffer, yield the lines that more sound would not change, and drop them."""
        if not self._batches:
            return
        spectrum, levels = map(np.concatenate, zip(*self._batches, strict=True))
        analysis = analyse_retuning(spectrum, levels, self._first * FRAME_SECONDS)
        if self._words:
            self._words.goes_on = not is_last
        name = self._audio.name
        result = scan_analysis(self._catalogue, analysis, name, self._options, words=self._words)
        for text in result.warnings:
            warnings.warn(text, CoverIndexWarning, stacklevel=1)
        found = [one for one in result.occurrences if one.start + one.end > 2 * self._settled]
        is_full = len(levels) >= SCAN.max_buffer_frames
        horizon = result.end - SCAN.settle_seconds
        done = [one for one in found if is_last or one.end <= horizon] or found[:is_full]
        # Music that nothing explains waits longer: it may prove to be the start of a version.
        until = min([result.end - SCAN.unknown_seconds, *(o.start for o in found[len(done) :])])
        until = math.inf if is_last else max([self._settled, until, *(one.end for one in done)])
        lines: list[Line] = [_from(self._settled, one) for one in done]
        lines += self._unknown_music(result.unidentified, until)
        while self._audio.missing and self._audio.missing[0][0] < until:
            start, end = self._audio.missing.pop(0)
            lines.append(Unidentified(kind="missing", start=round(start, 2), end=round(end, 2)))
        yield from sorted(lines, key=lambda line: line.start)
        if not is_last:
            # Windows stay where they would lie in a scan of the whole recording.
            grid = math.lcm(*(scale.hop for scale in SCAN.scales))
            dropped = int(until / FRAME_SECONDS) // grid * grid - self._first
            self._batches = [(spectrum[dropped:], levels[dropped:])]
            self._first, self._settled = self._first + dropped, until
            self._forget(self._first * FRAME_SECONDS)

    def _unknown_music(self, found: list[Unidentified], until: float) -> Iterator[Unidentified]:
        """Yield the unknown music that ends by `until`, joined to what earlier scans began."""
        for one in found:
            start, end = max(one.start, self._settled), min(one.end, round(until, 2))
            if start >= end:
                continue
            if self._unknown and start <= self._settled + FRAME_SECONDS:
                start = self._unknown.start
            else:
                yield from self._end_unknown()
            self._unknown = replace(one, start=round(start, 2), end=end)
        if self._unknown and self._unknown.end < until - FRAME_SECONDS:
            yield from self._end_unknown()

    def _end_unknown(self) -> Iterator[Unidentified]:
        last, self._unknown = self._unknown, None
        if last and last.end - last.start >= TIMELINE.min_unknown_frames * FRAME_SECONDS:
            yield last


def _from(seconds: float, occurrence: Occurrence) -> Occurrence:
    """Return an occurrence without its part before `seconds`."""
    start = max(occurrence.start, round(seconds, 2))
    gaps = [Passage(max(start, gap.start), gap.end) for gap in occurrence.gaps if gap.end > start]
    return replace(occurrence, start=start, passage_a=Passage(start, occurrence.end), gaps=gaps)
