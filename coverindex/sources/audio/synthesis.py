"""Synthetic songs and versions of them, for the demo and for tests.

A song is three sections (A, B, C) of eight bars, each with chords, a bass line and a melody.
"""

import wave
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.float32]
# Start and length in beats, MIDI pitch, loudness.
Note = tuple[float, float, int, float]

BEATS_PER_SECTION = 32
TIMBRES = {
    "piano": ((1.0, 0.5, 0.3, 0.15, 0.1), 2.0),
    "organ": ((1.0, 0.8, 0.2, 0.4), 0.0),
    "guitar": ((1.0, 0.7, 0.6, 0.4, 0.3, 0.2), 3.0),
    "flute": ((1.0, 0.2, 0.05), 0.3),
}
_TICKS = 96
_REGISTERS = (range(48), range(48, 67), range(67, 128))  # Bass, chords and melody.
_SCALE = (0, 2, 4, 5, 7, 9, 11)
# Root and third of the chords of a major key, and of some borrowed ones.
_CHORDS = ((0, 4), (2, 3), (4, 3), (5, 4), (7, 4), (9, 3), (10, 4), (2, 4), (4, 4), (5, 3), (8, 4))


@dataclass(frozen=True)
class Song:
    """The notes of each section."""

    sections: dict[str, list[Note]]


def compose(seed: int) -> Song:
    """The same song for the same seed."""
    random = np.random.default_rng([seed, 1])
    key = int(random.integers(12))
    return Song({name: _compose_section(random, key) for name in "ABC"})


def _compose_section(random: np.random.Generator, key: int) -> list[Note]:
    notes: list[Note] = []
    palette = random.choice(len(_CHORDS), 5, replace=False)
    beat, chord = 0, 0
    while beat < BEATS_PER_SECTION:
        length = min(int(random.choice([2, 4, 4])), BEATS_PER_SECTION - beat)
        chord = (chord + int(random.integers(1, len(palette)))) % len(palette)
        root, third = _CHORDS[palette[chord]]
        triad = [(key + root + step) % 12 for step in (0, third, 7)]
        for offset in range(0, length, 2):
            notes += [(beat + offset, 2, 52 + (pitch - 4) % 12, 0.5) for pitch in triad]
            notes.append((beat + offset, 2, 36 + triad[0], 0.9))
        for offset in range(length):
            choices = triad if offset % 2 == 0 else [(key + step) % 12 for step in _SCALE]
            notes.append((beat + offset, 1, 67 + (int(random.choice(choices)) - 7) % 12, 0.8))
        beat += length
    return notes


def perform(
    song: Song,
    *,
    structure: str = "ABAC",
    transpose: float = 0,
    bpm: float = 120,
    timbre: str = "piano",
    drums: float = 0.0,
    rate: int = 11025,
) -> Samples:
    """Mono samples of the sections that `structure` names, `transpose` semitones up."""
    beat = 60 / bpm * rate
    sections = {}
    for name in set(structure):
        samples = np.zeros(round(BEATS_PER_SECTION * beat), np.float32)
        tones: dict[tuple[int, float], Samples] = {}
        for start, length, pitch, loudness in song.sections[name]:
            if (pitch, length) not in tones:
                tones[pitch, length] = tone(pitch + transpose, int(length * beat), timbre, rate)
            _mix(samples, round(start * beat), loudness * tones[pitch, length])
        sections[name] = samples
    samples = np.concatenate([sections[name] for name in structure])
    if drums:
        hit = np.random.default_rng(0).normal(size=rate // 8) * np.linspace(1, 0, rate // 8) ** 3
        for position in np.arange(0, len(samples), beat):
            _mix(samples, int(position), (drums * hit).astype(np.float32))
    return samples * np.float32(0.8 / np.abs(samples).max())


def tone(pitch: float, length: int, timbre: str = "organ", rate: int = 11025) -> Samples:
    """One note of `length` samples at a MIDI pitch."""
    partials, decay = TIMBRES[timbre]
    seconds = np.arange(length) / rate
    frequency = 440 * 2 ** ((pitch - 69) / 12)
    wave_form = np.zeros(length)
    for number, level in enumerate(partials, 1):
        if number * frequency < rate / 2:
            wave_form += level * np.sin(2 * np.pi * number * frequency * seconds)
    edges = np.minimum(1, np.minimum(seconds, seconds[::-1]) / 0.01)
    return np.asarray(wave_form * edges * np.exp(-decay * seconds), np.float32)


def _mix(samples: Samples, start: int, sound: Samples) -> None:
    target = samples[start : start + len(sound)]
    target += sound[: len(target)]


def write_wav(path: Path, samples: Samples, rate: int = 11025) -> None:
    """Save mono samples as 16-bit WAV."""
    with open(path, "wb") as file, wave.open(file, "wb") as output:
        output.setnchannels(1)
        output.setsampwidth(2)
        output.setframerate(rate)
        output.writeframes((np.clip(samples, -1, 1) * 32767).astype("<i2").tobytes())


def write_midi(path: Path, song: Song, *, bpm: float = 120, rest: int = 0) -> Path:
    """Save the sections in order as a MIDI file, after `rest` beats, and return the path."""
    import mido  # Most runs never need it.

    file = mido.MidiFile(ticks_per_beat=_TICKS)
    file.add_track(path.stem).append(mido.MetaMessage("set_tempo", tempo=mido.bpm2tempo(bpm)))
    for channel, pitches in enumerate(_REGISTERS):
        events = sorted(
            (round(_TICKS * (rest + BEATS_PER_SECTION * number + beat)), velocity, pitch)
            for number, notes in enumerate(song.sections.values())
            for start, length, pitch, _ in notes
            for beat, velocity in ((start, 80), (start + length, 0))
            if pitch in pitches
        )
        track, last = file.add_track(), 0
        for tick, velocity, pitch in events:
            note = {"channel": channel, "note": pitch, "velocity": velocity}
            track.append(mido.Message("note_on", time=tick - last, **note))
            last = tick
    file.save(path)
    return path
