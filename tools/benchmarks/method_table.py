"""Rewrites the tables of docs/published-methods.md: python -m tools.benchmarks.method_table DATA

DATA holds `covers40/labels.csv`. Finished work is cached, so the same command resumes. With
`--only PATTERN...`, such as 'foster-*', the other rows stay as they are.
"""

import argparse
import fnmatch
import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from coverindex.cli.output import progress_bar
from coverindex.errors import CoverIndexError
from coverindex.evaluation import bench
from coverindex.evaluation.cache import Cache
from coverindex.evaluation.corpus import Resources
from coverindex.evaluation.metrics import Doubles
from coverindex.evaluation.scoring import Evaluation
from coverindex.evaluation.statistics import bootstrap_interval
from coverindex.evaluation.table import milliseconds
from coverindex.methods.registry import resolve
from coverindex.outputs import write_file
from tools.benchmarks.published_figures import CLAIMS, SECTIONS, System

PAGE = Path(__file__).parents[2] / "docs" / "published-methods.md"

Results = dict[str, Evaluation]
Rows = dict[str, list[str]]


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _precisions(result: Evaluation) -> Doubles:
    return np.array([row["average_precision"] for row in result.per_query])


def _works(result: Evaluation) -> list[str]:
    return [row["work"] for row in result.per_query]


def systems_table(results: Results, earlier: Rows) -> str:
    """The tables of all systems. One that is not in `results` keeps its `earlier` row."""
    header = "`--method`", "MAP", "95% interval", "top-1", "ms a pair", "reported", "on"

    def row(system: System) -> Sequence[str]:
        if (result := results.get(system.method)) is None:
            return earlier[f"`{system.method}`"]
        return (
            f"`{system.method}`",
            f"{result.map:.3f}",
            "{:.2f} to {:.2f}".format(*result.intervals["map"]),
            f"{result.top1:.2f}",
            milliseconds(result.seconds_per_pair),
            system.reported,
            system.data,
        )

    return "\n\n".join(
        f"### {title}\n\n{_markdown(header, map(row, systems))}"
        for title, systems in SECTIONS.items()
    )


def claims_table(results: Results, earlier: Rows) -> str:
    """The table of the thesis's findings. One that was not measured keeps its `earlier` row."""

    def row(claim: str, name: str, rivals: list[str]) -> Sequence[str]:
        if name not in results or not results.keys() >= set(rivals):
            return earlier[claim]
        winner = results[name]
        rival = max((results[one] for one in rivals), key=lambda result: result.map)
        gains = _precisions(winner) - _precisions(rival)
        low, high = bootstrap_interval(gains.tolist(), _works(winner))
        return (
            claim,
            f"`{name}` {winner.map:.3f}",
            f"`{rival.method}` {rival.map:.3f}",
            f"{gains.mean():+.3f} ({low:+.2f} to {high:+.2f})",
            "holds" if low > 0 else "reversed" if high < 0 else "not settled",
        )

    header = "the thesis finds", "system", "best rival", "difference (95% interval)", "here"
    return _markdown(header, (row(*claim) for claim in CLAIMS))


def rows_of(page: str) -> Rows:
    """The cells of each row of the page's tables, under its first cell."""
    rows = (line[2:-2].split(" | ") for line in page.splitlines() if line.startswith("| "))
    return {cells[0]: cells for cells in rows}


def to_measure(patterns: Sequence[str], earlier: Rows) -> list[str]:
    """The systems that match a pattern or have no row yet, and their rivals in any claim."""
    names = [system.method for systems in SECTIONS.values() for system in systems]
    chosen = {name for name in names if f"`{name}`" not in earlier}
    for pattern in patterns:
        if not (matching := fnmatch.filter(names, pattern)):
            raise SystemExit(f"no row matches {pattern!r}")
        chosen.update(matching)
    claims = [(claim, {name, *rivals}) for claim, name, rivals in CLAIMS]
    while more := [
        systems
        for claim, systems in claims
        if (chosen & systems or claim not in earlier) and systems - chosen
    ]:
        chosen.update(*more)
    return [name for name in names if name in chosen]


def replace_section(page: str, name: str, text: str) -> str:
    pattern = rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)"
    rewritten, count = re.subn(pattern, lambda match: f"{match[1]}{text}\n{match[2]}", page)
    if count != 1:
        raise SystemExit(f"the page needs one <!-- {name} --> line, followed by <!-- end -->")
    return rewritten


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--page", type=Path, default=PAGE)
    parser.add_argument("--cache", type=Path, help="by default, the user's cache folder")
    parser.add_argument("--only", nargs="+", default=["*"], metavar="PATTERN")
    parser.add_argument("--workers", type=int, help="by default, one a core")
    given = parser.parse_args()
    earlier = rows_of(given.page.read_text(encoding="utf-8"))
    methods = [resolve(name) for name in to_measure(given.only, earlier)]
    resources = Resources(Cache(given.cache or True), given.workers)
    with progress_bar("analysing") as progress:
        manifest = given.data / "covers40" / "labels.csv"
        corpus = bench.gather(manifest, methods, resources, progress=progress)
    if corpus.failures:
        raise SystemExit(str(corpus.failures[0]))
    with progress_bar("comparing") as progress:
        results = {r.method: r for r in bench.run(corpus, methods, resources, None, progress)}
    page = given.page.read_text(encoding="utf-8")
    for name, table in ("claims", claims_table), ("systems", systems_table):
        page = replace_section(page, name, table(results, earlier))
    write_file(given.page, page.encode())
    times = os.times()
    print(f"{given.page}: {len(results)} systems, {sum(times[:4]) / 60:.1f} minutes of CPU")


if __name__ == "__main__":
    try:
        main()
    except (CoverIndexError, OSError) as error:
        sys.exit(f"error: {error}")
