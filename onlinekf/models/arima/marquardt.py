"""Marquardt's method for a sum of squares, inside a box.

A secant estimate of the term that Gauss-Newton leaves out is added to J'J, or convergence would be linear. It
has converged when an undamped step promises less than a share `tol` of the sum.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...linalg.eigen import diagonalise
from ...runtime.jit import entry, inline, kernel
from ...runtime.pointers import Array, Mat, Vec, column, corner, table

EDGE = 1.0 - 1e-6
_STEP = 1e-7
_VALUE, _DAMPING, _TOL, _ITERATION, _MAX_ITER = range(5)  # the search's numbers
_X, _SCALE, _SLOPES, _MOVE, _MISS, _PULL, _VECTORS = range(7)  # its vectors, which these matrices follow:
_NORMAL, _SECOND, _CURVATURES, _AXES, _MATRICES = range(5)
_GOING, _CONVERGED, _STOPPED = range(3)


class Minimum(NamedTuple):
    x: Array
    value: float
    iterations: int
    converged: bool


def neighbours(x: Array) -> tuple[Array, Array]:
    """The points for forward differences, each a step towards zero, then x itself; and those steps."""
    steps = np.where(x > 0, -_STEP, _STEP)
    return x + np.eye(len(x) + 1, len(x)) * steps, steps


@kernel
def _dot(a: Vec, b: Vec, count: int) -> float:
    total = 0.0
    for t in range(count):
        total += a[t] * b[t]
    return total


@inline
def _matrix(work: Mat, which: int, n: int) -> Mat:
    return corner(work, _VECTORS + which * n, 0)


@kernel
def _update_second(work: Mat, new: Mat, old: Mat, n: int, count: int) -> None:
    """`new` and `old` each have a Jacobian's rows, and then the residuals."""
    step, miss, pull, second = work[_MOVE], work[_MISS], work[_PULL], _matrix(work, _SECOND, n)
    for i in range(n):
        miss[i] = _dot(new[i], new[n], count) - _dot(old[i], new[n], count) - _dot(second[i], step, n)
        pull[i] = _dot(_matrix(work, _NORMAL, n)[i], step, n)
    size, along = _dot(pull, step, n), _dot(miss, step, n)
    for i in range(n if size > 0.0 else 0):
        for j in range(n):
            second[i, j] += (miss[i] * pull[j] + pull[i] * miss[j] - along / size * pull[i] * pull[j]) / size


@kernel
def _model(work: Mat, rows: Mat, value: float, n: int, count: int) -> float:
    """The quadratic about X, scaled and in its own axes. Returns what an undamped step promises."""
    normal, curvatures, axes = _matrix(work, _NORMAL, n), _matrix(work, _CURVATURES, n), _matrix(work, _AXES, n)
    x, scale, gradient, promise = work[_X], work[_SCALE], work[_MISS], 0.0
    for i in range(n):
        for j in range(i + 1):
            normal[i, j] = normal[j, i] = _dot(rows[i], rows[j], count)
        slope = _dot(rows[i], rows[n], count)
        free = (abs(x[i]) < EDGE or slope * x[i] > 0.0) and normal[i, i] > 1e-14 * value
        scale[i] = 1.0 / math.sqrt(max(normal[i, i], 0.01 * value)) if free else 0.0
        gradient[i] = slope * scale[i]
    for i in range(n):
        for j in range(n):
            curvatures[i, j] = (normal[i, j] + _matrix(work, _SECOND, n)[i, j]) * scale[i] * scale[j]
    diagonalise(curvatures, axes, n)
    for i in range(n):
        curvatures[i, i], work[_SLOPES, i] = abs(curvatures[i, i]) + 1e-12, _dot(axes[i], gradient, n)
        promise += work[_SLOPES, i] * work[_SLOPES, i] / curvatures[i, i]
    return promise


@kernel
def _propose(work: Mat, points: Mat, damping: float, n: int) -> None:
    """Write the `neighbours` of the damped step."""
    for j in range(n):
        move = 0.0
        for i in range(n):
            move += _matrix(work, _AXES, n)[i, j] * work[_SLOPES, i] / (_matrix(work, _CURVATURES, n)[i, i] + damping)
        trial = min(EDGE, max(-EDGE, work[_X, j] - work[_SCALE, j] * move))
        for i in range(n + 1):
            points[i, j] = trial + (0.0 if i != j else -_STEP if trial > 0.0 else _STEP)


@entry("i8(f8[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1])", nogil=True)
def _advance(numbers: Array, vectors: Array, trials: Array, residuals: Array, accepted: Array) -> int:
    """Judge the `trials` by their `residuals`, which become a Jacobian, and write the next trials."""
    n, count = trials.shape[1], residuals.shape[1]
    search, work, points = column(numbers, 5), table(vectors, _VECTORS + _MATRICES * n, n), table(trials, n + 1, n)
    rows, old = table(residuals, n + 1, count), table(accepted, n + 1, count)
    value, total, first = _dot(rows[n], rows[n], count), 0.0, search[_ITERATION] < 0.0
    for i in range(n):
        step = -_STEP if points[n, i] > 0.0 else _STEP
        for t in range(count):
            rows[i, t] = (rows[i, t] - rows[n, t]) / step
            total += rows[i, t]
    if first or value < search[_VALUE] and abs(total) < math.inf:
        for i in range(n):
            work[_MOVE, i], work[_X, i] = points[n, i] - work[_X, i], points[n, i]
        if first or value < 0.9 * search[_VALUE]:  # far from the minimum, Gauss-Newton is the better guide
            for i in range(n):
                for j in range(n):
                    _matrix(work, _SECOND, n)[i, j] = 0.0
        else:
            _update_second(work, rows, old, n, count)
        for i in range(n + 1):
            for t in range(count):
                old[i, t] = rows[i, t]
        search[_VALUE], search[_ITERATION] = value, search[_ITERATION] + 1.0
        search[_DAMPING] /= 1.0 if first else 10.0
        if not abs(total + value) < math.inf:
            return _STOPPED
        if _model(work, rows, value, n, count) <= search[_TOL] * value:
            return _CONVERGED
        if search[_ITERATION] >= search[_MAX_ITER]:
            return _STOPPED
    else:
        search[_DAMPING] = max(10.0 * search[_DAMPING], 1e-4)
        if search[_DAMPING] > 1e8:  # no step helps: what the gradient promises is rounding error
            return _CONVERGED
    _propose(work, points, search[_DAMPING], n)
    return _GOING


def minimise(
    residuals: Callable[[Array], Array],
    x: Array,
    max_iter: int,
    tol: float,
    damping: float,
    report: Callable[[int, Array, float], None] | None = None,
) -> Minimum:
    """Minimise the squares of `residuals`, which maps rows of points to rows of residuals, in |x| <= EDGE."""
    search, work = np.array([0.0, damping, tol, -1.0, max_iter]), np.zeros((_VECTORS + _MATRICES * len(x), len(x)))
    points, reported = neighbours(x.clip(-EDGE, EDGE))[0], 0
    accepted = np.empty_like(rows := residuals(points))
    while True:
        outcome = _advance(search, work, points, rows, accepted)
        if report and search[_ITERATION] > reported:
            report(reported := reported + 1, work[_X].copy(), float(search[_VALUE]))
        if outcome != _GOING:
            return Minimum(work[_X], float(search[_VALUE]), int(search[_ITERATION]), outcome == _CONVERGED)
        rows = residuals(points)
