"""What every VARMA method keeps: a window of lags, and the coefficients that act on it."""

import math

from ...linalg.dense import clear, padded
from ...runtime.jit import inline
from ...runtime.pointers import Vec, length, vec
from ...statespace.family import GATED, X, Y

LAGGED = GATED.extend()
INTERCEPT = LAGGED.scalar("intercept")
WINDOW = LAGGED.state("window", "window")
COEF = LAGGED.state("coef", "regressor", "channel")
LAST = LAGGED.state("last", "series")  # series: the channels, then the inputs
ORIGIN = LAGGED.state("origin", "series")
P_LAGS = LAGGED.scratch("p", "p")  # only its length is used
Z = LAGGED.scratch("z", "column")
ERRORS = LAGGED.scratch("errors", "error", "channel")
TRANSPOSED = LAGGED.scratch("transposed", "twice", "window")
ZEROS = LAGGED.scratch("zeros", "unknown")


@inline
def regressors(b: Vec) -> Vec:
    """Z = (1, inputs, window). A missing input keeps its last value."""
    n, k, z, x = length(b, Y), length(b, X), vec(b, Z), vec(b, X)
    clear(z, padded(length(b, Z)))
    z[0] = b[INTERCEPT]
    for j in range(k):
        z[1 + j] = (vec(b, LAST)[n + j] if math.isnan(x[j]) else x[j]) - vec(b, ORIGIN)[n + j]
    for j in range(length(b, WINDOW)):
        z[1 + k + j] = vec(b, WINDOW)[j]
    return z


@inline
def shift(out: Vec, window: Vec, y: Vec, residual: Vec, n: int, p: int, size: int) -> None:
    """The window one row later. `out` may be `window`."""
    for j in range(size - 1, n - 1, -1):
        out[j] = window[j - n]
    for j in range(n):
        if p > 0:
            out[j] = y[j]
        if size > n * p:
            out[n * p + j] = residual[j]
