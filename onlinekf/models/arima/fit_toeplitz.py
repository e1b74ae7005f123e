"""The search's residuals from the autocovariances of the differenced series, where that is cheaper than the filter.

The filter costs r^2 a row, and with a period of 365 its state r is nearly as long as the series. Schur's
algorithm gives each column of the covariance's Cholesky factor at the cost of its length, which for a moving
average is its order. A gap becomes a regressor, which gives the same likelihood (Gómez, Maravall and Peña).
"""

import numpy as np

from ...runtime.packed import Packed
from ...runtime.pointers import Array
from .fit_schur import whiten
from .structure import Structure

_LONG_STATE = 100
_SHORT_SERIES = 500  # a covariance squares the condition, which at a unit root grows with the length


def _moving_average(structure: Structure) -> bool:
    return not (structure.polys[0][1] or structure.polys[1][1])


class Toeplitz:
    @staticmethod
    def pays(structure: Structure, y: Array, gaps: int, criterion: str) -> bool:
        if len(structure.simple) < len(structure.inputs) or criterion == "marginal":
            return False
        if structure.size >= _LONG_STATE:
            return len(y) < min(4000, 8 * structure.size) and gaps < len(y) / 4
        plain = not (gaps or structure.inputs or structure.free_constant)
        return plain and _moving_average(structure) and len(y) <= _SHORT_SERIES

    def __init__(self, structure: Structure, state: Packed, y: Array, inputs: Array) -> None:
        self.structure, self.state, gaps = structure, state.copy(), np.flatnonzero(np.isnan(y))
        series = np.zeros((len(gaps) + inputs.shape[1] + structure.free_constant + 1, len(y)))
        series[-1] = y - state["origin"] * structure.centred
        if len(series) > 1:
            held = np.maximum.accumulate(np.where(np.isnan(inputs), 0, np.arange(len(y))[:, None]), axis=0)
            series[range(len(gaps)), gaps], series[-1, gaps] = 1.0, 0.0
            series[len(gaps) :][: inputs.shape[1]] = np.take_along_axis(inputs, held, axis=0).T
        for lag in structure.differences:
            series = series[:, lag:] - series[:, :-lag]
        series[-1] -= structure.fixed_constant
        series[-1 - structure.free_constant : -1] = 1.0
        self.series, self.gaps, count = series, len(gaps), series.shape[1]
        order = sum(degree * step for _, degree, step, _ in structure.polys[2:4])
        self.band = min(count, order + 1) if _moving_average(structure) else count
        self.work = np.zeros((5, count + 3 * structure.size + 8))

    def __call__(self, partials: Array) -> tuple[Array, Array]:
        """For each row of partial autocorrelations: whitened residuals, and N, log det V and a number not used."""
        (columns, count), trials = self.series.shape, self.structure.from_partials(partials)
        out, sums = np.zeros((len(trials), columns, count + 4)), np.full((len(trials), 3), float(count))
        whiten(self.state.buffer, trials, self.band, self.series, out, sums, self.work)
        residuals = out[:, -1, :count].copy()
        for k in np.flatnonzero(np.isfinite(sums[:, 1])) if columns > 1 else ():
            design = out[k, :-1, :count].T
            scaled = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
            residuals[k] -= scaled @ np.linalg.lstsq(scaled, residuals[k])[0]
            spread = np.linalg.svd(design[:, : self.gaps], compute_uv=False) if self.gaps else np.ones(0)
            spread = spread[spread > 1e-8 * spread.max(initial=0)]
            sums[k, :2] += -len(spread), 2 * np.log(spread).sum()
        return residuals, sums
