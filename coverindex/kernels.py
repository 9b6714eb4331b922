"""How hot loops are compiled: without the GIL, cached on disk, and with a notice the first time."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use. Threads may call it at once."""
    return _compile(function, fastmath=True)


def ordered_kernel(function: _Function) -> _Function:
    """A kernel whose sums keep their order, where a cached copy would round unlike a fresh one."""
    return _compile(function, fastmath=False)


def _compile(function: _Function, *, fastmath: bool) -> _Function:
    jit = partial(numba.njit, nogil=True, fastmath=fastmath, error_model="numpy")
    try:
        compiled = jit(cache=True)(function)
    except RuntimeError:  # No folder that Numba could cache in is writable.
        compiled = jit()(function)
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
