"""Triangular factors of covariances, and of the inverses of information matrices."""

import functools
from typing import Any

import numpy as np
import scipy

from ..checks import finite, matrix, vector
from ..runtime.pointers import Array

_ROUNDING = 1e-10  # asymmetry or negative eigenvalues of a correlation matrix beyond this are errors


@functools.lru_cache(16)
def _upper_ones(rows: int, columns: int) -> Array:
    return ~np.tri(rows, columns, -1, bool)


def triangle(rows: Array) -> Array:
    """The square upper triangular U, its diagonal not negative, with U'U = rows' rows."""
    size = rows.shape[1]
    upper = np.zeros((size, size))
    if rows.size:
        found = scipy.linalg.lapack.dgeqrf(rows)[0][:size]
        upper[: len(found)] = found * _upper_ones(*found.shape) * np.where(found.diagonal() < 0, -1.0, 1.0)[:, None]
    return upper + 0.0


def triangles(stack: Array) -> Array:
    """`triangle` of each matrix in a stack."""
    size = stack.shape[2]
    upper = np.asarray(np.linalg.qr(np.pad(stack, [(0, 0), (0, max(0, size - stack.shape[1])), (0, 0)]), mode="r"))
    return upper * np.where(np.diagonal(upper, axis1=1, axis2=2) < 0, -1.0, 1.0)[:, :, None]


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


def coefficient_variances(information: Array, triangle: Array) -> Array:
    """The diagonal of the inverse of U'DU; infinite for a column that was never seen."""
    size = len(information)
    rows = scipy.linalg.solve_triangular(triangle[:size, :size], np.eye(size), unit_diagonal=True) ** 2
    seen = information > 0
    return np.where(seen, rows[:, seen] @ (1.0 / information[seen]), np.inf)
