"""Maximum likelihood by BFGS, and its use for a state-space model's noise covariances."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np

from .. import checks
from ..errors import ConvergenceWarning
from ..runtime.pointers import Array
from .description import StateSpace
from .dynamics import stationary_factor
from .passes import logliks

_GAIN = 1e-8  # converged when a Newton step would add less than this to the log-likelihood
_SIZES = [1.0, 0.1, *10.0 ** np.arange(0.5, 12.1, 0.5)]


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
    gradient, curvature = rows.sum(axis=1), rows @ rows.T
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
            if central or exact:
                return x
            central = True
            gradient = scores(x, here, central).sum(axis=1)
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


class _Factor:
    """A triangular factor's free entries: those that are not zero, with tied diagonals sharing one."""

    def __init__(self, factor: Array, ties: Array) -> None:
        self.factor = factor
        self.free = np.nonzero(factor)
        i, j = self.free
        self.labels = np.unique(np.where(i == j, ties[i], len(ties) * (1 + i) + j), return_inverse=True)[1]
        self.size = self.labels.max(initial=-1) + 1
        self.units = np.linalg.norm(factor, axis=0)[j]

    def at(self, x: Array) -> Array:
        factor = self.factor.copy()
        factor[self.free] += self.units * x[self.labels]
        return factor


def fit_noise(model: StateSpace, rows: Array, inputs: Array, max_iter: int) -> StateSpace:
    """The model with the maximum-likelihood Q and R that keep its pattern of zeros."""
    stationary = isinstance(model.cov0, str) and model.cov0 == "stationary"

    def terms(Q: Array, R: Array) -> Array:
        noise = Q @ model.noise_input.T
        start = stationary_factor(model.transition, noise) if stationary else model._linear.factor
        return logliks(dataclasses.replace(model._linear, state_noise=noise, obs_noise=R, factor=start), rows, inputs)

    def likeliest(candidates: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        return max(candidates, key=lambda roots: np.nan_to_num(terms(*roots).sum(), nan=-np.inf))

    Q, R = model._roots
    if not (Q.any() or R.any()):
        raise ValueError("there is nothing to fit: state_cov and obs_cov are both zero")
    # A guess may be wrong by orders of magnitude, and a variance that is negligible beside the others has
    # no gradient. So search each one's size on a coarse grid, before and after the Newton steps.
    Q, R = likeliest([(size * Q, size * R) for size in 10.0 ** np.arange(-20, 21)])
    for attempt in range(4):
        before = terms(Q, R).sum()
        for tie in np.unique(model._ties):
            Q, R = likeliest([(Q * np.where(model._ties == tie, size, 1.0), R) for size in _SIZES])
        for channel in np.eye(len(R), dtype=bool):
            Q, R = likeliest([(Q, R * np.where(channel, size, 1.0)) for size in _SIZES])
        if attempt and terms(Q, R).sum() < before + 1e-6:
            break
        Q, R = _refine(terms, _Factor(Q, model._ties), _Factor(R, np.arange(len(R))), max_iter)
    return model._with_noise(Q, R)


def _refine(terms: Callable[..., Array], Q: _Factor, R: _Factor, max_iter: int) -> tuple[Array, Array]:
    x = maximise(lambda x: terms(Q.at(x[: Q.size]), R.at(x[Q.size :])), np.zeros(Q.size + R.size), max_iter)
    return checks.triangle(Q.at(x[: Q.size])), checks.triangle(R.at(x[Q.size :]))
