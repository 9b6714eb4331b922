"""Writes audio and video files, tags and MIDI bytes for tests."""

import os
import struct
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

CODECS = {
    ".wav": "pcm_s16le",
    ".aiff": "pcm_s16be",
    ".flac": "flac",
    ".mp3": "libmp3lame",
    ".ogg": "vorbis",
    ".opus": "libopus",
    ".m4a": "aac",
    ".aac": "aac",
    ".wma": "wmav2",
    ".mp4": "aac",
    ".mkv": "flac",
    ".webm": "libopus",
}
_LAYOUTS = {1: "mono", 2: "stereo", 4: "quad", 6: "5.1", 8: "7.1"}


def write_audio(
    path,
    samples,
    rate,
    codec=None,
    *,
    container=None,
    file_rate=None,
    bit_rate=None,
    tags=None,
    options=None,
    picture=None,
    delay=0,
) -> Path:
    """Encode float `samples`, `(n,)` or `(n, channels)` at `rate`, and return the path.

    The codec and container default to those of the extension. `file_rate` resamples, `options`
    go to the muxer, and `picture` is "cover" for cover art or "video" for a video track.
    The sound starts after `delay` seconds.
    """
    path = Path(path)
    codec = codec or CODECS[path.suffix.lower()]
    samples = np.asarray(samples, np.float32).reshape(len(samples), -1)
    if codec == "vorbis" and samples.shape[1] == 1:  # FFmpeg's own encoder is stereo only.
        samples = np.repeat(samples, 2, axis=1)
    layout = _LAYOUTS[samples.shape[1]]
    file_rate = file_rate or (48000 if codec == "libopus" else rate)
    with av.open(os.fspath(path), "w", format=container, container_options=options or {}) as out:
        out.metadata.update(tags or {})
        stream = out.add_stream(codec, file_rate, {"strict": "experimental"}, layout=layout)
        if bit_rate or codec == "wmav2":
            stream.codec_context.bit_rate = bit_rate or 64000
        if picture:
            _add_picture(out, picture, delay + len(samples) / rate, webm=path.suffix == ".webm")
        _encode(out, stream, samples, rate, delay)
    return path


def _encode(out, stream, samples, rate, delay=0):
    for start in range(0, len(samples), rate):
        chunk = np.ascontiguousarray(samples[start : start + rate], np.float32).reshape(1, -1)
        frame = av.AudioFrame.from_ndarray(chunk, format="flt", layout=_LAYOUTS[samples.shape[1]])
        frame.sample_rate, frame.time_base = rate, Fraction(1, rate)
        frame.pts = start + delay * rate
        out.mux(stream.encode(frame))
    out.mux(stream.encode(None))


def write_tracks(path, rate, *tracks, codec="aac") -> Path:
    """Write a video with an audio track for each dict of `tracks`.

    Each has mono `samples`, and may have a `codec`, a `layout`, a `disposition` and tags.
    """
    with av.open(os.fspath(path), "w") as out:
        picture = out.add_stream("mpeg2video", 25, width=32, height=32)
        encodings = []
        for track in map(dict, tracks):
            samples, layout = track.pop("samples"), track.pop("layout", "stereo")
            stream = out.add_stream(track.pop("codec", codec), 48000, layout=layout)
            stream.disposition = track.pop("disposition", 0)
            stream.metadata.update(track)
            encodings.append((stream, samples[:, None]))
        for _ in range(25 * len(samples) // rate):
            out.mux(picture.encode(av.VideoFrame(32, 32, "yuv420p")))
        out.mux(picture.encode(None))
        for stream, samples in encodings:
            _encode(out, stream, samples, rate)
    return Path(path)


def remux(source, path, keep, shift=0) -> Path:
    """Copy the audio packets for which `keep` is true of the seconds since the first.

    `shift` seconds are added to their times.
    """
    with av.open(os.fspath(source)) as old, av.open(os.fspath(path), "w") as out:
        stream = out.add_stream_from_template(old.streams.audio[0])
        packets = [packet for packet in old.demux(audio=0) if packet.size]
        first = packets[0].pts
        for packet in packets:
            if keep((packet.pts - first) * packet.time_base):
                packet.pts = packet.dts = packet.pts + round(shift / packet.time_base)
                packet.stream = stream
                out.mux(packet)
    return Path(path)


def _add_picture(out, kind, seconds, *, webm):
    cover = kind == "cover"
    codec = "mjpeg" if cover else "libvpx" if webm else "mpeg4"
    stream = out.add_stream(codec, 1, width=32, height=32)
    stream.codec_context.pix_fmt = "yuvj420p" if cover else "yuv420p"
    if cover:
        stream.disposition = av.stream.Disposition.attached_pic
    # The video outlasts the sound, as it often does.
    for second in range(1 if cover else int(seconds) + 3):
        frame = av.VideoFrame.from_ndarray(np.full((32, 32, 3), 90, np.uint8), format="rgb24")
        frame.pts = second
        out.mux(stream.encode(frame))
    out.mux(stream.encode(None))


def id3v2(title: bytes, *, encoding=0, art=0, version=3, **texts: bytes) -> bytes:
    """An ID3v2 tag with a title, other frames of text, and `art` bytes of noise as its picture."""

    def syncsafe(size):
        return bytes(size >> shift & 127 for shift in (21, 14, 7, 0))

    frames = {key: bytes([encoding]) + text for key, text in {"TIT2": title, **texts}.items()}
    if art:
        frames["APIC"] = b"\0image/jpeg\0\3\0" + np.random.default_rng(0).bytes(art)
    size_of = syncsafe if version == 4 else struct.Struct(">I").pack
    body = b"".join(k.encode() + size_of(len(data)) + b"\0\0" + data for k, data in frames.items())
    return b"ID3" + bytes([version, 0, 0]) + syncsafe(len(body)) + body


def id3v1(title: bytes) -> bytes:
    return (b"TAG" + title[:30]).ljust(128, b"\0")


def ape_tag(**items: str) -> bytes:
    body = b"".join(
        struct.pack("<II", len(text.encode()), 0) + f"{key}\0{text}".encode()
        for key, text in items.items()
    )
    return body + struct.pack("<8sIIII8x", b"APETAGEX", 2000, len(body) + 32, len(items), 0)


def midi_bytes(*tracks: bytes, division=100, form=1) -> bytes:
    """A MIDI file of the events of each track. By default, a tick lasts 5 ms."""
    ended = [track + b"\0\xff\x2f\0" for track in tracks]
    head = struct.pack(">4sIHHh", b"MThd", 6, form, len(tracks), division)
    return head + b"".join(b"MTrk" + struct.pack(">I", len(track)) + track for track in ended)
