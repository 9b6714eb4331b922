"""What the 16 channels of a General MIDI, GS or XG synthesiser are set to play, and how high."""

import re
from dataclasses import dataclass

from coverindex.sources.midi.events import CONTROL_CHANGE, SYSEX, Event

_DRUM_CHANNEL = 9
_FIRST_UNPITCHED_PROGRAM = 112
# Two later programs play tunes. Each is rendered as the nearest earlier one: tinkle bell as
# glockenspiel, and steel drums as vibraphone.
_PITCHED_PERCUSSION = {112: 9, 114: 11}
_BANK, _DATA_ENTRY, _NRPN, _RPN_LSB, _RPN_MSB, RESET_CONTROLLERS = 0, 6, (98, 99), 100, 101, 121
_COARSE_TUNING, _NO_PARAMETER = (0, 2), (127, 127)
_GM2_DRUM_BANK, _GM2_MELODY_BANK, _XG_UNPITCHED_BANKS = 120, 121, (64, 126, 127)
_MAX_XG_DRUM_CHANNELS = 3
_MAX_SHIFT = 24  # Semitones either way; GS and XG go no further.
_GS_CHANNELS = (9, *range(9), *range(10, 16))
_XG_ON = re.compile(rb"\x43.\x4c\0\0\x7e\0", re.DOTALL)
# The groups are a part, the address of one of its parameters, and the value.
_GS_PART = re.compile(rb"\x41.\x42\x12\x40([\x10-\x1f])([\x15\x16])(.)", re.DOTALL)
_XG_PART = re.compile(rb"\x43.\x4c\x08([\0-\x0f])([\x01\x03\x07\x08])(.)", re.DOTALL)
_XG_BANK, _XG_PROGRAM, _PART_MODES = 1, 3, (0x07, 0x15)
_MASTER_SHIFT = re.compile(
    rb"(?:\x7f.\x04\x04.|\x41.\x42\x12\x40\0\x05|\x43.\x4c\0\0\x06)(.)", re.DOTALL
)


@dataclass
class _Channel:
    is_drums: bool
    has_stated_mode: bool = False  # A message made it a drum part or a normal one.
    has_unpitched_bank: bool = False
    bank: int | None = None
    program: int = 0
    parameter: tuple[int, int] = _NO_PARAMETER
    coarse_tuning: int = 0
    key_shift: int = 0


class Channels:
    """The channels of one MIDI port, which will be sent some of a file's `events`."""

    def __init__(self, events: list[Event]) -> None:
        self._channels = [_Channel(number == _DRUM_CHANNEL) for number in range(16)]
        self._master_shift = 0
        messages = [event.data for event in events if event.kind == SYSEX]
        self._is_xg = any(map(_XG_ON.match, messages))
        # Many XG files do not say so. On a Roland, banks 126 and 127 hold the MT-32's instruments.
        users = {e.channel for e in events if e.kind == CONTROL_CHANGE and e.data == b"\0\x7f"}
        is_roland = len(users) > _MAX_XG_DRUM_CHANNELS or any(m[:1] == b"\x41" for m in messages)
        self._has_xg_banks = self._is_xg or not is_roland

    def program(self, number: int) -> int | None:
        """The General MIDI instrument of a channel, from 0 to 111; None for drums and effects."""
        channel = self._channels[number]
        program = _PITCHED_PERCUSSION.get(channel.program, channel.program)
        is_unpitched = channel.is_drums or channel.has_unpitched_bank
        return None if is_unpitched or program >= _FIRST_UNPITCHED_PROGRAM else program

    def pitch(self, number: int, key: int) -> int:
        """The pitch that a key sounds on a channel, moved by octaves to lie from 0 to 127."""
        channel = self._channels[number]
        pitch = key + channel.coarse_tuning + channel.key_shift + self._master_shift
        return min(max(pitch, pitch % 12), 127 - (127 - pitch) % 12)

    def change_program(self, number: int, program: int) -> None:
        """Choose an instrument from the selected bank."""
        channel = self._channels[number]
        channel.program = program
        # Outside XG, channel 10 stays drums in bank 0, which sequencers send to every channel.
        is_melodic = channel.bank == _GM2_MELODY_BANK or (self._is_xg and channel.bank == 0)
        if is_melodic and not channel.has_stated_mode:
            channel.is_drums = False

    def change_control(self, number: int, control: int, value: int) -> None:
        """Follow bank select and coarse tuning."""
        channel = self._channels[number]
        if control == _BANK:
            channel.bank = value
            channel.has_unpitched_bank = value == _GM2_DRUM_BANK or (
                self._has_xg_banks and value in _XG_UNPITCHED_BANKS
            )
        elif control == _RPN_MSB:
            channel.parameter = value, channel.parameter[1]
        elif control == _RPN_LSB:
            channel.parameter = channel.parameter[0], value
        elif control in (*_NRPN, RESET_CONTROLLERS):
            channel.parameter = _NO_PARAMETER
        elif control == _DATA_ENTRY and channel.parameter == _COARSE_TUNING:
            channel.coarse_tuning = _semitones(value)

    def receive_sysex(self, message: bytes) -> None:
        """Follow the messages that make drum parts or transpose."""
        if master := _MASTER_SHIFT.match(message):
            self._master_shift = _semitones(ord(master[1]))
        elif match := _GS_PART.match(message) or _XG_PART.match(message):
            part, address, value = map(ord, match.groups())
            number = _GS_CHANNELS[part & 15] if match.re is _GS_PART else part
            channel = self._channels[number]
            if address in _PART_MODES:
                channel.is_drums, channel.has_stated_mode = value > 0, True
                channel.has_unpitched_bank = False
            elif address == _XG_BANK:
                self.change_control(number, _BANK, value)
            elif address == _XG_PROGRAM:
                self.change_program(number, value)
            else:
                channel.key_shift = _semitones(value)


def _semitones(value: int) -> int:
    return min(max(value - 64, -_MAX_SHIFT), _MAX_SHIFT)
