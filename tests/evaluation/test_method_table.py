import numpy as np
import pytest

from tools.benchmarks.method_table import cross_validate, replace_section

WORKS = np.arange(20).repeat(2)
UNRELATED = (WORKS[:, None] != WORKS).astype(float)


def test_cross_validation_takes_help_and_refuses_harm():
    base, noise = np.random.default_rng(0).random((2, 40, 40))
    helped, weight = cross_validate(base, 3 * UNRELATED, WORKS)
    assert (helped.mean(), weight) == (1, 0.4)
    unharmed, weight = cross_validate(UNRELATED, 100 * noise, WORKS)
    assert (unharmed.mean(), weight) == (1, 0)


def test_a_work_has_no_say_in_its_own_weight():
    base = UNRELATED.copy()
    base[0, 1] = base[1, 0] = 2
    extra = 100.0 * UNRELATED  # It would mend the first work, but no other work shows that.
    assert cross_validate(base, extra, WORKS)[0][:2] == pytest.approx(1 / 39)


def test_only_the_named_section_is_rewritten():
    page = "a\n<!-- x -->\nold\n<!-- end -->\n<!-- y -->\nkept\n<!-- end -->\n"
    assert replace_section(page, "x", r"new \1") == page.replace("old", r"new \1")
