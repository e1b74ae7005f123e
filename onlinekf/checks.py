"""Checks of arguments, and factors of covariances. Every message names the argument."""

import functools
import math
import numbers
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgeqrf

from .runtime.pointers import Array

_ROUNDING = 1e-10  # asymmetry or negative eigenvalues of a correlation matrix beyond this are errors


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


@functools.lru_cache(16)
def _upper_ones(rows: int, columns: int) -> Array:
    return ~np.tri(rows, columns, -1, bool)


def triangle(rows: Array) -> Array:
    """The square upper triangular U, its diagonal not negative, with U'U = rows' rows."""
    size = rows.shape[1]
    upper = np.zeros((size, size))
    if rows.size:
        found = dgeqrf(rows)[0][:size]
        upper[: len(found)] = found * _upper_ones(*found.shape) * np.where(found.diagonal() < 0, -1.0, 1.0)[:, None]
    return upper + 0.0


def root(name: str, cov: Array) -> Array:
    """An upper triangular U with U'U = cov, which must be symmetric and positive semidefinite.

    The test is made on the correlations, so that variables in very different units are treated alike.
    """
    variances = np.diag(cov)
    if (variances < 0).any():
        raise ValueError(f"{name} is not positive semidefinite: it has a negative variance")
    scale = np.sqrt(variances)
    if np.count_nonzero(cov) == np.count_nonzero(variances):
        return np.diag(scale)
    unit = np.where(scale > 0, scale, scale.max() or 1.0)
    corr = cov / unit / unit[:, None]
    if np.abs(corr - corr.T).max() > _ROUNDING:
        raise ValueError(f"{name} is not symmetric")
    values, vectors = np.linalg.eigh(corr)
    if values[0] < -_ROUNDING * len(cov):
        raise ValueError(f"{name} is not positive semidefinite")
    kept = values > 4 * len(cov) * np.finfo(float).eps
    if kept.all():
        return np.linalg.cholesky(corr).T * scale
    return triangle((vectors[:, kept] * np.sqrt(values[kept])).T * scale)


def covariance(name: str, cov: Any, factor: Any, size: int) -> tuple[Array, Array]:
    """A covariance and its upper triangular factor, from either it or a factor S with SS' = cov.

    A number stands for a multiple of the identity, and a vector for a diagonal matrix.
    """
    if (cov is None) == (factor is None):
        raise ValueError(f"give {name} or {name}_sqrt, and not both")
    label = name if factor is None else f"{name}_sqrt"
    given = finite(label, cov if factor is None else factor)
    if given.ndim < 2:
        given = np.diag(vector(label, given, size))
    if factor is None:
        given = matrix(label, given, size, size)
        return given, root(name, given)
    given = matrix(label, given, size)
    return given @ given.T, triangle(given.T)
