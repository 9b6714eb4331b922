import pytest

from tools.benchmarks import method_table
from tools.benchmarks.method_table import replace_section, rows_of, to_measure

PAGE = method_table.PAGE.read_text(encoding="utf-8")


def test_rows_that_are_not_measured_stay_as_they_are():
    page = replace_section(PAGE, "systems", method_table.systems_table({}, rows_of(PAGE)))
    assert replace_section(page, "claims", method_table.claims_table({}, rows_of(PAGE))) == PAGE


def test_named_rows_bring_their_rivals_and_the_rows_that_are_missing():
    earlier = rows_of(PAGE)
    del earlier["`jensen`"]
    assert to_measure(["*ppm"], earlier) == [
        "chord-ncd:compressor=ppm",
        "chord-ncd:compressor=ppm,duplication=6",
        "jensen",
    ]
    with pytest.raises(SystemExit, match="no row matches"):
        to_measure(["fuzed"], earlier)


def test_only_the_named_section_is_rewritten():
    page = "a\n<!-- x -->\nold\n<!-- end -->\n<!-- y -->\nkept\n<!-- end -->\n"
    assert replace_section(page, "x", r"new \1") == page.replace("old", r"new \1")
