"""Filters on a stream of decoded frames: silence for gaps, DTS stored as PCM, split channels."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from statistics import median
from typing import Any

import av
import numpy as np
from av.audio.plane import AudioPlane
from av.audio.stream import AudioStream
from numpy.typing import NDArray

from coverindex.sources.audio.mixing import to_float

Frames = Iterator[av.AudioFrame]

# Timestamps jitter, and an intact file differs from its header, by less than this.
SLACK_SECONDS = 0.5

_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}
_CONFIRMING_SECONDS = 1.0  # A damaged timestamp is wrong for less long than this.
_MAX_GAP_SECONDS = 3600  # A longer jump of a broadcast's clock is a new clock.
_MAX_INTERLEAVE_SECONDS = 30
_DTS_SYNC = re.compile(  # In 14 and in 16 bits, and in either byte order.
    rb"\xff\x1f\0\xe8[\xf0-\xff]\x07|\x1f\xff\xe8\0\x07[\xf0-\xff]|\xfe\x7f\x01\x80|\x7f\xfe\x80\x01"
)
_DTS_FRAME_BYTES = (1024, 2048, 4096, 8192)  # The room that a frame's sound would take as PCM.
_DTS_PROBE_BYTES = 1 << 16


def samples_of(frame: av.AudioFrame) -> NDArray[Any]:
    """A frame as `(channels, samples)`, in its own sample type."""
    channels = frame.layout.nb_channels
    dtype = _SAMPLE_TYPES[frame.format.packed.name]
    if frame.format.is_planar:
        # Planes are counted here because older PyAV miscounts them from eight channels up.
        planes: list[Any] = [AudioPlane(frame, index) for index in range(channels)]
        return np.stack([np.frombuffer(plane, dtype, frame.samples) for plane in planes])
    packed: Any = frame.planes[0]
    return np.frombuffer(packed, dtype, frame.samples * channels).reshape(-1, channels).T


def _frame_of(samples: NDArray[np.float32], rate: int) -> av.AudioFrame:
    frame = av.AudioFrame.from_ndarray(samples.T.reshape(1, -1), "flt", f"{len(samples)} channels")
    frame.sample_rate = rate
    return frame


def silence(seconds: float, like: av.AudioFrame) -> Frames:
    """Silence in the format of `like`, so that the resampler runs on through it."""
    count, size = round(seconds * like.sample_rate), 1 << 15
    for done in range(0, count, size):
        frame = av.AudioFrame(like.format, like.layout, min(size, count - done))
        frame.sample_rate = like.sample_rate
        for index in range(like.layout.nb_channels if like.format.is_planar else 1):
            plane = AudioPlane(frame, index)
            plane.update((b"\x80" if like.format.bytes == 1 else b"\0") * plane.buffer_size)
        yield frame


def fill_gaps(
    frames: Frames,
    time_base: float,
    start: float,
    may_restart: bool,
    report: Callable[[float, float], None],
) -> Frames:
    """Insert silence where the timestamps jump ahead, so that times follow the stream's clock.

    The first frame is due at `start` on that clock. `report` gets each gap's start, in seconds
    from there, and its length. If the clock `may_restart`, it is followed back, and far ahead.
    """
    elapsed = jump = 0.0
    held: list[tuple[av.AudioFrame, float, float]] = []
    for frame in frames:
        if frame.pts is not None:
            jump = frame.pts * time_base - start - elapsed
        held.append((frame, jump, elapsed))
        elapsed += frame.samples / (frame.sample_rate or 1)
        if abs(jump) > SLACK_SECONDS:
            if elapsed - held[0][2] < _CONFIRMING_SECONDS:
                continue
            gap, jump = median(jump for _, jump, _ in held), 0
            if may_restart and not -SLACK_SECONDS < gap < _MAX_GAP_SECONDS:
                start += gap
            elif gap > SLACK_SECONDS:
                report(held[0][2], gap)
                yield from silence(gap, frame)
                elapsed += gap
        yield from (frame for frame, _, _ in held)
        held.clear()
    yield from (frame for frame, _, _ in held)


def unwrap_dts(frames: Frames) -> Frames:
    """Decode the DTS stream that 16-bit stereo holds, as on a DTS CD; pass on any other sound."""
    held: list[av.AudioFrame] = []
    probe = b""
    for frame in frames:
        if frame.format.packed.name != "s16" or frame.layout.nb_channels != 2:
            held.append(frame)
            break
        data = samples_of(frame).T.tobytes()
        if not held and not data.strip(b"\0"):
            yield frame
            continue
        held.append(frame)
        if len(probe := probe + data) >= _DTS_PROBE_BYTES:
            break
    syncs = [sync.start() for sync in _DTS_SYNC.finditer(probe)]
    if len(syncs) < 4 or np.median(np.diff(syncs)) not in _DTS_FRAME_BYTES:
        yield from chain(held, frames)
        return
    rate, codec = held[0].sample_rate, av.CodecContext.create("dca", "r")
    yield from silence(syncs[0] / 4 / rate, held[0])
    rest = (samples_of(frame).T.tobytes() for frame in frames)
    for piece in chain([probe[syncs[0] :]], rest, [None]):
        for packet in codec.parse(piece):
            seconds = packet.size / 4 / rate
            with suppress(av.FFmpegError):
                for frame in codec.decode(packet):
                    seconds -= frame.samples / frame.sample_rate
                    yield frame
            yield from silence(seconds, held[0])  # Pauses between tracks hold no DTS frames.


def merge_channels(packets: "Iterable[av.Packet[Any]]", streams: list[AudioStream]) -> Frames:
    """Decode mono streams of one sample rate as the channels of one."""
    rate = streams[0].codec_context.sample_rate
    waiting = {stream.index: np.empty(0, np.float32) for stream in streams}
    for packet in chain(packets, [None]):
        if packet is not None:
            with suppress(av.FFmpegError):
                decoded = (to_float(samples_of(frame)[0]) for frame in packet.decode())
                assert packet.stream is not None  # It came from a demuxer.
                index = packet.stream.index
                waiting[index] = np.concatenate([waiting[index], *decoded])
        lengths = [len(samples) for samples in waiting.values()]
        has_ended = packet is None or max(lengths) > _MAX_INTERLEAVE_SECONDS * rate
        if count := max(lengths) if has_ended else min(lengths):
            block = np.zeros((len(streams), count), np.float32)
            for row, (index, samples) in enumerate(waiting.items()):
                block[row, : len(samples)], waiting[index] = samples[:count], samples[count:]
            yield _frame_of(block, rate)
