"""Marquardt's method for a sum of squares, inside a box."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...runtime.pointers import Array

EDGE = 1.0 - 1e-6
_STEP = 1e-7


class Minimum(NamedTuple):
    x: Array
    value: float
    iterations: int
    converged: bool


def neighbours(x: Array) -> tuple[Array, Array]:
    """The points for forward differences, each a step towards zero, then x itself; and those steps."""
    steps = np.where(x > 0, -_STEP, _STEP)
    return x + np.eye(len(x) + 1, len(x)) * steps, steps


def minimise(
    residuals: Callable[[Array], Array],
    x: Array,
    max_iter: int,
    tol: float,
    damping: float,
    report: Callable[[int, Array, float], None] | None = None,
) -> Minimum:
    """Minimise the squares of `residuals`, which maps rows of points to rows of residuals, in |x| <= EDGE.

    A secant estimate of the term that Gauss-Newton leaves out is added to J'J, or convergence would be
    linear. It has converged when an undamped step promises less than `tol` of the sum.
    """

    def linearised(x: Array) -> tuple[Array, Array, float]:
        points, steps = neighbours(x)
        rows = residuals(points)
        return (rows[:-1] - rows[-1]) / steps[:, None], rows[-1], float(rows[-1] @ rows[-1])

    x = np.clip(x, -EDGE, EDGE)
    jacobian, r, value = linearised(x)
    second = np.zeros((len(x), len(x)))
    for iteration in range(max_iter + 1):
        gradient, normal = jacobian @ r, jacobian @ jacobian.T
        if not np.isfinite(gradient.sum()):
            break
        free = ((np.abs(x) < EDGE) | (gradient * x > 0)) & (normal.diagonal() > 1e-14 * value)
        scale = free / np.sqrt(np.where(free, np.maximum(normal.diagonal(), 0.01 * value), 1.0))
        curvatures, axes = np.linalg.eigh((normal + second) * scale * scale[:, None])
        curvatures, slopes = np.abs(curvatures) + 1e-12, (gradient * scale) @ axes
        if slopes @ (slopes / curvatures) <= tol * value:
            return Minimum(x, value, iteration, True)
        if iteration == max_iter:
            break
        while True:
            trial = np.clip(x - scale * (axes @ (slopes / (curvatures + damping))), -EDGE, EDGE)
            new_jacobian, new_r, new_value = linearised(trial)
            if new_value < value and np.isfinite(new_jacobian.sum()):
                break
            damping = max(10 * damping, 1e-4)
            if damping > 1e8:  # no step helps: what the gradient promises is rounding error
                return Minimum(x, value, iteration, True)
        step, damping = trial - x, damping / 10
        if value - new_value > 0.1 * value:  # far from the minimum, Gauss-Newton is the better guide
            second[:] = 0.0
        else:
            miss, pull = (new_jacobian - jacobian) @ new_r - second @ step, normal @ step
            if (size := pull @ step) > 0:
                outer = miss[:, None] * pull
                second += (outer + outer.T - (miss @ step) / size * pull[:, None] * pull) / size
        x, jacobian, r, value = trial, new_jacobian, new_r, new_value
        if report:
            report(iteration + 1, x, value)
    return Minimum(x, value, iteration, False)
