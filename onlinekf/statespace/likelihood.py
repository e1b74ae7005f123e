"""Maximum likelihood by BFGS."""

import warnings
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from ..errors import ConvergenceWarning
from ..runtime.pointers import Array

_GAIN = 1e-8  # converged when a Newton step would add less than this to the log-likelihood
_STALLED = 0.05  # a search that can go no further has failed, if such a step promises more than this
_STEADY = 5.0  # standard errors of the mean step
_WALK = 12.0  # the rows times that ratio, which for a random walk is under this in about half of all samples


def maximise(
    terms: Callable[[Array], Array], start: Array, max_iter: int, exact: Callable[[Array], Array] | None = None
) -> Array:
    """Maximise the sum of `terms` by BFGS, from the curvature that the rows' scores suggest (BHHH).

    Parameters must be of order one. `terms` raises ValueError where they are not admissible. Without an
    `exact` gradient, differences are one-sided until a search along them fails.
    """

    def value(x: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                return terms(x)
        except (ValueError, np.linalg.LinAlgError):
            return np.array([np.nan])

    def scores(x: Array, here: Array, central: bool) -> Array:
        columns = []
        for step in np.eye(len(x)) * (size := 1e-5 if central else 1e-7):
            up = (value(x + step) - here) / size
            down = (here - value(x - step)) / size if central or np.isnan(up).any() else up
            columns.append(np.nan_to_num(np.where(np.isnan(up + down), np.fmax(up, down), (up + down) / 2)))
        return np.array(columns)

    x, here, central = start, terms(start), False
    rows = scores(x, here, central)
    gradient, curvature = exact(x) if exact else rows.sum(axis=1), rows @ rows.T
    for _ in range(max_iter):
        step = np.linalg.lstsq(curvature, gradient, rcond=1e-13)[0]
        promise = gradient @ step / 2
        step /= max(1.0, np.abs(step).max() / 0.9)  # a step of -1 would make a variance exactly zero
        if not promise > _GAIN:
            return x
        for _ in range(30):
            there = value(x + step)
            if improved := bool((there - here).sum() > 1e-4 * (gradient @ step)):
                break
            step /= 2
        if not improved:
            if central and promise > _STALLED:
                break
            if central or exact and promise <= _STALLED:
                return x
            central, rows = True, scores(x, here, True)
            gradient, curvature = (exact(x), rows @ rows.T) if exact else (rows.sum(axis=1), curvature)
            continue
        x, here = x + step, there
        fresh = exact(x) if exact else scores(x, here, central).sum(axis=1)
        change, bent, gradient = gradient - fresh, curvature @ step, fresh
        if (slope := change @ step) < 0.2 * (expected := step @ bent):  # Powell's damping keeps it positive
            share = 0.8 * expected / (expected - slope)
            change = share * change + (1 - share) * bent
        curvature += np.outer(change, change) / (change @ step) - np.outer(bent, bent) / expected
    warnings.warn(f"the fit did not converge in {max_iter} iterations", ConvergenceWarning, stacklevel=4)
    return x


def grows(series: Array) -> bool:
    """Whether a series with gaps rises or falls so steadily that no stationary model can hold."""
    values = series[~np.isnan(series)]
    if len(values) < 20:
        return False
    steps = np.diff(values[:: max(1, len(values) // 20)])  # long steps see through noise
    one_way = (steps > 0).all() or (steps < 0).all()  # as growth by a factor is, whose steps are far from even
    return bool(one_way or abs(steps.mean()) * np.sqrt(len(steps)) > _STEADY * steps.std() > 0)


def warn_of_trends(names: Sequence[Hashable], rows: Array) -> None:
    """After a stationary model has been fitted to these rows."""
    if growing := [name for name, series in zip(names, rows.T, strict=True) if grows(series)]:
        warnings.warn(
            f"there are steady trends in {growing!r:.200}, which a stationary model will not continue: difference them",
            stacklevel=3,
        )


def wanders(series: Array, inputs: Array) -> bool:
    """Whether it grows, or what the inputs leave of it is as smooth as a random walk (von Neumann's ratio)."""
    seen = ~np.isnan(series)
    design = np.c_[np.ones(seen.sum()), inputs[seen]]
    left = series[seen] - design @ np.linalg.lstsq(design, series[seen])[0]
    return grows(left) or len(left) >= 50 and np.sum(np.diff(left) ** 2) < _WALK * np.var(left)
