"""The batch fit of a dynamic factor model: EM, from several sets of principal components."""

import warnings
from collections.abc import Hashable, Sequence

import numpy as np

from ...errors import ConvergenceWarning
from ...runtime.packed import Packed, check_size
from ...runtime.pointers import Array
from ...statespace.dynamics import spectral_radius, stationary_factor
from . import learning as factor
from .structure import SPARE, Panel

_PARAMETERS = "loadings", "rho", "sigma", "coef", "noise", "level", "variance", "count", "seed", "seen", "fitted"
_STARTS = 3  # a factor that follows the series' common dynamics need not be among the first components
_TRIAL = 30  # iterations, after which the likeliest start goes on
_CLEARLY = 2.0  # the log-likelihood by which another start must beat the first
_SUMS = "sums", "terms", "factor_sums", "periods"


def _principal_start(panel: Panel, state: Packed, rows: Array, last: int) -> None:
    """From the first r - 1 principal components, and the one that is `last` after those."""
    seen, r, p = ~np.isnan(rows), panel.r, panel.p
    count = seen.sum(axis=0)
    state["count"], state["fitted"], state["seen"] = count, 1, len(count)
    state["level"] = np.nansum(rows, axis=0) / np.maximum(count, 1)
    centred = np.where(seen, rows - state["level"], 0.0)
    state["variance"] = (centred**2).sum(axis=0) / np.maximum(count, 1)
    standard = centred / np.sqrt(np.where(state["variance"] > 0, state["variance"], 1.0))
    f = np.linalg.svd(standard, full_matrices=False)[0][:, [*range(r - 1), r - 1 + last]] * np.sqrt(len(rows))
    lags = np.hstack([f[p - 1 - lag : -1 - lag] for lag in range(p)])
    state["coef"] = np.linalg.lstsq(lags, f[p:])[0]
    state["noise"] = np.linalg.qr(f[p:] - lags @ state["coef"], mode="r") / np.sqrt(len(lags))
    if (radius := spectral_radius(panel.dynamics(state)[0])) > 0.99:
        state["coef"] *= (0.99 / radius) ** np.repeat(np.arange(1, p + 1), r)[:, None]
    for i in np.flatnonzero(state["variance"]):
        column, length = state["slow"][i, :2].astype(int)
        weights = state["weights"][column : column + length] if column else np.ones(1)
        summed = np.column_stack([np.convolve(series, weights)[: len(f)] for series in f.T])
        state["loadings"][i] = np.linalg.lstsq(summed[seen[:, i]], centred[seen[:, i], i])[0]
        e = (centred[:, i] - summed @ state["loadings"][i]) * seen[:, i]
        variance = max(e @ e / count[i], 0.01 * state["variance"][i])
        state["rho"][i] = rho = np.clip(e[1:] @ e[:-1] / count[i] / variance, -0.95, 0.95)
        state["sigma"][i] = np.sqrt(variance * (1 - rho**2) / (weights @ weights))


def _begin(panel: Panel, state: Packed, source: Packed) -> None:
    """Give a new state the parameters of `source`, and their stationary distribution."""
    for name in _PARAMETERS:
        state[name] = source[name]
    rows = stationary_factor(*panel.dynamics(state))
    state["factor"][: panel.size, : panel.size], state["sources"] = rows, panel.size


class _Em:
    """The room that an iteration works in."""

    def __init__(self, panel: Panel, names: Sequence[Hashable], rows: Array, tol: float) -> None:
        self.panel, self.rows = panel, rows
        self.blank = panel.pack(names, smoothing=True)
        self.least_gain = tol * int(np.count_nonzero(~np.isnan(rows)))
        (sources, width), (count, n) = self.blank["factor"].shape, rows.shape
        check_size(count * (sources + 1.0) * width / 4, "the table, for a model of this size,")
        self.tape = np.empty((count * (sources + 1), width))
        self.pairs, self.marks = np.empty((count, n, 4)), np.empty((count, 5), np.int64)
        self.work = np.zeros((4 * sources + 2, max(width, sources + SPARE)))

    def converged(self, logliks: list[float]) -> bool:
        return len(logliks) > 1 and abs(logliks[-1] - logliks[-2]) <= self.least_gain

    def climb(self, current: Packed, logliks: list[float], most: int) -> tuple[Packed, list[float]]:
        """Until it converges, or has taken so many iterations in all."""
        while len(logliks) < most and not self.converged(logliks):
            current, before = self.blank.copy(), current
            _begin(self.panel, current, before)
            logliks = [
                *logliks,
                factor.iterate(current.buffer, self.rows, self.tape, self.pairs, self.marks, self.work),
            ]
        return current, logliks

    def trial(self, last: int, most: int) -> tuple[Packed, list[float]]:
        _principal_start(self.panel, start := self.blank.copy(), self.rows, last)
        return self.climb(start, [], most)


def varying_series(rows: Array) -> int:
    return int(np.sum(np.fmax.reduce(rows) > np.fmin.reduce(rows)))


def fit_panel(
    panel: Panel, names: Sequence[Hashable], rows: Array, state: Packed, max_iter: int, tol: float
) -> list[float]:
    """Put the estimates in the new `state`, standing before the first row. Returns each iteration's likelihood."""
    em = _Em(panel, names, rows, tol)
    starts = max(1, min(_STARTS, min(varying_series(rows), len(rows) - 1) - panel.r))
    trials = [em.trial(last, min(_TRIAL, max_iter)) for last in range(starts)]
    current, logliks = em.climb(
        *max(trials, key=lambda trial: trial[1][-1] - _CLEARLY * (trial is not trials[0])), max_iter
    )
    if not em.converged(logliks):
        warnings.warn(f"EM did not converge in {max_iter} iterations", ConvergenceWarning, stacklevel=3)
    _begin(panel, state, current)
    for name in _SUMS:
        state[name] = current[name]
    return logliks
