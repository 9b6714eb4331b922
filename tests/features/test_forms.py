"""Every form in which people have a recording gives the match that the clean file gives."""

import numpy as np
import pytest

from coverindex import Index
from coverindex.sources.audio.synthesis import compose, perform
from tests.media import write_audio
from tests.music import RATE, put, version
from tests.sources.test_audio import FORMS


def song(**style):
    return perform(compose(1), structure="AB", bpm=170, timbre="organ", **style)


@pytest.fixture(scope="module")
def best_match(tmp_path_factory):
    with Index(tmp_path_factory.mktemp("index"), create=True) as index:
        put(index, {str(seed): version(seed) for seed in range(4)})
        yield lambda path: index.query(path, top=1)


@pytest.fixture(scope="module")
def clean(best_match, tmp_path_factory):
    return best_match(
        write_audio(tmp_path_factory.mktemp("clean") / "a.wav", song(), RATE)
    ).matches[0]


def assert_same_match(result, clean, keys=(0,)):
    match = result.matches[0]
    assert (match.id, match.same_work) == (clean.id, clean.same_work) == ("1", True)
    assert match.transposition in keys
    assert match.tempo_ratio == pytest.approx(clean.tempo_ratio, rel=0.05)


@pytest.mark.parametrize(("name", "options"), FORMS, ids=str)
def test_codecs_and_containers(tmp_path, best_match, clean, name, options):
    result = best_match(write_audio(tmp_path / name, song(), RATE, **options))
    assert_same_match(result, clean)
    assert result.matches[0].distance == pytest.approx(clean.distance, abs=0.06)
    assert result.warnings == []


@pytest.mark.parametrize(
    "alter",
    [
        pytest.param(lambda samples: np.outer(samples, [1, -1]), id="opposite phase"),
        pytest.param(lambda samples: np.outer(samples, [1, 1, 0.5, 0, -1, -1]), id="5.1"),
        pytest.param(lambda samples: samples * 1e-3, id="-60 dB"),
        pytest.param(lambda samples: np.pad(samples, 120 * RATE), id="long silence"),
    ],
)
def test_levels_and_channels(tmp_path, best_match, clean, alter):
    assert_same_match(best_match(write_audio(tmp_path / "a.wav", alter(song()), RATE)), clean)


@pytest.mark.parametrize("level", [1e-5, 1e-9, 1e4])
def test_float_audio_at_any_level(tmp_path, best_match, clean, level):
    path = write_audio(tmp_path / "a.wav", song() * level, RATE, "pcm_f32le")
    assert_same_match(best_match(path), clean)


@pytest.mark.parametrize(
    ("offset", "keys"), [(0.3, [0]), (-0.4, [0]), (0.5, [0, 11]), (-0.5, [0, 1])]
)
def test_tuning(tmp_path, best_match, clean, offset, keys):
    path = write_audio(tmp_path / "a.wav", song(transpose=offset), RATE)
    assert_same_match(best_match(path), clean, keys)


def test_a_truncated_file_is_used_with_a_warning(tmp_path, best_match, clean):
    path = write_audio(tmp_path / "a.flac", song(), RATE)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 9 // 10])
    result = best_match(path)
    assert_same_match(result, clean)
    assert result.warnings[0].startswith(f"{path}: truncated")
