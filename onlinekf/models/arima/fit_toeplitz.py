"""The search's residuals from the autocovariances of the differenced series, where that is cheaper than the filter.

The filter costs r^2 a row, and with a period of 365 its state r is nearly as long as the series. Schur's
algorithm gives each column of the covariance's Cholesky factor at the cost of its length, which for a moving
average is its order. A gap becomes a regressor, which gives the same likelihood (Gómez, Maravall and Peña).
"""

import math

import numpy as np

from ...linalg.dense import add, clear, padded
from ...runtime.jit import entry, kernel
from ...runtime.packed import Packed
from ...runtime.pointers import Array, Mat, Vec, corner, length, load, store, table, tail, vec, view
from .noise_filter import PARAMS, D, reversed_covariances
from .structure import Structure

_LONG_STATE = 100
_SHORT_SERIES = 500  # a covariance squares the condition, which at a unit root grows with the length


@kernel
def _schur(u: Vec, v: Vec, count: int, band: int, white: Mat, columns: int) -> float:
    """Whiten the rows of `white`. u and v come as the covariances over the deviation. Returns the log determinant."""
    product, log_det = 1.0, 0.0
    for t in range(count):
        width, inverse, ahead = padded(min(band, count - t)), 1.0 / u[0], tail(v, t + 1)
        for j in range(columns):
            value = white[j, t] * inverse
            if value != 0.0:
                add(tail(white[j], t), -value, u, width)
            white[j, t] = value
        product *= u[0]
        if not 1e-100 < product < 1e100:
            log_det, product = log_det + math.log(product), 1.0
        rho = ahead[0] * inverse
        cosine = math.sqrt((1.0 - rho) * (1.0 + rho))
        for c in range(0, width, 4):
            store(u, c, (load(u, c) - rho * load(ahead, c)) * (1.0 / cosine))
            store(ahead, c, cosine * load(ahead, c) - rho * load(u, c))
    return 2.0 * (log_det + math.log(product))


@entry("void(f8[::1], f8[:, ::1], i8, f8[:, ::1], f8[:, :, ::1], f8[:, ::1], f8[:, ::1])", nogil=True)
def _whiten(buffer: Array, trials: Array, band: int, series: Array, out: Array, sums: Array, work: Array) -> None:
    """For each trial of the polynomials' coefficients: the whitened series, and log det V in the second of `sums`."""
    b, (columns, count) = view(buffer), series.shape
    spare, first = table(work, 5, count + 3 * length(b, D) + 8), length(b, PARAMS) - trials.shape[1]
    u, v, given = spare[3], spare[4], view(series)
    for k in range(len(trials)):
        for j in range(trials.shape[1]):
            vec(b, PARAMS)[first + j] = view(trials)[k, j]
        gamma, white = reversed_covariances(b, band, spare), corner(view(out), k * columns, 0)
        clear(u, padded(count + 4))
        clear(v, padded(count + 4))
        for lag in range(band):
            u[lag] = v[lag] = gamma[band - 1 - lag] / math.sqrt(gamma[band - 1])
        for j in range(columns):
            for t in range(count):
                white[j, t] = given[j, t]
        table(sums, k + 1, 3)[k, 1] = _schur(u, v, count, band, white, columns)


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
        _whiten(self.state.buffer, trials, self.band, self.series, out, sums, self.work)
        residuals = out[:, -1, :count].copy()
        for k in np.flatnonzero(np.isfinite(sums[:, 1])) if columns > 1 else ():
            design = out[k, :-1, :count].T
            scaled = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
            residuals[k] -= scaled @ np.linalg.lstsq(scaled, residuals[k])[0]
            spread = np.linalg.svd(design[:, : self.gaps], compute_uv=False) if self.gaps else np.ones(0)
            spread = spread[spread > 1e-8 * spread.max(initial=0)]
            sums[k, :2] += -len(spread), 2 * np.log(spread).sum()
        return residuals, sums
