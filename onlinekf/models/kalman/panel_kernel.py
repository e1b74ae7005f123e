"""The Kalman filter of a small model, for eight keys at once in the lanes of vector registers.

It is the one twin of `filtering.step`, and has no branches. P is kept as U'DU: each channel is taken in by
Bierman's update, and the time update is Thornton's weighted Gram-Schmidt. It needs a diagonal, positive R,
and a state that is no longer diffuse. A kernel is compiled for each size, so that all its loops unroll.
"""

import functools
import math

import numpy as np

from ...linalg.dense import add_product, clear, copy, padded
from ...linalg.givens import include
from ...linalg.householder import LOG_2PI
from ...runtime.jit import Entry, entry, inline
from ...runtime.pointers import UNROLLED, Array, Vec, Wide, registers, root, table, tail, view, where_known
from ...runtime.pointers import load_wide as load
from ...runtime.pointers import splat_wide as splat
from ...runtime.pointers import store_wide as store
from ...statespace.filter_layout import Filter
from ...steps.row import block_of

LANES = 8
MOST_STATES = MOST_CHANNELS = 4
_TINY = 1e-300


@inline
def _spread_out(out: Vec, stride: int, values: Wide, spare: Vec) -> None:
    if stride == 1:
        store(out, 0, values)
    else:
        store(spare, 0, values)
        for lane in range(LANES):
            out[lane * stride] = spare[lane]


@functools.cache
def filter_lanes(n: int, m: int) -> Entry:
    """The kernel for n states and m channels. Both tables below have one column for each key.

    `state` holds the predicted mean, D, and the rows of U; then the sum of the squared innovations, the
    product of their variances over R, and what that has overflowed into. `model` holds A, the rows of the
    state noise, the state's offset, and for each channel its row of C, its offset and R. A key takes its
    state from `start` at row `begin` of its own; what is written for it before that row is void.
    """
    weights = n
    factor = 2 * n
    squares = n * (n + 2)
    product = n * (n + 2) + 1
    logs = n * (n + 2) + 2

    def lanes(
        model: Array, start: Array, state: Array, begin: Array, first: int, stop: int,
        rows: Array, predicted: Array, std: Array, filled: Array,
    ) -> None:  # fmt: skip
        M = view(model)
        S = view(state)
        keys = len(begin)
        latest = 0
        x = registers()
        d = registers()
        u = registers()
        w = registers()
        gain = registers()
        cells = registers()
        used = (first + keys) * m
        values = table(rows, stop, used)
        means = table(predicted, stop, used)
        deviations = table(std, stop, used)
        estimates = table(filled, stop, used)
        for k in range(keys):
            latest = max(latest, begin[k])
        for t in range(stop):
            for k in range(keys if t <= latest else 0):
                for i in range(len(state) if t <= begin[k] else 0):
                    S[i, k] = start[i, k]
            y = values[t]
            out_mean = means[t]
            out_std = deviations[t]
            out_now = estimates[t]
            for k in range(0, keys, LANES):
                at = (first + k) * m
                for i in range(n):
                    store(x, LANES * i, load(S[i], k))
                    store(d, LANES * i, load(S[weights + i], k))
                    for j in range(n):
                        store(
                            u, LANES * (n * i + j), load(S[factor + n * i + j], k) if j > i else splat(1.0 * (i == j))
                        )
                for c in range(m):
                    C = M[2 * n + 1 + c]
                    mean = splat(C[n])
                    variance = splat(C[n + 1])
                    for i in range(n):
                        f = splat(C[i])
                        for j in range(i + 1, n):
                            f = f + C[j] * load(u, LANES * (n * i + j))
                        mean = mean + C[i] * load(x, LANES * i)
                        variance = variance + load(d, LANES * i) * f * f
                    _spread_out(tail(out_mean, at + c), m, mean, cells)
                    _spread_out(tail(out_std, at + c), m, root(variance), cells)
                    for lane in range(LANES):
                        cells[LANES * (2 + c) + lane] = y[at + lane * m + c]
                for c in range(m):
                    C = M[2 * n + 1 + c]
                    value = load(cells, LANES * (2 + c))
                    error = value - C[n]
                    variance = splat(C[n + 1])
                    inverse = splat(M[2 * n + 1 + m, c])
                    for i in range(n):
                        error = error - C[i] * load(x, LANES * i)
                        store(gain, LANES * i, splat(0.0))
                    for i in range(n - 1, -1, -1):
                        f = splat(C[i])
                        for j in range(i + 1, n):
                            f = f + C[j] * load(u, LANES * (n * i + j))
                        f = where_known(value, f, splat(0.0))
                        pull = load(d, LANES * i) * f
                        push = inverse * f
                        kept = load(d, LANES * i) * variance
                        for j in range(i + 1, n):
                            old = load(u, LANES * (n * i + j))
                            store(u, LANES * (n * i + j), old - push * load(gain, LANES * j))
                            store(gain, LANES * j, load(gain, LANES * j) + pull * old)
                        store(gain, LANES * i, pull)
                        variance = variance + pull * f
                        inverse = 1.0 / variance
                        store(d, LANES * i, kept * inverse)
                    for i in range(n):
                        store(
                            x,
                            LANES * i,
                            load(x, LANES * i)
                            + where_known(value, error * inverse, splat(0.0)) * load(gain, LANES * i),
                        )
                    term = where_known(value, error * error * inverse + M[2 * n + 2 + m, c], splat(0.0))
                    store(S[squares], k, load(S[squares], k) + term)
                    store(S[product], k, load(S[product], k) * variance * M[2 * n + 1 + m, c])
                for c in range(m):
                    C = M[2 * n + 1 + c]
                    value = load(cells, LANES * (2 + c))
                    mean = splat(C[n])
                    for i in range(n):
                        mean = mean + C[i] * load(x, LANES * i)
                    _spread_out(tail(out_now, at + c), m, where_known(value, value, mean), cells)
                for j in range(n):
                    mean = splat(M[2 * n, j])
                    for i in range(n):
                        mean = mean + M[j, i] * load(x, LANES * i)
                        moved = splat(M[j, i])
                        for c in range(i + 1, n):
                            moved = moved + M[j, c] * load(u, LANES * (n * i + c))
                        store(w, LANES * (n * i + j), moved)
                        store(w, LANES * (n * (n + i) + j), splat(M[n + i, j]))
                    store(S[j], k, mean)
                for j in range(n):
                    total = splat(0.0)
                    for i in range(n + j + 1):
                        cell = load(w, LANES * (n * i + j))
                        store(gain, LANES * i, cell * load(d, LANES * i) if i < n else cell)
                        total = total + cell * load(gain, LANES * i)
                    store(S[weights + j], k, total)
                    inverse = 1.0 / (total + _TINY)
                    for c in range(j + 1, n):
                        total = splat(0.0)
                        for i in range(n + j + 1):
                            total = total + load(gain, LANES * i) * load(w, LANES * (n * i + c))
                        total = total * inverse
                        store(S[factor + n * j + c], k, total)
                        for i in range(n + j + 1):
                            store(
                                w,
                                LANES * (n * i + c),
                                load(w, LANES * (n * i + c)) - total * load(w, LANES * (n * i + j)),
                            )
            for k in range(keys if t % (4 // m) == 0 else 0):
                if S[product, k] > 1e100:
                    S[logs, k] += math.log(S[product, k])
                    S[product, k] = 1.0

    lanes.__name__ = lanes.__qualname__ = f"lanes_{UNROLLED}_{n}_{m}"
    matrix = "f8[:, ::1]"
    return Entry(
        lanes, f"void({matrix}, {matrix}, {matrix}, i8[::1], i8, i8, {matrix}, {matrix}, {matrix}, {matrix})", True
    )


@entry("void(f8[::1], f8[:, ::1], i8[::1], f8[:, ::1], f8[:, ::1])", nogil=True)
def unpack(buffer: Array, blocks: Array, slots: Array, start: Array, work: Array) -> None:
    """Each key's prediction of the next row, as a column of `start`. `work` is (7, 4) zeros."""
    kf = Filter(view(buffer))
    S, U = view(start), view(work)
    n = kf.system.states
    M = padded(kf.channels)
    block = block_of(kf)
    for k in range(len(slots)):
        copy(block, view(blocks)[slots[k]], blocks.shape[1])
        clear(U[4], 4)
        for i in range(n):
            copy(U[5], kf.prediction.factor[i], 4)
            include(U[4], U, U[5], 1.0, n, 4, U[6])
        for i in range(n):
            S[i, k] = kf.prediction.mean[M + i]
            S[n + i, k] = U[4, i]
            for j in range(n):
                S[n * (2 + i) + j, k] = U[i, j] if U[4, i] > 0.0 else 0.0
        S[n * (n + 2), k] = 0.0
        S[n * (n + 2) + 1, k] = 1.0
        S[n * (n + 2) + 2, k] = 0.0


@entry("void(f8[::1], f8[:, ::1], i8[::1], f8[:, ::1], i8[::1])", nogil=True)
def repack(buffer: Array, blocks: Array, slots: Array, state: Array, counts: Array) -> None:
    """The inverse, for each key that the lanes took through some rows."""
    kf = Filter(view(buffer))
    S = view(state)
    n = kf.system.states
    M = padded(kf.channels)
    block = block_of(kf)
    ahead = kf.prediction.mean
    for k in range(len(slots)):
        if counts[k] > 0:
            copy(block, view(blocks)[slots[k]], blocks.shape[1])
            for i in range(n):
                ahead[M + i] = S[i, k]
                deviation = math.sqrt(S[n + i, k])
                for j in range(i, n):
                    kf.prediction.factor[i, j] = deviation * S[n * (2 + i) + j, k] if j > i else deviation
            copy(ahead, kf.system.obs_offset, M)
            add_product(ahead, tail(ahead, M), kf.system.observation, n, M)
            kf.loglik -= 0.5 * (S[n * (n + 2), k] + math.log(S[n * (n + 2) + 1, k]) + S[n * (n + 2) + 2, k])
            kf.rows += float(counts[k])
            kf.steady.holds = 0.0
            copy(view(blocks)[slots[k]], block, blocks.shape[1])


for _states in 1, 2:  # the commonest sizes are declared now, so that `warm_up` compiles them
    filter_lanes(_states, 1)


def constants(variances: Array) -> list[Array]:
    """The last two rows of `model`: 1 / R, and each channel's constant in the deviance."""
    return [1.0 / variances, LOG_2PI + np.log(variances)]
