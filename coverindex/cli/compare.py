from pathlib import Path
from typing import Annotated

import typer

from coverindex.cli import arguments, output
from coverindex.cli.tables import Copyable


def compare(
    a: Annotated[
        str,
        typer.Argument(metavar="A", help="An audio, MIDI or feature file; - for standard input."),
    ],
    b: Annotated[str, typer.Argument(metavar="B", help="Another one.")],
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="Use A from here: seconds, or m:ss.")
    ] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Use A up to here.")] = None,
    start_b: Annotated[str | None, typer.Option(metavar="TIME", help="Use B from here.")] = None,
    end_b: Annotated[str | None, typer.Option(metavar="TIME", help="Use B up to here.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="OUT.png", help="Draw the evidence (PNG, SVG or PDF).")
    ] = None,
    threshold: arguments.Threshold = None,
    frame_rate: arguments.FrameRate = None,
    variable: arguments.Variable = None,
    first_pitch: arguments.FirstPitch = None,
    audio_track: arguments.AudioTrack = None,
    words: arguments.Words = False,
    model: arguments.Model = None,
    device: arguments.Device = None,
    as_json: arguments.Json = False,
) -> None:
    """Say whether two recordings are the same work, and why."""
    import coverindex

    features = arguments.feature_options(frame_rate, variable, first_pitch, audio_track)
    first, second = arguments.recordings([a, b])
    result = coverindex.compare(
        first,
        second,
        threshold=threshold,
        features=features,
        plot=plot,
        start=start,
        end=end,
        start_b=start_b,
        end_b=end_b,
        words=arguments.transcriber(words, model, device),
    )
    for warning in result.warnings:
        output.tell("warning", warning)
    if as_json:
        output.print_json(result)
        return
    components = (f"{name} {distance:.3f}" for name, distance in result.components.items())
    output.print_table(
        [
            ("A", Copyable(result.a)),
            ("B", Copyable(result.b)),
            ("same work", output.verdict(result)),
            ("distance", f"{result.distance:.3f}"),
            ("E-value", f"{result.e_value:.2g} (the same work up to {result.threshold:g})"),
            ("key", f"B is {output.counted(result.transposition, 'semitone')} above A"),
            (
                "tempo",
                f"B is {result.tempo_ratio:.2f} times as fast" if result.tempo_ratio else "-",
            ),
            ("passage in A", output.span(result.passage_a)),
            ("passage in B", output.span(result.passage_b)),
            ("components", ", ".join(components)),
            *(("shared words", line) for line in output.phrases(result)),
        ]
    )
