"""The one list of public names. Exports, checkpoints, `warm_up` and the shared checks all read it.

An entry is a line of `__init__.pyi`, so that type checkers see the same list.
"""

import importlib
import re
from importlib import resources
from typing import Any

_ENTRY = re.compile(r"^from (\.[\w.]+) import (\w+) as \2$", re.MULTILINE)
HOMES = {name: home for home, name in _ENTRY.findall((resources.files(__package__) / "__init__.pyi").read_text())}


def public(name: str) -> Any:
    """The public class or function of that name, imported now if it must be."""
    return getattr(importlib.import_module(HOMES[name], __package__), name)


def warm_up() -> None:
    """Compile every estimator's kernels, or load them from the cache, so that no later call waits.

    Of the kernels that `Bank.replay_panel` has for each size of small Kalman model, it covers those with
    one channel and one or two states.
    """
    from .runtime import jit

    for name in HOMES:
        public(name)  # importing a model declares its kernels
    for entry in jit.ENTRIES:
        entry.direct  # noqa: B018
