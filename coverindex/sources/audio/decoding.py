"""Audio files and arrays as a stream of mono float32 blocks at one sample rate.

Full scale is 1, and the level is left as it is. A block lasts some seconds and is never empty.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO, Self

import av
import numpy as np
from numpy.typing import ArrayLike, NDArray

from coverindex.errors import InputError
from coverindex.escaping import clock
from coverindex.sources.audio.frames import SLACK_SECONDS, Frames, samples_of, silence
from coverindex.sources.audio.headers import link_spans
from coverindex.sources.audio.links import Link
from coverindex.sources.audio.mixing import Mixer, silence_invalid, to_float
from coverindex.sources.audio.tags import read_tags
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.files import MAX_SECONDS, describe, open_input, parsing, refusing, too_long
from coverindex.sources.recordings import SAMPLE_RATE

__all__ = ["MAX_SECONDS", "AudioFile", "array_blocks", "block_size"]

_MIN_RATE, _MAX_RATE = 1000, 768_000
_MAX_DSD_RATE = 3_072_000  # DSD512, once its bits are decoded in eights.
_MAX_CHANNELS = 32
_BLOCK_SECONDS = 10
_BLOCK_VALUES = 1 << 21
_RUN_UP_SECONDS = 1  # After a seek, a decoder needs some frames to settle.
_RESAMPLER_SECONDS = 0.1  # And a resampler needs some samples on both sides.


class AudioFile:
    """An open audio or video file, to be used as a context manager.

    `tags` are those of `read_tags`. `warnings` says what was wrong with the file once `blocks` is
    exhausted. `name` replaces the path in all messages.

    Only `excerpt` is decoded, and `max_seconds` limits its length. The first sample lies `start`
    seconds into the file, as a player counts. `encoding` is that of tags which name none.
    `audio_track` picks one of several, from 1. Another `mixer` may keep the channels apart.
    `expected_seconds` is the excerpt's length by the header: perhaps a guess, and 0 if unknown.
    """

    def __init__(
        self,
        path: Path,
        *,
        rate: int = SAMPLE_RATE,
        name: str | None = None,
        max_seconds: float = MAX_SECONDS,
        excerpt: Excerpt = WHOLE,
        encoding: str | None = None,
        audio_track: int | None = None,
        mixer: type[Mixer] = Mixer,
    ) -> None:
        self.name = str(path) if name is None else name
        self._rate, self._mixer = rate, mixer
        self._max_seconds = max_seconds
        self._excerpt, self._end = excerpt, excerpt.end or math.inf
        self._links: list[Link] = []
        self._seconds = 0.0
        self._bad_samples = 0
        with ExitStack() as stack, _decoding(self.name, "is not readable audio"):
            file = stack.enter_context(open_input(path, self.name))
            stack.callback(self._close_links)
            self._open_links(file, encoding, audio_track)
            self._origin, last = self._links[0].start, self._links[-1]
            self.start = max(self._origin, excerpt.start)
            self._stated_end = None if last.is_estimated else last.end
            latest = self.start + max_seconds + SLACK_SECONDS
            if min(last.end or 0, self._end) > latest and (
                not last.is_estimated or last.count_packets() > latest
            ):
                raise too_long(self.name, max_seconds)
            self.expected_seconds = max(0.0, min(last.end or 0, self._end) - self.start)
            # Resampling starts a whole number of seconds into the sound, where a sample of any
            # rate begins. So an excerpt has the very samples that the whole file has there.
            whole_seconds = math.floor(max(0, self.start - self._origin - _RESAMPLER_SECONDS))
            self._mixing_start = self._origin + whole_seconds
            self._position = self._origin  # The time of the next sample that the decoder gives.
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the file."""
        self._resources.close()

    def blocks(self) -> Iterator[NDArray[np.float32]]:
        """Decode the file, once, skipping what is damaged."""
        with _decoding(self.name, "cannot be decoded"):
            skip = round((self.start - self._mixing_start) * self._rate)
            left = round(min(self._end - self.start, 2 * self._max_seconds + 1) * self._rate)
            for mixed in self._mixed_blocks():
                block, skip = mixed[skip:][: max(0, left)], max(0, skip - len(mixed))
                left -= len(block)
                self._seconds += len(block) / self._rate
                if self._seconds > self._max_seconds + SLACK_SECONDS:
                    raise too_long(self.name, self._max_seconds)
                if len(block):
                    yield block
            if not self._seconds and self._position > self._origin:
                end = self._stated_end if self._position >= self._end else None
                raise self._excerpt.missed(self.name, end or self._position)
            if not self._seconds:
                raise InputError(self.name, "holds no audio that can be decoded")
            self._report_damage()

    def _open_links(self, file: BinaryIO, encoding: str | None, audio_track: int | None) -> None:
        """Lay the links on one timeline, and take the tags of the first."""
        spans, errors, end = link_spans(file), [], 0.0
        for span in spans:
            try:
                link = Link(file, self.name, span, audio_track, end)
            except InputError as error:
                errors.append(error)
                continue
            self._links.append(link)
            if len(self._links) == 1:
                self.tags, warnings = read_tags(file, link.container, link.stream, encoding)
                self.warnings = link.warnings + warnings
                self._is_dsd = link.stream.codec_context.name.startswith(("dsd", "dst"))
            if spans[1:]:
                if link.is_estimated:
                    link.count_packets()
                link.close()
            end = link.end or link.start
        if not self._links:
            raise errors[0]
        self._has_lost_link = bool(errors or spans[0].start)

    def _close_links(self) -> None:
        for link in self._links:
            link.close()

    def _frames(self) -> Frames:
        """The frames from a little before the excerpt if a seek gets there, or else all."""
        earliest = self._mixing_start - _RUN_UP_SECONDS
        first = max(n for n, link in enumerate(self._links) if not n or link.start <= earliest)
        self._position, frames = self._links[first].frames_from(earliest, self._mixing_start)
        link, time, frame = self._links[first], self._position, None
        for following in self._links[first + 1 :]:
            for frame in frames:
                time += frame.samples / (frame.sample_rate or 1)
                yield frame
            # A link that falls short of its stated length must not shift the later ones.
            if frame and (missing := following.start - time) > 0:
                if missing > SLACK_SECONDS:
                    link.gaps.append((time, missing))
                yield from silence(missing, frame)
                time = following.start
            link.close()
            link, frames = following, following.frames_from(following.start, following.start)[1]
        yield from frames

    def _mixed_blocks(self) -> Iterator[NDArray[np.float32]]:
        """Gather frames in FFmpeg's own buffer: converting each costs more than decoding it."""
        fifo = av.AudioFifo()
        mixer = None
        current = None
        size = 0
        for frame in self._frames():
            form = (frame.sample_rate, frame.layout.nb_channels, frame.format.name)
            if form != current:
                if mixer:
                    yield from self._drain(fifo, mixer)
                    yield mixer.finish()
                current = form
                max_rate = _MAX_DSD_RATE if self._is_dsd else _MAX_RATE
                size = block_size(self.name, form[0], form[1], max_rate)
                fifo, mixer = av.AudioFifo(), self._mixer(form[1], form[0], self._rate)
            assert mixer
            frame.pts = None  # The buffer rejects the gaps that damage leaves.
            try:
                fifo.write(frame)
            except ValueError:  # The same number of channels, in another layout.
                yield from self._drain(fifo, mixer)
                fifo = av.AudioFifo()
                fifo.write(frame)
            if fifo.samples >= size:
                yield from self._drain(fifo, mixer)
                if self._position >= self._end + _RESAMPLER_SECONDS:
                    break
        if mixer:
            yield from self._drain(fifo, mixer)
            yield mixer.finish()

    def _drain(self, fifo: av.AudioFifo, mixer: Mixer) -> Iterator[NDArray[np.float32]]:
        frame = fifo.read()
        if frame is None:
            return
        rate, position = frame.sample_rate, self._position
        self._position += frame.samples / rate
        first = max(0, round((self._mixing_start - position) * rate))
        last = round(min(frame.samples, (self._end + _RESAMPLER_SECONDS - position) * rate))
        if first < last:
            block = to_float(samples_of(frame)[:, first:last])
            self._bad_samples += silence_invalid(block)
            yield mixer.push(block)
        elif position < self._mixing_start:  # Damage before the excerpt does not touch it.
            for link in self._links:
                link.bad_packets = 0

    def _report_damage(self) -> None:
        used, links = f"{self._seconds:.1f} s", self._links
        stated = min(self._stated_end or 0, self._end) - self.start
        gaps = [
            (start, seconds)
            for link in links
            for start, seconds in link.gaps
            if self.start < start + seconds and start < self._end
        ]
        if gaps:
            spans = [f"{clock(start)} to {clock(start + seconds)}" for start, seconds in gaps]
            more = f" and in {len(spans) - 3:,} more places" if spans[3:] else ""
            self.warnings.append(
                f"partly damaged: the sound is missing from {', '.join(spans[:3])}{more}, "
                "which counts as silence"
            )
        if self._seconds < stated - SLACK_SECONDS:
            self.warnings.append(f"truncated or damaged: only {used} of {stated:.1f} s decoded")
        # The capture of a broadcast stops wherever the recorder did.
        elif links[-1].is_cut_short and self._position < self._end and not links[0].is_capture:
            self.warnings.append(f"truncated: the file stops after {used}")
        elif not gaps and (self._has_lost_link or any(link.bad_packets for link in links)):
            self.warnings.append(f"partly damaged: used the {used} that could be decoded")
        if self._bad_samples:
            self.warnings.append(
                f"partly damaged: {self._bad_samples} NaN or infinite samples were silenced"
            )


def array_blocks(
    samples: ArrayLike,
    sample_rate: float,
    *,
    rate: int = SAMPLE_RATE,
    name: str = "audio array",
    excerpt: Excerpt = WHOLE,
    max_seconds: float = MAX_SECONDS,
) -> Iterator[NDArray[np.float32]]:
    """Mono blocks of samples shaped `(n,)`, `(n, channels)` or `(channels, n)`.

    Integers are scaled by the range of their type.
    """
    with refusing(name, "is not an array of samples with a sample rate"):
        array = np.asarray(samples)
        sample_rate = float(sample_rate)
    if array.dtype.kind not in "iuf":
        raise InputError(name, f"must hold integers or floats, not {array.dtype}")
    if array.size == 0:
        raise InputError(name, "is empty")
    if array.ndim not in (1, 2):
        raise InputError(name, f"must have one or two dimensions, not the shape {array.shape}")
    array = np.atleast_2d(array)
    if array.shape[0] > array.shape[1]:
        array = array.T
    size = block_size(name, sample_rate, len(array))
    last = None if excerpt.end is None else round(excerpt.end * sample_rate)
    whole, array = array.shape[1], array[:, round(excerpt.start * sample_rate) : last]
    if not array.size:
        raise excerpt.missed(name, whole / sample_rate)
    if array.shape[1] > max_seconds * sample_rate:
        raise too_long(name, max_seconds)

    def mixed() -> Iterator[NDArray[np.float32]]:
        mixer = Mixer(len(array), sample_rate, rate)
        for start in range(0, array.shape[1], size):
            block = to_float(array[:, start : start + size])
            if silence_invalid(block):
                raise InputError(name, "holds NaN, infinite or absurdly large samples")
            yield mixer.push(block)
        yield mixer.finish()

    return filter(len, mixed())


@contextmanager
def _decoding(name: str, what: str) -> Iterator[None]:
    """As `parsing`, where FFmpeg's errors are refusals too."""
    with parsing(name, what):
        try:
            yield
        except av.FFmpegError as error:
            raise InputError(name, f"{what} ({describe(error)})") from error


def block_size(name: str, sample_rate: float, channels: int, max_rate: int = _MAX_RATE) -> int:
    """Samples a channel in one block, for a format that is plausible as sound."""
    if not _MIN_RATE <= sample_rate <= max_rate:
        allowed = f"{_MIN_RATE} to {max_rate} Hz"
        raise InputError(name, f"has a sample rate of {sample_rate:g} Hz, outside {allowed}")
    if not 1 <= channels <= _MAX_CHANNELS:
        raise InputError(name, f"has {channels} channels; the limit is {_MAX_CHANNELS}")
    return min(int(sample_rate * _BLOCK_SECONDS), _BLOCK_VALUES // channels)
