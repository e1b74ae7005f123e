"""The Kalman filter of a small model, for eight keys at once in the lanes of vector registers.

It is a twin of `filtering.step` that has no branches. P is kept as U'DU: each channel is taken in by
Bierman's update, and the time update is Thornton's weighted Gram-Schmidt. It needs a diagonal, positive R,
and a state that is no longer diffuse. A kernel is compiled for each size, so that all its loops unroll.

    state   one column for each key. Its rows are the predicted mean, D, and the rows of U; and then the sums: the
            squared innovations, the product of their variances over R, and what that has overflowed into
    model   the rows of A and of the state noise; the state's offset; for each channel its row of C, its offset and R;
            and the `constants`
"""

import functools
import math

import numpy as np

from ...linalg.dense import add_product, clear, copy, padded
from ...linalg.givens import include
from ...linalg.householder import LOG_2PI
from ...runtime.jit import Entry, entry, inline
from ...runtime.pointers import Array, Mat, Vec, Wide, corner, registers, root, table, tail, unroll, view, where_known
from ...runtime.pointers import load_wide as load
from ...runtime.pointers import splat_wide as splat
from ...runtime.pointers import store_wide as store
from ...statespace.filter_layout import Filter
from ...steps.row import block_of

LANES = 8
MOST_STATES = MOST_CHANNELS = 4
_TINY = 1e-300
_SQUARES, _PRODUCT, _LOGS = range(3)  # the rows of the sums


@inline
def _spread_out(out: Vec, stride: int, values: Wide, spare: Vec) -> None:
    if stride == 1:
        store(out, 0, values)
    else:
        store(spare, 0, values)
        for lane in range(LANES):
            out[lane * stride] = spare[lane]


@inline
def _get(held: Vec, i: int) -> Wide:
    return load(held, LANES * i)


@inline
def _put(held: Vec, i: int, values: Wide) -> None:
    store(held, LANES * i, values)


@inline
def _sums(state: Mat, n: int) -> Mat:
    return corner(state, n * (n + 2), 0)


@inline
def _take_state(state: Mat, n: int, x: Vec, d: Vec, u: Vec) -> None:
    for i in range(n):
        _put(x, i, load(state[i], 0))
        _put(d, i, load(state[n + i], 0))
        for j in range(i + 1, n):
            _put(u, n * i + j, load(state[n * (2 + i) + j], 0))


@inline
def _through_mean(row: Vec, offset: float, x: Vec, n: int) -> Wide:
    """offset + row x."""
    total = splat(offset)
    for i in range(n):
        total = total + row[i] * _get(x, i)
    return total


@inline
def _through_factor(row: Vec, u: Vec, i: int, n: int) -> Wide:
    """Entry i of U row'."""
    total = splat(row[i])
    for j in range(i + 1, n):
        total = total + row[j] * _get(u, n * i + j)
    return total


@inline
def _deviation(channel: Vec, n: int, d: Vec, u: Vec) -> Wide:
    variance = splat(channel[n + 1])
    for i in range(n):
        f = _through_factor(channel, u, i, n)
        variance = variance + _get(d, i) * f * f
    return root(variance)


@inline
def _bierman(value: Wide, c: int, channels: Mat, n: int, m: int, x: Vec, d: Vec, u: Vec, gain: Vec, sums: Mat) -> None:
    """Take in channel c, in the lanes that have a value."""
    channel, precision, zero = channels[c], channels[m, c], splat(0.0)
    error = value - _through_mean(channel, channel[n], x, n)
    variance, inverse = splat(channel[n + 1]), splat(precision)
    for i in range(n - 1, -1, -1):
        f = where_known(value, _through_factor(channel, u, i, n), zero)
        pull = _get(d, i) * f
        push = inverse * f
        kept = _get(d, i) * variance
        for j in range(i + 1, n):
            old = _get(u, n * i + j)
            _put(u, n * i + j, old - push * _get(gain, j))
            _put(gain, j, _get(gain, j) + pull * old)
        _put(gain, i, pull)
        variance = variance + pull * f
        inverse = 1.0 / variance
        _put(d, i, kept * inverse)
    for i in range(n):
        _put(x, i, _get(x, i) + where_known(value, error * inverse, zero) * _get(gain, i))
    term = where_known(value, error * error * inverse + channels[m + 1, c], zero)
    store(sums[_SQUARES], 0, load(sums[_SQUARES], 0) + term)
    store(sums[_PRODUCT], 0, load(sums[_PRODUCT], 0) * variance * precision)


@inline
def _orthogonalise(state: Mat, n: int, j: int, d: Vec, w: Vec, weighted: Vec) -> None:
    """Take column j of w out of the later columns. That gives entry j of D, and row j of U."""
    square = splat(0.0)
    for i in range(n + j + 1):
        cell = _get(w, n * i + j)
        _put(weighted, i, cell * _get(d, i) if i < n else cell)
        square = square + cell * _get(weighted, i)
    store(state[n + j], 0, square)
    inverse = 1.0 / (square + _TINY)
    for c in range(j + 1, n):
        slope = splat(0.0)
        for i in range(n + j + 1):
            slope = slope + _get(weighted, i) * _get(w, n * i + c)
        slope = slope * inverse
        store(state[n * (2 + j) + c], 0, slope)
        for i in range(n + j + 1):
            _put(w, n * i + c, _get(w, n * i + c) - slope * _get(w, n * i + j))


@inline
def _thornton(state: Mat, model: Mat, n: int, x: Vec, d: Vec, u: Vec, w: Vec, weighted: Vec) -> None:
    """The time update, into `state`. The rows of w are those of UA', with weights D, and then the noise's."""
    for j in range(n):
        store(state[j], 0, _through_mean(model[j], model[2 * n, j], x, n))
        for i in range(n):
            _put(w, n * i + j, _through_factor(model[j], u, i, n))
            _put(w, n * (n + i) + j, splat(model[n + i, j]))
    for j in range(n):
        _orthogonalise(state, n, j, d, w, weighted)


@inline
def _step(state: Mat, model: Mat, n: int, m: int, y: Vec, mean: Vec, std: Vec, now: Vec) -> None:
    """One row of the eight keys whose columns start `state`. The last four have each key's channels side by side."""
    x, d, u, w = registers(), registers(), registers(), registers()
    values, work, spare = registers(), registers(), registers()
    channels = corner(model, 2 * n + 1, 0)
    _take_state(state, n, x, d, u)
    for c in range(m):
        _spread_out(tail(mean, c), m, _through_mean(channels[c], channels[c, n], x, n), spare)
        _spread_out(tail(std, c), m, _deviation(channels[c], n, d, u), spare)
        for lane in range(LANES):
            values[LANES * c + lane] = y[lane * m + c]
    for c in range(m):
        _bierman(_get(values, c), c, channels, n, m, x, d, u, work, _sums(state, n))
    for c in range(m):
        estimate = _through_mean(channels[c], channels[c, n], x, n)
        _spread_out(tail(now, c), m, where_known(_get(values, c), _get(values, c), estimate), spare)
    _thornton(state, model, n, x, d, u, w, work)


@inline
def _start_keys(state: Array, start: Array, begin: Array, t: int) -> None:
    for k in range(len(begin)):
        for i in range(len(state) if t <= begin[k] else 0):
            view(state)[i, k] = start[i, k]


@inline
def _avoid_overflow(sums: Mat, keys: int) -> None:
    for k in range(keys):
        if sums[_PRODUCT, k] > 1e100:
            sums[_LOGS, k] += math.log(sums[_PRODUCT, k])
            sums[_PRODUCT, k] = 1.0


@functools.cache
def filter_lanes(n: int, m: int) -> Entry:
    """The kernel for n states and m channels.

    A key takes its state from `start` at row `begin` of its own; what is written for it before that row is void.
    """

    def lanes(
        model: Array, start: Array, state: Array, begin: Array, first: int, stop: int,
        rows: Array, predicted: Array, std: Array, filled: Array,
    ) -> None:  # fmt: skip
        unroll()
        keys, latest = len(begin), 0
        used = (first + keys) * m
        values, means = table(rows, stop, used), table(predicted, stop, used)
        deviations, estimates = table(std, stop, used), table(filled, stop, used)
        for k in range(keys):
            latest = max(latest, begin[k])
        for t in range(stop):
            if t <= latest:
                _start_keys(state, start, begin, t)
            for k in range(0, keys, LANES):
                at = (first + k) * m
                _step(
                    corner(view(state), 0, k), view(model), n, m,
                    tail(values[t], at), tail(means[t], at), tail(deviations[t], at), tail(estimates[t], at),
                )  # fmt: skip
            if t % (4 // m) == 0:
                _avoid_overflow(_sums(view(state), n), keys)

    lanes.__name__ = lanes.__qualname__ = f"lanes_{n}_{m}"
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
        sums = _sums(S, n)
        sums[_SQUARES, k] = sums[_LOGS, k] = 0.0
        sums[_PRODUCT, k] = 1.0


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
            sums = _sums(S, n)
            kf.loglik -= 0.5 * (sums[_SQUARES, k] + math.log(sums[_PRODUCT, k]) + sums[_LOGS, k])
            kf.rows += float(counts[k])
            kf.steady.holds = 0.0
            copy(view(blocks)[slots[k]], block, blocks.shape[1])


for _states in 1, 2:  # the commonest sizes are declared now, so that `warm_up` compiles them
    filter_lanes(_states, 1)


def constants(variances: Array) -> list[Array]:
    """The last two rows of `model`: 1 / R, and each channel's constant in the deviance."""
    return [1.0 / variances, LOG_2PI + np.log(variances)]
