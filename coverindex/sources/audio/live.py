"""Decodes sound as it arrives, with no seeking: from a pipe, a growing file or an HTTP stream."""

import http.client
import io
import os
import re
import stat
import time
import urllib.request
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from os import PathLike
from typing import IO

import av
import numpy as np
from av.container import InputContainer
from numpy.typing import NDArray

from coverindex.errors import CoverIndexWarning, InputError, UsageError
from coverindex.escaping import clock
from coverindex.sources.audio.container import open_stream
from coverindex.sources.audio.decoding import block_size
from coverindex.sources.audio.frames import samples_of
from coverindex.sources.audio.mixing import Mixer, silence_invalid, to_float
from coverindex.sources.files import describe
from coverindex.sources.recordings import SAMPLE_RATE, name_of

Stream = str | PathLike[str] | IO[bytes]
Blocks = Iterator[NDArray[np.float32]]

_BLOCK_SECONDS = 1
_POLL_SECONDS = 0.5
_FINISHED_SECONDS = 300  # A file that has not been written to for this long grows no more.
_TIMEOUT_SECONDS = 20
_FIRST_RETRY_SECONDS, _MAX_RETRY_SECONDS = 0.5, 10
_MIN_JUMP_SECONDS, _MAX_JUMP_SECONDS = 1, 3600  # In timestamps. More is a new clock, and no loss.
_MAX_DOWNLOAD_BYTES = 1 << 30  # Some stations state a huge length for a stream that has none.
_FAILURES = OSError, http.client.HTTPException, av.FFmpegError


def is_url(source: object) -> bool:
    return isinstance(source, str) and bool(re.match(r"[a-z][a-z\d+.-]+://", source, re.IGNORECASE))


def silent_blocks(seconds: float) -> Blocks:
    count = round(seconds * SAMPLE_RATE)
    for done in range(0, count, SAMPLE_RATE):
        yield np.zeros(min(SAMPLE_RATE, count - done), np.float32)


class LiveAudio:
    """A stream as mono blocks at `SAMPLE_RATE`. `audio_track` picks one of several, from 1.

    Silence stands in for sound that was lost, and `missing` gains its start and end in seconds.
    """

    def __init__(self, source: Stream, audio_track: int | None = None) -> None:
        self.name, self.missing = name_of(source), list[tuple[float, float]]()
        self._source, self._audio_track = source, audio_track
        self._seconds = 0.0
        is_binary = hasattr(source, "read") and not isinstance(source, io.TextIOBase)
        if not (is_binary or isinstance(source, str | PathLike)):
            raise UsageError(f"{self.name}: a stream is a path, a URL or a file opened with 'rb'")
        if is_url(source) and not self.name.lower().startswith(("http://", "https://")):
            raise UsageError(f"{self.name}: only http and https are opened; pipe others in")

    def blocks(self) -> Blocks:
        """Yield the sound until it ends. Raises `InputError` if it cannot be read."""
        try:
            for block in self._from_url() if is_url(self._source) else self._from_file():
                self._seconds += len(block) / SAMPLE_RATE
                yield block
        except av.FFmpegError as error:
            cause = f"is not audio that can be read as it arrives ({describe(error)})"
            raise InputError(self.name, cause) from error
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise InputError(self.name, f"cannot be read ({_cause(error)})") from error
        if not self._seconds:
            raise InputError(self.name, "holds no audio that can be decoded")

    def _from_file(self) -> Blocks:
        if not isinstance(self._source, str | PathLike):
            yield from self._decode(getattr(self._source, "read1", self._source.read))
            return
        with open(self._source, "rb", buffering=0) as file:

            def read(size: int) -> bytes:
                while not (data := file.read(size)) and _may_grow(os.fstat(file.fileno())):
                    time.sleep(_POLL_SECONDS)
                return data

            yield from self._decode(read)

    def _from_url(self) -> Blocks:
        """Yield a station's sound, connecting again whenever it stops."""
        with _connect(self.name) as response:
            began, length = time.monotonic(), response.length
            if length is not None and length < _MAX_DOWNLOAD_BYTES:
                yield from self._decode(response.read1)
                if response.length:
                    raise InputError(self.name, "the download stopped before its end")
                return
            try:
                yield from self._decode(response.read1)
            except _FAILURES:
                if not self._seconds:
                    raise
        while self._seconds:
            yield from self._reconnect(began)

    def _reconnect(self, began: float) -> Blocks:
        """Yield silence while the station is away, and then the sound of one connection."""
        lost, wait = self._seconds, _FIRST_RETRY_SECONDS
        message = f"{self.name}: the stream stopped at {clock(lost)}; connecting again"
        warnings.warn(message, CoverIndexWarning, stacklevel=1)
        # A server sends some sound ahead of time, so the clock may not show the whole loss.
        began = min(began, time.monotonic() - lost)
        while True:
            time.sleep(wait)
            wait, is_back = min(2 * wait, _MAX_RETRY_SECONDS), False
            with suppress(InputError, *_FAILURES), _connect(self.name) as response:
                away = time.monotonic() - began - self._seconds
                for block in self._decode(response.read1):
                    if not is_back:
                        is_back = True
                        yield from silent_blocks(away)
                        self.missing.append((lost, self._seconds))
                    yield block
            if is_back:
                return
            yield from silent_blocks(time.monotonic() - began - self._seconds)

    def _decode(self, read: Callable[[int], bytes]) -> Blocks:
        reader = _Reader(read)
        try:
            with open_stream(reader) as container:
                yield from self._mixed(self._frames(container))
        finally:
            if reader.error:
                raise reader.error

    def _frames(self, container: InputContainer) -> Iterator[av.AudioFrame]:
        """Yield the frames of the audio track, skipping damaged packets."""
        tracks = container.streams.audio
        if len(tracks) < (self._audio_track or 1):
            raise InputError(self.name, f"has no audio track {self._audio_track or ''}".strip())
        for packet in container.demux(tracks[(self._audio_track or 1) - 1]):
            with suppress(av.FFmpegError):
                yield from packet.decode()

    def _mixed(self, frames: Iterator[av.AudioFrame]) -> Blocks:
        waiting: list[NDArray[np.generic]] = []
        mixer, form, expected, count = Mixer(1, SAMPLE_RATE, SAMPLE_RATE), None, None, 0

        def drain() -> Blocks:
            if waiting:
                block = to_float(np.hstack(waiting))
                waiting.clear()
                silence_invalid(block)
                yield mixer.push(block)

        for frame in frames:
            rate, channels = frame.sample_rate, frame.layout.nb_channels
            jump = 0 if expected is None or frame.time is None else frame.time - expected
            has_jumped = _MIN_JUMP_SECONDS < jump < _MAX_JUMP_SECONDS
            if has_jumped or form != (rate, channels, frame.format.name):
                yield from drain()
                yield mixer.finish()
                block_size(self.name, rate, channels)  # Refuses a format that is not sound.
                mixer, form = (
                    Mixer(channels, rate, SAMPLE_RATE),
                    (rate, channels, frame.format.name),
                )
            if has_jumped:
                self.missing.append((self._seconds, self._seconds + jump))
                yield from silent_blocks(jump)
            expected = None if frame.time is None else frame.time + frame.samples / rate
            waiting.append(samples_of(frame))
            if (count := count + frame.samples) >= _BLOCK_SECONDS * rate:
                count = 0
                yield from drain()
        yield from drain()
        yield mixer.finish()


class _Reader:
    """Bytes for FFmpeg. An exception cannot pass through it, so one ends them, and is kept."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read = read
        self.error: BaseException | None = None

    def read(self, size: int) -> bytes:
        try:
            return b"" if self.error else self._read(size)
        except BaseException as error:  # Ctrl-C too.
            self.error = error
            return b""


def _may_grow(status: os.stat_result) -> bool:
    return stat.S_ISREG(status.st_mode) and time.time() - status.st_mtime < _FINISHED_SECONDS


def _connect(url: str) -> http.client.HTTPResponse:
    """Open a URL. Unlike with `urlopen`, a redirect can lead only to HTTP or HTTPS."""
    opener, request = urllib.request.OpenerDirector(), urllib.request
    for handler in (
        *(request.ProxyHandler, request.HTTPHandler, request.HTTPSHandler, request.UnknownHandler),
        *(request.HTTPRedirectHandler, request.HTTPErrorProcessor, request.HTTPDefaultErrorHandler),
    ):
        opener.add_handler(handler())
    response: http.client.HTTPResponse = opener.open(url, timeout=_TIMEOUT_SECONDS)
    return response


def _cause(error: Exception) -> str:
    reason = getattr(error, "reason", error)
    return describe(reason if isinstance(reason, Exception) else error)
