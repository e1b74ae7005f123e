"""Whole passes of the ARIMA filter, for G13BEC's criteria and residuals. Each costs O(N)."""

import math

from ...linalg.dense import clear, copy, padded
from ...linalg.givens import ROUNDING, include, solve
from ...runtime.jit import entry, kernel
from ...runtime.pointers import Array, Mat, Vec, column, length, mat, table, vec, view
from ...statespace.family import X
from .input_filter import (
    DATA,
    EFFECTS,
    LAGS,
    LAST,
    ONCE,
    ORIGIN,
    ORIGINS,
    PULSE,
    SHAPES,
    STARTED,
    TWICE,
    remember,
    respond,
)
from .learning import CHANGE, FLOOR, FREE_CONSTANT, GRADIENT, INFORMATION, TRIANGLE, innovations
from .noise_filter import GAIN, LAST_ROW, MEANS, PARAMS, PSI, ROW, D, advance, expand, restart


@kernel
def _rewind(b: Vec, params: Vec) -> None:
    for j in range(length(b, PARAMS)):
        vec(b, PARAMS)[j] = params[j]
        vec(b, INFORMATION)[j] = vec(b, FLOOR)[j] = 0.0
        clear(mat(b, TRIANGLE)[j], padded(length(b, GRADIENT)))
    for i in range(length(b, X)):
        vec(b, LAST)[i], vec(b, ORIGINS)[i] = math.nan, 0.0
        for lag in range(int(mat(b, SHAPES)[i, LAGS])):
            mat(b, ONCE)[i, lag] = mat(b, TWICE)[i, lag] = mat(b, PULSE)[i, lag] = 0.0
    b[STARTED] = 0.0
    restart(b)
    expand(b)


@kernel
def _filter(b: Vec, y: float, x: Vec, series: int) -> float:
    """One row at fixed parameters. Leaves the innovations in GRADIENT, and returns their variance."""
    out, main, variance = vec(b, GRADIENT), length(b, MEANS) - 1, vec(b, D)[0]
    for i in range(length(b, X)):
        vec(b, X)[i] = x[i]
    out[main] = (y - b[ORIGIN]) - respond(b) - mat(b, MEANS)[main, 0]
    if series:
        innovations(b, out, series)
    remember(b)
    advance(b, out, series, not math.isnan(y))
    return math.inf if math.isnan(y) else variance


@entry("void(f8[::1], f8[::1], f8[:, ::1], f8[:, ::1], i8, i8, f8[:, ::1], f8[:, ::1], f8[:, ::1])", nogil=True)
def whiten(
    buffer: Array, y: Array, inputs: Array, trials: Array, free: int, marginal: int,
    residuals: Array, sums: Array, regressors: Array,
) -> None:  # fmt: skip
    """For each row of `trials`: replace its first `free` parameters by their generalised least squares.

    Its row of `residuals` gets the whitened residuals, and that of `sums` N, log det V and the log det of
    X'V⁻¹X for the first `marginal` columns. `regressors` is left with the last trial's whitened columns.
    """
    b = view(buffer)
    row, out, main, design = vec(b, ROW), vec(b, GRADIENT), length(b, MEANS) - 1, table(regressors, len(y), free)
    information, triangle, floor, change = vec(b, INFORMATION), mat(b, TRIANGLE), vec(b, FLOOR), vec(b, CHANGE)
    for k in range(len(trials)):
        _rewind(b, table(trials, len(trials), length(b, PARAMS))[k])
        white, total, count, product, log_det = (
            table(residuals, k + 1, len(y))[k],
            table(sums, k + 1, 3)[k],
            0.0,
            1.0,
            0.0,
        )
        for t in range(len(y)):
            variance = _filter(b, view(y)[t], table(inputs, len(y), length(b, X))[t], free)
            scale = 1.0 / math.sqrt(variance)
            white[t] = out[main] * scale if variance < math.inf else 0.0
            for j in range(free):
                design[t, j] = out[j] * scale
            if variance < math.inf:
                count, product = count + 1.0, product * variance
                if product > 1e100:
                    log_det, product = log_det + math.log(product), 1.0
                if free:
                    clear(row, padded(free + 1))
                    for j in range(free):
                        row[j] = design[t, j]
                        floor[j] += ROUNDING * (row[j] ** 2 + (scale * vec(b, DATA)[j]) ** 2)
                    row[free] = white[t]
                    include(information, triangle, row, 1.0, free, padded(free + 1), floor)
        total[0], total[1], total[2] = count, log_det + math.log(product), 0.0
        solve(triangle, free, change)
        for j in range(free):
            table(trials, len(trials), length(b, PARAMS))[k, j] += change[j]
            if j < marginal and (j > 0 or b[FREE_CONSTANT] == 1.0):
                total[2] += math.log(information[j]) if information[j] > 0.0 else -math.inf
            for t in range(len(y)):
                white[t] -= change[j] * design[t, j]


@kernel
def _shocks(b: Vec, tape: Mat, rows: int, out: Vec) -> None:
    """The disturbance smoother: r <- T'r + Z'(e / f - gain'r), and the shock is psi'r."""
    r, back = length(b, D), vec(b, ROW)
    clear(back, padded(r))
    for t in range(rows - 1, -1, -1):
        last = back[r - 1]
        for i in range(r):
            out[t] -= tape[t, i] * back[i]
        for i in range(r - 1, -1, -1):
            back[i] = (back[i - 1] if i else out[t]) + last * vec(b, LAST_ROW)[i]
        out[t] = 0.0
        for i in range(r):
            out[t] += vec(b, PSI)[i] * back[i]


@entry("void(f8[::1], f8[::1], f8[:, ::1], f8[::1], f8[::1], f8[:, ::1], f8[:, ::1])", nogil=True)
def decompose(
    buffer: Array, y: Array, inputs: Array, params: Array, shocks: Array, effects: Array, tape: Array
) -> None:
    """Fill in E[e_t | all rows] and each input's effect. `tape` is (rows, the padded state), and zero."""
    b = view(buffer)
    _rewind(b, column(params, length(b, PARAMS)))
    for t in range(len(y)):
        variance = _filter(b, view(y)[t], table(inputs, len(y), length(b, X))[t], 0)
        column(shocks, len(y))[t] = vec(b, GRADIENT)[length(b, MEANS) - 1] / variance if variance < math.inf else 0.0
        if not math.isnan(view(y)[t]):
            copy(table(tape, len(y), padded(length(b, D)))[t], vec(b, GAIN), padded(length(b, D)))
        for i in range(length(b, X)):
            table(effects, len(y), length(b, X))[t, i] = vec(b, EFFECTS)[i]
    _shocks(b, table(tape, len(y), padded(length(b, D))), len(y), column(shocks, len(y)))
