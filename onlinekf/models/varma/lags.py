"""What every VARMA method keeps: a window of lags, and the coefficients that act on it."""

import math

from ...linalg.dense import clear, padded
from ...runtime.fields import scalar, scratch, size, state
from ...runtime.jit import inline
from ...runtime.pointers import Mat, Vec
from ...steps.row import GatedRow


class Lagged(GatedRow):
    window_size: int = size("window")
    regressors: int = size("regressor")
    columns: int = size("column")
    ar_order: int = size("p")
    intercept: float = scalar()
    window: Vec = state("window")
    coef: Mat = state("regressor", "channel")
    last: Vec = state("series")  # series: the channels, then the inputs
    origin: Vec = state("series")
    z: Vec = scratch("column")  # the regressors
    errors: Mat = scratch("error", "channel")
    transposed: Mat = scratch("twice", "window")
    zeros: Vec = scratch("unknown")


@inline
def regressors(varma: Lagged) -> Vec:
    """Z = (1, inputs, window). A missing input keeps its last value."""
    n = varma.channels
    k = varma.inputs
    z = varma.z
    x = varma.x
    clear(z, padded(varma.columns))
    z[0] = varma.intercept
    for j in range(k):
        z[1 + j] = (varma.last[n + j] if math.isnan(x[j]) else x[j]) - varma.origin[n + j]
    for j in range(varma.window_size):
        z[1 + k + j] = varma.window[j]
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
