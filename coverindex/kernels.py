"""Compiles hot loops with Numba: without the GIL, cached on disk, with a notice the first time.

Numba's own cache follows only the file of the kernel itself, though the machine code also holds
every kernel that it calls and every constant that it reads. The cache here follows those too. It
needs private parts of Numba, so if a release changes them, kernels are compiled in every process:
that is slow, but `cache=True` could run the machine code of an older coverindex.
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
from numba.core import event
from numba.extending import is_jitted

try:
    from numba.core.caching import FunctionCache
except ImportError:
    FunctionCache = object  # type: ignore[assignment, misc, unused-ignore]

_Function = TypeVar("_Function", bound=Callable[..., Any])

_COMPILING = "Compiling kernels for this machine; it takes a minute or so"
_NO_FOLDER = "since no cache folder can be written. Set NUMBA_CACHE_DIR to one that can."
_NO_CACHE = f"since coverindex cannot use the cache of Numba {numba.__version__}."

# Wrap a constant in this to pass it to a kernel. Numba compiles one again for each bare constant.
as_int = cast(Callable[[int], int], np.intp)

# What to say when each kernel is compiled.
_notices: dict[object, str] = {}


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use. Threads may call it at once."""
    return _compile(function, fastmath=True)


def ordered_kernel(function: _Function) -> _Function:
    """A kernel whose sums keep their order, where a cached copy would round unlike a fresh one."""
    return _compile(function, fastmath=False)


def _compile(function: _Function, *, fastmath: bool) -> _Function:
    # No kernel is called from C, and a wrapper for that would take time to compile.
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled: Any = numba.njit(fastmath=fastmath, **options)(function)
    _notices[compiled] = f"{_COMPILING} in every run, {_NO_CACHE}"
    try:
        compiled._cache = kept = _KernelCache(compiled)
        if compiled.stats.cache_path == kept.cache_path:
            _notices[compiled] = f"{_COMPILING}, and they are kept."
    except RuntimeError:  # Numba found no folder that it can write.
        _notices[compiled] = f"{_COMPILING} in every run, {_NO_FOLDER}"
    except Exception:  # Its private classes have changed.
        pass
    return cast(_Function, compiled)


class _KernelCache(FunctionCache):
    """Numba's cache, keyed by all that a kernel reaches. A damaged entry is compiled again."""

    def __init__(self, compiled: Any) -> None:
        super().__init__(compiled.py_func)
        self._kernel = compiled
        self._key_is_used = False
        # Taken on import, since the file may change before the kernel is first called.
        self.source_signature = self._impl.locator.get_source_stamp()

    def _index_key(self, *arguments: Any, **options: Any) -> Any:
        packages = {__package__, self._kernel.py_func.__module__.partition(".")[0]}
        reached = ascii(list(_ingredients(self._kernel, packages, set())))
        key = super()._index_key(*arguments, **options), hashlib.sha256(reached.encode()).digest()
        self._key_is_used = True
        return key

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        try:
            loaded = super().load_overload(*arguments, **options)
        except Exception:  # A damaged pickle raises all sorts.
            loaded = None
            with suppress(Exception):
                self.flush()
        if self._key_is_used:
            return loaded
        _notices[self._kernel] = f"{_COMPILING} in every run, {_NO_CACHE}"
        return None  # What Numba finds by its own key may be out of date.

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        try:
            if self._key_is_used:
                super().save_overload(*arguments, **options)
        except Exception as error:  # A full disk, or damage that could not be cleared.
            cause = getattr(error, "strerror", None) or type(error).__name__
            _warn_once(f"Some kernels could not be kept, and will be compiled again: {cause}")


class _Announcer(event.Listener):
    """Gives a kernel's notice as Numba begins to compile it."""

    def on_start(self, started: Any) -> None:
        if notice := _notices.get(started.data["dispatcher"]):
            _warn_once(notice)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


@cache
def _warn_once(message: str) -> None:
    logging.getLogger("coverindex").warning(message)


def _ingredients(value: Any, packages: set[Any], seen: set[int]) -> Iterator[object]:
    """All that can get into machine code through `value`, in a form that any process repeats.

    It follows the kernels, intrinsics and plain functions of `packages` to what they name. It
    raises at an object of Numba's that it cannot follow, and that kernel is then not cached.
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
    elif is_jitted(value):
        kept = getattr(value, "_cache", None)
        yield getattr(kept, "source_signature", None), sorted(value.targetoptions.items())
        yield from _ingredients(value.py_func, packages, seen)
    elif isinstance(value, numba.types.Type):
        yield str(value)
    elif callable(value) and type(value).__module__.startswith("numba."):  # An intrinsic.
        yield from _ingredients(value.__wrapped__, packages, seen)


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
