"""Words in an index: how they are stored, what they add to a score, and what gets transcribed."""

import json
import random
import shutil
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

from coverindex import Chroma, Index, RemoteIndex, Transcriber, UsageError, compare
from coverindex.features.model import shipped_model
from coverindex.features.summary import is_sheet, summarise
from coverindex.features.windows import Features
from coverindex.index import identifying, ingest
from coverindex.index.transcribing import store_words, words_of
from coverindex.parameters import WordParameters
from coverindex.retrieval import vectors
from coverindex.retrieval.word_search import WordSearch
from coverindex.rpc.server import Server
from coverindex.scoring import sung_words
from coverindex.scoring.scorer import Scorer
from coverindex.service.core import Service
from coverindex.service.settings import Settings
from coverindex.sources.audio.synthesis import compose, perform, write_wav
from coverindex.sources.excerpts import WHOLE
from coverindex.storage.records import TrackRecord
from coverindex.storage.store import StoredTrack
from coverindex.words.similarity import WordScore
from coverindex.words.transcript import Transcript
from tests.media import write_audio
from tests.music import RATE, progression, put, sketch, sketch_index, write_sketch
from tests.words.texts import ENGINE, LANTERN, misheard, timed

SUNG = timed(misheard(LANTERN, 0.2), 30)


@dataclass(frozen=True, eq=False)
class Scripted(Transcriber):
    """Hears in each file what `songs` has under its name, and `SUNG` in an array."""

    songs: dict = field(default_factory=dict)
    asked: list = field(default_factory=list)

    def hear(self, recording, *arguments):
        self.asked.append(name := recording.stem if isinstance(recording, Path) else "query")
        return SUNG if name == "query" else self.songs.get(name, timed(ENGINE))


def give(index, **texts):
    store_words(index._catalogue, [(TrackRecord(name[1:]), text) for name, text in texts.items()])


def with_files(path, count):
    index = Index(path, create=True)
    tracks = [StoredTrack(TrackRecord(str(n), f"/{n}.wav"), sketch(n)) for n in range(count)]
    index._catalogue.put(tracks)
    return index


@pytest.fixture
def sheets(tmp_path, monkeypatch):
    """A recording with a sheet, one without, and a sheet with no recording."""
    for module in ingest, identifying:  # Saves starting workers.
        monkeypatch.setattr(module, "run_jobs", lambda run, jobs, **_: ((j, run(j)) for j in jobs))
    (tmp_path / "music").mkdir()
    for seed in 0, 1:
        write_sketch(tmp_path / f"music/{seed}.npz", seed)
    (tmp_path / "engine.lrc").write_text("[00:12.00]" + ENGINE.replace("\n", "\n[00:20.00]"))
    (tmp_path / "lantern.txt").write_text(LANTERN)
    rows = "0,music/0.npz,e,engine.lrc\n1,music/1.npz,,by Ann\nsheet,,l,lantern.txt"
    (tmp_path / "list.csv").write_text(f"id,path,work,lyrics\n{rows}")
    with Index(tmp_path / "index", create=True) as index:
        report = index.add(tmp_path / "list.csv", workers=1)
        assert (report.added, report.failures) == (3, [])
        yield index


def test_shared_words_lift_a_score_and_others_leave_it_alone():
    a, b, scorer = sketch(0), sketch(1), Scorer()
    plain = scorer.score(a, b)
    assert "words" not in plain.contributions
    for other in timed(ENGINE), Transcript(), None:
        assert scorer.score(a.with_words(SUNG), b.with_words(other)).score == plain.score
    a, b = a.with_words(SUNG), b.with_words(timed(LANTERN))
    lifted = scorer.score(a, b)
    assert lifted.score == scorer.score(b, a).score > 10
    assert lifted.score == pytest.approx(sum(lifted.contributions.values()))
    assert lifted.harmony == pytest.approx(plain.score)


def test_unrelated_pairs_pass_hardly_more_often_than_the_p_value_says(monkeypatch):
    chance, model, parameters = random.Random(0), shipped_model(), WordParameters()
    monkeypatch.setattr(sung_words, "word_score", lambda *_: WordScore(0, 1 - chance.random()))
    monkeypatch.setattr(sung_words, "text_terms", id)
    scores = [model.score_at(-chance.expovariate(1)) for _ in range(40_000)]
    joined = [one + sung_words.words_term(SUNG, SUNG, one, model, parameters) for one in scores]
    for p_value in 0.1, 0.01:
        alone, both = (
            np.mean(np.array(s) > model.score_at(np.log(p_value))) for s in (scores, joined)
        )
        assert alone < both < alone + parameters.share * p_value


def test_words_under_the_least_similarity_add_to_no_score(monkeypatch):
    model, parameters = Scorer().model, Scorer().words
    least = sung_words.least_similarity(parameters)
    for similarity, counts in (least, False), (1.3 * least, True):
        found = WordScore(similarity, 10 ** (-similarity / sung_words.NULL_DECADE))
        monkeypatch.setattr(sung_words, "word_score", lambda *_, found=found: found)
        scores = np.linspace(-20, 40, 200)
        terms = [sung_words.words_term(SUNG, SUNG, one, model, parameters) for one in scores]
        assert any(terms) == counts


def test_skipping_unlike_words_changes_no_answer(tmp_path, monkeypatch):
    ours, theirs = LANTERN.split(), ENGINE.split()
    with sketch_index(tmp_path, 12) as index:
        give(index, **{f"_{n}": timed(" ".join(ours[:n] + theirs)) for n in range(12)})
        answer = index.query(progression(3), top=12, words=Scripted())
        assert 0 < sum(match.contributions["words"] > 0 for match in answer.matches) < 12
        monkeypatch.setattr(WordSearch, "less_alike", lambda *_: set())
        assert index.query(progression(3), top=12, words=Scripted()) == answer


def test_the_words_propose_what_harmony_would_not_and_respect_a_filter(tmp_path):
    with sketch_index(tmp_path, 8, shards=2) as index:
        query, options = progression(50), {"shortlist": 1, "words": Scripted()}
        proposed = {match.id for match in index.query(query, shortlist=1).matches}
        name = min(set("01234567") - proposed)
        give(index, **{f"_{name}": timed(LANTERN)})
        best = index.query(query, **options).matches[0]
        assert (best.id, best.same_work, best.chords_only) == (name, True, False)
        phrase = best.words.shared[0]
        assert phrase.query_start - phrase.reference_start == pytest.approx(30, abs=0.2)
        assert not any(match.words for match in index.query(query).matches)
        index._catalogue.put([StoredTrack(TrackRecord(name, metadata={"kind": "x"}), None)])
        assert not any(m.words for m in index.query(query, where=["kind="], **options).matches)


def test_only_the_doubtful_are_transcribed_and_they_are_kept(tmp_path):
    with with_files(tmp_path, 30) as index:
        order = [match.id for match in index.query(progression(50)).matches]
        words = Scripted(songs={order[1]: timed(LANTERN)})
        found = index.query(progression(50), top=1, words=words)
        assert words.asked == ["query", *order[:2]]
        assert [(match.id, match.same_work) for match in found.matches] == [(order[1], True)]
        assert index.query(progression(50), top=1, words=words) == found
        assert words.asked[3:] == ["query"]


def test_a_query_with_no_version_transcribes_a_few_and_a_settled_one_none(tmp_path):
    with with_files(tmp_path, 12) as index:
        cover = progression(3, 2, 1)
        cover = Chroma(np.r_[cover.chroma[60:], cover.chroma[:60].repeat(2, axis=0)], 2)
        plain, words = index.query(cover), Scripted()
        assert plain.matches[0].same_work
        assert not plain.matches[0].same_recording
        assert index.query(cover, words=words) == plain
        assert not words.asked
        assert not any(m.same_work for m in index.query(progression(50), words=words).matches)
        assert len(words.asked) == 1 + WordParameters().doubtful_tracks


def test_a_track_whose_file_is_gone_is_a_warning(tmp_path):
    with Index(tmp_path, create=True) as index:
        index._catalogue.put([StoredTrack(TrackRecord("a", "/gone.wav", "stamp"), sketch(0))])
        found = index.query(progression(50), words=Scripted())
        assert [match.id for match in found.matches] == ["a"]
        assert found.warnings[0].startswith("a: was not transcribed, as its file is gone")


def test_a_sheet_is_found_by_words_alone_and_only_then(sheets, tmp_path):
    assert {match.id for match in sheets.query(progression(50)).matches} == {"0", "1"}
    best = sheets.query(progression(50), words=Scripted()).matches[0]
    assert (best.id, best.same_work, best.passage_b) == ("sheet", True, None)
    assert best.score == best.contributions["words"]
    [row] = sheets.identify(write_sketch(tmp_path / "query.npz", 50), workers=1, words=Scripted())
    assert (row.status, row.works[0].work) == ("match", "l")
    assert sheets.add(tmp_path / "list.csv").unchanged == 3
    assert sheets.get("1").metadata == {"lyrics": "by Ann"}


def test_a_typed_line_follows_changes_and_outlives_its_cache(sheets, tmp_path):
    line = "Nobody told the plumber that the moon"
    best = sheets.query_text(line).matches[0]
    assert (best.id, best.distance, best.words.shared[0].reference_start) == ("0", 0, 12)
    (tmp_path / "index/words.sqlite").write_bytes(b"damaged" * 1000)
    assert sheets.query_text(line).matches[0] == best
    (tmp_path / "engine.lrc").write_text("Something else entirely")
    sheets.add(tmp_path / "list.csv")
    assert not sheets.query_text("plumber").matches
    sheets.remove("sheet")
    assert not sheets.query_text("marmalade canal").matches
    with pytest.raises(UsageError, match="must hold a word"):
        sheets.query_text("...")


def test_words_survive_sync_backup_merge_and_export(sheets, tmp_path):
    give(sheets, _1=Transcript(SUNG.lines, "en", "a model"))
    names = "0", "1", "sheet"
    stored = [words_of(sheets._catalogue, name) for name in names]
    shutil.move(tmp_path / "music/1.npz", tmp_path / "music/moved.npz")
    assert sheets.sync(tmp_path / "music").moved == 1
    sheets.backup(tmp_path / "backup")
    sheets.export(tmp_path / "export")
    with (
        Index(tmp_path / "backup") as backup,
        Index(tmp_path / "merged", create=True, shards=2) as merged,
        Index(tmp_path / "added", create=True) as added,
    ):
        merged.merge(tmp_path / "backup")
        report = added.add(tmp_path / "export", workers=1)
        assert not report.failures
        for index in sheets, backup, merged, added:
            assert [words_of(index._catalogue, name) for name in names] == stored
            assert index.query_text("walrus keeps the ledger").matches[0].id == "sheet"
            assert not index.verify().damaged


@pytest.mark.parametrize("name", ["list.csv", "list.jsonl"])
def test_a_table_of_sheets_needs_no_path_and_a_bad_sheet_is_a_failure(tmp_path, name):
    (tmp_path / "a.txt").write_text(LANTERN)
    rows = [{"id": "a", "lyrics": "a.txt"}, {"id": "b", "lyrics": "missing.txt"}]
    lines = ["id,lyrics", *(",".join(row.values()) for row in rows)]
    (tmp_path / name).write_text("\n".join(lines if ".csv" in name else map(json.dumps, rows)))
    with Index(tmp_path / "index", create=True) as index:
        report = index.add(tmp_path / name)
        assert (report.added, [Path(f.source).name for f in report.failures]) == (
            1,
            ["missing.txt"],
        )
        assert index.query(progression(0), words=Scripted()).matches[0].same_work
        assert not index.query(progression(0)).matches


def test_group_and_compare_count_the_words(tmp_path):
    with sketch_index(tmp_path, 4) as index:
        put(index, {"sung": sketch(9).with_words(SUNG)})
        give(index, _1=timed(LANTERN), _2=timed(ENGINE))
        assert index.group() == []
        assert [[track.id for track in one] for one in index.group(words=True)] == [["1", "sung"]]
    pair = progression(0), progression(1)
    assert compare(*pair, words=Scripted()).same_work
    assert compare(*pair, words=True) == compare(*pair)  # Chroma has no voice.


def test_a_server_answers_as_the_index_does(sheets, tmp_path, monkeypatch):
    monkeypatch.setattr(Service, "warm", lambda service, cancelled: expected[0])
    expected = sheets.query_id("0", words=Scripted()), sheets.query_text("marmalade canal")
    sheets.close()
    for words in Scripted(), None:
        settings = Settings(listen="127.0.0.1:0", workers=1, words=words)
        with (
            Server(tmp_path / "index", settings) as server,
            RemoteIndex(f"grpc://{server.address}") as remote,
        ):
            server.warm()
            assert remote.query_text("marmalade canal") == expected[1]
            if words:
                assert remote.query_id("0") == expected[0]
                assert expected[0].matches[0].words.shared
            else:
                with pytest.raises(UsageError, match="start it with --words"):
                    remote.query_id("0", words=True)


@dataclass(frozen=True, eq=False)
class Singer(Scripted):
    """Hears `LANTERN` from `start` seconds on. In an array with no part named, it hears it all."""

    start: float = 0.0

    def load(self):
        pass

    def hear(self, recording, excerpt=WHOLE, *arguments, **options):
        self.asked.append(excerpt)
        return timed(LANTERN, self.start).between(excerpt.start, excerpt.end or 1e9)


def test_a_scan_names_unknown_music_by_its_words_and_hears_nothing_else(sheets):
    music = Chroma(np.r_[progression(1).chroma, progression(50).chroma], 2)
    plain = sheets.scan(music)
    [known], [unknown] = plain.occurrences, plain.unidentified
    found = sheets.scan(music, words=(singer := Singer(start=unknown.start + 5)))
    assert singer.asked and all(part.end > unknown.start for part in singer.asked)
    first, sung = found.occurrences
    assert (first.id, first.score) == (known.id, known.score)
    assert (sung.id, sung.work, sung.same_work, sung.passage_b) == ("sheet", "l", True, None)
    assert (sung.start, sung.end) == pytest.approx((unknown.start, unknown.start + 45), abs=8)
    assert [line.start for line in found.unidentified] == [sung.end]
    assert sung.e_value <= found.threshold and sung.words.shared


def test_cut_files_and_a_stream_are_heard_on_the_clock_of_the_whole(sheets, tmp_path):
    samples = np.concatenate([np.zeros(40 * RATE, "f4"), perform(compose(50), structure="ABCA")])
    for name, part in ("all", samples), ("1", samples[: 35 * RATE]), ("2", samples[35 * RATE :]):
        write_wav(tmp_path / f"{name}.wav", part)
    files = [tmp_path / "1.wav", tmp_path / "2.wav"]
    [whole] = sheets.scan(tmp_path / "all.wav", words=Singer(start=45)).occurrences
    [cut] = sheets.scan_continuous(files, words=Singer(start=10)).occurrences
    assert (cut.id, cut.start, cut.words.shared) == ("sheet", whole.start, whole.words.shared)
    with open(tmp_path / "all.wav", "rb") as stream:
        [line] = sheets.follow(stream, words=Singer())
    assert (line.id, line.start) == ("sheet", pytest.approx(40, abs=8))
    assert line.words.shared[0].query_start >= 30  # Each part's times count from its own start.


@pytest.mark.parametrize("kind", ["flac", "mp3"])
def test_a_lyrics_tag_is_taken_only_when_asked_for(sheets, tmp_path, kind):
    line, path = "A zeppelin of porridge over Zürich", tmp_path / f"song.{kind}"
    write_audio(path, perform(compose(0), structure="A"), RATE, tags={"lyrics": line})
    for asked in False, True:
        assert not sheets.add(path, lyrics_tags=asked).failures
        assert words_of(sheets._catalogue, str(path)) == (
            Transcript.from_text(line) if asked else None
        )


def test_a_decision_on_a_sheet_holds_for_that_sheet_alone(sheets):
    put(sheets, {"other": Features.of_sheet(timed(ENGINE))})
    sheets.decide("1", "sheet", "same")
    found = {match.id: match.confirmed for match in sheets.query_id("1").matches}
    assert found == {"sheet": True, "0": False, "1": False}
    assert is_sheet(summarise(sheets._catalogue.features("other").analysis))  # As in an upgrade.


def test_sheets_do_not_count_towards_the_size_that_is_compressed(tmp_path, monkeypatch):
    monkeypatch.setattr(
        vectors, "structure_for", lambda n: [vectors.EXACT, vectors.COMPRESSED][n > 3]
    )
    with sketch_index(tmp_path, 1) as index:
        put(index, {f"s{n}": Features.of_sheet(timed(misheard(ENGINE, 0.5, n))) for n in range(8)})
        index.remove("s0")
        with index._catalogue.shard(0).store.read() as snapshot:
            assert snapshot.count_recordings() == 1
        assert [match.id for match in index.query_id("0").matches] == ["0"]
