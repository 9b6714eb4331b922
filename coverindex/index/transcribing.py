"""Gives stored tracks their words: from lyric sheets, or by transcribing their files."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from coverindex.errors import CoverIndexError, InputError, StoreError, UnknownTrackError
from coverindex.features.windows import Features
from coverindex.index.catalogue import Catalogue
from coverindex.parallel.jobs import run_jobs
from coverindex.parallel.threads import Cancelled, Progress
from coverindex.results import Failure, TranscriptionReport
from coverindex.sources.feature_files.reading import FeatureOptions, is_feature_file
from coverindex.sources.manifests.entries import failure_of
from coverindex.sources.manifests.signatures import digest_of, file_facts, fitting_facts, reading_of
from coverindex.sources.midi.reading import is_midi
from coverindex.storage.records import DamagedRecordError, TrackRecord
from coverindex.storage.store import Change
from coverindex.words.hearing import Transcriber
from coverindex.words.sheets import read_lyrics
from coverindex.words.transcript import Transcript

_FILE_SECONDS = 1800
_AUDIO_TRACKS = None, *range(1, 33)


class Job(NamedTuple):
    """A stored track to transcribe, on so many `threads`; None takes the machine's."""

    track: TrackRecord
    transcriber: Transcriber
    threads: int | None = None


def has_file(track: TrackRecord) -> bool:
    """Whether the track came from a file that may hold words."""
    return track.path is not None and not is_feature_file(Path(track.path))


def hear_track(job: Job, cancelled: Cancelled | None = None) -> Transcript:
    """Transcribe the part of the file that was analysed, or read a karaoke file's text.

    Raises `InputError` if the file is gone or has changed, since it may then be another song.
    """
    track, audio_track = job.track, None
    path, (excerpt, encoding) = Path(str(track.path)), reading_of(track.signature)
    if track.signature:
        try:
            ways = {file_facts(path, FeatureOptions(audio_track=n)): n for n in _AUDIO_TRACKS}
        except (OSError, ValueError):
            raise InputError(path, "is gone; `coverindex sync` follows moved files") from None
        if not (facts := fitting_facts(str(path), digest_of(track.signature), ways)):
            raise InputError(path, "has changed since it was added; add it again")
        audio_track = ways[facts]
    if is_midi(path):
        return read_lyrics(path, encoding).between(excerpt.start, excerpt.end or float("inf"))
    return job.transcriber.hear(path, excerpt, audio_track, cancelled, job.threads) or Transcript()


def words_of(catalogue: Catalogue, track_id: str) -> Transcript | None:
    """Return a track's words, or None if it has not been given any."""
    shard = catalogue.shard_of(track_id)
    with shard.store.read() as snapshot:
        serial = snapshot.serial_of(track_id)
        return None if serial is None else shard.words.words_of(snapshot, serial)


def features_of(catalogue: Catalogue, track_id: str, *, words: bool) -> Features:
    """Return a track's features, with its stored words if they are wanted."""
    features = catalogue.features(track_id)
    return features.with_words(words_of(catalogue, track_id)) if words else features


def store_words(catalogue: Catalogue, words: Iterable[tuple[TrackRecord, Transcript]]) -> None:
    """Store each track's words, unless its file has been replaced meanwhile."""

    def put(some: list[tuple[TrackRecord, Transcript]], change: Change) -> None:
        for track, text in some:
            with suppress(DamagedRecordError):
                serial = change.serial_of(track.id)
                if serial is not None and change.track(serial).signature == track.signature:
                    change.put_words(serial, text)

    placed = defaultdict(list)
    for track, text in words:
        placed[catalogue.shard_of(track.id)].append((track, text))
    for shard, some in placed.items():
        shard.store.write(partial(put, some))


def hear_and_keep(
    catalogue: Catalogue, job: Job, cancelled: Cancelled, *, writable: bool = True
) -> Transcript:
    """Transcribe a track here. If the index may not be written, this process keeps the words."""
    text = hear_track(job, cancelled)
    if writable:
        with suppress(StoreError):
            store_words(catalogue, [(job.track, text)])
            return text
    shard = catalogue.shard_of(job.track.id)
    with shard.store.read() as snapshot:
        shard.words.unsaved[snapshot.serial_of(job.track.id) or 0] = text
    return text


def refresh_word_index(catalogue: Catalogue) -> None:
    """Update each shard's index of words. What stands in the way is reported by the next search."""
    with suppress(CoverIndexError):
        for shard in catalogue.shards():
            with shard.store.read() as snapshot:
                shard.words.refresh(snapshot)


def transcribe_tracks(
    catalogue: Catalogue,
    ids: Iterable[str],
    transcriber: Transcriber,
    report: TranscriptionReport,
    *,
    again: bool = False,
    workers: int | None = None,
    progress: Progress | None = None,
) -> TranscriptionReport:
    """Transcribe the tracks that have no words, and count them in `report`. Each is kept at once.

    With `again`, transcripts are replaced too, but never a lyric sheet.
    """
    jobs = [Job(track, transcriber, 1) for track in _wordless(catalogue, ids, again, report)]
    if not all(is_midi(Path(str(job.track.path))) for job in jobs):
        transcriber.load()  # So that it is fetched once, and one that is missing is one error.
    if progress:
        progress(0, len(jobs))
    outcomes = run_jobs(
        hear_track, jobs, workers=workers, scheduler=catalogue.scheduler, timeout=_FILE_SECONDS
    )
    with closing(outcomes):
        for done, (job, outcome) in enumerate(outcomes, 1):
            if isinstance(outcome, CoverIndexError):
                report.failures.append(failure_of(job.track.path, outcome))
            else:
                store_words(catalogue, [(job.track, outcome)])
                report.transcribed += bool(outcome.lines)
                report.instrumental += not outcome.lines
            if progress:
                progress(done, len(jobs))
    refresh_word_index(catalogue)
    return report


def _wordless(
    catalogue: Catalogue, ids: Iterable[str], again: bool, report: TranscriptionReport
) -> Iterator[TrackRecord]:
    for track_id in dict.fromkeys(ids):
        try:
            track = catalogue.stored(track_id, with_features=False).track
        except (UnknownTrackError, DamagedRecordError) as error:
            report.failures.append(Failure(track_id, str(error).removeprefix(f"{track_id}: ")))
            continue
        if (words := words_of(catalogue, track_id)) and not (again and words.model):
            report.had_words += 1
        elif has_file(track):
            yield track
        else:
            report.no_audio += 1
