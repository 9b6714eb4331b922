"""Plays the messages of a MIDI file as a synthesiser would, and notes down what sounds."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import numpy as np

from coverindex.errors import InputError
from coverindex.sources.scores.notes import Score

_DRUM_CHANNEL = 9
_FIRST_UNPITCHED_PROGRAM = 112
_BANK, _SUSTAIN, _SOUND_OFF, _RESET, _NOTES_OFF = 0, 64, 120, 121, 123
_GM2_DRUMS, _XG_DRUMS = 120, (126, 127)
_XG_ON = re.compile(rb"\x43.\x4c\0\0\x7e\0", re.DOTALL)
_GS_RHYTHM_PART = re.compile(rb"\x41.\x42\x12\x40([\x10-\x1f])\x15(.)", re.DOTALL)
_GS_CHANNELS = (9, *range(9), *range(10, 16))
_DEFAULT_TEMPO = 500_000
_MOST_PARTS = 2000
_LATEST_TICK = 1 << 53
# A lost note-off must not leave a drone under the rest of the piece.
_LONGEST_SECONDS, _UNRELEASED_SECONDS = 30.0, 4.0
_OVERLAP_SECONDS = 0.1


@dataclass(slots=True)
class _Note:
    start: float
    pitch: int
    velocity: int
    part: int
    end: float | None = None
    # It was struck before the last one of its key was let go, whose note-off is still to come.
    overlaps: bool = False


@dataclass
class _Channel:
    """`down` are the notes whose key is held, and `ringing` those that only the pedal holds."""

    is_drums: bool = False
    has_drum_bank: bool = False
    program: int = 0
    pedal: bool = False
    down: dict[tuple[int, int], _Note] = field(default_factory=dict)
    ringing: dict[tuple[int, int], _Note] = field(default_factory=dict)

    def strike(self, key: tuple[int, int], note: _Note) -> None:
        note.overlaps = key in self.down
        if earlier := self.down.pop(key, None) or self.ringing.pop(key, None):
            earlier.end = note.start
        self.down[key] = note

    def release(self, key: tuple[int, int], time: float) -> None:
        if (note := self.down.get(key)) is None:
            return
        if note.overlaps and time - note.start < _OVERLAP_SECONDS:
            note.overlaps = False
        elif self.pedal:
            self.ringing[key] = self.down.pop(key)
        else:
            self.down.pop(key).end = time

    def control(self, number: int, value: int, time: float) -> None:
        if number in (_SUSTAIN, _RESET):
            self.pedal = number == _SUSTAIN and value >= 64
        if number in (_SOUND_OFF, _NOTES_OFF):
            self.ringing |= self.down
            self.down.clear()
        if number == _SOUND_OFF or not self.pedal:
            while self.ringing:
                self.ringing.popitem()[1].end = time


def play(tracks: list[list[Any]], division: int, name: str) -> Score:
    """The pitched notes of mido's `tracks`, whose ticks `division` sets as a file's header does.

    A part is what one track plays on one channel with one instrument. Volume is ignored, since a
    karaoke file mutes the very tune. Raises `InputError` if there are no such notes.
    """
    channels: dict[tuple[int, int], _Channel] = {}
    ports: dict[int, int] = defaultdict(int)
    parts: dict[tuple[int, int, int], int] = {}
    notes: list[_Note] = []
    is_xg = has_drums = False
    time = 0.0

    def channel_of(track: int, number: int) -> _Channel:
        if (key := (ports[track], number)) not in channels:
            channels[key] = _Channel(is_drums=number == _DRUM_CHANNEL)
        return channels[key]

    for time, track, message in _in_time(tracks, division, name):
        kind = message.type
        if kind == "midi_port":
            ports[track] = message.port
        elif kind == "sysex":
            is_xg = is_xg or bool(_XG_ON.match(bytes(message.data)))
            if rhythm := _GS_RHYTHM_PART.match(bytes(message.data)):
                channel_of(track, _GS_CHANNELS[rhythm[1][0] & 15]).is_drums = rhythm[2] != b"\0"
        elif kind == "program_change":
            channel_of(track, message.channel).program = message.program
        elif kind == "control_change":
            channel, value = channel_of(track, message.channel), message.value
            if message.control == _BANK:
                channel.has_drum_bank = value == _GM2_DRUMS or (is_xg and value in _XG_DRUMS)
            channel.control(message.control, value, time)
        elif kind == "note_off" or (kind == "note_on" and not message.velocity):
            channel_of(track, message.channel).release((track, message.note), time)
        elif kind == "note_on":
            channel = channel_of(track, message.channel)
            if (
                channel.is_drums
                or channel.has_drum_bank
                or channel.program >= _FIRST_UNPITCHED_PROGRAM
            ):
                has_drums = True
                continue
            part = parts.setdefault((track, message.channel, channel.program), len(parts))
            notes.append(_Note(time, message.note, message.velocity, part))
            channel.strike((track, message.note), notes[-1])
    if len(parts) > _MOST_PARTS:
        raise InputError(name, f"has more than {_MOST_PARTS:,} parts")
    score = _score(notes, [program for _, _, program in parts], time)
    if not len(score.starts):
        only = "only drums and effects, and no pitched notes" if has_drums else "no notes"
        raise InputError(name, f"is a MIDI file with {only}")
    return score


def _in_time(tracks: list[list[Any]], division: int, name: str) -> Iterator[tuple[float, int, Any]]:
    """The messages of all tracks in the order played, each after its seconds and its track."""
    events = []
    for number, track in enumerate(tracks):
        tick = 0
        for message in track:
            tick += message.time
            events.append((tick, number, message))
        if tick > _LATEST_TICK:
            raise InputError(name, "is a damaged MIDI file: a time is out of all range")
    events.sort(key=itemgetter(0))
    if division < 0:  # Frames of film a second, and ticks a frame; the tempo has no say.
        frames = -(division >> 8)
        tick_seconds = 1 / ((29.97 if frames == 29 else frames) * (division & 0xFF))
    else:
        tick_seconds = _DEFAULT_TEMPO / 1e6 / division
    base_tick, base_seconds = 0, 0.0
    for tick, number, message in events:
        seconds = base_seconds + (tick - base_tick) * tick_seconds
        if message.type == "set_tempo" and division > 0 and message.tempo:
            base_tick, base_seconds, tick_seconds = tick, seconds, message.tempo / 1e6 / division
        yield seconds, number, message


def _score(notes: list[_Note], programs: list[int], end: float) -> Score:
    lengths = np.array(
        [
            min(end - note.start, _UNRELEASED_SECONDS)
            if note.end is None
            else note.end - note.start
            for note in notes
        ]
    )
    kept = [note for note, length in zip(notes, lengths, strict=True) if length > 0]
    return Score(
        starts=np.array([note.start for note in kept], np.float32),
        lengths=np.minimum(lengths[lengths > 0], _LONGEST_SECONDS).astype(np.float32),
        pitches=np.array([note.pitch for note in kept], np.uint8),
        velocities=np.array([note.velocity for note in kept], np.uint8),
        parts=np.array([note.part for note in kept], np.int16),
        programs=np.array(programs, np.int16),
    )
