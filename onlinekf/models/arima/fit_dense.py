"""The fit's residuals from the covariance matrix of the differenced series, for long seasons.

The filter costs r^2 a row, and with a period of 365 its state r is nearly as long as the series. One Cholesky
factor is then cheaper. A gap becomes a regressor, which gives the same likelihood (Gómez, Maravall and Peña).
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular, toeplitz

from ...runtime.pointers import Array
from . import fit_passes
from .structure import Structure


class Dense:
    @staticmethod
    def pays(structure: Structure, y: Array, criterion: str) -> bool:
        simple = len(structure.simple) == len(structure.inputs) and criterion != "marginal"
        return simple and structure.size >= 100 and len(y) < min(4000, 8 * structure.size) and np.isnan(y).mean() < 0.25

    def __init__(self, structure: Structure, y: Array, inputs: Array) -> None:
        self.structure, self.state, gaps = structure, structure.pack(), np.isnan(y)
        held = np.maximum.accumulate(np.where(np.isnan(inputs), 0, np.arange(len(y))[:, None]), axis=0)
        centred = np.nan_to_num(y - (np.nanmean(y) if structure.centred else 0.0))
        columns = np.c_[np.eye(len(y))[:, gaps], np.take_along_axis(inputs, held, axis=0), centred]
        for lag in structure.differences:
            columns = columns[lag:] - columns[:-lag]
        columns[:, -1] -= structure.fixed_constant
        self.columns = np.insert(columns, -1, float(structure.free_constant), axis=1)
        self.gaps = int(gaps.sum())

    def __call__(self, partials: Array) -> tuple[Array, Array]:
        """For each row of partial autocorrelations: whitened residuals, and N, log det V and 0."""
        count, linear = len(self.columns), self.structure.linear
        residuals, sums = np.full((len(partials), count), np.inf), np.ones((len(partials), 3))
        gamma, work = np.empty(count), np.zeros((3, count + 3 * self.structure.size + 4))
        for k, coefficients in enumerate(self.structure.from_partials(partials)):
            self.state["params"][linear:] = coefficients
            fit_passes.covariances(self.state.buffer, gamma, work)
            try:
                lower = cholesky(toeplitz(gamma), lower=True, overwrite_a=True, check_finite=False)
            except np.linalg.LinAlgError:
                continue
            white = solve_triangular(lower, self.columns, lower=True, check_finite=False)
            units = np.maximum(np.linalg.norm(white[:, :-1], axis=0), 1e-300)
            residuals[k] = (
                white[:, -1] - white[:, :-1] / units @ np.linalg.lstsq(white[:, :-1] / units, white[:, -1])[0]
            )
            spread = np.linalg.svd(white[:, : self.gaps], compute_uv=False) if self.gaps else np.ones(0)
            spread = spread[spread > 1e-8 * spread.max(initial=0)]
            sums[k] = count - len(spread), 2 * np.log(lower.diagonal()).sum() + 2 * np.log(spread).sum(), 0.0
        return residuals, sums
