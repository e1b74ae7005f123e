"""Compiled kernels on disk: numba's cache, and behind it those that a wheel may carry."""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba

KNOWN_NUMBA = numba.version_info.short == (0, 68)  # the release on which our shortcuts through its insides were tried
_DECLARES_FIELDS = re.compile(rb"^class \w+\((Record|Part|Whole|\w*Row)\):", re.MULTILINE)
_SHARED_FLOORS = "runtime", "linalg", "steps", "statespace"  # whose kernels any entry may reach
_SHIPPED = Path(__file__).parents[1] / "compiled"
_EXPORT = "ONLINEKF_EXPORT_KERNELS"  # `make wheel` sets this variable, to have what is compiled written there


@functools.cache
def _digest(module: str, file: str, stamp: tuple[int, int]) -> bytes | None:
    """None for a file with no kernels. It is read again only when its time or size, the `stamp`, has changed."""
    source = Path(file).read_bytes()
    return hashlib.sha256(source).digest() if holds_kernels(module, source) else None


def _read_sources() -> dict[str, bytes]:
    """A digest of each file that kernels can come from, by its module's name."""
    package, digests = Path(__file__).parents[1], {}
    for folder, _, names in os.walk(package):
        parent = ".".join(Path(folder).relative_to(package.parent).parts)
        for name in (name for name in names if name.endswith(".py")):
            module, file = f"{parent}.{name.removesuffix('.py')}", os.path.join(folder, name)
            status = os.stat(file)
            if digest := _digest(module, file, (status.st_mtime_ns, status.st_size)):
                digests[module] = digest
    return dict(sorted(digests.items()))


def holds_kernels(module: str, source: bytes) -> bool:
    return ".runtime." in module or b"jit import" in source or bool(_DECLARES_FIELDS.search(source))


_SOURCES = _read_sources()


def disk_cache(function: Callable[..., Any], home: str) -> Any:
    """A disk cache for an entry. Raises if there can be none."""
    from numba.core.caching import FunctionCache
    from numba.core.serialize import dumps

    if not _SOURCES:
        raise RuntimeError("the package is in an archive, so its files cannot be compared with those of a cache")
    if _read_sources() != _SOURCES:
        raise RuntimeError("the files have changed under this process, so what it compiles is neither old nor new")

    class Cache(FunctionCache):
        """numba's disk cache, keyed by every kernel file that an entry can reach, and never the cause of a failure."""

        def __init__(self, function: Callable[..., Any], home: str) -> None:
            super().__init__(function)
            folder = home.rpartition(".")[0] + "."
            shared = tuple(f"{home.partition('.')[0]}.{floor}." for floor in _SHARED_FLOORS)
            reached = (digest for name, digest in _SOURCES.items() if name.startswith((folder, *shared)))
            self._sources = hashlib.sha256(b"".join(reached)).hexdigest()

        def _index_key(self, sig: Any, codegen: Any) -> Any:
            return sig, codegen.magic_tuple(), self._sources

        def _shipped(self, sig: Any, codegen: Any) -> Path:
            """Its name holds all that the machine code depends on, so another processor or version finds no file."""
            versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
            key = function.__module__, function.__qualname__, self._index_key(sig, codegen), versions
            return _SHIPPED / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.kernel"

        def _load_shipped(self, sig: Any, target_context: Any) -> Any:
            with contextlib.suppress(Exception):  # it is absent, or damaged
                data = self._shipped(sig, target_context.codegen()).read_bytes()
                if hashlib.sha256(data[32:]).digest() == data[:32]:
                    return self._impl.rebuild(target_context, pickle.loads(data[32:]))
            return None

        def _load_saved(self, sig: Any, target_context: Any) -> Any:
            """numba would first load all of its compiler, which finished kernels do not need: a sixth of a start."""
            return (self._load_overload if KNOWN_NUMBA else super().load_overload)(sig, target_context)

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            try:
                found = self._load_saved(sig, target_context)
            except Exception:  # a damaged file fails to unpickle in many ways
                found = None
                with contextlib.suppress(OSError):
                    self.flush()
            if (found := found or self._load_shipped(sig, target_context)) is None:
                announce()
            return found

        def save_overload(self, sig: Any, data: Any) -> None:
            with contextlib.suppress(OSError):
                super().save_overload(sig, data)
            if os.environ.get(_EXPORT):
                body = dumps(self._impl.reduce(data))
                _SHIPPED.mkdir(exist_ok=True)
                self._shipped(sig, data.codegen).write_bytes(hashlib.sha256(body).digest() + body)

    return Cache(function, home)


def announce() -> None:
    """To the log; and if nobody listens there, to a person at a terminal."""
    logger = logging.getLogger("onlinekf.compile")
    logger.info("compiling kernels, which takes some seconds")
    if not logger.isEnabledFor(logging.INFO):
        _tell_terminal()


@functools.cache
def _tell_terminal() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("onlinekf: compiling kernels, which takes some seconds, on first use only", file=sys.stderr)
