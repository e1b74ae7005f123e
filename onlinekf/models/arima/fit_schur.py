"""Whitening by Schur's algorithm, which gives each column of a Toeplitz matrix's Cholesky factor from the last."""

import math

from ...linalg.dense import add, clear, padded
from ...runtime.jit import entry, kernel
from ...runtime.pointers import Array, Mat, Vec, corner, length, load, store, table, tail, vec, view
from .noise_filter import PARAMS, D, reversed_covariances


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
def whiten(buffer: Array, trials: Array, band: int, series: Array, out: Array, sums: Array, work: Array) -> None:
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
