"""Compiles hot loops with Numba: without the GIL, cached on disk, with a notice the first time.

Numba's own cache follows only the file of the kernel itself, though the machine code also holds
every kernel that it calls and every constant that it reads. The cache here follows those too.
"""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use. Threads may call it at once."""
    return _compile(function, fastmath=True)


def ordered_kernel(function: _Function) -> _Function:
    """A kernel whose sums keep their order, where a cached copy would round unlike a fresh one."""
    return _compile(function, fastmath=False)


def _compile(function: _Function, *, fastmath: bool) -> _Function:
    compiled: Any = numba.njit(nogil=True, fastmath=fastmath, error_model="numpy")(function)
    try:
        compiled._cache = _KernelCache(compiled, function)
    except RuntimeError:  # No folder that Numba could cache in is writable.
        compiled._cache = _NoCache()
    return cast(_Function, compiled)


class _KernelCache(caching.FunctionCache):
    """Numba's cache, keyed by all that a kernel reaches. A damaged entry is compiled again."""

    def __init__(self, compiled: Any, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._compiled = compiled
        # Taken on import, since the file may change before the kernel is first called.
        self.source_stamp = self._impl.locator.get_source_stamp()

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        packages = {__package__, self._py_func.__module__.partition(".")[0]}
        reached = ascii(list(_ingredients(self._compiled, packages, set())))
        return super()._index_key(signature, codegen), hashlib.sha256(reached.encode()).digest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            loaded = super().load_overload(signature, context)
        except Exception:  # A damaged pickle raises all sorts.
            loaded = None
            with suppress(OSError):
                self.flush()
        if loaded is None:
            _give_notice()
        return loaded

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):  # A full disk, or damage that could not be cleared.
            super().save_overload(signature, result)


class _NoCache(caching.NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        _give_notice()


@cache
def _give_notice() -> None:
    logging.getLogger("coverindex").warning(
        "Compiling kernels for this machine; it takes some seconds, and they are kept."
    )


def _ingredients(value: Any, packages: set[Any], seen: set[int]) -> Iterator[object]:
    """All that can get into machine code through `value`, in a form that any process repeats.

    It follows the kernels, intrinsics and plain functions of `packages` to what they name.
    """
    if isinstance(value, int | float | complex | str | bytes | None | np.generic | np.dtype):
        yield value
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
    elif isinstance(value, tuple | list):
        yield [list(_ingredients(part, packages, seen)) for part in value]
    elif isinstance(value, frozenset):
        yield sorted(map(ascii, value))
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        yield from _ingredients(value.co_consts, packages, seen)
    elif isinstance(value, type):
        yield value.__name__, getattr(value, "_fields", None)
    elif isinstance(value, FunctionType):
        if id(value) not in seen and str(value.__module__).partition(".")[0] in packages:
            seen.add(id(value))
            yield from _ingredients(_parts(value, packages), packages, seen)
    elif isinstance(value, numba.core.dispatcher.Dispatcher):
        kept = getattr(value, "_cache", None)
        yield getattr(kept, "source_stamp", None), sorted(value.targetoptions.items())
        yield from _ingredients(value.py_func, packages, seen)
    elif isinstance(value, numba.core.extending._Intrinsic):
        yield from _ingredients(value._defn, packages, seen)


def _parts(function: FunctionType, packages: set[Any]) -> list[object]:
    """A function's code and defaults, and the values of the outer names that it uses."""
    names = list(dict.fromkeys(_names(function.__code__)))
    used = [function.__globals__.get(name) for name in names]
    for module in list(used):
        if isinstance(module, ModuleType) and module.__name__.partition(".")[0] in packages:
            used += [vars(module).get(name) for name in names]
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, used, enclosed]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
