"""The comparison of methods as text, the same on a terminal and in the report."""

from collections.abc import Sequence

from coverindex.evaluation.scoring import Evaluation
from coverindex.evaluation.statistics import Friedman


def milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:.2g}" if seconds < 0.01 else f"{1000 * seconds:.0f}"


def table_rows(results: Sequence[Evaluation], test: Friedman | None) -> list[list[str]]:
    """A header, then a row for each method."""
    rows = []
    for number, result in enumerate(results):
        row = {"#": str(number + 1)} if test else {}
        row |= {
            "method": result.method,
            "MAP": f"{result.map:.3f}",
            "95% interval": "{:.3f}-{:.3f}".format(*result.intervals["map"]),
            "MRR": f"{result.mrr:.3f}",
            "top-1": f"{result.top1:.3f}",
            "MR1": f"{result.mr1:.1f}",
            "in top 10": f"{result.covers_in_top[10]:.2f}",
            "ms a pair": milliseconds(result.seconds_per_pair) if result.seconds_per_pair else "-",
        }
        if result.prefilter_recall is not None:
            row["prefilter recall"] = f"{result.prefilter_recall:.3f}"
        if test:
            row["mean rank"] = f"{test.mean_ranks[number]:.2f}"
            row["differs from"] = " ".join(f"#{n + 1}" for n in test.differing(number)) or "-"
        rows.append(row)
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def describe_run(result: Evaluation) -> str:
    works = len({row["work"] for row in result.per_query})
    how = f"a shortlist of {result.shortlist:,}" if result.shortlist else "every pair compared"
    return f"Queries: {result.queries:,}; works: {works:,}; tracks: {result.tracks:,}; {how}."


def describe_test(test: Friedman) -> str:
    return (
        f"Friedman's test over works: p = {test.p_value:.2g}. Mean ranks more than "
        f"{test.critical_difference:.2f} apart differ at the 5% level."
    )
