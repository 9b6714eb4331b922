from types import SimpleNamespace

import numpy as np
import pytest

from coverindex.methods import symbols
from coverindex.methods.cleaning import cens, estimate_key
from coverindex.methods.compressors import encode
from coverindex.methods.symbols import REPRESENTATIONS

C, CS, D, DS, E, F, FS, G, GS, A, AS, B = range(12)


def frames(*chords):
    return np.array([np.isin(range(12), chord) for chord in chords], np.float32)


def made(name, shift=0, **cleaned):
    kind = REPRESENTATIONS[name]
    return kind.transpose(kind.make(SimpleNamespace(**cleaned), {"threshold": 0.7}), shift).tolist()


@pytest.mark.parametrize(
    ("codebook", "chord", "symbol"),
    [
        ("12a", [E], 4),
        ("12b", [A, E], 9),
        ("24", [A, C, E], 21),
        ("36", [D, G, A], 26),
        ("48", [B, D, F], 47),
        ("52", [F, A, CS], 49),
    ],
)
def test_codebooks_name_their_chords_in_every_key(codebook, chord, symbol):
    name = f"codebook{codebook}"
    assert made(name, chroma=frames(chord)) == [symbol]
    for shift in range(12):
        assert made(name, shift, chroma=frames(chord)) == made(
            name, chroma=np.roll(frames(chord), shift, axis=1)
        )


def test_binary_chroma_rotates_its_bits():
    chroma = frames([C, B]) + 0.6 * frames([D])
    assert made("binary", chroma=chroma) == [0b100000000001]
    assert made("binary", 2, chroma=chroma) == [0b000000000110]


def test_chroma_contour_is_the_step_from_the_global_chroma():
    chroma = frames([D, FS, A], [G, B, D], [C, E, G])
    assert made("chroma-contour", 5, chroma=chroma, profile=chroma[0]) == [0, 5, 10]


def test_strongest_tones():
    assert made("chroma-melody", 3, chroma=frames([D], [B])) == [F, D]
    assert made("chroma-bass", bass_chroma=frames([G], [C])) == [G, C]


def test_melodies():
    melody = np.array([69, 69, 72, 64])
    assert made("absolute-melody", 4, melody=melody) == [73, 73, 76, 68]
    assert made("octave-melody", 0, melody=melody) == [57, 57, 60, 52]
    assert made("octave-melody", 4, melody=melody) == [49, 49, 52, 44]
    assert made("melody", 4, melody=melody) == [CS, CS, E, GS]
    assert made("bass", bass=np.array([28, 43])) == [E, G]
    assert np.subtract(made("melody-contour", 4, melody=melody), 80).tolist() == [0, 0, 3, -8]


@pytest.mark.parametrize(
    ("size", "labels"),
    [
        (48, [1, 1, 1, 0, 0, 0, 0, 0]),
        (72, [1, 1, 1, 2, 2, 2, 2, 0]),
        (120, [1, 2, 3, 4, 4, 4, 4, 0]),
        (288, [0, 4, 7, 2, 5, 9, 11, 1]),
    ],
)
def test_tuples_follow_the_example_of_the_thesis(size, labels):
    notes, major = np.array([C, E, G, D, F, A, B, CS]), np.zeros(8, int)
    assert symbols.note_chord_tuples(notes, major, size).tolist() == [24 * n for n in labels]
    moved = made(f"tuples{size}", 5, melody=notes, chords=lambda: major)
    assert moved == symbols.note_chord_tuples(notes + 5, major + 5, size).tolist()


def test_a_minor_chord_has_a_minor_third():
    assert (symbols.note_chord_tuples(np.array([C, CS]), np.full(2, 21), 120) // 24).tolist() == [
        2,
        0,
    ]


def test_relative_chords():
    assert symbols.relative_symbols(np.array([0, 0, 7, 21, 14, 0])).tolist() == [0, 0, 7, 14, 5, 22]


def test_flux_through_sax():
    # Steps of 0, 4, 6 and 10, ten of each: standard scores of -1.39, -0.28, 0.28 and 1.39.
    levels = np.cumsum([0, *np.repeat([0, 4, 6, 10], 10)])
    assert made("flux", chroma=np.outer(levels, np.eye(12)[0])) == [0, 1, 2, 3]


def test_cens_quantises_shares_and_smooths():
    chroma = np.array([[0.45, 0.25, 0.15, 0.07, 0.04, 0.04]], np.float32)
    assert cens(chroma, 1)[0].tolist() == [1, 0.75, 0.5, 0.25, 0, 0]
    assert cens(frames([C], [G], [G]), 3)[1, [C, G]] == pytest.approx([1 / 3, 1])


def test_key_estimation_takes_a_minor_key_to_its_relative():
    assert estimate_key(frames([D, FS, A], [G, B, D], [A, CS, E], [D, FS, A]).sum(axis=0)) == D
    assert estimate_key(frames([A, C, E], [D, F, A], [E, GS, B], [A, C, E]).sum(axis=0)) == C


def test_large_alphabets_lose_nothing():
    assert encode(np.array([0, 2]), 24) == b"AC"
    assert len(set(encode(np.arange(256), 256))) == 256
    assert len(set(np.frombuffer(encode(np.arange(4096), 4096), np.uint16))) == 4096
