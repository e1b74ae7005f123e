"""How kernels are compiled: the one place that holds compiler flags."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from types import ModuleType, SimpleNamespace
from typing import Any, TypeVar

import llvmlite.binding
import numba
import numpy as np
from numba.extending import register_jitable

from .cache import KNOWN_NUMBA, announce, disk_cache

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


def _shortcut() -> dict[str, Any]:
    """The option that has inner functions optimised and emitted only within their entry.

    numba would do both for every function, and again for each of its callers: two fifths of a cold start. It
    relies on numba's insides, so each new release is tried first, and any other takes the ordinary route.
    """
    try:
        from numba.core.codegen import JITCodeLibrary
        from numba.core.compiler import Compiler
    except ImportError:
        return {}

    class Part(JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

        @property
        def codegen(self) -> Any:  # after finalising, numba asks for it only to write into the machine code
            return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    class PartCompiler(Compiler):
        def compile_extra(self, function: Callable[..., Any]) -> Any:
            self.state.library = Part(self.state.targetctx.codegen(), function.__qualname__)
            return super().compile_extra(function)

    return {"pipeline_class": PartCompiler}


_INNER = _FLAGS | {"no_cfunc_wrapper": True} | (_shortcut() if KNOWN_NUMBA else {})


class _ByTypes(dict[Any, Any]):
    """numba's memory of a function's compilations, less the caller's flags, which end each of its keys."""

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(key[:-1])

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key[:-1], value)


def _register(function: F, **options: Any) -> F:
    """With the shortcut, a function is compiled once, and not again for callers that are themselves inlined."""
    register_jitable(**options, **_INNER)(function)
    if "pipeline_class" in _INNER:
        with contextlib.suppress(ImportError, AttributeError):
            from numba.core.typing.templates import builtin_registry

            builtin_registry.functions[-1]._impl_cache = _ByTypes()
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
        return numba.njit(nogil=self.nogil, no_cfunc_wrapper=True, **_FLAGS)(self.function)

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
