"""Random performances of a score, and distorted copies of a recording, as chroma.

A performance has its own instruments, balance, accompaniment, wrong notes, timing, room and drums.
Notes are rows of start, end, bin, gain and instrument, as `features/rendering.py` paints them.
"""

from functools import cache

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage

from coverindex.features.analysis import Analysis
from coverindex.features.chroma import fold_registers, to_semitones
from coverindex.features.extraction import analyse_spectrum
from coverindex.features.frames import FRAME_SECONDS, Bytes, Floats, scale_to_peak
from coverindex.features.products import column_products
from coverindex.features.rendering import (
    BINS,
    PROGRAMS,
    Instruments,
    Roles,
    paint,
    shipped_instruments,
    whiten,
)
from coverindex.features.spectrum import LOWEST_PITCH
from coverindex.kernels import kernel
from coverindex.sources.midi.notes import Notes
from tools.training.instruments import invented_timbre, voice

_VOICES, _INVENTED = 48, 48
_FIRST_INVENTED = PROGRAMS + _VOICES
# Keyboards, guitars (the commonest), strings, choirs, brass, reeds and synthesisers.
_BAND = np.array(
    [
        *(0, 0, 0, 1, 2, 4, 5, 6, 11, 16, 17, 18, 19, 21, 22),
        *(24, 24, 25, 25, 25, 25, 26, 27, 27, 27, 28, 29, 29, 29, 30, 30, 30),
        *(40, 41, 42, 46, 48, 48, 49, 50, 52, 53, 56, 57, 60, 61, 62, 65, 66, 71, 73, 80, 81, 89),
    ]
)
_GUITAR_BASSES = 32, 40
_LEAPS = np.array([-5, -4, -3, -2, -2, -1, 1, 2, 2, 3, 4, 5, 7])
_NOISE_FRAMES = 20_000
_LONGEST_SECONDS = 330


@cache
def _orchestra() -> Instruments:
    random, shipped = np.random.default_rng(0), shipped_instruments()
    sung = [voice(*random.uniform([380, 1000, 0.2], [900, 2500, 0.6])) for _ in range(_VOICES)]
    invented = [invented_timbre(random) for _ in range(_INVENTED)]
    decays = np.concatenate([np.ones(_VOICES), random.uniform(0.4, 1, _INVENTED)])
    decays = np.repeat(decays[:, None], shipped.decays.shape[1], axis=1)
    return Instruments(
        np.concatenate([shipped.spectra[:PROGRAMS], sung, invented]),
        np.concatenate([shipped.decays[:PROGRAMS], decays], dtype=np.float32),
    )


@cache
def _noise() -> Floats:
    """Factors by which a real spectrum scatters about its expected power."""
    normal = np.random.default_rng(1).normal(0, 1.1, (_NOISE_FRAMES, BINS))
    return np.asarray(np.exp(ndimage.gaussian_filter1d(normal, 0.9)), np.float32)


@cache
def _fold() -> Floats:
    return np.hstack(list(fold_registers(to_semitones(np.eye(BINS, dtype=np.float32), 0))))


def perform_spectrum(
    score: Notes, roles: Roles, random: Generator, start: float, frames: int, tempo: float, key: int
) -> Floats:
    """The whitened spectrum of `frames` frames from `start` seconds, `key` semitones up.

    The score's notes must be in time order.
    """
    frame = FRAME_SECONDS * tempo
    inside = slice(*np.searchsorted(score.starts, [start - 6 * frame, start + frames * frame]))
    starts = (score.starts[inside] - np.float32(start)) / np.float32(frame)
    power = _play(
        starts,
        score.lengths[inside] / np.float32(frame),
        score.pitches[inside].astype(np.int64) + key,
        score.velocities[inside],
        score.parts[inside],
        _cast(score.programs, roles.heights, roles.densities, roles.bass, roles.melody, random),
        roles.melody,
        frames,
        random,
        *_orchestra(),
    )
    return whiten(_in_a_room(power, _noise(), random))


def perform(
    score: Notes, roles: Roles, random: Generator, start: float, frames: int, tempo: float, key: int
) -> Floats:
    """As `perform_spectrum`, folded into chroma `(3, frames, 12)` with peaks of 1."""
    spectrum = perform_spectrum(score, roles, random, start, frames, tempo, key)
    folded = column_products(np.ascontiguousarray(spectrum.T), _fold())
    return scale_to_peak(folded.reshape(frames, 3, 12).transpose(1, 0, 2))


def performed_analysis(score: Notes, roles: Roles, random: Generator) -> Analysis:
    """A whole performance in a random key and tempo, analysed as its sound would be."""
    tempo, key = np.exp(random.normal(0, 0.08)), int(random.integers(-3, 4))
    frames = int(np.clip(score.seconds, 10, _LONGEST_SECONDS) / FRAME_SECONDS / tempo)
    spectrum = perform_spectrum(score, roles, random, 0.0, frames, tempo, key)
    return analyse_spectrum(spectrum, np.ones(frames, np.float32), "a performance")


def distort(chroma: Bytes, random: Generator, start: float, frames: int, tempo: float) -> Floats:
    """A recording's chroma from `start` seconds, at another tempo, contrast and noise."""
    places = start / FRAME_SECONDS + (np.arange(frames) + 0.5) * tempo - 0.5
    before = np.clip(np.floor(places).astype(np.intp), 0, chroma.shape[1] - 2)
    share = np.clip(places - before, 0, 1)[:, None]
    heard = (chroma[:, before] * (1 - share) + chroma[:, before + 1] * share) / 255
    heard += random.uniform(0, 0.25) * np.roll(heard, 7, axis=2)
    heard = heard ** random.uniform(0.7, 1.5) * np.exp(random.normal(0, 0.12, 12))
    heard += random.exponential(random.uniform(0.02, 0.16), (frames, 12))
    return scale_to_peak(heard * ((places > -1) & (places < chroma.shape[1]))[:, None])


@kernel
def _write(note: Floats, start: float, end: float, place: int, gain: float, sound: float) -> None:
    note[0], note[1], note[2], note[3], note[4] = start, end, place, gain, sound


@kernel
def _any_instrument(random: Generator) -> int:
    if random.random() < 0.25:
        return _FIRST_INVENTED + int(random.random() * _INVENTED)
    return int(_BAND[int(random.random() * len(_BAND))])


@kernel
def _cast(
    programs: NDArray[np.int16],
    heights: Floats,
    densities: Floats,
    bass: NDArray[np.bool_],
    melody: int,
    random: Generator,
) -> Floats:
    """For each part: instrument, gain, semitones moved, and the factor on its notes' lengths."""
    cast = np.zeros((len(programs), 4), np.float32)
    dropping = random.uniform(0, 0.55)
    for part in range(len(programs)):
        instrument, octave = min(int(programs[part]), PROGRAMS - 1), 0
        gain = 10 ** random.normal(0, 0.4) / max(densities[part], 1) ** 0.5
        dropped = dropping * (0.5 if densities[part] == densities.max() else 1)
        if part == melody:
            gain, dropped = 10 ** random.uniform(-0.2, 1.15), 0.03
            octave = round((random.uniform(55, 71) - heights[part]) / 12)
            sung = random.random() < 0.8
            instrument = (
                PROGRAMS + int(random.integers(0, _VOICES)) if sung else _any_instrument(random)
            )
        elif bass[part]:
            gain, dropped = gain * 10 ** random.uniform(-0.3, 0.7), 0.3 * dropping
            if random.random() < 0.6:
                instrument = int(random.integers(*_GUITAR_BASSES))
        else:
            octave = round(random.normal(0, 0.55))
            if random.random() < 0.65:
                instrument = _any_instrument(random)
        if random.random() < dropped:
            gain *= 0.01
        cast[part] = float(instrument), gain, 12.0 * octave, np.exp(random.normal(-0.05, 0.4))
    return cast


@kernel
def _play(
    starts: Floats,
    lengths: Floats,
    pitches: NDArray[np.int64],
    velocities: Bytes,
    parts: NDArray[np.int16],
    cast: Floats,
    melody: int,
    frames: int,
    random: Generator,
    spectra: Floats,
    decays: Floats,
) -> Floats:
    """The power spectrum of the notes as one band might play them."""
    usage = np.bincount(pitches % 12, minlength=12)
    in_scale = usage >= np.sort(usage)[5]
    swells = np.exp(random.normal(0, 0.8, (len(cast), frames // 40 + 2)))
    drift = random.normal(0, random.uniform(0.1, 0.9), frames // 10 + 3)
    sung_wrong, played_wrong = random.uniform(0, 0.35), random.uniform(0, 0.14)
    out_of_tune, out_of_time = random.uniform(0.2, 1.1), random.uniform(0, 0.5)
    notes = np.zeros((len(starts), 5), np.float32)
    for note in range(len(starts)):
        part, pitch, start = parts[note], pitches[note], starts[note]
        sung = part == melody
        if random.random() < (sung_wrong if sung else played_wrong):
            leap = _LEAPS[int(random.random() * len(_LEAPS))]
            pitch += leap * in_scale[(pitch + leap) % 12]
        place = 3 * (pitch + cast[part, 2] - LOWEST_PITCH) + 1
        knot = min(max(start, 0), frames) / 10
        gain = cast[part, 1] * (velocities[note] / 90) ** 2 * swells[part, int(knot) // 4]
        start += drift[int(knot)] * (1 - knot % 1) + drift[int(knot) + 1] * (knot % 1)
        if sung:
            place += round(random.normal(-0.1, out_of_tune))
            start += random.normal(0, out_of_time)
        end = start + lengths[note] * cast[part, 3] + 0.15
        _write(notes[note], start, end, place, gain * np.exp(random.normal(0, 0.5)), cast[part, 0])
    backing = parts != melody
    tune = paint(_sing(notes[~backing], frames, random), frames, spectra, decays)
    power = paint(notes[backing], frames, spectra, decays)
    if random.random() < 0.4:
        strummed = _strum(starts[backing], lengths[backing], pitches[backing], frames, random)
        added, share = paint(strummed, frames, spectra, decays), random.uniform(0.3, 0.97)
        level = np.float32(share * power.sum() / (added.sum() + 1e-9))
        power = np.float32(1 - share) * power + level * added
    strays = _stray_notes(frames, float(power.sum() / frames), random)
    return power + tune + paint(strays, frames, spectra, decays)


@kernel
def _sing(notes: Floats, frames: int, random: Generator) -> Floats:
    """A voice's notes cut into syllables, each with its own vowel, level and slide."""
    pieces, count = np.zeros((len(notes) + 6 * frames, 5), np.float32), 0
    sliding = random.uniform(0.1, 0.5)
    for note in notes:
        start, end, sung = note[0], note[1], PROGRAMS <= note[4] < _FIRST_INVENTED
        while start < end and count < len(pieces):
            pieces[count] = note
            if sung:
                length, slide = random.uniform(0.4, 1.6), 3.5 * (random.random() < sliding)
                place = note[2] + round(random.normal(-0.3, 1) * slide)
                gain, vowel = note[3] * np.exp(random.normal(0, 0.7)), random.random() * _VOICES
                _write(
                    pieces[count], start, min(end, start + length), place, gain, PROGRAMS + vowel
                )
            start, count = pieces[count, 1], count + 1
    return pieces[:count]


@kernel
def _stray_notes(frames: int, level: float, random: Generator) -> Floats:
    """Fills, shouts and tuned drums, which no score has."""
    notes = np.zeros((int(frames * random.uniform(0, 1.6)), 5), np.float32)
    level *= 10 ** random.uniform(-1.6, -0.1)
    for note in notes:
        start, gain = random.uniform(0, frames), level * np.exp(random.normal(0, 1))
        sound = PROGRAMS + int(random.random() * (_VOICES + _INVENTED))
        _write(
            note, start, start + random.uniform(0.3, 1), int(random.normal(110, 25)), gain, sound
        )
    return notes


@kernel
def _strum(
    starts: Floats, lengths: Floats, pitches: NDArray[np.int64], frames: int, random: Generator
) -> Floats:
    """A new accompaniment: the strongest pitch classes of each beat as a chord, over a bass."""
    beat = random.uniform(1.2, 3.5)
    beats = int(frames / beat) + 1
    weights = np.zeros((2, beats, 12), np.float32)
    for note in range(len(starts)):
        first, last = starts[note] / beat, (starts[note] + lengths[note] + 0.5) / beat
        for step in range(max(0, int(first)), min(beats, int(last) + 1)):
            overlap = max(0, min(last, step + 1) - max(first, step))
            weights[0, step, pitches[note] % 12] += overlap
            weights[1, step, pitches[note] % 12] += overlap * 2 ** ((40 - pitches[note]) / 4)
    instrument, lowest = _any_instrument(random), random.integers(44, 58)
    bass_instrument, bass_gain = (
        int(random.integers(*_GUITAR_BASSES)),
        10 ** random.uniform(-0.2, 0.9),
    )
    tones, wandering = 2 + int(random.random() < 0.85), random.uniform(0, 0.35)
    notes = np.zeros((beats, 7, 5), np.float32)
    for step in range(beats):
        if weights[0, step].max() == 0:
            continue
        start, chord = step * beat, np.argsort(-weights[0, step])[:tones]
        for number in range(2 * tones):
            pitch = lowest + (chord[number // 2] - lowest) % 12 + 12 * (number % 2)
            gain = np.exp(random.normal(0, 0.7)) * (weights[0, step, pitch % 12] > 0)
            place = 3 * (pitch - LOWEST_PITCH) + 1
            _write(notes[step, number], start, start + beat, place, gain, instrument)
        root = weights[1, step].argmax()
        if random.random() < wandering:
            root = chord[int(random.random() * tones)]
        place = 3 * (31 + (root - 31) % 12 - LOWEST_PITCH) + 1
        _write(notes[step, 6], start, start + beat, place, bass_gain, bass_instrument)
    return notes.reshape(-1, 5)


@kernel
def _smooth_curve(random: Generator, low_boost: float) -> Floats:
    knots = random.normal(0, 0.8, 7)
    knots[:2] += low_boost
    return np.exp(np.interp(np.arange(BINS), np.linspace(0, BINS - 1, 7), knots)).astype(np.float32)


@kernel
def _in_a_room(power: Floats, noise: Floats, random: Generator) -> Floats:
    """With an echo, an equaliser, drums and the scatter of a real spectrum."""
    tilt, drums = _smooth_curve(random, 0.0), _smooth_curve(random, 1.3)
    drums *= np.float32((power.mean() + 1e-9) * 10 ** random.uniform(-2.2, -0.3))
    echo, ringing = np.float32(random.uniform(0, 0.55) ** 2), np.zeros(BINS, np.float32)
    first = random.integers(0, len(noise))
    heard = np.empty_like(power)
    for frame in range(len(power)):
        hit, scatter = (
            np.float32(np.exp(random.normal(0, 0.6))),
            noise[(first + frame) % len(noise)],
        )
        source, target = power[frame], heard[frame]
        for place in range(BINS):
            ringing[place] = source[place] + echo * ringing[place]
        for place in range(BINS):
            target[place] = (ringing[place] * tilt[place] + drums[place] * hit) * scatter[place]
    return heard
