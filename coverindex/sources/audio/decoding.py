"""Audio files and arrays as a stream of mono float32 blocks at one sample rate.

Full scale is 1, and the level is left as it is. A block lasts some seconds and is never empty.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any, Self

import av
import numpy as np
from av.audio.plane import AudioPlane
from numpy.typing import ArrayLike, NDArray

from coverindex.errors import InputError
from coverindex.sources.audio import container
from coverindex.sources.audio.mixing import Mixer, silence_invalid, to_float
from coverindex.sources.audio.tags import read_tags
from coverindex.sources.excerpts import WHOLE, Excerpt
from coverindex.sources.files import MAX_SECONDS, describe, open_input, parsing, refusing, too_long
from coverindex.sources.recordings import SAMPLE_RATE
from coverindex.sources.text import is_text

__all__ = ["MAX_SECONDS", "AudioFile", "array_blocks"]


_LOWEST_RATE, _HIGHEST_RATE = 1000, 768_000
_HIGHEST_DSD_RATE = 3_072_000  # DSD512, once its bits are decoded in eights.
_MOST_CHANNELS = 32
_BLOCK_SECONDS = 10
_BLOCK_VALUES = 1 << 21
# Encoder delay and padding make an intact file differ from its header by less than this.
_SLACK_SECONDS = 0.5
_MOST_READ_ERRORS = 100
_RUN_UP_SECONDS = 2  # After a seek, a decoder needs some frames to settle.
_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}


class AudioFile:
    """An open audio or video file, to be used as a context manager.

    `tags` holds `title` and `artist` where the file has them. `warnings` says what was wrong
    with the file once `blocks` is exhausted. `name` replaces the path in all messages.

    Only `excerpt` is decoded, and `max_seconds` limits its length. The first sample lies `start`
    seconds into the file, as a player counts. `encoding` is that of tags which name none.
    Another `mixer` may keep the channels apart.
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
        mixer: type[Mixer] = Mixer,
    ) -> None:
        self.name = str(path) if name is None else name
        self._rate, self._mixer = rate, mixer
        self._max_seconds = max_seconds
        self._excerpt = excerpt
        self._seconds = 0.0
        self._reached_end = False
        self._bad_packets = 0
        self._bad_samples = 0
        self._cut_short = False
        with ExitStack() as stack, _decoding(self.name, "is not readable audio"):
            self._file = stack.enter_context(open_input(path, self.name))
            self._open()
            stack.callback(lambda: self._container.close())
            self.tags, self.warnings = read_tags(
                self._file, self._container, self._stream, encoding
            )
            self._first = container.stated_start(self._stream)
            if container.has_video(self._container):
                self._first = container.first_packet_time(self._container, self._stream)
                self._reopen()
            # `_position` is the time of the next sample that the decoder gives.
            self._delay = self._position = container.delay_seconds(self._container, self._first)
            self.start = max(self._delay, excerpt.start)
            self._stated_end = self._check_length()
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the file."""
        self._resources.close()

    def blocks(self) -> Iterator[NDArray[np.float32]]:
        """Decode the file, once, passing over what is damaged."""
        with _decoding(self.name, "cannot be decoded"):
            yield from filter(len, self._mono_blocks())
            if not self._seconds and self._position > self._delay:
                end = self._stated_end if self._reached_end else None
                raise self._excerpt.missed(self.name, end or self._position)
            if not self._seconds:
                raise InputError(self.name, "holds no audio that can be decoded")
            self._report_damage()

    def _reopen(self) -> None:
        self._container.close()
        self._open()

    def _open(self) -> None:
        try:
            self._container = container.open_container(self._file)
        except av.FFmpegError as error:
            cause = "is not audio in a supported format, or its header is damaged"
            self._file.seek(0)
            if is_text(self._file.read(512)):
                cause = f"{cause}; it is text"
            raise InputError(self.name, cause) from error
        stream = container.main_stream(self._container)
        if stream is None or stream.codec_context is None:
            self._container.close()
            cause = "has no audio track" if stream is None else "uses an unsupported audio codec"
            raise InputError(self.name, cause)
        self._stream = stream

    def _is_dsd(self) -> bool:
        return self._stream.codec_context.name.startswith(("dsd", "dst"))

    def _check_length(self) -> float | None:
        """Refuse an over-long file without decoding it; return when it ends, if that is known."""
        seconds = container.stated_seconds(self._container, self._stream, self._first)
        estimated = container.length_is_estimated(self._container, self._file)
        allowed = self.start - self._delay + self._max_seconds
        wanted = min(seconds or 0, (self._excerpt.end or math.inf) - self._delay)
        self.expected_seconds = max(0.0, wanted + self._delay - self.start)
        if wanted > allowed + _SLACK_SECONDS:
            if not estimated or container.packets_exceed(self._container, self._stream, allowed):
                raise too_long(self.name, self._max_seconds)
            self._reopen()
        return None if estimated or not seconds else self._delay + seconds

    def _frames_near_start(self) -> Iterator[av.AudioFrame]:
        """The frames from a little before the excerpt if a seek gets there, or else all."""
        target = min(self.start, self._stated_end or math.inf) - _RUN_UP_SECONDS
        time_base = self._stream.time_base
        if target <= self._delay or not time_base or not container.seeks_exactly(self._container):
            return self._frames()
        shift = self._delay - self._first
        with suppress(av.FFmpegError):
            self._container.seek(int((target - shift) / time_base), stream=self._stream)
            frames = self._frames()
            if (first := next(frames, None)) and first.pts is not None:
                position = float(first.pts * time_base) + shift
                if self._delay < position <= self.start:
                    self._position = position
                    return chain([first], frames)
        self._reopen()
        self._bad_packets, self._cut_short = 0, False
        return self._frames()

    def _frames(self) -> Iterator[av.AudioFrame]:
        decode = self._stream.codec_context.decode
        # Tags and padding before or after the sound often fail to decode, and are no damage.
        failures = -1
        is_mp3 = self._container.format.name == "mp3"
        last, oversized = None, False
        for _ in range(_MOST_READ_ERRORS):
            try:
                for packet in self._container.demux(self._stream):
                    try:
                        frames = decode(packet)
                    except av.FFmpegError:
                        failures += 1
                        continue
                    if is_mp3 and (size := packet.size):
                        # The demuxer hides junk inside a packet, and the decoder skips it.
                        self._bad_packets += not failures and oversized
                        oversized = not failures and size > container.LARGEST_MP3_FRAME
                        last = packet
                    if failures and frames:
                        self._bad_packets += max(0, failures)
                        failures = 0
                    yield from frames
                break
            except (av.FFmpegError, IndexError):  # IndexError: damage looked like a new stream.
                self._bad_packets += 1
        self._bad_packets += max(0, failures - 2)
        if last is not None:
            self._cut_short = container.is_partial_mp3_frame(bytes(last))
        elif self._container.format.name == "aac":  # It states no length, and strips its tags.
            self._cut_short = failures > 0

    def _mono_blocks(self) -> Iterator[NDArray[np.float32]]:
        """Gather frames in FFmpeg's own buffer: converting each costs more than decoding it."""
        fifo = av.AudioFifo()
        mixer = None
        current = None
        block_size = 0
        for frame in self._frames_near_start():
            form = (frame.sample_rate, frame.layout.nb_channels, frame.format.name)
            if form != current:
                if mixer:
                    yield from self._drain(fifo, mixer)
                    yield mixer.finish()
                current = form
                block_size = _block_size(
                    self.name,
                    form[0],
                    form[1],
                    _HIGHEST_DSD_RATE if self._is_dsd() else _HIGHEST_RATE,
                )
                fifo, mixer = av.AudioFifo(), self._mixer(form[1], form[0], self._rate)
            assert mixer
            frame.pts = None  # The buffer rejects the gaps that damage leaves.
            try:
                fifo.write(frame)
            except ValueError:  # The same number of channels, in another layout.
                yield from self._drain(fifo, mixer)
                fifo = av.AudioFifo()
                fifo.write(frame)
            if fifo.samples >= block_size:
                yield from self._drain(fifo, mixer)
                if self._reached_end:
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
        first, last = max(0, round((self.start - position) * rate)), frame.samples
        if self._excerpt.end is not None and self._excerpt.end <= self._position:
            self._reached_end = True
            last = round((self._excerpt.end - position) * rate)
        if first >= last:
            if not self._seconds:
                self._bad_packets = 0  # Damage before the excerpt does not touch it.
            return
        self._seconds += (last - first) / rate
        if self._seconds > self._max_seconds + _SLACK_SECONDS:
            raise too_long(self.name, self._max_seconds)
        block = to_float(_samples_of(frame)[:, first:last])
        self._bad_samples += silence_invalid(block)
        yield mixer.push(block)

    def _report_damage(self) -> None:
        used = f"{self._seconds:.1f} s"
        stated = min(self._stated_end or 0, self._excerpt.end or math.inf) - self.start
        if self._seconds < stated - _SLACK_SECONDS:
            self.warnings.append(f"truncated or damaged: only {used} of {stated:.1f} s decoded")
        elif not self._reached_end and (self._cut_short or container.is_cut_short(self._file)):
            self.warnings.append(f"truncated: the file stops after {used}")
        elif self._bad_packets:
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
    size = _block_size(name, sample_rate, len(array))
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


def _block_size(name: str, sample_rate: float, channels: int, highest: int = _HIGHEST_RATE) -> int:
    """Samples a channel in one block, for a format that is plausible as sound."""
    if not _LOWEST_RATE <= sample_rate <= highest:
        allowed = f"{_LOWEST_RATE} to {highest} Hz"
        raise InputError(name, f"has a sample rate of {sample_rate:g} Hz, outside {allowed}")
    if not 1 <= channels <= _MOST_CHANNELS:
        raise InputError(name, f"has {channels} channels; the limit is {_MOST_CHANNELS}")
    return min(int(sample_rate * _BLOCK_SECONDS), _BLOCK_VALUES // channels)


def _samples_of(frame: av.AudioFrame) -> NDArray[Any]:
    """A frame as `(channels, samples)`, in its own sample type."""
    channels = frame.layout.nb_channels
    dtype = _SAMPLE_TYPES[frame.format.packed.name]
    if frame.format.is_planar:
        # Planes are counted here because older PyAV miscounts them from eight channels up.
        planes: list[Any] = [AudioPlane(frame, index) for index in range(channels)]
        return np.stack([np.frombuffer(plane, dtype, frame.samples) for plane in planes])
    packed: Any = frame.planes[0]
    return np.frombuffer(packed, dtype, frame.samples * channels).reshape(-1, channels).T
