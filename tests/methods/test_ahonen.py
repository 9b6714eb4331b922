import bz2
import gzip

import numpy as np
import pytest

from coverindex.methods.compressors import gzip_size, ppm_size
from coverindex.methods.registry import resolve


def recording(chords, melody=None):
    """NamedArrays whose chroma spells the major `chords`."""
    chords = np.array(chords)
    chroma = sum(np.eye(12)[(chords + step) % 12] for step in (0, 4, 7))
    melody = chords if melody is None else melody
    return {
        "chroma": np.stack([255 * chroma] * 3).astype(np.uint8),
        "sequences": np.array([chords, chords, melody, chords], np.uint8),
    }


def prepared(name, *arguments):
    return resolve(name).recipe.prepare(recording(*arguments))


def plain_ncd(x, y):
    cx, cy, cxy = (len(bz2.compress(text)) for text in (x, y, x + y))
    return (cxy - min(cx, cy)) / max(cx, cy)


@pytest.mark.parametrize(
    ("options", "texts"),
    [
        ("", [b"AAHAC"]),
        ("filter=3", [b"AAACC"]),
        ("duplication=3", [b"AAHAHAHAC"]),
        ("duplication=9", [b"AAHAC"]),
        ("key=relative", [b"AAHFC"]),
        ("features=chords+melody", [b"AAHAC", b"ABCDE"]),
        ("features=chords+melody,combine=concatenate", [b"AAHACYZ[\\]"]),
        ("features=chords+melody,combine=merge", [b"AYAZH[A\\C]"]),
        ("features=chroma-melody,chroma-filter=3", [b"AAAAC"]),
    ],
)
def test_the_texts_that_are_compressed(options, texts):
    found = prepared(f"chord-ncd:{options}", [0, 0, 7, 0, 2], range(5)).texts(0)
    if "chroma-filter" in options:  # The lone G chord gives way to the C chords around it.
        found, texts = [found[0][:3]], [texts[0][:3]]
    assert found == texts


def test_each_kind_of_key_invariance():
    chords = np.random.default_rng(0).choice([0, 0, 5, 7], 200)
    text = bytes((65 + chords).tolist())
    raised = bytes((65 + chords + 2).tolist())

    def distance(key):
        name = f"chord-ncd:key={key}"
        return prepared(name, chords).distance(prepared(name, chords + 2))

    assert distance("none") == plain_ncd(text, raised) > plain_ncd(text, text)
    assert distance("oti") == distance("estimate") == distance("brute") == plain_ncd(text, text)
    assert distance("relative") < distance("none")


def test_more_transpositions_rescue_a_wrong_oti():
    chords = np.random.default_rng(0).choice([0, 5, 7, 2], 200)
    longer = [*chords, *[7] * 300]
    found = [
        prepared(name, [*chords, *[0] * 300]).distance(prepared(name, longer))
        for name in ("chord-ncd", "chord-ncd:transpositions=12", "chord-ncd:key=brute")
    ]
    assert found[0] > found[1] == found[2]


@pytest.mark.parametrize("combine", ["mean", "median", "min", "max"])
def test_distances_are_combined(combine):
    a, tune_a, tune_b = np.random.default_rng(1).integers(12, size=(3, 90))
    name = f"chord-ncd:key=none,features=chords+power+melody,combine={combine}"
    chords, melody = (
        plain_ncd(bytes((65 + x).tolist()), bytes((65 + y).tolist()))
        for x, y in ((a, a), (tune_a, tune_b))
    )
    expected = getattr(np, combine)([chords, chords, melody])
    assert prepared(name, a, tune_a).distance(prepared(name, a, tune_b)) == pytest.approx(expected)


def test_the_configurable_parts_reproduce_the_engine(distance, songs):
    pair = songs / "0a.wav", songs / "1b.wav"
    # The threshold plays no part here, but takes the method off the engine's own code.
    assert distance("ncd:threshold=0.5", *pair) == pytest.approx(distance("ncd", *pair), abs=1e-12)


def test_compressed_sizes():
    noise = bytes(np.random.default_rng(0).integers(65, 69, 4000).tolist())
    assert gzip_size(noise) == len(gzip.compress(noise))
    assert 1000 < ppm_size(noise) < 1300  # Two bits a symbol is the entropy.
    assert ppm_size(b"ABCD" * 1000) < 30
