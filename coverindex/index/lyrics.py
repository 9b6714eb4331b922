"""Stores the lyric sheets that manifests name: as a recording's words, or as tracks themselves."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from coverindex.errors import InputError, UnknownTrackError
from coverindex.features.windows import Features
from coverindex.index.catalogue import Catalogue
from coverindex.index.ingest import TrackWriter
from coverindex.index.transcribing import refresh_word_index, store_words, words_of
from coverindex.results import AddReport, Failure
from coverindex.sources.audio.tags import read_lyrics_tag
from coverindex.sources.excerpts import WHOLE
from coverindex.sources.files import EXPORT_WORDS, read_whole
from coverindex.sources.manifests.entries import Entry, failure_of
from coverindex.storage.records import DamagedRecordError, TrackRecord
from coverindex.storage.store import StoredTrack
from coverindex.words.hearing import has_voice
from coverindex.words.sheets import parse_lyrics, read_lyrics
from coverindex.words.transcript import Transcript

_MAX_BYTES = 16 << 20


def add_lyrics(
    catalogue: Catalogue, entries: Sequence[Entry], report: AddReport, *, tags: bool = False
) -> None:
    """Store the sheets of these entries, whose recordings are in the index, and count them.

    A sheet that cannot be read is a failure, and its recording stays. With `tags`, a whole
    audio file that names no sheet has its lyrics tag for one.
    """
    writer, changed = TrackWriter(catalogue, report), []
    try:
        for entry, text in _texts(entries, tags, report):
            stored = None
            with suppress(UnknownTrackError, DamagedRecordError):
                stored = catalogue.stored(entry.id, with_features=False).track
            is_same = words_of(catalogue, entry.id) == text
            track = TrackRecord(entry.id, metadata=entry.metadata)
            if stored and stored.duration:
                changed += [(stored, text)] * (not is_same)
                if entry.is_sheet:  # It gives its words to the recording that has its id.
                    labelled = replace(stored, metadata=stored.metadata | entry.metadata)
                    writer.put(StoredTrack(labelled, None))
            elif entry.is_sheet and is_same and track == stored:
                report.unchanged += 1
            elif entry.is_sheet:
                writer.put(StoredTrack(track, Features.of_sheet(text)))
    finally:
        writer.commit()
    store_words(catalogue, changed)
    if tags or any(entry.lyrics for entry in entries):
        refresh_word_index(catalogue)


def _texts(
    entries: Sequence[Entry], tags: bool, report: AddReport
) -> Iterator[tuple[Entry, Transcript]]:
    for entry in entries:
        if not (path := entry.lyrics):
            with suppress(InputError):  # Adding the file has reported that already.
                is_song = tags and entry.excerpt == WHOLE and has_voice(entry.path)
                if is_song and (text := parse_lyrics(read_lyrics_tag(entry.path))).lines:
                    yield entry, text
            continue
        try:
            if path.suffix == EXPORT_WORDS:
                yield entry, Transcript.from_json(read_whole(path, _MAX_BYTES), path)
            elif (text := read_lyrics(path, entry.encoding)).lines:
                yield entry, text
            else:
                report.failures.append(Failure(str(path), "holds no words"))
        except InputError as error:
            report.failures.append(failure_of(path, error))
