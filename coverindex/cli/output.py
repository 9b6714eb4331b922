"""Results go to standard output; progress, warnings and errors go to standard error."""

import atexit
import json
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from typing import Any

import typer

from coverindex.cli.tables import table_lines
from coverindex.escaping import clock, printable
from coverindex.results import AddReport, Evidence, Match, Passage, SyncReport, TranscriptionReport
from coverindex.sources.files import MIDI_SUFFIXES

PARTIAL = " (PARTIAL: a shard is missing)"
_LOG_SECONDS = 10
_PHRASE_CHARACTERS = 70
_LISTED_KINDS = 20


def tell(kind: str, message: object) -> None:
    """One line on standard error."""
    print(f"{kind}: {printable(str(message))}", file=sys.stderr, flush=True)


def print_json(value: Any) -> None:
    """A dataclass or a dictionary, on one line."""
    print(json.dumps(value, default=asdict), flush=True)


def print_table(rows: Iterable[Sequence[object]]) -> None:
    """Aligned columns: a line for each row in a pipe, and fitted to the width of a terminal."""
    room = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
    for line in table_lines(rows, room):
        print(line)


def span(passage: Passage | None) -> str:
    return f"{clock(passage.start)}-{clock(passage.end)}" if passage else "-"


def verdict(evidence: Evidence) -> str:
    """Yes or no, and whether it is a copy or a likeness of the chords alone."""
    if isinstance(evidence, Match) and (evidence.confirmed or evidence.rejected):
        return "yes (confirmed)" if evidence.confirmed else "no (rejected)"
    note = " (copy)" if evidence.same_recording else " (chords only)" * evidence.chords_only
    return ("yes" if evidence.same_work else "no") + note


def evidence_cells(evidence: Evidence) -> tuple[str, str, str]:
    """The E-value, the key and the tempo, as the tables show them."""
    e_value, tempo = evidence.e_value, evidence.tempo_ratio
    return (
        f"{e_value:.2g}" if e_value < 100 else f"{e_value:,.0f}",
        f"+{evidence.transposition}",
        f"{tempo:.2f}" if tempo else "-",
    )


def phrases(evidence: Evidence) -> list[str]:
    """Each shared phrase, with where it starts in the query and in the match."""
    lines = []
    for one in evidence.words.shared if evidence.words else ():
        starts = ("-" if at is None else clock(at) for at in (one.query_start, one.reference_start))
        text = one.text[:_PHRASE_CHARACTERS] + "..." * (len(one.text) > _PHRASE_CHARACTERS)
        lines.append(f'{" / ".join(starts)} "{text}"')
    return lines


def credit(metadata: dict[str, str]) -> str:
    return " - ".join(filter(None, (metadata.get("artist"), metadata.get("title"))))


def work_credit(metadata: dict[str, str]) -> str:
    writers = metadata.get("writers")
    return f"{metadata.get('title', '')} {f'({writers})' if writers else ''}".strip()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def finish(result: object, summary: str, as_json: bool, failures: Sequence[object] = ()) -> None:
    """Print the failures, then the result as JSON or its summary. A failure exits with status 1."""
    for failure in failures:
        tell("error", failure)
    if as_json:
        print_json(result)
    else:
        print(summary)
    if failures:
        raise typer.Exit(1)


def finish_adding(report: AddReport, as_json: bool) -> None:
    """Print the report, and exit with status 1 if anything failed."""
    for warning in report.warnings:
        tell("warning", warning)
    if report.passed_over:
        tell("note", _skipped(report.passed_over))
    summary = f"{report.added:,} added, {report.updated:,} updated, "
    if isinstance(report, SyncReport):
        summary += f"{report.moved:,} moved, {report.removed:,} removed, "
    summary += f"{report.unchanged:,} unchanged, {len(report.failures):,} failed"
    summary += f"; {counted(report.works, 'work')} stored" * bool(report.works)
    if isinstance(report, TranscriptionReport):
        summary += f"; {transcriptions(report)}"
    finish(report, summary, as_json, report.failures)


def transcriptions(report: TranscriptionReport) -> str:
    return (
        f"{report.transcribed:,} transcribed, {report.instrumental:,} instrumental, "
        f"{report.had_words:,} had words, {report.no_audio:,} without audio"
    )


def _skipped(counts: dict[str, int]) -> str:
    kinds = [f"{count:,} {suffix or 'with no extension'}" for suffix, count in counts.items()]
    listed = ", ".join(kinds[:_LISTED_KINDS]) + ", ..." * (len(kinds) > _LISTED_KINDS)
    hint = "; --scores takes MIDI files" if MIDI_SUFFIXES & counts.keys() else ""
    return f"skipped {counted(sum(counts.values()), 'file')} in folders: {listed}{hint}"


@contextmanager
def progress_bar(label: str, *, counting: bool = True) -> Iterator[Callable[[int, int], None]]:
    """A bar with the time left on a terminal, and a line now and then in a log.

    It shows how many are done if it is `counting`, and otherwise a percentage.
    """
    if not sys.stderr.isatty():
        yield _progress_lines(label, counting)
        return
    from rich import progress
    from rich.console import Console

    amount = progress.MofNCompleteColumn() if counting else progress.TaskProgressColumn()
    columns = progress.BarColumn(), amount, progress.TimeRemainingColumn()
    console = Console(stderr=True)
    with progress.Progress(
        label, *columns, "left", console=console, transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def occasional_bar(label: str, note: str) -> Callable[[int, int], None]:
    """A bar for work that may never be needed: it appears, after `note`, only while that runs."""
    showing = ExitStack()
    bar: Callable[[int, int], None] | None = None
    told = False

    def update(done: int, total: int) -> None:
        nonlocal bar, told
        if not told:
            told = True
            tell("note", note)
            atexit.register(showing.close)  # After Ctrl-C, the terminal gets its cursor back.
        if done < total:
            bar = bar or showing.enter_context(progress_bar(label))
            bar(done, total)
        else:
            bar = None
            showing.close()

    return update


def _progress_lines(label: str, counting: bool) -> Callable[[int, int], None]:
    started = printed = time.monotonic()

    def update(done: int, total: int) -> None:
        nonlocal started, printed
        now = time.monotonic()
        if not done:
            started = now
        elif now - printed >= _LOG_SECONDS:
            printed = now
            left = (now - started) * max(0, total - done) / done
            amount = f"{done:,} of {total:,}" if counting else f"{done / total:.0%}"
            tell(label, f"{amount}, {clock(left)} left")

    return update
