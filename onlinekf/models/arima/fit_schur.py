"""Whitening by Schur's algorithm, which gives each column of a Toeplitz matrix's Cholesky factor from the last."""

import math

from ...linalg.dense import add, clear, padded
from ...runtime.jit import entry, kernel
from ...runtime.pointers import Array, Mat, Vec, corner, load, store, table, tail, view
from .layout import Arima
from .noise_filter import reversed_covariances


@kernel
def _schur(u: Vec, v: Vec, count: int, band: int, white: Mat, columns: int) -> float:
    """Whiten the rows of `white`. u and v come as the covariances over the deviation. Returns the log determinant."""
    product = 1.0
    log_det = 0.0
    for t in range(count):
        width = padded(min(band, count - t))
        inverse = 1.0 / u[0]
        ahead = tail(v, t + 1)
        for j in range(columns):
            value = white[j, t] * inverse
            if value != 0.0:
                add(tail(white[j], t), -value, u, width)
            white[j, t] = value
        product *= u[0]
        if not 1e-100 < product < 1e100:
            log_det = log_det + math.log(product)
            product = 1.0
        rho = ahead[0] * inverse
        cosine = math.sqrt((1.0 - rho) * (1.0 + rho))
        for c in range(0, width, 4):
            store(u, c, (load(u, c) - rho * load(ahead, c)) * (1.0 / cosine))
            store(ahead, c, cosine * load(ahead, c) - rho * load(u, c))
    return 2.0 * (log_det + math.log(product))


@entry("void(f8[::1], f8[:, ::1], i8, f8[:, ::1], f8[:, :, ::1], f8[:, ::1], f8[:, ::1])", nogil=True)
def whiten(buffer: Array, trials: Array, band: int, series: Array, out: Array, sums: Array, work: Array) -> None:
    """For each trial of the polynomials' coefficients: the whitened series, and log det V in the second of `sums`."""
    arima = Arima(view(buffer))
    columns, count = series.shape
    spare = table(work, 5, count + 3 * arima.noise.states + 8)
    first = arima.parameters.count - trials.shape[1]
    u = spare[3]
    v = spare[4]
    given = view(series)
    for k in range(len(trials)):
        for j in range(trials.shape[1]):
            arima.parameters.values[first + j] = view(trials)[k, j]
        gamma = reversed_covariances(arima.parameters, band, spare)
        white = corner(view(out), k * columns, 0)
        clear(u, padded(count + 4))
        clear(v, padded(count + 4))
        for lag in range(band):
            u[lag] = v[lag] = gamma[band - 1 - lag] / math.sqrt(gamma[band - 1])
        for j in range(columns):
            for t in range(count):
                white[j, t] = given[j, t]
        table(sums, k + 1, 3)[k, 1] = _schur(u, v, count, band, white, columns)
