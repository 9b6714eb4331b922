"""Measure the instruments with which scores are rendered.

    python -m tools.training.instruments FluidR3_GM.sf2

It needs `fluidsynth`. The shipped spectra are those of FluidR3 (Frank Wen, MIT licence).
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import mido
import numpy as np
import soxr
from numpy.typing import NDArray

from coverindex.features.frames import FRAME_SECONDS, Floats
from coverindex.features.rendering import INSTRUMENTS_PATH, PROGRAMS, SAMPLED_PITCHES, Instruments
from coverindex.features.spectrum import BIN_PITCHES, WINDOW, filter_bank
from coverindex.sources.recordings import SAMPLE_RATE

_SLOT_FRAMES = 3  # Two of sound, and one to fall silent in.
_PARTIALS = np.arange(1, 31)
_PARTIAL_HZ = 440 * 2 ** ((SAMPLED_PITCHES[:, None] - 69) / 12) * _PARTIALS


def _play_every_note(font: Path) -> Floats:
    tempo = round(1e6 * _SLOT_FRAMES * FRAME_SECONDS)
    track = mido.MidiTrack([mido.MetaMessage("set_tempo", tempo=tempo)])
    for program in range(PROGRAMS):
        for pitch in SAMPLED_PITCHES.tolist():
            track.append(mido.Message("program_change", program=program))
            track.append(mido.Message("note_on", note=pitch, velocity=90))
            track.append(mido.Message("control_change", control=120, time=90))  # All sound off.
            track.append(mido.Message("note_off", note=pitch, time=10))
    with tempfile.TemporaryDirectory() as folder:
        notes, sound = Path(folder, "notes.mid"), Path(folder, "sound.raw")
        mido.MidiFile(ticks_per_beat=100, tracks=[track]).save(notes)
        dry = ["--reverb=0", "--chorus=0", f"--sample-rate={2 * SAMPLE_RATE}"]
        output = ["--audio-file-type=raw", "--audio-file-format=float", f"--fast-render={sound}"]
        subprocess.run(["fluidsynth", "-niq", *dry, *output, font, notes], check=True)
        mono = np.fromfile(sound, np.float32).reshape(-1, 2).mean(axis=1)
    return np.asarray(soxr.resample(mono, 2 * SAMPLE_RATE, SAMPLE_RATE))


def measure_programs(font: Path) -> Instruments:
    """Each note's spectrum over two frames, with a total power of 1 unless it hardly sounds."""
    shape = PROGRAMS, len(SAMPLED_PITCHES), _SLOT_FRAMES, WINDOW
    slots = np.resize(_play_every_note(font), shape)[:, :, :2]
    magnitudes = np.abs(np.fft.rfft(slots * np.hanning(WINDOW))).reshape(-1, WINDOW // 2 + 1)
    power = ((filter_bank() @ magnitudes.T).T ** 2).reshape(*slots.shape[:3], -1)
    totals = power.sum(axis=3) + 1e-12
    whole = totals.sum(axis=2)
    whole = np.maximum(whole, 0.05 * np.median(whole, axis=1, keepdims=True))
    decays = np.clip(totals[..., 1] / totals[..., 0], 0.1, 1)
    return Instruments(power.sum(axis=2) / whole[..., None], decays)


def harmonic_spectra(amplitudes: NDArray[np.floating], vibrato: float) -> Floats:
    """The spectra of partials with these amplitudes, each smeared over `vibrato` semitones."""
    widths = np.maximum(vibrato, 12 * np.log2(1 + SAMPLE_RATE / WINDOW / _PARTIAL_HZ))[..., None]
    pitches = (69 + 12 * np.log2(_PARTIAL_HZ / 440))[..., None]
    peaks = np.exp(-0.5 * ((BIN_PITCHES - pitches) / widths) ** 2)
    # A smeared partial covers more of the FFT's bins the higher it is, and a band sums them.
    weights = amplitudes**2 * np.clip(_PARTIAL_HZ * vibrato / 100, 1, None)
    spectra = (weights[..., None] * peaks).sum(axis=1)
    return np.asarray(spectra / spectra.sum(axis=1, keepdims=True), np.float32)


def voice(first_formant: float, second_formant: float, vibrato: float) -> Floats:
    """A sung vowel, with its formants in Hz."""
    first = np.exp(-0.5 * (np.log(_PARTIAL_HZ / first_formant) / 0.35) ** 2)
    second = np.exp(-0.5 * (np.log(_PARTIAL_HZ / second_formant) / 0.25) ** 2)
    return harmonic_spectra((0.2 + 1.5 * first + 0.6 * second) / _PARTIALS, vibrato)


def invented_timbre(random: np.random.Generator) -> Floats:
    """An instrument that no SoundFont has, so that a network does not learn only FluidR3's."""
    slope, roughness = random.uniform(0.5, 2), random.normal(0, 0.6, _PARTIAL_HZ.shape)
    return harmonic_spectra(_PARTIALS**-slope * np.exp(roughness), random.uniform(0.12, 0.3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("font", type=Path)
    spectra, decays = measure_programs(parser.parse_args().font)
    spectra = np.concatenate([spectra, voice(600, 1600, 0.3)[None]])
    decays = np.concatenate([decays, np.ones_like(decays[:1])])
    # The fourth root is what the analysis hears; 64 levels of it halve the file.
    roots = 4 * np.rint(255 / 4 * spectra**0.25).clip(0, 63).astype(np.uint8)
    np.savez_compressed(INSTRUMENTS_PATH, roots=roots, decays=decays.astype(np.float16))


if __name__ == "__main__":
    main()
