"""The Kalman filter of a small model, for four keys at once in the lanes of a vector register.

It is the one twin of `kalman.step`, and has no branches. P is kept as U'DU: each channel is taken in by
Bierman's update, and the time update is Thornton's weighted Gram-Schmidt. It needs a diagonal, positive R,
and a state that is no longer diffuse. A kernel is compiled for each size, so that all its loops unroll.
"""

import functools
import math

import numpy as np

from .householder import LOG_2PI
from .jit import Entry
from .views import UNROLLED, Array, load, registers, root, splat, store, view, where_known

MOST_STATES = MOST_CHANNELS = 4
_TINY = 1e-300


@functools.cache
def filter_lanes(n: int, m: int) -> Entry:
    """The kernel for n states and m channels. Both tables below have one column for each key.

    `state` holds the predicted mean, D, and the rows of U; then the sum of the squared innovations, the
    product of their variances over R, and what that has overflowed into. `model` holds A, the rows of the
    state noise, the state's offset, and for each channel its row of C, its offset and R. A key takes its
    state from `start` at row `begin` of its own; what is written for it before that row is void.
    """
    weights, factor, squares, product, logs = n, 2 * n, n * (n + 2), n * (n + 2) + 1, n * (n + 2) + 2

    def lanes(
        model: Array, start: Array, state: Array, begin: Array, first: int, stop: int,
        rows: Array, predicted: Array, std: Array, filled: Array,
    ) -> None:  # fmt: skip
        M, S, keys, latest = view(model), view(state), len(begin), 0
        x, d, u, w, gain, cells = registers(), registers(), registers(), registers(), registers(), registers()
        for k in range(keys):
            latest = max(latest, begin[k])
        for t in range(stop):
            for k in range(keys if t <= latest else 0):
                for i in range(len(state) if t <= begin[k] else 0):
                    S[i, k] = start[i, k]
            y, out_mean, out_std, out_now = view(rows)[t], view(predicted)[t], view(std)[t], view(filled)[t]
            for k in range(0, keys, 4):
                at = (first + k) * m
                for i in range(n):
                    store(x, 4 * i, load(S[i], k))
                    store(d, 4 * i, load(S[weights + i], k))
                    for j in range(n):
                        store(u, 4 * (n * i + j), load(S[factor + n * i + j], k) if j > i else splat(1.0 * (i == j)))
                for c in range(m):
                    C = M[2 * n + 1 + c]
                    mean, variance = splat(C[n]), splat(C[n + 1])
                    for i in range(n):
                        f = splat(C[i])
                        for j in range(i + 1, n):
                            f = f + C[j] * load(u, 4 * (n * i + j))
                        mean, variance = mean + C[i] * load(x, 4 * i), variance + load(d, 4 * i) * f * f
                    store(cells, 0, mean)
                    store(cells, 4, root(variance))
                    for lane in range(4):
                        out_mean[at + lane * m + c], out_std[at + lane * m + c] = cells[lane], cells[4 + lane]
                        cells[8 + 4 * c + lane] = y[at + lane * m + c]
                for c in range(m):
                    C, value = M[2 * n + 1 + c], load(cells, 8 + 4 * c)
                    error, variance, inverse = value - C[n], splat(C[n + 1]), splat(M[2 * n + 1 + m, c])
                    for i in range(n):
                        error = error - C[i] * load(x, 4 * i)
                        store(gain, 4 * i, splat(0.0))
                    for i in range(n - 1, -1, -1):
                        f = splat(C[i])
                        for j in range(i + 1, n):
                            f = f + C[j] * load(u, 4 * (n * i + j))
                        f = where_known(value, f, splat(0.0))
                        pull, push, kept = load(d, 4 * i) * f, inverse * f, load(d, 4 * i) * variance
                        for j in range(i + 1, n):
                            old = load(u, 4 * (n * i + j))
                            store(u, 4 * (n * i + j), old - push * load(gain, 4 * j))
                            store(gain, 4 * j, load(gain, 4 * j) + pull * old)
                        store(gain, 4 * i, pull)
                        variance = variance + pull * f
                        inverse = 1.0 / variance
                        store(d, 4 * i, kept * inverse)
                    for i in range(n):
                        store(
                            x,
                            4 * i,
                            load(x, 4 * i) + where_known(value, error * inverse, splat(0.0)) * load(gain, 4 * i),
                        )
                    term = where_known(value, error * error * inverse + M[2 * n + 2 + m, c], splat(0.0))
                    store(S[squares], k, load(S[squares], k) + term)
                    store(S[product], k, load(S[product], k) * variance * M[2 * n + 1 + m, c])
                for c in range(m):
                    C, value = M[2 * n + 1 + c], load(cells, 8 + 4 * c)
                    mean = splat(C[n])
                    for i in range(n):
                        mean = mean + C[i] * load(x, 4 * i)
                    store(cells, 0, where_known(value, value, mean))
                    for lane in range(4):
                        out_now[at + lane * m + c] = cells[lane]
                for j in range(n):
                    mean = splat(M[2 * n, j])
                    for i in range(n):
                        mean, moved = mean + M[j, i] * load(x, 4 * i), splat(M[j, i])
                        for c in range(i + 1, n):
                            moved = moved + M[j, c] * load(u, 4 * (n * i + c))
                        store(w, 4 * (n * i + j), moved)
                        store(w, 4 * (n * (n + i) + j), splat(M[n + i, j]))
                    store(S[j], k, mean)
                for j in range(n):
                    total = splat(0.0)
                    for i in range(n + j + 1):
                        entry = load(w, 4 * (n * i + j))
                        store(gain, 4 * i, entry * load(d, 4 * i) if i < n else entry)
                        total = total + entry * load(gain, 4 * i)
                    store(S[weights + j], k, total)
                    inverse = 1.0 / (total + _TINY)
                    for c in range(j + 1, n):
                        total = splat(0.0)
                        for i in range(n + j + 1):
                            total = total + load(gain, 4 * i) * load(w, 4 * (n * i + c))
                        total = total * inverse
                        store(S[factor + n * j + c], k, total)
                        for i in range(n + j + 1):
                            store(w, 4 * (n * i + c), load(w, 4 * (n * i + c)) - total * load(w, 4 * (n * i + j)))
            for k in range(keys if t % (4 // m) == 0 else 0):
                if S[product, k] > 1e100:
                    S[logs, k] += math.log(S[product, k])
                    S[product, k] = 1.0

    lanes.__name__ = lanes.__qualname__ = f"lanes_{UNROLLED}_{n}_{m}"
    table = "f8[:, ::1]"
    return Entry(lanes, f"void({table}, {table}, {table}, i8[::1], i8, i8, {table}, {table}, {table}, {table})", True)


def constants(variances: Array) -> list[Array]:
    """The last two rows of `model`: 1 / R, and each channel's constant in the deviance."""
    return [1.0 / variances, LOG_2PI + np.log(variances)]
