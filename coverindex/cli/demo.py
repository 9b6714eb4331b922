import csv
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from coverindex.cli import arguments, output, ui
from coverindex.cli.query import print_result
from coverindex.cli.scan import print_timeline
from coverindex.errors import UsageError
from coverindex.escaping import printable
from coverindex.service.settings import Settings

_TITLES = ("harbour", "lantern", "meadow", "railway")
_VERSIONS: dict[str, dict[str, Any]] = {
    "piano": {"structure": "ABAC", "bpm": 112},
    "guitar": {"structure": "AABCB", "bpm": 138, "transpose": 3, "drums": 0.6},
}
_QUERY: dict[str, Any] = {"structure": "CABA", "bpm": 96, "transpose": -2, "timbre": "organ"}
_QUERIES = (
    ("query.wav", 1, "A third version of 'lantern': on organ, slower, lower, in a new order."),
    ("unknown.wav", len(_TITLES), "A song that is not in the index."),
)
_CLIP_SAMPLES = 8 * 11025
_CONCERT = (3, 104, 1), (len(_TITLES) + 1, 120, 0), (0, 126, 5), (2, 100, -3)  # Seed, BPM, key.


def demo(
    keep: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Keep the songs and the index here.")
    ] = None,
    page: Annotated[
        bool, typer.Option("--ui", help="Then open the page for listening, on these songs.")
    ] = False,
    listen: arguments.Listen = ui.LISTEN,
) -> None:
    """Synthesise some songs and versions of them, index them, query and scan."""
    from coverindex.sources.audio.synthesis import compose, perform, write_wav

    if keep and keep.exists() and (not keep.is_dir() or any(keep.iterdir())):
        raise UsageError(f"{keep}: already exists; the demo needs a new or empty folder")
    if page:
        ui.check_installed()
    elif listen != ui.LISTEN:
        raise UsageError("--listen is for --ui")
    with ExitStack() as stack:
        folder = keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        _write_catalogue(folder)
        _write_delivery(folder)
        print(f"These {len(_TITLES)} songs are synthetic, composed just now. Each has two versions")
        print("that differ in key, tempo, timbre and structure. Indexing them...", flush=True)
        index = stack.enter_context(arguments.open_folder(str(folder / "index"), create=True))
        with output.progress_bar("analysing") as progress:
            report = index.add(folder / "songs.csv", progress=progress)
        output.finish_adding(report, as_json=False)
        for name, seed, story in _QUERIES:
            write_wav(folder / name, perform(compose(seed), **_QUERY))
            print(f"\n{story}", flush=True)
            print_result(replace(index.query(folder / name, top=3), query=name))
        _write_concert(folder / "concert.wav")
        print("A concert of four songs on flute. The second is not in the index.", flush=True)
        print_timeline(replace(index.scan(folder / "concert.wav"), query="concert.wav"))
        if page:
            print(
                f"Try dropping query.wav or concert.wav from {printable(str(folder))} on the page."
            )
            ui.serve_page(str(folder / "index"), Settings(listen=listen))
    print(
        "Next, with your own music: coverindex add INDEX FOLDER, then coverindex query INDEX FILE"
    )


def _write_catalogue(folder: Path) -> None:
    from coverindex.sources.audio.synthesis import compose, perform, write_midi, write_wav

    (folder / "songs").mkdir(parents=True)
    write_midi(folder / "lantern.mid", compose(_TITLES.index("lantern")))
    rows = [("path", "id", "work", "title", "artist")]
    for seed, title in enumerate(_TITLES):
        for timbre, style in _VERSIONS.items():
            path = f"songs/{title}-{timbre}.wav"
            write_wav(folder / path, perform(compose(seed), timbre=timbre, **style))
            credit = title.title(), f"Synthetic {timbre}"
            rows.append((path, f"{title}-{timbre}", title, *credit))
    with open(folder / "songs.csv", "w", newline="") as manifest:
        csv.writer(manifest).writerows(rows)
    works = [f"{title},{title.title()},Composer {n}" for n, title in enumerate(_TITLES, 1)]
    (folder / "works.csv").write_text("\n".join(["work,title,writers", *works, ""]))


def _write_delivery(folder: Path) -> None:
    """List the two queries, and a clip of a song that is too short for a sure answer."""
    from coverindex.sources.audio.synthesis import compose, perform, write_wav

    one_section: dict[str, Any] = _QUERY | {"structure": "B"}
    song = perform(compose(_TITLES.index("meadow")), **one_section)
    write_wav(folder / "clip.wav", song[:_CLIP_SAMPLES])
    names = [name for name, _, _ in _QUERIES] + ["clip.wav"]
    delivery = [f"{name},{line}" for line, name in enumerate(names, 1)]
    (folder / "delivery.csv").write_text("\n".join(["path,line", *delivery, ""]))


def _write_concert(path: Path) -> None:
    """Three songs of the catalogue in a row, and among them one that it lacks."""
    import numpy as np

    from coverindex.sources.audio.synthesis import compose, perform, write_wav

    songs = [
        perform(compose(seed), structure="ABC", bpm=bpm, transpose=transpose, timbre="flute")
        for seed, bpm, transpose in _CONCERT
    ]
    write_wav(path, np.concatenate(songs))
