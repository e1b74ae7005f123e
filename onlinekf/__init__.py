"""Streaming estimation for feeds whose channels drop out, arrive late and get revised.

The names below are the public interface; every submodule but `onlinekf.spark` is private. They are
imported on first use, as numba and river take a second or two to load.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .errors import (
        CheckpointError,
        ConvergenceWarning,
        InputError,
        SingularInnovationError,
        TableError,
    )
    from .estimators.adapters import Imputer, OneStep, Surprise
    from .estimators.arima import ARIMA
    from .estimators.bank import Bank
    from .estimators.factor import DynamicFactor
    from .estimators.kalman import KalmanFilter
    from .estimators.nowcaster import Nowcaster
    from .estimators.rls import RLS
    from .estimators.varma import VARMA
    from .estimators.warm import warm_up
    from .fitting.report import Fit
    from .io.checkpoint import load, save
    from .io.reader import read_table
    from .models.arima import Transfer
    from .models.hessenberg import observer_hessenberg, sqrt_step
    from .models.statespace import StateSpace

_HOMES = {
    "errors": "CheckpointError ConvergenceWarning InputError SingularInnovationError TableError",
    "estimators.adapters": "Imputer OneStep Surprise",
    "estimators.arima": "ARIMA",
    "estimators.bank": "Bank",
    "estimators.factor": "DynamicFactor",
    "estimators.kalman": "KalmanFilter",
    "estimators.nowcaster": "Nowcaster",
    "estimators.rls": "RLS",
    "estimators.varma": "VARMA",
    "estimators.warm": "warm_up",
    "fitting.report": "Fit",
    "io.checkpoint": "load save",
    "io.reader": "read_table",
    "models.arima": "Transfer",
    "models.hessenberg": "observer_hessenberg sqrt_step",
    "models.statespace": "StateSpace",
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
