import io
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from coverindex.cli import arguments, output
from coverindex.cli.tables import Copyable
from coverindex.errors import InputError, UsageError
from coverindex.escaping import clock, printable
from coverindex.options import check_threshold
from coverindex.outputs import check_destination, check_picture, write_file, write_text
from coverindex.results import Occurrence, ScanResult, Unidentified
from coverindex.sources.excerpts import checked_excerpt

_STANDARD_OUTPUT = Path("-")


def _destination(metavar: str, what: str) -> Any:
    return typer.Option(metavar=metavar, help=f"Write {what} here; - for standard output.")


def scan(
    index: arguments.IndexOrServer,
    files: Annotated[
        list[str],
        arguments.paths("FILE", "Recordings of up to 24 hours; - for standard input."),
    ],
    start: arguments.Start = None,
    end: arguments.End = None,
    threshold: Annotated[
        float | None,
        typer.Option(
            help="False occurrences to put up with in an hour of music.",
            show_default="0.5, or 0.02 a track if that is less",
        ),
    ] = None,
    continuous: Annotated[
        bool, typer.Option("--continuous", help="Take audio files and folders as one recording.")
    ] = False,
    follow: Annotated[
        bool,
        typer.Option(
            "--follow", help="Read a pipe, a growing file or a URL, and list songs as they end."
        ),
    ] = False,
    starts_at: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="Give clock times: from 2025-03-30T06:00, from now, or from a pattern in the "
            "file names such as %Y%m%d-%H%M.",
        ),
    ] = None,
    time_zone: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Their zone, such as Europe/Helsinki.",
            show_default="the machine's",
        ),
    ] = None,
    unknown: Annotated[
        bool, typer.Option("--unknown", help="List the music that the index does not have, too.")
    ] = False,
    totals: Annotated[Path | None, _destination("OUT.csv", "plays and seconds by work")] = None,
    csv: Annotated[Path | None, _destination("OUT.csv", "the occurrences as CSV")] = None,
    cue: Annotated[Path | None, _destination("OUT.cue", "a CUE sheet")] = None,
    labels: Annotated[Path | None, _destination("OUT.txt", "Audacity labels")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="OUT.png", help="Draw the timeline (PNG, SVG or PDF).")
    ] = None,
    where: arguments.Where = None,
    scheduler: arguments.Scheduler = None,
    allow_partial: arguments.AllowPartial = False,
    frame_rate: arguments.FrameRate = None,
    variable: arguments.Variable = None,
    first_pitch: arguments.FirstPitch = None,
    audio_track: arguments.AudioTrack = None,
    words: arguments.Words = False,
    model: arguments.Model = None,
    device: arguments.Device = None,
    as_json: arguments.Json = False,
) -> None:
    """List every work of an index that is heard in a concert, a mix or a broadcast, with times."""
    from coverindex.sources.audio.live import is_url
    from coverindex.timeline.clocks import Clock, StartTime
    from coverindex.timeline.sheets import check_not_a_log

    check_threshold(threshold)
    checked_excerpt(start, end)
    if follow and not starts_at and is_url(files[0]):
        starts_at = "now"
    times = StartTime(starts_at, time_zone) if starts_at else None
    given: dict[str, Any] = {"--start": start, "--end": end, "--cue": cue}
    if follow:
        given |= {"--labels": labels, "--plot": plot, "a second FILE": files[1:]}
        _refuse(
            "--follow",
            given | {"--continuous": continuous, "--totals -": totals == _STANDARD_OUTPUT},
        )
    elif continuous:
        _refuse("--continuous", given | {"standard input": "-" in files})
    elif len(files) > 1 and (cue or labels or plot):
        raise UsageError("--cue, --labels and --plot describe one recording: give one FILE")
    elif len(files) > 1 and times and not times.is_pattern:
        raise UsageError("several files have one start only with --continuous; or give a pattern")
    if time_zone and not times:
        raise UsageError("--time-zone goes with --starts-at")
    texts = [path for path in (csv, totals, cue, labels) if path]
    _check_outputs(texts, plot, files, as_json)
    for path in set(texts) - {_STANDARD_OUTPUT, csv if follow else None}:
        check_not_a_log(path)
    piped, to_files = _STANDARD_OUTPUT in texts, plot or set(texts) - {_STANDARD_OUTPUT}
    recordings = arguments.recordings(files)
    options: dict[str, Any] = {
        "threshold": threshold,
        "allow_partial": allow_partial,
        "where": where,
    }
    options["features"] = arguments.feature_options(frame_rate, variable, first_pitch, audio_track)
    if transcriber := arguments.transcriber(words, model, device):
        options["words"] = transcriber
    results: list[ScanResult] = []

    def keep(result: ScanResult) -> None:
        results.append(result)
        if not to_files:
            _show(result, as_json, table=not piped, unknown=unknown)

    if follow or continuous:
        options |= {"starts_at": starts_at, "time_zone": time_zone}
        with arguments.open_folder(index, scheduler=scheduler) as local:
            if follow:
                from coverindex.cli.following import write_lines

                lines = local.follow(recordings[0], **options)
                write_lines(files[0], lines, csv, totals, as_json=as_json, unknown=unknown)
                return
            with output.progress_bar("scanning", counting=False) as bar:
                result = local.scan_continuous(files, progress=bar, **options)
        keep(result)
    else:
        with arguments.open_index(index, scheduler=scheduler) as opened:
            for name, recording in zip(files, recordings, strict=True):
                try:
                    _check_is_one_file(name)
                    dates = times and Clock(times.of([name])[0], times.zone)
                    with output.progress_bar("scanning", counting=False) as bar:
                        result = opened.scan(
                            recording, start=start, end=end, progress=bar, **options
                        )
                except InputError as error:
                    output.tell("error", error)
                else:
                    keep(dates.dated_result(result) if dates else result)
    # Files come first, so that they are written even if nobody reads standard output.
    written = not results or _write_outputs(results, csv, totals, cue, labels, plot, unknown)
    for result in results if to_files else ():
        _show(result, as_json, table=not piped, unknown=unknown)
    if not written or (results[0].failures if continuous else len(results) < len(files)):
        raise typer.Exit(1)


def _refuse(mode: str, given: dict[str, Any]) -> None:
    if names := [name for name, value in given.items() if value]:
        raise UsageError(f"{mode} does not go with {' or '.join(names)}")


def _check_is_one_file(name: str) -> None:
    if os.path.isdir(name):
        raise InputError(name, "is a folder; --continuous takes its files as one recording")
    if "://" in name and not os.path.exists(name):
        raise InputError(name, "is a URL, which only --follow opens")


def _show(result: ScanResult, as_json: bool, *, table: bool, unknown: bool) -> None:
    for warning in result.warnings:
        output.tell("warning", warning)
    for failure in result.failures:
        output.tell("error", failure)
    if as_json:
        output.print_json(result)
    elif table:
        print_timeline(result, unknown=unknown)


def _check_outputs(texts: list[Path], plot: Path | None, files: list[str], as_json: bool) -> None:
    """Refuse now what would otherwise fail after hours of work."""
    if texts.count(_STANDARD_OUTPUT) + as_json > 1:
        raise UsageError("standard output can take only one of --json and the outputs named -")
    taken: list[str | Path] = list(files)
    for path in [path for path in texts if path != _STANDARD_OUTPUT] + ([plot] if plot else []):
        check_destination(path, taken)
        taken.append(path)
    if plot:
        check_picture(plot)


def _write_outputs(
    results: list[ScanResult],
    csv: Path | None,
    totals: Path | None,
    cue: Path | None,
    labels: Path | None,
    plot: Path | None,
    unknown: bool,
) -> bool:
    """Whether all were written. One that fails does not cost the others."""
    from coverindex.timeline import sheets, writing

    rows = sheets.rows_of(results, unknown=unknown)

    def draw(path: Path) -> None:
        from coverindex.timeline.drawing import draw_timeline  # Matplotlib is slow to import.

        draw_timeline(results[0], path)

    def write_cue_sheet(path: Path) -> None:
        _write(path, writing.as_cue_sheet(results[0], path.parent), marked=True)
        name, exact = writing.cue_file_name(results[0].query, path.parent)
        if not exact:
            cause = f"a CUE sheet cannot name {results[0].query}; it expects the audio as {name}"
            warnings.append(f"{path}: {cause}")

    # Excel needs the mark to see UTF-8, and so do players in a CUE sheet. Audacity does not.
    writers: list[tuple[Path | None, Callable[[Path], None]]] = [
        (csv, lambda path: _write(path, sheets.as_csv(rows), marked=True)),
        (totals, lambda path: _write(path, sheets.Totals(rows).as_csv(), marked=True)),
        (cue, write_cue_sheet),
        (labels, lambda path: _write(path, writing.as_labels(results[0]), marked=False)),
        (plot, draw),
    ]
    warnings: list[str] = []
    errors = []
    for path, write in sorted(writers, key=lambda writer: writer[0] == _STANDARD_OUTPUT):
        try:
            if path:
                write(path)
        except InputError as error:
            errors.append(error)
    for kind, messages in ("warning", warnings), ("error", errors):
        for message in messages:
            output.tell(kind, message)
    return not errors


def _write(path: Path, text: str, *, marked: bool) -> None:
    if path == _STANDARD_OUTPUT:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(newline="")  # CSV brings its own line ends.
        sys.stdout.write(text)
    elif marked:
        write_text(path, text)
    else:
        write_file(path, text.encode())


def print_timeline(result: ScanResult, *, unknown: bool = False) -> None:
    """Print a line that sums the scan up, and a table of its occurrences and `unknown` music."""
    from coverindex.timeline.sheets import kind_of, lines_of

    found, lines = result.occurrences, lines_of(result, unknown=unknown)
    what = output.counted(len(found), "occurrence") if found else "nothing found"
    length, tracks = clock(result.length), output.counted(result.tracks, "track")
    partial = output.PARTIAL * result.partial
    print(f"{printable(result.query)}: {what} in {length}, of {tracks}{partial}")
    if not lines:
        return
    header = (
        "start",
        "end",
        "heard",
        "E-value",
        "key",
        "tempo",
        "in match",
        "id",
        "artist and title" * any(output.credit(one.metadata) for one in found),
        "other versions" * any(one.other_versions for one in found),
    )
    rows = []
    for line in lines:
        times = line.started_at or clock(line.start), line.ended_at or clock(line.end)
        rows.append([*times, kind_of(line), *_track_cells(line)])
    output.print_table([header, *rows])
    print()


def _track_cells(line: Occurrence | Unidentified) -> Iterable[object]:
    if isinstance(line, Unidentified):
        return [""] * 7
    others = Copyable(", ".join(other.id for other in line.other_versions))
    track = Copyable(line.id), output.credit(line.metadata), others
    return *output.evidence_cells(line), output.span(line.passage_b), *track
