import math
import re

import pytest

from coverindex import UsageError
from coverindex.methods.engine import THESIS_NCD
from coverindex.methods.registry import FAMILIES, resolve
from coverindex.sources.audio.synthesis import compose, perform, write_wav
from coverindex.sources.manifests.expansion import expand_sources
from tools.benchmarks.published_figures import SECTIONS

TABLED = [system.method for systems in SECTIONS.values() for system in systems]


def test_the_table_has_every_method():
    assert {name.partition(":")[0] for name in TABLED} == set(FAMILIES)


def test_spellings_of_one_method_share_a_key():
    assert resolve(" NCD: duplication = 6 ,").recipe is THESIS_NCD
    assert resolve("ncd:filter=1,key=none").key == resolve("ncd:key=none,filter=1").key
    assert resolve("ncd:filter=1").key != resolve("ncd").key
    assert resolve("ncd:filter=1").engine_method is None


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("fuzed", "did you mean 'fused'"),
        ("ncd:compresor=ppm", "did you mean 'compressor'"),
        ("ncd:compressor=zip", "compressor takes bzip2, gzip, ppm, not 'zip'"),
        ("ncd:duplication=0", "a whole number from 1 to 100"),
        ("ncd:duplication=1.5", "a whole number"),
        ("ncd:window=nan", "a number from 0 to 2"),
        ("ncd:tuning", "on or off"),
        ("ncd:filter=1,filter=3", "twice"),
        ("ncd:features=binary,key=relative", "chords or pitch classes"),
        ("ncd:features=chords+flux,combine=merge", "cannot be merged"),
        ("ssa:chroma=cqt,window=0.2", "no window to set"),
        ("ncd:hop=0.5", "needs a window"),
        (3, "a name or a function"),
    ],
)
def test_bad_methods_are_explained(name, message):
    with pytest.raises(UsageError, match=re.escape(message)):
        resolve(name)


@pytest.mark.parametrize("name", [*sorted(set(FAMILIES) - {"hpcp-dtw"}), "hpcp-dtw:score=cost"])
def test_a_transposed_version_is_nearer_than_another_song(name, distance, short_songs):
    query, version, other = short_songs[:3]
    assert distance(name, query, version) < distance(name, query, other)
    if resolve(name).recipe.mirror:
        mirrored = distance(name, query, other, mirrored=True)
        assert mirrored == pytest.approx(distance(name, query, other), rel=1e-3)


@pytest.fixture(scope="module")
def short_songs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("short")
    sounds = [  # With drums, since some methods need a beat.
        perform(compose(0), structure="ABC", drums=0.5),
        perform(compose(0), structure="ABC", drums=0.5, transpose=2, timbre="guitar"),
        perform(compose(1), structure="ABC", drums=0.5, bpm=110),
        perform(compose(1), structure="A")[:58_000],
    ]
    for number, samples in enumerate(sounds):
        write_wav(folder / f"{number}.wav", samples)
    return sorted(folder.iterdir())


def test_every_system_copes_with_five_seconds(distance, short_songs):
    clip = short_songs[3]
    assert [name for name in TABLED if not math.isfinite(distance(name, clip, clip))] == []


def test_every_system_runs_on_real_recordings(distance, shared_data):
    entries, _ = expand_sources([shared_data / "covers40" / "labels.csv"])
    a, b, c = sorted((entry.path for entry in entries), key=lambda path: path.stat().st_size)[:3]
    for name in TABLED:
        found = distance(name, a, a), distance(name, a, b), distance(name, a, c)
        assert all(map(math.isfinite, found)), name
        assert found[0] < min(found[1:]), name
