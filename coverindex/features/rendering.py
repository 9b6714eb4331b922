"""Turns notes into the whitened spectrum that their sound would have, without making the sound.

Each note adds its instrument's power spectrum to the frames that it lasts. Spectra are on the axis
of `spectrum.py`, and a note's *bin* is that of its fundamental, so a third of a semitone.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.features.frames import FRAME_SECONDS, Floats
from coverindex.features.spectrum import BIN_PITCHES, LOCAL_MEAN_BINS, LOWEST_PITCH
from coverindex.kernels import ordered_kernel
from coverindex.sources.midi.notes import Notes

INSTRUMENTS_PATH = Path(__file__).with_name("instruments.npz")
SAMPLED_PITCHES = np.arange(26, 101, 4)
PROGRAMS = 112  # General MIDI's later ones are percussion and effects.
VOICE = PROGRAMS
BINS = len(BIN_PITCHES)

_FIRST_SAMPLED_BIN = 3 * (int(SAMPLED_PITCHES[0]) - LOWEST_PITCH) + 1
_SAMPLED_BINS_APART = 3 * int(SAMPLED_PITCHES[1] - SAMPLED_PITCHES[0])
_HIGHEST_BASS = 47
_LEAST_TUNEFULNESS = 0.06
_SUNG_PITCH = 64
_MELODY_GAIN, _BASS_GAIN = 4.0, 2.0
_RELEASE_FRAMES = 0.15
_FLOOR = 0.02  # Of the mean power: the hiss that hides the faintest partials of a recording.


class Instruments(NamedTuple):
    """Power `spectra` `(instruments, pitches, 240)`, and the share of it that a frame passes on."""

    spectra: Floats
    decays: Floats


class Roles(NamedTuple):
    """Each part's mean pitch and notes at a time, and the part with the tune (-1 for none)."""

    heights: Floats
    densities: Floats
    melody: int

    @property
    def bass(self) -> NDArray[np.bool_]:
        return self.heights < _HIGHEST_BASS


@cache
def shipped_instruments() -> Instruments:
    """The General MIDI programs, then a singing voice."""
    with np.load(INSTRUMENTS_PATH) as stored:
        spectra = (stored["roots"] / np.float32(255)) ** 4
        return Instruments(spectra, stored["decays"].astype(np.float32))


def find_roles(score: Notes) -> Roles:
    """Tell what each part does. A tune is one note at a time, in steps, for much of the song."""
    heights, densities, tunefulness = np.zeros((3, len(score.programs)), np.float32)
    for part in np.unique(score.parts):
        notes = np.flatnonzero(score.parts == part)
        notes = notes[np.argsort(score.starts[notes], kind="stable")]
        starts, pitches = score.starts[notes], score.pitches[notes].astype(np.float32)
        playing = 2.0 * len(np.unique(starts // 2))
        heights[part] = pitches.mean()
        densities[part] = np.minimum(score.lengths[notes], 0.8).sum() / playing
        if len(notes) > 8 and 56 < heights[part] < 86:
            leaps = np.abs(np.diff(pitches))
            alone = (np.diff(starts) > 0.06).mean()
            stepwise = ((leaps <= 4).mean() + 0.1) * (((leaps > 0) & (leaps <= 2)).mean() + 0.3)
            tunefulness[part] = alone**2 * stepwise * min(playing / score.seconds, 0.6)
    found = tunefulness.max(initial=0) > _LEAST_TUNEFULNESS
    return Roles(heights, densities, int(tunefulness.argmax()) if found else -1)


def render_notes(score: Notes) -> tuple[Floats, Floats]:
    """The spectrum `(frames, 240)` and each frame's level, as `log_spectrum` gives for audio.

    Frame 0 starts at time 0. The balance is a recording's: the tune is sung, and it and the bass
    stand out. The same score always gives the same result.
    """
    roles = find_roles(score)
    gains = np.where(roles.bass, _BASS_GAIN, 1) / np.sqrt(np.maximum(roles.densities, 1))
    gains[score.programs >= PROGRAMS] = 0
    programs, octaves = np.minimum(score.programs, PROGRAMS - 1), np.zeros(len(gains), np.int64)
    if roles.melody >= 0:
        gains[roles.melody], programs[roles.melody] = _MELODY_GAIN, VOICE
        octaves[roles.melody] = round((_SUNG_PITCH - roles.heights[roles.melody]) / 12)
    starts = score.starts.astype(np.float64) / FRAME_SECONDS
    notes = np.stack(
        [
            starts,
            starts + score.lengths / FRAME_SECONDS + _RELEASE_FRAMES,
            3 * (score.pitches + 12 * octaves[score.parts] - LOWEST_PITCH) + 1,
            gains[score.parts] * (score.velocities / 90) ** 2,
            programs[score.parts],
        ],
        axis=1,
    )
    frames = int(np.ceil(score.seconds / FRAME_SECONDS))
    power = paint(notes.astype(np.float32), frames, *shipped_instruments())
    levels = power.mean(axis=1)
    return whiten(power + np.float32(_FLOOR) * levels[:, None]), np.sqrt(levels)


@ordered_kernel
def paint(notes: Floats, frames: int, spectra: Floats, decays: Floats) -> Floats:
    """The power `(frames, 240)` of notes, each a row: start, end, bin, gain and instrument.

    Times are in frames. A note takes the spectrum of the nearest sampled pitch, shifted to its own.
    """
    power = np.zeros((frames, BINS), np.float32)
    for note in range(len(notes)):
        start, end, gain = notes[note, 0], notes[note, 1], notes[note, 3]
        place, instrument = int(notes[note, 2]) - _FIRST_SAMPLED_BIN, int(notes[note, 4])
        sampled = min(spectra.shape[1] - 1, max(0, round(place / _SAMPLED_BINS_APART)))
        shift = place - _SAMPLED_BINS_APART * sampled
        low, high = max(0, shift), min(BINS, BINS + shift)
        if end <= 0 or high <= low or gain == 0:
            continue
        source = spectra[instrument, sampled, low - shift : high - shift]
        for frame in range(max(0, int(start)), min(frames, int(end) + 1)):
            weight = np.float32(gain * (min(end, frame + 1) - max(start, frame)))
            row = power[frame, low:high]
            for column in range(len(row)):
                row[column] += weight * source[column]
            gain *= decays[instrument, sampled]
    return power


@ordered_kernel
def whiten(power: Floats) -> Floats:
    """What the fourth root of power has above its local mean, as `log_spectrum` has it."""
    reach = LOCAL_MEAN_BINS // 2
    peaks = np.empty_like(power)
    roots, sums = np.empty(BINS + 2 * reach, np.float32), np.empty(BINS, np.float32)
    inner = roots[reach:]
    for frame in range(len(power)):
        source, target = power[frame], peaks[frame]
        for column in range(BINS):
            inner[column] = np.sqrt(np.sqrt(source[column]))
            sums[column] = 0
        for step in range(reach):  # Mirrored at both ends.
            roots[reach - 1 - step], inner[BINS + step] = inner[step], inner[BINS - 1 - step]
        for step in range(LOCAL_MEAN_BINS):
            shifted = roots[step:]
            for column in range(BINS):
                sums[column] += shifted[column]
        for column in range(BINS):
            above = inner[column] - sums[column] * np.float32(1 / LOCAL_MEAN_BINS)
            target[column] = max(np.float32(0), above)
    return peaks
