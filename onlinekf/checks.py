"""Checks of arguments. Every message names the argument."""

import math
import numbers
from typing import Any

import numpy as np

Array = np.ndarray


def integer(name: str, value: Any, least: int = 0, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not least <= int(value) <= most:
        bounds = f"at least {least}" if int(value) < least else f"at most {most:,}"
        raise ValueError(f"{name} must be {bounds}, not {value}")
    return int(value)


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf, ends: str = "[)") -> float:
    """A real number in an interval, whose `ends` are written as in mathematics."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    value = float(value)
    if not (low < value < high or (value == low and ends[0] == "[") or (value == high and ends[1] == "]")):
        raise ValueError(f"{name} must be in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value}")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Any) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def finite(name: str, value: Any) -> Array:
    """A private copy as an array of finite doubles."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise ValueError
    except ValueError:
        raise TypeError(f"{name} must be a rectangular array of numbers, not {value!r}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return np.array(array, float, order="C")


def matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Array:
    """A matrix. A vector is taken as one row, or as one column where only the rows are fixed."""
    array = finite(name, value)
    if array.ndim == 1 and columns is None and rows == len(array):
        array = array[:, None]
    array = np.atleast_2d(array)
    wanted = (array.shape[0] if rows is None else rows, array.shape[1] if columns is None else columns)
    if array.shape != wanted:
        raise ValueError(f"{name} must have shape {wanted}, not {array.shape}")
    return array


def vector(name: str, value: Any, size: int) -> Array:
    """A vector; None is zeros, and a number stands for every entry."""
    array = finite(name, 0.0 if value is None else value)
    if array.ndim and array.shape not in ((size,), (size, 1)):
        raise ValueError(f"{name} must have shape ({size},), not {array.shape}")
    return np.zeros(size) + array.ravel()
