"""How close a matrix lag polynomial is to instability."""

import math

from ..runtime.jit import inline, kernel
from ..runtime.pointers import Mat, Vec
from .dense import clear, multiply, padded, scale

_SQUARINGS = 24


@kernel
def radius(B: Mat, sign: float, n: int, lags: int, squares: Vec, limit: float, M: Mat, spare: Mat) -> float:
    """An upper bound on the spectral radius of y_t = sign (y_{t-1}, ..., y_{t-lags}) B.

    The k-th root of the norm of the companion matrix's k-th power bounds the radius and tends to it, so
    square until the bound is under `limit`, or as tight as it will get. Channels are scaled by the roots
    of `squares`, which makes the answer free of units. M and `spare` are overwritten.
    """
    size = n * lags
    width = padded(size)
    for i in range(size):
        clear(M[i], width)
        for j in range(n):
            if squares[j] > 0.0:
                M[i, j] = sign * B[i, j] * math.sqrt(squares[i % n] / squares[j])
        if i + n < size:
            M[i, i + n] = 1.0
    log_bound, share = 0.0, 1.0
    for _ in range(_SQUARINGS):
        total = 0.0
        for i in range(size):
            for j in range(size):
                total += M[i, j] * M[i, j]
        if total == 0.0:
            return 0.0
        log_bound += 0.5 * share * math.log(total)
        if log_bound < math.log(limit):
            break
        for i in range(size):
            scale(M[i], 1.0 / math.sqrt(total), width)
        multiply(spare, M, M, size, size, width, size, size)
        M, spare, share = spare, M, 0.5 * share
    return math.exp(log_bound)


@inline
def shrink(B: Mat, sign: float, n: int, lags: int, squares: Vec, limit: float, M: Mat, spare: Mat) -> None:
    """Pull the roots of B in until their `radius` is at most `limit`."""
    bound = radius(B, sign, n, lags, squares, limit, M, spare)
    if bound > limit:
        for i in range(n * lags):
            for j in range(n):
                B[i, j] *= math.pow(limit / bound, float(i // n + 1))
