"""One self-contained HTML page about a run. It has no script and loads nothing."""

import html
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from coverindex.escaping import printable
from coverindex.evaluation import charts, metrics, table
from coverindex.evaluation.corpus import Corpus
from coverindex.evaluation.scoring import Evaluation, compare_methods, ranks_of
from coverindex.outputs import write_file

_WORST = 10
_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>coverindex evaluation</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1b1b; background: #fff;
  max-width: 72rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .3rem .6rem }
tr { border-bottom: 1px solid #e4e4e4 }
.scroll { overflow-x: auto }
.row { display: flex; flex-wrap: wrap; gap: 1.5rem; align-items: start }
.row > div { flex: 3 1 30rem; min-width: 0 }
.row td:nth-child(n + 3) { overflow-wrap: anywhere; width: 29% }
figure { flex: 1 1 18rem; margin: 0 }
figcaption, .note { color: #555; font-size: 13px }
img { width: 100% }
.matrix { aspect-ratio: 1; image-rendering: pixelated; outline: 1px solid #ccc }
.legend span { display: inline-block; margin-right: 1.2rem }
</style>
<h1>coverindex evaluation</h1>"""


def write_report(path: Path, source: str, results: Sequence[Evaluation], corpus: Corpus) -> None:
    test = compare_methods(results)
    parts = [
        _HEAD,
        f"<p>{_text(source)}<br>{table.describe_run(results[0])}</p>",
        _table(table.table_rows(results, test)),
        '<p class="note">MAP is mean average precision, with a bootstrap interval over works. MRR '
        "and MR1 are the mean reciprocal rank and the mean rank of the first cover. “In top 10” "
        f"counts covers a query. Time is CPU time. {table.describe_test(test) if test else ''}</p>",
        _curves(results, corpus),
        *(_method(result, corpus) for result in results),
    ]
    warnings = dict.fromkeys(text for result in results for text in result.warnings)
    for title, items in ("Files left out", corpus.failures), ("Warnings", warnings):
        if items:
            parts.append(f"<h2>{title}</h2><ul>{''.join(f'<li>{_text(i)}' for i in items)}</ul>")
    write_file(path, "\n".join(parts).encode())


def _text(value: object) -> str:
    return html.escape(printable(str(value)))


def _table(rows: Iterable[Sequence[object]]) -> str:
    lines = (
        "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in row)
        for number, row in enumerate(rows)
        for tag in ["td" if number else "th"]
    )
    return f'<div class="scroll"><table><tr>{"<tr>".join(lines)}</table></div>'


def _pooled_ranks(result: Evaluation, corpus: Corpus) -> metrics.Doubles:
    """The ranks of the cover pairs among all pairs. A curve for each query would often be flat."""
    works = np.array([track.labelled.work or "" for track in corpus.tracks])
    same = works[corpus.queries, None] == works[corpus.targets]
    return metrics.cover_ranks(result.distances[same & corpus.others()], result.distances[~same])


def _curves(results: Sequence[Evaluation], corpus: Corpus) -> str:
    names, ranks = [result.method for result in results], [ranks_of(result) for result in results]
    recalls = np.linspace(0, 1, 101)
    curves = [metrics.precision_at(_pooled_ranks(one, corpus), recalls) for one in results]
    precision = charts.line_chart(recalls, curves, xlabel="recall", ylabel="precision")
    if results[0].shortlist:
        names.append(f"the shortlist of {names[0]}, before reranking")
        ranks.append(ranks_of(results[0], "shortlist_ranks"))
    deepest = max(2, min(results[0].shortlist or results[0].tracks, results[0].tracks))
    depths = np.unique(np.geomspace(1, deepest, 150).round())
    curves = [metrics.recall_at(one, depths) for one in ranks]
    recall = charts.line_chart(
        depths, curves, xlabel="length of the list", ylabel="share of covers in it", xscale="log"
    )
    legend = "".join(
        f"<span>{charts.swatch(n)} {_text(name)}</span>" for n, name in enumerate(names)
    )
    return (
        f'<h2>Precision and recall</h2><p class="legend">{legend}</p><div class="row">'
        f'<figure><img alt="Precision by recall" src="{precision}"><figcaption>Interpolated '
        "precision over all pairs, as one threshold on the distance is raised.</figcaption>"
        f'</figure><figure><img alt="Recall by length of the list" src="{recall}"><figcaption>'
        "Shortlist recall: the covers that a list of each length holds.</figcaption></figure></div>"
    )


def _method(result: Evaluation, corpus: Corpus) -> str:
    works = {track.id: track.labelled.work for track in corpus.tracks}
    rows = sorted(range(result.queries), key=lambda row: result.per_query[row]["work"])
    asked = {row["work"] for row in result.per_query}
    columns = sorted(
        (column for column, name in enumerate(result.track_ids) if works[name] in asked),
        key=lambda column: works[result.track_ids[column]] or "",
    )
    picture = charts.matrix_image(result.distances[np.ix_(rows, columns)])
    return (
        f'<h2>{_text(result.method)}</h2><div class="row"><figure>'
        f'<img class="matrix" alt="Distance matrix" src="{picture}"><figcaption>Queries down and '
        "their versions across, both in order of work, so covers lie along the diagonal. Dark is "
        f"near; pink was not compared.</figcaption></figure>{_worst_queries(result, works)}</div>"
    )


def _worst_queries(result: Evaluation, works: dict[str, str | None]) -> str:
    flawed = [row for row in result.per_query if row["average_precision"] < 1]
    if not flawed:
        return "<div><p>Every query ranks all its covers first.</p></div>"
    flawed.sort(key=lambda row: (row["average_precision"], -row["first_rank"]))
    # The folder that the labelled tracks share says nothing, and takes most of a line.
    paths = [name for name, work in works.items() if work and os.path.isabs(name)]
    folder = os.path.join(os.path.commonpath(paths), "") if paths else ""

    def short(name: str | None) -> str:
        return "-" if name is None else name.removeprefix(folder)

    rows = [
        (
            f"{row['average_precision']:.2f}",
            row["ranks"][0] or "missed",
            *(short(row[key]) for key in ("query", "nearest_cover", "nearest_unrelated")),
        )
        for row in flawed[:_WORST]
    ]
    return _table([("AP", "first cover", "worst queries", "nearest cover", "confused with"), *rows])
