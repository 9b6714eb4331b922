"""Measure queries with sung words, through the public API, in a large catalogue.

    python -m tools.benchmarks.words DATA TRANSCRIPTS BASE [--folds FOLDER] [--only PART ...]

BASE is the first catalogue of `build_catalogues`, which is copied. Its rendered scores have no
voice, so they are given real lyrics at random. TRANSCRIPTS is from `tools.benchmarks.transcripts`,
and stands in for the model: each time that it is asked counts as a transcription. `--folds` is as
in `tools.benchmarks.verdicts`.
"""

import argparse
import csv
import random
import shutil
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from coverindex import Index, Transcriber
from coverindex.features.windows import Features
from coverindex.index.transcribing import store_words
from coverindex.retrieval.word_search import CACHE_FILE
from coverindex.storage.records import TrackRecord
from coverindex.storage.store import Change, StoredTrack
from coverindex.words.similarity import text_terms, word_score
from coverindex.words.transcript import Transcript
from tools.benchmarks.transcripts import read_transcripts
from tools.benchmarks.verdicts import Ranking, Verdicts, mean_precision, print_row
from tools.benchmarks.word_search import stand_in
from tools.datasets import entries_of
from tools.training.word_idf import read_corpus

PARTS = "without", "stored", "unrelated", "none", "real", "sheets", "cost"
OWN_LYRICS = 0.25  # Two of the pop songs have a text this alike in the corpus; chance reaches 0.07.


@dataclass(frozen=True, eq=False)
class Recorded(Transcriber):
    """Answers from transcripts that were made before, or for a track without audio with a lyric."""

    heard: dict[Path, Transcript] = field(default_factory=dict)
    lyrics: list[Transcript] = field(default_factory=list)
    asked: list[Path] = field(default_factory=list)

    def hear(self, recording: Any, *arguments: Any, **options: Any) -> Transcript | None:
        if recording.suffix not in (".mp3", ".opus"):
            return super().hear(recording)
        self.asked.append(recording)
        drawn = self.lyrics[zlib.crc32(recording.name.encode()) % len(self.lyrics)]
        return self.heard.get(recording, drawn)


def other_lyrics(data: Path, songs: list[Transcript]) -> list[Transcript]:
    """The corpus of lyrics, without any that are these songs' own."""
    own = list(map(text_terms, songs))
    return [
        text
        for text in read_corpus(data)
        if text.lines
        and max(word_score(text_terms(text), one).similarity for one in own) < OWN_LYRICS
    ]


class Bench:
    def __init__(self, data: Path, transcripts: Path, base: Path, folds: Path | None) -> None:
        self.data, self.base, self.verdicts = data, base, Verdicts(folds)
        heard = {data / name: text for name, text in read_transcripts(transcripts).items()}
        pop = [text for path, text in heard.items() if path.parent.name == "pop"]
        self.words = Recorded(heard=heard, lyrics=other_lyrics(data, pop))
        self.works = {
            entry.path: entry.metadata["work"]
            for name in ("covers40", "anthems", "midi")
            for entry in entries_of(data, name)
        }

    def files(self, folder: str) -> list[Path]:
        return [path for path in self.words.heard | self.works if path.parent == self.data / folder]

    def ask(self, index: Index, path: Path, *, words: bool = True) -> Ranking:
        """Query with a file. Its own track and any other copy of it are left out."""
        work, name = self.works.get(path, path.name), str(path.relative_to(self.data))
        index._catalogue.scorer = self.verdicts.scorer_for(work)
        matches = index.query(path, top=21, words=words and self.words).matches
        same = (other for other, label in self.works.items() if label == work and other != path)
        covers = {str(p.relative_to(self.data)) for p in same if p.parent.name != "midi"}
        others = (m for m in matches if m.id != name and (m.id in covers or not m.same_recording))
        return Ranking(covers, list(others)[:20])

    def report(self, title: str, answers: list[Ranking]) -> None:
        if covered := [answer for answer in answers if answer.covers]:
            print_row(f"{title}: MAP of the top 20", mean_precision(covered))
            accepted = sum(answer.accepted(cover=True) for answer in covered)
            print_row(f"{title}: a cover accepted", f"{accepted} of {len(covered)}")
        false = [[m for m in a.matches if m.same_work and m.id not in a.covers] for a in answers]
        helped = sum(bool(some) and all(m.words for m in some) for some in false)
        counts = f"{sum(map(bool, false))} of {len(answers)}, {helped} with the words' help"
        print_row(f"{title}: a false match", counts)

    @contextmanager
    def copy(self) -> Iterator[Index]:
        with (
            tempfile.TemporaryDirectory() as folder,
            Index(shutil.copytree(self.base, Path(folder, "index"))) as index,
        ):
            yield index

    @contextmanager
    def with_words(self, others: list[Transcript]) -> Iterator[Index]:
        """covers40 has its transcripts, and the scores have the lyrics and the `others`."""
        with self.copy() as index:
            catalogue, heard = index._catalogue, self.words.heard
            tracks = [catalogue.stored(t.id, with_features=False).track for t in index.tracks()]
            given = [(t, heard[self.data / t.id]) for t in tracks if self.data / t.id in heard]
            scores = [track for track in tracks if track.id.startswith("synthetic")]
            given += zip(scores, self.words.lyrics, strict=False)
            given += zip(scores[::-1], others, strict=False)
            store_words(catalogue, given)
            print_row("tracks with words", f"{len(given):,} of {len(tracks):,}")
            yield index

    def without(self) -> None:
        with self.copy() as index:
            for name in "covers40", "words/pop":
                answers = [self.ask(index, path, words=False) for path in self.files(name)]
                self.report(f"without words, {name}", answers)

    def stored(self) -> None:
        with self.with_words([self.words.heard[p] for p in self.files("words/pop")]) as index:
            self.report("stored, covers40", [self.ask(index, p) for p in self.files("covers40")])

    def unrelated(self) -> None:
        """The queries that words cannot help, among stored words."""
        with self.with_words([]) as index:
            for name in "words/pop", "words/bands":
                answers = [self.ask(index, path) for path in self.files(name)]
                if name == "words/bands":  # Other recordings of the same anthem are no mistake.
                    answers = [_without(answer, "anthems/") for answer in answers]
                self.report(f"stored, {name}", answers)
            for name in "anthems", "midi":  # They have no voice to hear.
                files = self.files(name)[:: 4 if name == "anthems" else 1]
                same = sum(self.ask(index, p) == self.ask(index, p, words=False) for p in files)
                print_row(f"{name}: answers that the words leave alone", f"{same} of {len(files)}")

    def cost(self, texts: int) -> None:
        """The CPU time of a warm query, and the room. Spliced sheets make up the `texts`."""
        with self.with_words([]) as index:
            catalogue, chance = index._catalogue, random.Random(0)
            for first in range(len(self.words.lyrics), texts, 5000):
                made = {n: stand_in(self.words.lyrics, chance) for n in range(first, first + 5000)}
                catalogue.put(
                    [
                        StoredTrack(TrackRecord(str(n)), Features.of_sheet(t))
                        for n, t in made.items()
                    ]
                )
            names = [str(path.relative_to(self.data)) for path in self.files("covers40")[::2]]
            index.query_id(names[0], words=self.words)
            seconds = {False: 0.0, True: 0.0}
            for name, words in product(names, seconds):
                text_terms.cache_clear()
                began = time.process_time()
                index.query_id(name, words=words and self.words)
                seconds[words] += time.process_time() - began
            print_row("a query with words, over one without", seconds[True] / seconds[False])
            with catalogue.shard(0).store.read() as snapshot:
                sizes = [len(snapshot.record("words", k) or b"") for k in snapshot.keys("words")]
            size = sum(sizes) + (catalogue.path / CACHE_FILE).stat().st_size
            print_row(f"bytes for each of {len(sizes):,} texts", size // len(sizes))

    def none(self) -> None:
        """No track has words, and each can be transcribed. What a query stores is deleted."""

        def forget(change: Change) -> None:
            for key in change.keys("words"):
                change.delete_record("words", key)
            change.set("words", len(self.words.asked))

        with self.copy() as index:
            catalogue, tracks = index._catalogue, []
            for one in index.tracks():
                name = one.id if self.data / one.id in self.words.heard else f"{one.id}.mp3"
                track = catalogue.stored(one.id, with_features=False).track
                tracks.append(StoredTrack(replace(track, path=str(self.data / name)), None))
            catalogue.put(tracks)
            for name in "covers40", "words/pop":
                answers, before = [], len(self.words.asked)
                for path in self.files(name):
                    answers.append(self.ask(index, path))
                    catalogue.shard(0).store.write(forget)
                self.report(f"none stored, {name}", answers)
                count = (len(self.words.asked) - before) / len(answers)
                print_row(f"none stored, {name}: transcriptions a query", count)

    def real(self) -> None:
        """Only real recordings, each with its own transcript."""
        sets = "covers40", "words/pop", "words/bands"
        with tempfile.TemporaryDirectory() as folder, Index(folder, create=True) as index:
            for path in (path for name in sets for path in self.files(name)):
                index.add_recording(name := str(path.relative_to(self.data)), path)
                track = index._catalogue.stored(name, with_features=False).track
                store_words(index._catalogue, [(track, self.words.heard[path])])
            for name in sets:
                answers = [self.ask(index, path) for path in self.files(name)]
                self.report(f"{len(index)} real transcripts, {name}", answers)

    def sheets(self) -> None:
        """Only lyric sheets, which a manifest names."""
        with tempfile.TemporaryDirectory() as name:
            folder, own = Path(name), {p.stem: p for p in sorted(self.data.glob("words/*/*.txt"))}
            rows = [("id", "lyrics"), *own.items()]
            for number, text in enumerate(self.words.lyrics):
                (folder / f"{number}.txt").write_text(text.text, "utf-8")
                rows.append((str(number), f"{number}.txt"))
            with open(folder / "sheets.csv", "w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows(rows)
            with Index(folder / "index", create=True) as index:
                print_row("lyric sheets", f"{index.add(folder / 'sheets.csv').added:,}")
                for name in "covers40", "words/languages", "words/pop":
                    works = {p: self.works.get(p, p.stem) for p in self.files(name)}
                    answers = [
                        self.ask(index, path)._replace(covers=own.keys() & {work})
                        for path, work in works.items()
                    ]
                    self.report(f"sheets, {name}", answers)
                    firsts = [a.precision() == 1 for a in answers if a.covers]
                    print_row(f"sheets, {name}: its own first", f"{sum(firsts)} of {len(firsts)}")


def _without(answer: Ranking, prefix: str) -> Ranking:
    return Ranking(set(), [match for match in answer.matches if not match.id.startswith(prefix)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in "data", "transcripts", "base":
        parser.add_argument(name, type=Path)
    parser.add_argument("--folds", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART")
    parser.add_argument("--texts", type=int, default=200_000, help="for the part cost")
    given = parser.parse_args()
    bench = Bench(given.data.resolve(), given.transcripts, given.base, given.folds)
    for part in given.only:
        getattr(bench, part)(*[given.texts] * (part == "cost"))


if __name__ == "__main__":
    main()
