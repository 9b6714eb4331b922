"""An export, added to a new index, is the same catalogue."""

import json

import pytest

from coverindex import Index, StoreError, UsageError
from coverindex.index import export
from coverindex.sources.audio.synthesis import compose, perform
from coverindex.storage.records import encode_analysis
from tests.media import write_audio
from tests.music import run_command

ODD = {" Mixed Case ": " =1+1\r\n", "path": "x", "start": "spring", "work": "e\u0301\xa0", "": ""}
IDS = ["../../up", " a\nb\udce9\ufeff ", "CON", "con", "日本" * 300]


@pytest.fixture(scope="module")
def index(tmp_path_factory, songs):
    folder = tmp_path_factory.mktemp("export")
    tagged = folder / "tagged.flac"
    write_audio(tagged, perform(compose(5), structure="A"), 11025, tags={"title": "Été"})
    with Index(folder / "index", create=True, shards=2) as made:
        for number, name in enumerate(IDS):
            made.add_recording(name, songs / f"{number % 4}a.wav", metadata=ODD, start=number * 7.3)
        made.add_recording("tagged", tagged)
        yield made


def contents(index):
    return {
        track.id: (
            track.metadata,
            track.duration,
            encode_analysis(index._catalogue.features(track.id).analysis),
        )
        for track in index.tracks()
    }


@pytest.mark.parametrize("source", ["manifest.jsonl", ".", ".."])
def test_adding_an_export_gives_the_same_tracks(index, songs, tmp_path, monkeypatch, source):
    monkeypatch.setattr(export, "_FILES_A_FOLDER", 4)
    report = index.export(tmp_path / "out")
    assert (report.tracks, report.failures) == (6, [])
    assert sorted(len(list(f.iterdir())) for f in (tmp_path / "out/analyses").iterdir()) == [2, 4]
    moved = (tmp_path / "out").rename(tmp_path / "moved")
    with Index(tmp_path / "copy", create=True) as copy:
        added = copy.add(moved / source, workers=1)
        assert (added.added, added.failures, added.passed_over) == (6, [], {})
        assert contents(copy) == contents(index)
        assert copy.query(songs / "1b.wav") == index.query(songs / "1b.wav")


def test_nothing_is_overwritten(index, tmp_path):
    (tmp_path / "manifest.jsonl").write_text("mine")
    for destination in tmp_path, tmp_path / "manifest.jsonl":
        with pytest.raises(StoreError, match="needs a new or empty folder"):
            index.export(destination)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
    with pytest.raises(UsageError, match="inside the index"):
        index.export(index._catalogue.path / "out")


def test_the_command(index, tmp_path):
    done = run_command("export", index._catalogue.path, tmp_path / "out", "--json")
    expected = {"tracks": 6, "destination": str(tmp_path / "out"), "failures": []}
    assert json.loads(done.stdout) == expected
