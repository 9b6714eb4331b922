"""Plays the events of a MIDI file as a synthesiser would, and lists the notes that sound."""

from collections import defaultdict
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np

from coverindex.errors import InputError
from coverindex.sources.midi import events
from coverindex.sources.midi.channels import RESET_CONTROLLERS, Channels
from coverindex.sources.midi.events import Event
from coverindex.sources.midi.notes import Notes

_SUSTAIN, _SOUND_OFF, _NOTES_OFF = 64, 120, 123
_DEFAULT_TEMPO = 500_000
_MAX_PARTS = 2000
# A lost note-off must not leave a drone under the rest of the piece.
_MAX_NOTE_SECONDS, _UNRELEASED_SECONDS = 30.0, 4.0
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
class _Keyboard:
    """`down` are the notes whose key is held, and `ringing` those that only the pedal holds."""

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
        if number in (_SUSTAIN, RESET_CONTROLLERS):
            self.pedal = number == _SUSTAIN and value >= 64
        if number in (_SOUND_OFF, _NOTES_OFF):
            self.ringing |= self.down
            self.down.clear()
        if number == _SOUND_OFF or not self.pedal:
            while self.ringing:
                self.ringing.popitem()[1].end = time


def play(tracks: list[list[Event]], division: int, name: str) -> Notes:
    """The pitched notes of `tracks`, whose ticks `division` sets as a file's header does.

    A part is what one track plays on one channel with one instrument. Volume is ignored, since a
    karaoke file mutes the very tune. Raises `InputError` if there are no such notes.
    """
    blank = Channels([event for track in tracks for event in track])
    synthesisers: dict[int, Channels] = defaultdict(lambda: deepcopy(blank))
    keyboards: dict[tuple[int, int], _Keyboard] = defaultdict(_Keyboard)
    ports: dict[int, int] = defaultdict(int)
    parts: dict[tuple[int, int, int], int] = {}
    played: list[_Note] = []
    has_drums, time = False, 0.0
    for time, track, (_, kind, channel, data) in in_time(tracks, division):
        channels, keyboard = synthesisers[ports[track]], keyboards[ports[track], channel]
        if kind == events.PORT and data:
            ports[track] = data[0]
        elif kind == events.SYSEX:
            channels.receive_sysex(data)
        elif kind == events.PROGRAM_CHANGE:
            channels.change_program(channel, data[0])
        elif kind == events.CONTROL_CHANGE:
            channels.change_control(channel, data[0], data[1])
            keyboard.control(data[0], data[1], time)
        elif kind == events.NOTE_OFF or (kind == events.NOTE_ON and not data[1]):
            keyboard.release((track, data[0]), time)
        elif kind == events.NOTE_ON:
            if (program := channels.program(channel)) is None:
                has_drums = True
                continue
            part = parts.setdefault((track, channel, program), len(parts))
            played.append(_Note(time, channels.pitch(channel, data[0]), data[1], part))
            keyboard.strike((track, data[0]), played[-1])
    if len(parts) > _MAX_PARTS:
        raise InputError(name, f"has more than {_MAX_PARTS:,} parts")
    notes = _as_arrays(played, [program for _, _, program in parts], time)
    if not len(notes.starts):
        only = "only drums and effects, and no pitched notes" if has_drums else "no notes"
        raise InputError(name, f"is a MIDI file with {only}")
    return notes


def in_time(tracks: list[list[Event]], division: int) -> Iterator[tuple[float, int, Event]]:
    """The events of all tracks in the order played, each after its seconds and its track."""
    merged = [(number, event) for number, track in enumerate(tracks) for event in track]
    merged.sort(key=lambda pair: pair[1].tick)
    if division < 0:  # Frames of film a second, and ticks a frame; the tempo has no say.
        frames = -(division >> 8)
        tick_seconds = 1 / ((29.97 if frames == 29 else frames) * (division & 0xFF))
    else:
        tick_seconds = _DEFAULT_TEMPO / 1e6 / division
    base_tick, base_seconds = 0, 0.0
    for number, event in merged:
        seconds = base_seconds + (event.tick - base_tick) * tick_seconds
        is_tempo = event.kind == events.TEMPO and len(event.data) >= 3 and division > 0
        if is_tempo and (tempo := int.from_bytes(event.data[:3], "big")):
            base_tick, base_seconds, tick_seconds = event.tick, seconds, tempo / 1e6 / division
        yield seconds, number, event


def _as_arrays(notes: list[_Note], programs: list[int], end: float) -> Notes:
    lengths = np.array(
        [
            min(end - note.start, _UNRELEASED_SECONDS)
            if note.end is None
            else note.end - note.start
            for note in notes
        ]
    )
    kept = [note for note, length in zip(notes, lengths, strict=True) if length > 0]
    return Notes(
        starts=np.array([note.start for note in kept], np.float32),
        lengths=np.minimum(lengths[lengths > 0], _MAX_NOTE_SECONDS).astype(np.float32),
        pitches=np.array([note.pitch for note in kept], np.uint8),
        velocities=np.array([note.velocity for note in kept], np.uint8),
        parts=np.array([note.part for note in kept], np.int16),
        programs=np.array(programs, np.int16),
    )
