"""Rewrites the tables of docs/published-methods.md: python -m tools.benchmarks.method_table DATA

DATA holds `covers40/labels.csv`. Finished work is cached, so the same command resumes.
"""

import argparse
import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from coverindex.cli.output import progress_bar
from coverindex.errors import CoverIndexError
from coverindex.evaluation import bench, metrics
from coverindex.evaluation.cache import Cache
from coverindex.evaluation.corpus import Resources
from coverindex.evaluation.metrics import Doubles
from coverindex.evaluation.scoring import Evaluation
from coverindex.evaluation.statistics import bootstrap_interval
from coverindex.evaluation.table import milliseconds
from coverindex.methods.registry import resolve
from coverindex.outputs import write_file
from tools.benchmarks.published_figures import CLAIMS, SECTIONS

PAGE = Path(__file__).parents[2] / "docs" / "published-methods.md"
_WEIGHTS = (0, 0.05, 0.1, 0.2, 0.4, 0.8)
_FOLDS, _REPEATS = 5, 4
_LISTED = 8

Results = dict[str, Evaluation]


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _precisions(result: Evaluation) -> Doubles:
    return np.array([row["average_precision"] for row in result.per_query])


def _works(result: Evaluation) -> list[str]:
    return [row["work"] for row in result.per_query]


def systems_table(results: Results) -> str:
    header = "`--method`", "MAP", "95% interval", "top-1", "ms a pair", "reported", "on"
    tables = []
    for title, systems in SECTIONS.items():
        rows = [
            (
                f"`{system.method}`",
                f"{result.map:.3f}",
                "{:.2f} to {:.2f}".format(*result.intervals["map"]),
                f"{result.top1:.2f}",
                milliseconds(result.seconds_per_pair),
                system.reported,
                system.data,
            )
            for system in systems
            for result in [results[system.method]]
        ]
        tables.append(f"### {title}\n\n{_markdown(header, rows)}")
    return "\n\n".join(tables)


def claims_table(results: Results) -> str:
    rows = []
    for claim, name, rivals in CLAIMS:
        winner = results[name]
        rival = max((results[one] for one in rivals), key=lambda result: result.map)
        gains = _precisions(winner) - _precisions(rival)
        low, high = bootstrap_interval(gains.tolist(), _works(winner))
        rows.append(
            (
                claim,
                f"`{name}` {winner.map:.3f}",
                f"`{rival.method}` {rival.map:.3f}",
                f"{gains.mean():+.3f} ({low:+.2f} to {high:+.2f})",
                "holds" if low > 0 else "reversed" if high < 0 else "not settled",
            )
        )
    header = "the thesis finds", "system", "best rival", "difference (95% interval)", "here"
    return _markdown(header, rows)


def _average_precisions(distances: Doubles, works: np.ndarray, among: np.ndarray) -> Doubles:
    """Of the tracks `among`, searching only each other."""
    values = []
    for query in np.flatnonzero(among):
        same = works == works[query]
        covers = distances[query, same & (np.arange(len(works)) != query)]
        ranks = metrics.cover_ranks(covers, distances[query, among & ~same])
        values.append(metrics.average_precision(ranks))
    return np.array(values)


def _standardised(distances: Doubles) -> Doubles:
    """By one mean and deviation for all pairs, so that a pair still depends on no catalogue."""
    known = distances[np.isfinite(distances)]
    return np.asarray((distances - known.mean()) / known.std())


def cross_validate(base: Doubles, extra: Doubles, works: Sequence[str]) -> tuple[Doubles, float]:
    """Each query's average precision with `extra` added at a weight chosen without its work.

    The matrices are square. Also returns the median weight. Ties go to the least weight.
    """
    names, labels = np.unique(works, return_inverse=True)
    sums = [base + weight * extra if weight else base for weight in _WEIGHTS]
    tested = [_average_precisions(one, labels, labels >= 0) for one in sums]
    held_out, chosen = np.zeros(len(works)), []
    for seed in range(_REPEATS):
        folds = np.random.default_rng(seed).permutation(len(names))[labels] % _FOLDS
        for fold in range(_FOLDS):
            trained = [_average_precisions(one, labels, folds != fold).mean() for one in sums]
            best = int(np.argmax(np.round(trained, 9)))
            held_out[folds == fold] += tested[best][folds == fold] / _REPEATS
            chosen.append(_WEIGHTS[best])
    return held_out, float(np.median(chosen))


def fusion_table(results: Results) -> str:
    fused = results["fused"]
    works = _works(fused)
    square = [fused.track_ids.index(row["query"]) for row in fused.per_query]
    own = np.eye(len(works), dtype=bool)
    distances = np.where(own, np.nan, fused.distances[:, square])
    base = _standardised(np.log(distances / (1 - distances)))  # The score, negated.
    alone = _average_precisions(base, np.array(works), np.ones(len(works), bool))
    rows = []
    for name, result in results.items():
        if name in (system.method for system in SECTIONS["coverindex"]):
            continue
        extra = np.where(own, np.nan, result.distances[:, square])
        # Most distances are ratios, with a long tail on the side that does not matter.
        extra = _standardised(np.log(extra) if np.nanmin(extra) > 0 else extra)
        values, weight = cross_validate(base, extra, works)
        low, high = bootstrap_interval((values - alone).tolist(), works)
        gain = f"{(values - alone).mean():+.3f} ({low:+.3f} to {high:+.3f})"
        cost = milliseconds(result.seconds_per_pair)
        rows.append((f"`{name}`", f"{values.mean():.3f}", gain, f"{weight:g}", cost))
    rows.sort(key=lambda row: row[1], reverse=True)
    header = "added to `fused`", "MAP", "gain (95% interval)", "median weight", "ms a pair"
    lead = f"`fused` alone has a MAP of {alone.mean():.3f}. The best of {len(rows)} additions:"
    return f"{lead}\n\n{_markdown(header, rows[:_LISTED])}"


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
    given = parser.parse_args()
    methods = [resolve(system.method) for systems in SECTIONS.values() for system in systems]
    resources = Resources(Cache.at(given.cache or True))
    with progress_bar("analysing") as progress:
        manifest = given.data / "covers40" / "labels.csv"
        corpus = bench.gather(manifest, methods, resources, progress=progress)
    if corpus.failures:
        raise SystemExit(str(corpus.failures[0]))
    with progress_bar("comparing") as progress:
        results = {r.method: r for r in bench.run(corpus, methods, resources, None, progress)}
    page = given.page.read_text(encoding="utf-8")
    for name, table in (
        ("claims", claims_table),
        ("fusion", fusion_table),
        ("systems", systems_table),
    ):
        page = replace_section(page, name, table(results))
    write_file(given.page, page.encode())
    times = os.times()
    print(f"{given.page}: {len(results)} systems, {sum(times[:4]) / 60:.1f} minutes of CPU")


if __name__ == "__main__":
    try:
        main()
    except (CoverIndexError, OSError) as error:
        sys.exit(f"error: {error}")
