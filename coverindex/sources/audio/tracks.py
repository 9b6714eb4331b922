"""Chooses among the audio tracks of a file, which are numbered from 1 as players number them."""

import re
from collections.abc import Callable

from av.audio.stream import AudioStream
from av.container import InputContainer
from av.stream import Disposition

from coverindex.errors import InputError

_SECONDARY = Disposition.comment | Disposition.visual_impaired | Disposition.hearing_impaired
_SECONDARY_TITLE = re.compile(r"(?i)[ck]omm?ent(ar|air)|des[ck]ripti|narrat")
_MAX_LISTED = 8


def choose_tracks(
    container: InputContainer,
    name: str,
    wanted: int | None,
    has_sound: Callable[[list[int]], bool],
) -> tuple[list[int], list[str]]:
    """The numbers of the tracks to decode, and a warning that names any others.

    That is `wanted` if there is a choice, or else the main programme: the likeliest track that
    `has_sound`, which may reopen the container. Several numbers are the channels of one programme.
    """
    tracks = dict(enumerate(container.streams.audio, 1))
    if not tracks:
        raise InputError(name, "has no audio track")
    if len(tracks) == 1:
        return [1], []
    labels = {number: _label(number, stream) for number, stream in tracks.items()}
    listed = ", ".join(list(labels.values())[:_MAX_LISTED]) + ", ..." * (len(tracks) > _MAX_LISTED)
    if wanted:
        if wanted not in tracks:
            raise InputError(name, f"has no audio track {wanted}; it has {listed}")
        return [wanted], []
    if _are_channels(container):
        chosen, used = list(tracks), "a mix of all"
    else:
        usable = [number for number, stream in tracks.items() if stream.codec_context] or [1]
        ranked = sorted(usable, key=lambda number: _rank(tracks[number]), reverse=True)
        chosen = [next((n for n in ranked[:_MAX_LISTED] if has_sound([n])), ranked[0])]
        used = f"track {chosen[0]}"
    return chosen, [f"has the audio tracks {listed}; used {used}, and --audio-track picks another"]


def _title(stream: AudioStream) -> str:
    tags = {key.lower(): text for key, text in stream.metadata.items()}
    handler = tags.get("handler_name", "")  # In MP4, a title or the muxer's word for any sound.
    is_generic = re.search(r"(?i)handler|core media|iso media", handler)
    return tags.get("title") or tags.get("name") or ("" if is_generic else handler)


def _label(number: int, stream: AudioStream) -> str:
    """Such as `2 ('Commentary', eng, mono)`."""
    channels = stream.codec_context.channels if stream.codec_context else 0
    facts = [
        repr(_title(stream)[:40]) if _title(stream) else "",
        stream.language if re.fullmatch(r"(?!und)[a-z]{2,3}", stream.language or "") else "",
        {0: "unsupported", 1: "mono", 2: "stereo"}.get(channels, f"{channels} channels"),
    ]
    return f"{number} ({', '.join(filter(None, facts))})"


def _rank(stream: AudioStream) -> tuple[bool, bool, bool]:
    """Higher for the main programme. Muxers flag the first track as the default unasked."""
    if not stream.codec_context:
        return False, False, False
    is_secondary = stream.disposition & _SECONDARY or _SECONDARY_TITLE.search(_title(stream))
    is_default = bool(stream.disposition & Disposition.default)
    return not is_secondary, stream.codec_context.channels > 1, is_default


def _are_channels(container: InputContainer) -> bool:
    """Whether each track is one channel, as broadcasters and editors store sound in MXF and MOV."""
    codecs = [stream.codec_context for stream in container.streams.audio]
    return (
        container.format.name.startswith(("mxf", "mov"))
        and all(codec and codec.channels == 1 and codec.name.startswith("pcm_") for codec in codecs)
        and len({codec.sample_rate for codec in codecs}) == 1
    )
