"""Streaming estimation for feeds whose channels drop out, arrive late and get revised.

The names below are the public interface; every submodule but `onlinekf.spark` is private. They are
imported on first use, as numba and river take a second or two to load.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .errors import CheckpointError, ConvergenceWarning, InputError, SingularInnovationError, TableError
    from .io.checkpoint import load, save
    from .io.tables.reader import read_table
    from .models.arima.estimator import ARIMA
    from .models.arima.fit_report import Fit
    from .models.arima.structure import Transfer
    from .models.factor.estimator import DynamicFactor
    from .models.kalman.estimator import KalmanFilter
    from .models.kalman.hessenberg import observer_hessenberg, sqrt_step
    from .models.rls.estimator import RLS
    from .models.varma.estimator import VARMA
    from .statespace.description import StateSpace
    from .warm import warm_up
    from .wrappers.adapters import Imputer, OneStep, Surprise
    from .wrappers.bank import Bank
    from .wrappers.nowcaster import Nowcaster

_HOMES = {
    "errors": "CheckpointError ConvergenceWarning InputError SingularInnovationError TableError",
    "wrappers.adapters": "Imputer OneStep Surprise",
    "models.arima.estimator": "ARIMA",
    "wrappers.bank": "Bank",
    "models.factor.estimator": "DynamicFactor",
    "models.kalman.estimator": "KalmanFilter",
    "wrappers.nowcaster": "Nowcaster",
    "models.rls.estimator": "RLS",
    "models.varma.estimator": "VARMA",
    "warm": "warm_up",
    "models.arima.fit_report": "Fit",
    "io.checkpoint": "load save",
    "io.tables.reader": "read_table",
    "models.arima.structure": "Transfer",
    "models.kalman.hessenberg": "observer_hessenberg sqrt_step",
    "statespace.description": "StateSpace",
}

__all__ = [
    "ARIMA", "RLS", "VARMA", "Bank", "CheckpointError", "ConvergenceWarning", "DynamicFactor", "Fit", "Imputer",
    "InputError", "KalmanFilter", "Nowcaster", "OneStep", "SingularInnovationError", "StateSpace", "Surprise",
    "TableError", "Transfer", "load", "observer_hessenberg", "read_table", "save", "sqrt_step", "warm_up",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            globals()[name] = value = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
