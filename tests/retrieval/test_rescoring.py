from dataclasses import replace

import numpy as np
import pytest

from coverindex import Chroma
from coverindex.features.extraction import analyse
from coverindex.features.normalised import normalise_chroma
from coverindex.features.summary import HEAD, SEGMENTS_AT
from coverindex.features.windows import Features
from coverindex.parameters import QUERY_TEMPI, AlignmentParameters, RescoringParameters
from coverindex.retrieval.rescoring import TEMPO, TRANSPOSITION, align_coarsely
from coverindex.scoring.similarity import embedding_cosine
from coverindex.storage.records import joined
from tests.music import prepared, progression, rescored, sketch, version
from tests.scoring.test_similarity import plain_similarities
from tests.scoring.test_smith_waterman import plain_alignment


def aligned(window, summaries, tracks):
    chromas = joined([track.analysis.chroma.tobytes() for track in tracks])
    parameters = RescoringParameters(), AlignmentParameters()
    found = rescored(window, summaries)
    return align_coarsely(window, joined(summaries), chromas, found, *parameters)


def plain_maxsim(cells):
    by_query = (cells.max(axis=1) ** 2).mean()
    by_track = (cells.max(axis=0) ** 2).sum() / (cells.shape[1] + 3)
    return (by_query**0.5 + by_track**0.5) / 2


def test_rescoring_and_the_coarse_alignment_equal_the_plain_reference():
    query, tracks = version(0), [version(0, "b"), version(1), sketch(2)]
    window, summaries = prepared(query), [track.summary.to_bytes() for track in tracks]
    rows, scores = rescored(window, summaries), aligned(window, summaries, tracks)
    assert rows[0, TRANSPOSITION] == 3
    for track, row, score in zip(tracks, rows, scores, strict=True):
        asked, stored = window.segments, track.summary
        cells = plain_similarities(asked.vectors, asked.hubness, stored.segments)
        key = (cells.max(axis=2) ** 2).sum(axis=1).argmax()
        tempi = [plain_maxsim(cells[key, asked.tempi == n]) for n in range(5)]
        similarity = 0.4 * plain_maxsim(cells[key]) + 0.4 * max(tempi) + 0.2 * cells[key].max()
        similarity += 0.12 * embedding_cosine(window.variants, stored.embedding)[0]
        assert row[:3] == pytest.approx([similarity, key, np.argmax(tempi)], abs=1e-3)
        own = normalise_chroma(query.analysis.chroma, 4 * QUERY_TEMPI[int(row[TEMPO])])
        other = normalise_chroma(track.analysis.chroma, 4.0)
        plain = np.log1p(plain_alignment(own, other, key, 3)) - 0.25 * np.log(other.shape[1])
        assert score == pytest.approx(plain + 8 * similarity, abs=0.01)


@pytest.mark.parametrize(
    ("rate", "tempo"), [(2, 1), (2.6, 1.25), (1.55, 0.8), (3.6, 1.72), (1.1, 0.58)]
)
def test_rescoring_finds_the_tempo(rate, tempo):
    track = Features.of(analyse(Chroma(progression(0, take=1).chroma, rate)))
    [row] = rescored(prepared(sketch(0)), [track.summary.to_bytes()])
    assert QUERY_TEMPI[int(row[TEMPO])] == tempo


def test_a_song_is_found_and_aligned_at_its_place_in_a_long_track():
    songs = [progression(seed).chroma for seed in range(20)]
    held = np.tile(songs[0][:1], (300, 1))
    album = Features.of(analyse(Chroma(np.vstack([held, *songs]), 2)))
    assert len(album.summary.repeats) == 1
    inside, absent = (
        aligned(prepared(sketch(seed, 2, 1)), [album.summary.to_bytes()], [album])[0]
        for seed in (15, 40)
    )
    assert inside > absent + 1.5


def test_rescoring_tries_the_given_keys_and_the_chord_profiles():
    window, track = prepared(sketch(0)), sketch(0, 5, 1)
    assert rescored(window, [track.summary.to_bytes()], [1 << 9])[0, TRANSPOSITION] == 5
    misleading = replace(track.summary, embedding=sketch(0, 2).summary.embedding).to_bytes()
    rows = rescored(window, [misleading] * 2, [0, 1 << 5 | 1 << 9])
    assert rows[:, TRANSPOSITION].tolist() == [2, 5]


def test_any_bytes_of_the_right_length_are_safe_to_score():
    random, head = np.random.default_rng(0), HEAD.pack(0, b"abc", True, 30, 2)
    summaries = [head + random.bytes(SEGMENTS_AT - len(head) + 3016) for _ in range(50)]
    assert np.isfinite(aligned(prepared(sketch(0)), summaries, [sketch(1)] * 50)).all()
