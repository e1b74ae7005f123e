"""Streaming estimation for feeds whose channels drop out, arrive late and get revised.

The names in `__init__.pyi` are the public interface; every submodule but `onlinekf.spark` is private. They are
imported on first use, as numba and river take a second or two to load.
"""

from typing import Any

from . import old_paths, registry

__version__ = "0.1.0"
__all__ = sorted(registry.HOMES)

old_paths.install()


def __getattr__(name: str) -> Any:
    if name not in registry.HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = registry.public(name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
