"""How kernels are compiled: the one place that holds compiler flags."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, TypeVar

import llvmlite.binding
import numba
import numpy as np
from numba.extending import register_jitable

from .cache import KNOWN_NUMBA, announce, disk_cache

if KNOWN_NUMBA:
    from . import compiler

F = TypeVar("F", bound=Callable[..., Any])


def _host_features() -> str:
    try:
        return llvmlite.binding.get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


# Fused multiply-adds only: `nnan` and `ninf` would delete the checks for gaps, and reassociation would
# undo the cancellations that the factor updates rely on. Without numba's runtime (`_nrt`) nothing is
# reference counted, and a kernel that tries to allocate does not compile.
_FLAGS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}

# Whether eight doubles fit one register. The cache is kept by processor, so this may shape a kernel.
WIDE_REGISTERS = "+avx512f" in (numba.config.CPU_FEATURES or "" if numba.config.CPU_NAME else _host_features())

ENTRIES: list["Entry"] = []


def _register(function: F, forceinline: bool) -> F:
    route = {"pipeline_class": compiler.PartCompiler} if KNOWN_NUMBA else {}
    register_jitable(forceinline=forceinline, no_cfunc_wrapper=True, **route, **_FLAGS)(function)
    if KNOWN_NUMBA:
        compiler.compile_latest_once()
    return function


def kernel(function: F) -> F:
    """Make a function callable from compiled code. From Python it stays an ordinary function."""
    return _register(function, forceinline=False)


def inline(function: F) -> F:
    """A `kernel` that is always inlined into its caller."""
    return _register(function, forceinline=True)


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """The compiler makes millions of objects that live, and the collector would walk them again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class Uncounted(ModuleType):
    """A holder of compiled code. river's count of a model's memory skips a module, and so stays out of numba."""


class Entry:
    """A kernel that Python calls. It has one signature and is compiled on first use.

    `home` is the module whose folder holds the kernels that it calls, beside those of the shared floors.
    """

    def __init__(self, function: Callable[..., Any], signature: Any, nogil: bool = False, home: str = "") -> None:
        self.function, self.signature, self.nogil, self.home = function, signature, nogil, home or function.__module__
        ENTRIES.append(self)

    def build(self) -> Any:
        """A fresh, uncached numba dispatcher."""
        route = {"pipeline_class": compiler.EntryCompiler} if KNOWN_NUMBA else {}
        return numba.njit(nogil=self.nogil, no_cfunc_wrapper=True, **route, **_FLAGS)(self.function)

    def _interpreted(self, *arguments: Any) -> Any:
        """As compiled code does, divide by zero in silence and return plain Python values."""
        with np.errstate(all="ignore"):
            result = self.function(*arguments)
        return result.item() if isinstance(result, np.generic) else result

    @functools.cached_property
    def checked(self) -> Callable[..., Any]:
        """The compiled function, behind numba's check of the argument types."""
        if numba.config.DISABLE_JIT:
            return self._interpreted
        dispatcher = self.build()
        try:
            dispatcher._cache = disk_cache(self.function, self.home)
        except (RuntimeError, OSError, ImportError, AttributeError, TypeError):  # or numba's insides have moved
            announce()
        with _no_collection():
            dispatcher.compile(self.signature)
        dispatcher.disable_compile()
        return dispatcher

    @functools.cached_property
    def direct(self) -> Callable[..., Any]:
        """The compiled function without that check, for per-row calls on a state's own buffer."""
        overloads = getattr(self.checked, "overloads", None)
        return getattr(next(iter(overloads.values())), "entry_point", self.checked) if overloads else self.checked

    def __call__(self, *arguments: Any) -> Any:
        return self.checked(*arguments)


def entry(signature: str, nogil: bool = False) -> Callable[[Callable[..., Any]], Entry]:
    """Declare an `Entry`."""
    return lambda function: Entry(function, signature, nogil)
