"""How hot loops are compiled: without the GIL, cached on disk, and with a notice the first time."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use. Threads may call it at once."""
    try:
        compiled = numba.njit(nogil=True, fastmath=True, error_model="numpy", cache=True)(function)
    except RuntimeError:  # No folder that Numba could cache in is writable.
        compiled = numba.njit(nogil=True, fastmath=True, error_model="numpy")(function)
    return cast(_Function, compiled)


class _CompileNotice(event.Listener):
    given = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__
        if not self.given and module.startswith("coverindex."):
            self.given = True
            logging.getLogger("coverindex").warning(
                "Compiling kernels for this machine; it takes some seconds, and they are kept."
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
