"""The discrete representations of Ahonen's thesis (5.2.4, 6.2, 6.3.1) and of Ahonen 2010.

Most alphabets come in dozens: symbol `12 * kind + pitch class`, so one rule transposes them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from coverindex.features.frames import Floats
from coverindex.methods.cleaning import CleanedFrames, Symbols
from coverindex.methods.recipes import OptionValues
from coverindex.scoring.transposition import transpose_symbols

_TRIADS = ((0, 4, 7), (0, 3, 7), (0, 5, 7), (0, 3, 6), (0, 4, 8))
# The chord shapes of each codebook, and its size: there are only four augmented chords.
_CODEBOOKS = {"12a": (((0,),), 12), "12b": (((0, 7),), 12)} | {
    str(size): (_TRIADS, size) for size in (24, 36, 48, 52)
}
# By semitones above the root of a major and of a minor chord: 1 to 3 are its root, third and
# fifth, and 4 is another note of its key (natural minor; the thesis does not say which).
_DEGREES = np.array([[1, 0, 4, 0, 2, 4, 0, 3, 0, 4, 0, 4], [1, 0, 4, 2, 0, 4, 0, 3, 4, 0, 4, 0]])
_TUPLE_LABELS = {
    48: np.array([0, 1, 1, 1, 0])[_DEGREES],
    72: np.array([0, 1, 1, 1, 2])[_DEGREES],
    120: _DEGREES,
    288: np.tile(np.arange(12), (2, 1)),
}
_SAX_FRAMES = 10
_SAX_BREAKS = (-0.6745, 0.0, 0.6745)  # The quartiles of a normal law.


def _with_augmented(symbols: Symbols, semitones: int) -> Symbols:
    return np.where(
        symbols < 48, transpose_symbols(symbols, semitones), 48 + (symbols + semitones) % 4
    )


def _rotate_bits(symbols: Symbols, semitones: int) -> Symbols:
    return (symbols << semitones | symbols >> 12 - semitones) & 0xFFF


def _unmoved(symbols: Symbols, semitones: int) -> Symbols:
    return symbols


def _raised_into_octave(symbols: Symbols, semitones: int) -> Symbols:
    """The commonest note then lies between C3 and B3. Notes under MIDI 0 stop there."""
    commonest = int(np.bincount(symbols).argmax()) + semitones
    return np.maximum(0, symbols + semitones + 48 - commonest // 12 * 12)


def nearest_codewords(chroma: Floats, codebook: str) -> Symbols:
    """Each frame's nearest word: as all have one length, that with the largest dot product."""
    shapes, size = _CODEBOOKS[codebook]
    words = [np.isin((np.arange(12) - root) % 12, shape) for shape in shapes for root in range(12)]
    return np.asarray((chroma @ np.transpose(words[:size])).argmax(axis=1))


def binary_chroma(chroma: Floats, threshold: float) -> Symbols:
    return np.asarray((chroma > threshold) @ (1 << np.arange(12)))


def chroma_contour(cleaned: CleanedFrames) -> Symbols:
    """The transposition from the global chroma to each frame."""
    profiles = np.array([np.roll(cleaned.profile, shift) for shift in range(12)])
    return np.asarray((cleaned.chroma @ profiles.T).argmax(axis=1))


def chroma_flux(chroma: Floats) -> Symbols:
    """City-block distances of successive frames through SAX: ten to a symbol, of four."""
    flux = np.abs(np.diff(chroma, axis=0, append=chroma[-1:])).sum(axis=1)[
        : max(1, len(chroma) - 1)
    ]
    standard = (flux - flux.mean()) / max(flux.std(), 1e-6)
    starts = np.arange(0, len(flux), _SAX_FRAMES)
    means = np.add.reduceat(standard, starts) / np.diff(starts, append=len(flux))
    return np.searchsorted(_SAX_BREAKS, means, side="right")


def note_chord_tuples(notes: Symbols, chords: Symbols, size: int) -> Symbols:
    """Each chord with the note's role in it; at 288, with its interval above the root."""
    return np.asarray(24 * _TUPLE_LABELS[size][chords // 12, (notes - chords) % 12] + chords)


def relative_symbols(symbols: Symbols) -> Symbols:
    """The step between roots, plus 12 where the kind of chord changes (5.2.3)."""
    before = np.concatenate([symbols[:1], symbols[:-1]])
    return np.asarray((symbols - before) % 12 + 12 * (symbols // 12 != before // 12))


class Representation(NamedTuple):
    """How to make the symbols, how many there are, and how to move them up by 0 to 11 semitones."""

    make: Callable[[CleanedFrames, OptionValues], Symbols]
    alphabet: int
    transpose: Callable[[Symbols, int], Symbols] = transpose_symbols
    needs_octaves: bool = False


def _codebook(name: str, cleaned: CleanedFrames, settings: OptionValues) -> Symbols:
    return nearest_codewords(cleaned.chroma, name)


def _tuples(size: int, cleaned: CleanedFrames, settings: OptionValues) -> Symbols:
    return note_chord_tuples(cleaned.melody, cleaned.chords(), size)


REPRESENTATIONS = {
    "chords": Representation(lambda t, s: t.chords(24), 24),
    "power": Representation(lambda t, s: t.chords(12), 12),
    "melody": Representation(lambda t, s: t.melody % 12, 12),
    "bass": Representation(lambda t, s: t.bass % 12, 12),
    "absolute-melody": Representation(lambda t, s: t.melody, 140, np.add, True),
    "octave-melody": Representation(lambda t, s: t.melody, 140, _raised_into_octave, True),
    "melody-contour": Representation(
        lambda t, s: np.diff(t.melody, prepend=t.melody[0]) + 80, 160, _unmoved, True
    ),
    "chroma-melody": Representation(lambda t, s: t.chroma.argmax(axis=1), 12),
    "chroma-bass": Representation(lambda t, s: t.bass_chroma.argmax(axis=1), 12),
    "chroma-contour": Representation(lambda t, s: chroma_contour(t), 12, _unmoved),
    "binary": Representation(
        lambda t, s: binary_chroma(t.chroma, s["threshold"]), 4096, _rotate_bits
    ),
    "flux": Representation(lambda t, s: chroma_flux(t.chroma), 4, _unmoved),
    **{
        f"codebook{name}": Representation(
            partial(_codebook, name), size, _with_augmented if size == 52 else transpose_symbols
        )
        for name, (_, size) in _CODEBOOKS.items()
    },
    **{f"tuples{size}": Representation(partial(_tuples, size), size) for size in _TUPLE_LABELS},
}
