"""Splits a track of a Standard MIDI File into events.

Libraries refuse a file over a key signature that does not exist, where players go on. So meta
events and system exclusive messages are left as bytes here, for whoever needs them.
"""

import re
from typing import NamedTuple

from coverindex.errors import InputError

DAMAGED = "is a damaged MIDI file"
NOTE_OFF, NOTE_ON, CONTROL_CHANGE, PROGRAM_CHANGE, SYSEX = 0x80, 0x90, 0xB0, 0xC0, 0xF0
TEXT, TRACK_NAME, PORT, END_OF_TRACK, TEMPO = 0xFF01, 0xFF03, 0xFF21, 0xFF2F, 0xFF51
LYRIC = 0xFF05

_META, _ESCAPE = 0xFF, 0xF7
_SYSTEM_DATA_BYTES = {0xF1: 1, 0xF2: 2, 0xF3: 1}
_QUANTITY = re.compile(rb"[\x80-\xff]{0,4}[\0-\x7f]")
_SEVEN_BITS = bytes(min(byte, 127) for byte in range(256))


class Event(NamedTuple):
    """`tick` counts from the start. `kind` is a status without its channel, or a meta event's."""

    tick: int
    kind: int
    channel: int
    data: bytes


def read_events(track: bytes, name: str) -> list[Event]:
    """The events in a track chunk. Raises `InputError` for `name` if notes may have been lost."""
    events: list[Event] = []
    position = tick = running_status = 0
    whole = None  # The number of events at the last end-of-track event; padding may follow it.

    def take(size: int) -> bytes:
        nonlocal position
        if (position := position + size) > len(track):
            raise InputError(name, f"{DAMAGED}: a track ends inside an event")
        return track[position - size : position]

    def quantity() -> int:
        match = _QUANTITY.match(track, position)
        digits, value = take(len(match[0]) if match else 5), 0
        if not match:
            raise InputError(name, f"{DAMAGED}: a time or a length does not end")
        for digit in digits:
            value = value << 7 | digit & 127
        return value

    try:
        while position < len(track):
            tick += quantity()
            if (status := take(1)[0]) < NOTE_OFF:
                status, position = running_status, position - 1
            if not status:
                raise InputError(name, f"{DAMAGED}: an event does not say what it is")
            if status < SYSEX:
                running_status, kind = status, status & 0xF0
                data = take(1 if PROGRAM_CHANGE <= kind <= 0xD0 else 2).translate(_SEVEN_BITS)
                events.append(Event(tick, kind, status & 15, data))
            elif status in (SYSEX, _ESCAPE):
                events.append(Event(tick, SYSEX, 0, take(quantity()).removeprefix(b"\xf0")))
            elif status != _META:
                take(_SYSTEM_DATA_BYTES.get(status, 0))
            elif (kind := _META << 8 | take(1)[0]) == END_OF_TRACK:
                events.append(Event(tick, kind, 0, b""))
                whole = len(events)
                take(quantity())
            else:
                events.append(Event(tick, kind, 0, take(quantity())))
    except InputError:
        if whole is None:
            raise
        return events[:whole]
    return events
