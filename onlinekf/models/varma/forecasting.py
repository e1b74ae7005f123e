"""Forecasts from the window of lags, for either method.

Errors travel as a matrix with a row for each entry of the window, and a column for each of n sources. The
sources come n at a time: those of the window's factor, the noise of one row, and for each regressor the
error of its coefficients. That error is the same at every row ahead, and is as large as the noise times

    u = U'⁻¹z / sqrt(D),    for that row's regressors z.
"""

import math

from ...linalg.dense import add, clear, copy, multiply, padded
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec, corner
from .lags import Lagged, shift

WINDOW_SOURCES, NOISE, COEFFICIENTS = range(3)


@inline
def transpose(varma: Lagged, coef: Mat, first: int) -> None:
    """Put the window's coefficients in `transposed`, from row `first` on."""
    size, d = varma.window_size, varma.regressors
    for j in range(varma.channels):
        for c in range(size):
            varma.transposed[first + j, c] = coef[d - size + c, j]


@inline
def take_inputs(varma: Lagged, inputs: Mat, t: int) -> None:
    for j in range(varma.inputs):
        varma.x[j] = inputs[t, j]


@inline
def pass_row(varma: Lagged, mean: Vec) -> None:
    """Move the window on by a row that was not observed."""
    n = varma.channels
    clear(varma.z, padded(n))
    shift(varma.window, varma.window, mean, varma.z, n, varma.ar_order, varma.window_size)
    for j in range(varma.inputs):
        if not math.isnan(varma.x[j]):
            varma.last[n + j] = varma.x[j]


@inline
def clear_spread(out: Mat, horizon: int, planes: int, n: int) -> None:
    for t in range(horizon, planes * horizon):
        for j in range(n):
            out[t, j] = 0.0


@kernel
def spread(
    varma: Lagged, kind: int, rows: Mat, count: int, sizes: Mat, a: int, horizon: int, out: Mat, planes: int
) -> None:
    """Add what `count` sources, at most n, give to the variances in plane 1, and to any covariances after it.

    NOISE comes first: each row has its own, so its sums run on from row to row. Coefficient errors are `rows`
    times column `a` of `sizes`. `transposed` has the first row's coefficients, and then those of later rows.
    """
    n = varma.channels
    size = varma.window_size
    p = varma.ar_order
    errors = varma.errors
    width = padded(n)
    fresh = size
    shock = size + n  # rows of `errors`, after the window's
    for c in range(size):
        clear(errors[c], width)
        for s in range(count if kind == WINDOW_SOURCES else 0):
            errors[c, s] = rows[s, c]
    for j in range(n):
        clear(errors[shock + j], width)
        for s in range(0 if kind == WINDOW_SOURCES else count):
            errors[shock + j, s] = rows[s, j]
    for t in range(horizon):
        weight = sizes[t, a] if kind == COEFFICIENTS else 1.0 if t == 0 else 0.0
        coef = corner(varma.transposed, n if t else 0, 0)
        lags = size if t > 0 or kind == WINDOW_SOURCES else 0
        multiply(corner(errors, fresh, 0), coef, errors, n, lags, width, n, size)
        for j in range(n):
            row = errors[fresh + j]
            total = 0.0
            add(row, weight, errors[shock + j], width)
            for s in range(count):
                total += row[s] * row[s]
            out[horizon + t, j] += total + (out[horizon + t - 1, j] if t and kind == NOISE else 0.0)
        for i in range(planes - 2):
            for j in range(n):
                total = out[(2 + i) * horizon + t - 1, j] if t and kind == NOISE else 0.0
                for s in range(count):
                    total += errors[fresh + i, s] * errors[fresh + j, s]
                out[(2 + i) * horizon + t, j] += total
        for c in range(size - 1 if t + 1 < horizon else -1, -1, -1):
            if n * p <= c < n * p + n:
                clear(errors[c], width)
                add(errors[c], weight, errors[shock + c - n * p], width)
            else:
                copy(errors[c], errors[c - n] if c >= n else errors[fresh + c], width)
