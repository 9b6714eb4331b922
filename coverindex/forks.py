"""Puts right, in a forked child, the locks and pools whose threads stayed in the parent."""

import os
from collections.abc import Callable


def after_fork(mend: Callable[[], object]) -> None:
    """Call `mend` in every forked child. Windows has no forks, and no way to ask for this."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=mend)
