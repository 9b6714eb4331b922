"""Decodes one link: a stretch of a file that has its own headers. Most files are a single link."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, groupby, islice
from typing import Any, BinaryIO

import av
import numpy as np

from coverindex.errors import InputError
from coverindex.sources.audio import headers
from coverindex.sources.audio.container import (
    format_of,
    has_video,
    open_container,
    stated_seconds,
    to_seconds,
)
from coverindex.sources.audio.frames import (
    Frames,
    fill_gaps,
    merge_channels,
    samples_of,
    silence,
    unwrap_dts,
)
from coverindex.sources.audio.mixing import to_float
from coverindex.sources.audio.tracks import choose_tracks
from coverindex.sources.files import LATEST_SECONDS, describe_content

# With no length in a header, FFmpeg extrapolates one from the bit rate of the first frames.
_ESTIMATED = {"aac", "ac3", "amr", "dts", "eac3", "mp3", "mpeg", "mpegts", "oma"}
# Their packets carry exact times, and a seek finds them.
_SEEKABLE = {"aac", "aiff", "ape", "au", "caf", "flac", "matroska", "mov", "mp3", "ogg", "tta"}
_SEEKABLE |= {"w64", "wav", "wv"}
# Their packets' times are stored in the file, and so show what is missing from it.
_TIMED = {"asf", "flac", "flv", "matroska", "mov", "mpeg", "mpegts", "nut", "ogg", "wtv"}
_LOSSLESS = ("alac", "ape", "flac", "pcm_s16", "shorten", "tak", "tta", "wavpack")
_TAG = re.compile(rb"ID3[\x02-\x04]\0|TAG[^\x01-\x1f]{30}|APETAGEX")
_MIN_DELAY = 0.2  # Sound that starts later is late, and not just after an encoder's delay.
_MAX_READ_ERRORS = 100
_MAX_OGG_PAGE_PACKETS = 255
_OGG_PAGE_SECONDS = 1  # What encoders put on a page at most, by default.
_SOUND_LEVEL, _SOUND_PROBE_SECONDS = 1e-3, 600  # A track is silent if it stays under -60 dB.


class Link:
    """The bytes `span` of a file, opened at `audio_track` or else at the main programme.

    Times are seconds as a player counts them. The sound lasts from `start` to `end`, which is None
    if unknown, and perhaps far off if it `is_estimated`. Decoding fills in `bad_packets`,
    `gaps` (each a start and a length) and `is_cut_short`.
    """

    def __init__(
        self, file: BinaryIO, name: str, span: range, audio_track: int | None, after: float = 0
    ) -> None:
        self._file, self._name, self.span = file, name, span
        self._tracks = [1]
        self._open()
        try:
            self._tracks, self.warnings = choose_tracks(
                self.container, name, audio_track, self._has_sound
            )
            self._rewind()
            if self.stream.codec_context is None:
                raise InputError(name, "uses an unsupported audio codec")
            self._read_times(after)
        except BaseException:
            self.close()
            raise

    @property
    def stream(self) -> av.AudioStream:
        return self.container.streams.audio[self._tracks[0] - 1]

    def close(self) -> None:
        """Release the decoder. It is opened again when needed."""
        self.container.close()
        self._is_at_start = False

    def _open(self) -> None:
        try:
            self.container = open_container(self._file, self.span)
        except av.FFmpegError as error:
            kind = describe_content(headers.read_at(self._file, self.span.start, 512))
            cause = "is not audio in a supported format, or its header is damaged"
            raise InputError(
                self._name, f"is not audio: it is {kind}" if kind else cause
            ) from error
        self._format = format_of(self.container)
        self._is_at_start = True
        self.bad_packets, self.is_cut_short = 0, False
        self.gaps: list[tuple[float, float]] = []

    def _rewind(self) -> None:
        if not self._is_at_start:
            self.close()
            self._open()

    def _packets(self) -> "Iterator[av.Packet[Any]]":
        """The packets of the chosen tracks from where the demuxer stands, past any damage."""
        self._is_at_start = False
        streams = [self.container.streams.audio[number - 1] for number in self._tracks]
        for _ in range(_MAX_READ_ERRORS):
            try:
                yield from self.container.demux(tuple(streams))
                return
            except (av.FFmpegError, IndexError):  # IndexError: damage looked like a new stream.
                self.bad_packets += 1

    def _has_sound(self, tracks: list[int]) -> bool:
        self._tracks, seconds = tracks, 0.0
        self._rewind()
        for frame in self._decoded() if self.stream.codec_context else ():
            if np.abs(to_float(samples_of(frame))).max(initial=0) > _SOUND_LEVEL:
                return True
            if (seconds := seconds + frame.samples / (frame.rate or 1)) > _SOUND_PROBE_SECONDS:
                break
        return False

    def _read_times(self, after: float) -> None:
        """Set `start` and `end`, and `_first`: the time of `start` on the stream's own clock."""
        self._first = to_seconds(self.stream, self.stream.start_time)
        # Matroska counts from 0; elsewhere, as in a broadcast, the clock may start anywhere.
        origin = (
            0 if self._format == "matroska" else (self.container.start_time or 0) / av.time_base
        )
        self._first_page_error = 0.0
        if has_video(self.container):  # Probing may have stopped before the sound began.
            pts = next((packet.pts for packet in self._packets() if packet.size), 0)
            self._first = max(self._first, to_seconds(self.stream, pts))
        elif self._format == "ogg":
            stated, true = self._ogg_starts()
            origin = self._first = true if true > _MIN_DELAY else 0.0
            self._first_page_error = max(0.0, stated - true)
        delay = self._first - origin
        self.start = after + (delay if _MIN_DELAY < delay < LATEST_SECONDS else 0)
        self.is_capture = self._format == "ogg" and origin > 0
        seconds = stated_seconds(self.container, self.stream, self._first)
        if self.is_capture:
            seconds = self._last_packet_end() - self._first
        self.end = self.start + seconds if seconds and seconds > 0 else None
        self.is_estimated = self._format in _ESTIMATED and not (
            self._format == "mp3" and headers.mp3_states_length(self._file, self.span)
        )
        self._rewind()

    def _ogg_starts(self) -> tuple[float, float]:
        """When the stream begins, going by its first page and by its second.

        FFmpeg may wrongly time the first from 0, in a stream that was captured or cut.
        """
        elapsed = 0.0
        starts: dict[int, float] = {}
        for packet in islice(self._packets(), _MAX_OGG_PAGE_PACKETS + 1):
            if packet.pos is not None and packet.pts is not None:
                starts.setdefault(packet.pos, to_seconds(self.stream, packet.pts) - elapsed)
            if len(starts) > 1:
                break
            elapsed += to_seconds(self.stream, packet.duration)
        times = list(starts.values()) or [0.0]
        return times[0], times[-1]

    def _last_packet_end(self) -> float:
        with suppress(av.FFmpegError):
            self.container.seek(1 << 62, stream=self.stream)
        ends = (packet.pts + (packet.duration or 0) for packet in self._packets() if packet.pts)
        return to_seconds(self.stream, max(ends, default=0))

    def count_packets(self) -> float:
        """Replace an estimated `end` by that of the packets, which are not decoded; return it."""
        self._rewind()
        ticks = sum(packet.duration or 0 for packet in self._packets())
        self.end = self.start + to_seconds(self.stream, ticks)
        return self.end

    def frames_from(self, earliest: float, latest: float) -> tuple[float, Frames]:
        """The frames from about `earliest` on, and the time of the first.

        If a seek does not land before `latest`, they are all the frames.
        """
        self._rewind()
        if len(self._tracks) > 1:
            streams = [self.container.streams.audio[number - 1] for number in self._tracks]
            return self.start, merge_channels(self._packets(), streams)
        frames = self._decoded()
        if (first := next(frames, None)) is None:
            return self.start, frames
        # The first frame that decodes lies at `start`, whatever the headers say of its time.
        origin = to_seconds(self.stream, first.pts)
        origin = max(origin, self._first) if self.is_capture else origin
        time = self.start
        if earliest > self.start and self._seeks_exactly():
            target = min(earliest, earliest if self.is_estimated else (self.end or earliest) - 1)
            origin -= self._first_page_error
            with suppress(av.FFmpegError):
                self._seek(target - self.start + origin)
                frames = self._decoded()
                if (first := next(frames, None)) and first.pts is not None:
                    time = self.start + to_seconds(self.stream, first.pts) - origin
            if not first or not self.start < time <= latest:
                return self.frames_from(self.start, latest)
        frames = chain([first], frames)
        if self._format in _TIMED:
            frames = fill_gaps(
                frames,
                to_seconds(self.stream, 1),
                origin + time - self.start,
                self._format not in _SEEKABLE,
                lambda offset, seconds: self.gaps.append((time + offset, seconds)),
            )
        is_lossless = self.stream.codec_context.name.startswith(_LOSSLESS)
        return time, unwrap_dts(frames) if is_lossless else frames

    def _seeks_exactly(self) -> bool:
        if self._format in ("wav", "w64"):  # A time is worked out from the bytes before it.
            return self.stream.codec_context.name.startswith("pcm_")
        return self._format in _SEEKABLE and bool(self.stream.time_base)

    def _seek(self, time: float) -> None:
        """Go to a packet before `time` on the stream's clock."""
        is_ogg = self._format == "ogg"
        time = max(0, time - 2 * _OGG_PAGE_SECONDS * is_ogg)
        self.container.seek(int(time / to_seconds(self.stream, 1)), stream=self.stream)
        if is_ogg:  # FFmpeg may mistime the page that it lands on, but not the next.
            pages = groupby(self._packets(), lambda packet: packet.pos)
            next(islice(pages, 1, None), None)

    def _decoded(self) -> Frames:
        """Decode the packets, and count the damaged ones."""
        decode = self.stream.codec_context.decode
        is_mp3, is_raw = self._format == "mp3", self._format in ("mp3", "aac")
        # What fails before or after the sound is mostly tags and padding, and no damage.
        has_begun, failures, lost_ticks, last = False, 0, 0, None
        for packet in self._packets():
            try:
                frames = decode(packet)
            except av.FFmpegError:
                frames = None
            # The MP3 demuxer hides junk inside a packet, and the decoder skips it.
            is_odd = frames is None or (is_mp3 and packet.size > headers.MAX_MP3_FRAME_BYTES)
            if is_odd and is_raw and _TAG.search(bytes(packet)):  # As between joined files.
                is_odd = False
            if not frames:
                lost_ticks += packet.duration or 0
            else:
                if failures or lost_ticks or not has_begun:
                    self.bad_packets += max(0, failures - (not has_begun))
                    if has_begun and is_raw:  # A seek counts those packets, so we must.
                        yield from silence(to_seconds(self.stream, lost_ticks), frames[0])
                    has_begun, failures, lost_ticks = True, 0, 0
                last = packet
                yield from frames
            failures += is_odd
        self.bad_packets += max(0, failures - 2)
        if is_mp3:
            self.is_cut_short = last is not None and headers.is_partial_mp3_frame(bytes(last))
        elif self._format == "aac":  # It states no length, and strips its tags.
            self.is_cut_short = failures > 0
        else:
            self.is_cut_short = headers.is_cut_short(self._file, self.span)
