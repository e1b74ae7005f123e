"""river's base class of forecasters, without the rest of `river.time_series`.

That package imports scipy.stats, which would be half of a command's start. river finds the module that is loaded here
when it is imported later, so there is only one such class.
"""

import importlib
import importlib.machinery
import importlib.util
import os
import sys
from types import ModuleType
from typing import TYPE_CHECKING

import river

_NAME = "river.time_series.base"


def _load() -> ModuleType:
    folders = [os.path.join(folder, "time_series") for folder in river.__path__]
    spec = None if "river.time_series" in sys.modules else importlib.machinery.PathFinder.find_spec(_NAME, folders)
    if spec and spec.loader and _NAME not in sys.modules:
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        sys.modules.setdefault(_NAME, module)
    return sys.modules.get(_NAME) or importlib.import_module(_NAME)


if TYPE_CHECKING:
    from river.time_series.base import Forecaster as RiverForecaster
else:
    RiverForecaster = _load().Forecaster

__all__ = ["RiverForecaster"]
