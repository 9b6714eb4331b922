from dataclasses import replace

import numpy as np
import pytest

from coverindex import Chroma
from coverindex.distance import screening
from coverindex.distance.similarity import embedding_match, key_fits, segment_margins
from coverindex.features.extraction import analyse
from coverindex.features.segments import PROBE_TEMPI, decoded, turned
from coverindex.features.summary import HEAD, SEGMENTS_AT
from coverindex.features.views import harmonic_view
from coverindex.features.windows import Features
from tests.distance.test_alignment import plain_alignment
from tests.music import progression, sketch, version


def plain_margins(vectors, commonness, segments):
    cosines = [turned(vectors, np.full(len(vectors), k)) @ decoded(segments).T for k in range(12)]
    usual = (commonness[:, None] + segments["commonness"] / 255) / 2
    return np.maximum(0, np.array(cosines) - usual + 0.28)


def plain_fit(margins):
    by_probe = (margins.max(axis=1) ** 2).mean()
    by_segment = (margins.max(axis=0) ** 2).sum() / (margins.shape[1] + 3)
    return (by_probe**0.5 + by_segment**0.5) / 2


def test_margins_and_key_fits_equal_the_plain_reference():
    a, b = version(0).summary.segments, version(0, "b").summary.segments
    expected = plain_margins(decoded(a), a["commonness"] / 255, b)
    np.testing.assert_allclose(segment_margins(a, b), expected, atol=1e-3)
    sides = [(expected.max(3 - n) ** 2).sum(1) / (expected.shape[n] + 3) for n in (1, 2)]
    np.testing.assert_allclose(key_fits(segment_margins(a, b)), np.sqrt(sides).mean(0), atol=1e-3)
    assert key_fits(segment_margins(a, b)).argmax() == 3


def test_a_sighting_and_its_alignment_equal_the_plain_reference():
    query, tracks = version(0), [version(0, "b"), version(1), sketch(2)]
    [screen] = screening.screens_of(query)
    summaries = [track.summary.to_bytes() for track in tracks]
    sightings = screen.sight(summaries)
    scores = screen.align(summaries, [t.analysis.chroma.tobytes() for t in tracks], sightings)
    assert sightings[0, screening.KEY] == 3
    for track, sighting, score in zip(tracks, sightings, scores, strict=True):
        probes, stored = screen.probes, track.summary
        margins = plain_margins(probes.vectors, probes.commonness, stored.segments)
        key = (margins.max(axis=2) ** 2).sum(axis=1).argmax()
        weights = 1, 0.97, 0.97, 0.93, 0.93
        fits = [w * plain_fit(margins[key, probes.tempi == n]) for n, w in enumerate(weights)]
        fit = 0.4 * plain_fit(margins[key]) + 0.4 * max(fits) + 0.2 * margins[key].max()
        overall = embedding_match(query.summary.embedding, stored.embedding)[0]
        similarity = fit + 0.12 * overall
        assert sighting[:3] == pytest.approx([similarity, key, np.argmax(fits)], abs=1e-3)
        own = harmonic_view(query.analysis.chroma, 4 * PROBE_TEMPI[int(sighting[2])])
        other = harmonic_view(track.analysis.chroma, 4.0)
        aligned = np.log1p(plain_alignment(own, other, key, 3)) - 0.25 * np.log(other.shape[1])
        assert score == pytest.approx(aligned + 8 * similarity, abs=0.01)


@pytest.mark.parametrize(
    ("rate", "tempo"), [(2, 1), (2.6, 1.25), (1.55, 0.8), (3.6, 1.72), (1.1, 0.58)]
)
def test_a_sighting_gives_the_tempo(rate, tempo):
    track = Features.of(analyse(Chroma(progression(0, take=1).chroma, rate)))
    [sighting] = screening.screens_of(sketch(0))[0].sight([track.summary.to_bytes()])
    assert PROBE_TEMPI[int(sighting[screening.TEMPO])] == tempo


def test_a_song_is_sighted_and_aligned_at_its_place_in_a_long_track():
    songs = [progression(seed).chroma for seed in range(20)]
    held = np.tile(songs[0][:1], (300, 1))
    album = Features.of(analyse(Chroma(np.vstack([held, *songs]), 2)))
    assert len(album.summary.repeats) == 1
    records, scores = ([album.summary.to_bytes()], [album.analysis.chroma.tobytes()]), []
    for seed in 15, 40:
        [screen] = screening.screens_of(sketch(seed, 2, 1))
        scores.append(screen.align(*records, screen.sight(records[0]))[0])
    assert scores[0] > scores[1] + 1.5


def test_a_sighting_tries_the_given_keys_and_the_chord_profiles():
    query, track = sketch(0), sketch(0, 5, 1)
    [screen] = screening.screens_of(query)
    assert screen.sight([track.summary.to_bytes()], np.array([1 << 9]))[0, screening.KEY] == 5
    misleading = replace(track.summary, embedding=sketch(0, 2).summary.embedding).to_bytes()
    sightings = screen.sight([misleading] * 2, np.array([0, 1 << 5 | 1 << 9]))
    assert sightings[:, screening.KEY].tolist() == [2, 5]


def test_any_bytes_of_the_right_length_are_safe_to_screen():
    random, track = np.random.default_rng(0), sketch(1)
    [screen] = screening.screens_of(sketch(0))
    head = HEAD.pack(0, b"abc", True, 30, 2)
    summaries = [head + random.bytes(SEGMENTS_AT - len(head) + 3016) for _ in range(50)]
    chromas = [track.analysis.chroma.tobytes()] * 50
    assert np.isfinite(screen.align(summaries, chromas, screen.sight(summaries))).all()
