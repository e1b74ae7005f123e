"""Whole passes of the ARIMA filter, for G13BEC's criteria and residuals. Each costs O(N)."""

import math

from ...linalg.dense import clear, copy, padded
from ...linalg.givens import ROUNDING, include, solve
from ...runtime.jit import entry, kernel
from ...runtime.pointers import Array, Mat, Vec, column, table, view
from .input_filter import remember, respond
from .layout import Arima, Noise, Transition
from .learning import innovations
from .noise_filter import advance, expand, restart


@kernel
def _rewind(arima: Arima, params: Vec) -> None:
    for j in range(arima.parameters.count):
        arima.parameters.values[j] = params[j]
        arima.learning.information[j] = arima.learning.floor[j] = 0.0
        clear(arima.learning.triangle[j], padded(arima.learning.columns))
    for i in range(arima.inputs):
        arima.transfers.last[i] = math.nan
        arima.transfers.origins[i] = 0.0
        for lag in range(int(arima.transfers.shapes[i].lags)):
            arima.transfers.once[i, lag] = arima.transfers.twice[i, lag] = arima.transfers.pulse[i, lag] = 0.0
    arima.transfers.started = 0.0
    restart(arima.noise, arima.parameters)
    expand(arima.noise, arima.parameters, arima.transition)


@kernel
def _filter(arima: Arima, y: float, x: Vec, series: int) -> float:
    """One row at fixed parameters. Leaves the innovations in `gradient`, and returns their variance."""
    out = arima.learning.gradient
    main = arima.noise.series - 1
    variance = arima.noise.weights[0]
    for i in range(arima.inputs):
        arima.x[i] = x[i]
    out[main] = (y - arima.transfers.origin) - respond(arima) - arima.noise.means[main, 0]
    if series:
        innovations(arima.learning, arima.noise, arima.transfers, out, series)
    remember(arima)
    advance(arima.noise, arima.parameters, arima.transition, out, series, not math.isnan(y))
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
    arima = Arima(view(buffer))
    row = arima.noise.row
    out = arima.learning.gradient
    main = arima.noise.series - 1
    design = table(regressors, len(y), free)
    information = arima.learning.information
    triangle = arima.learning.triangle
    floor = arima.learning.floor
    change = arima.learning.change
    for k in range(len(trials)):
        _rewind(arima, table(trials, len(trials), arima.parameters.count)[k])
        white = table(residuals, k + 1, len(y))[k]
        total = table(sums, k + 1, 3)[k]
        count = 0.0
        product = 1.0
        log_det = 0.0
        for t in range(len(y)):
            variance = _filter(arima, view(y)[t], table(inputs, len(y), arima.inputs)[t], free)
            scale = 1.0 / math.sqrt(variance)
            white[t] = out[main] * scale if variance < math.inf else 0.0
            for j in range(free):
                design[t, j] = out[j] * scale
            if variance < math.inf:
                count = count + 1.0
                product = product * variance
                if product > 1e100:
                    log_det = log_det + math.log(product)
                    product = 1.0
                if free:
                    clear(row, padded(free + 1))
                    for j in range(free):
                        row[j] = design[t, j]
                        floor[j] += ROUNDING * (row[j] ** 2 + (scale * arima.transfers.derivatives[j]) ** 2)
                    row[free] = white[t]
                    include(information, triangle, row, 1.0, free, padded(free + 1), floor)
        total[0] = count
        total[1] = log_det + math.log(product)
        total[2] = 0.0
        solve(triangle, free, change)
        for j in range(free):
            table(trials, len(trials), arima.parameters.count)[k, j] += change[j]
            if j < marginal and (j > 0 or arima.learning.free_constant == 1.0):
                total[2] += math.log(information[j]) if information[j] > 0.0 else -math.inf
            for t in range(len(y)):
                white[t] -= change[j] * design[t, j]


@kernel
def _shocks(noise: Noise, transition: Transition, tape: Mat, rows: int, out: Vec) -> None:
    """The disturbance smoother: r <- T'r + Z'(e / f - gain'r), and the shock is psi'r."""
    r, back = noise.states, noise.row
    clear(back, padded(r))
    for t in range(rows - 1, -1, -1):
        last = back[r - 1]
        for i in range(r):
            out[t] -= tape[t, i] * back[i]
        for i in range(r - 1, -1, -1):
            back[i] = (back[i - 1] if i else out[t]) + last * transition.last_row[i]
        out[t] = 0.0
        for i in range(r):
            out[t] += transition.psi[i] * back[i]


@entry("void(f8[::1], f8[::1], f8[:, ::1], f8[::1], f8[::1], f8[:, ::1], f8[:, ::1])", nogil=True)
def decompose(
    buffer: Array, y: Array, inputs: Array, params: Array, shocks: Array, effects: Array, tape: Array
) -> None:
    """Fill in E[e_t | all rows] and each input's effect. `tape` is (rows, the padded state), and zero."""
    arima = Arima(view(buffer))
    _rewind(arima, column(params, arima.parameters.count))
    for t in range(len(y)):
        variance = _filter(arima, view(y)[t], table(inputs, len(y), arima.inputs)[t], 0)
        column(shocks, len(y))[t] = (
            arima.learning.gradient[arima.noise.series - 1] / variance if variance < math.inf else 0.0
        )
        if not math.isnan(view(y)[t]):
            copy(table(tape, len(y), padded(arima.noise.states))[t], arima.noise.gain, padded(arima.noise.states))
        for i in range(arima.inputs):
            table(effects, len(y), arima.inputs)[t, i] = arima.transfers.effects[i]
    _shocks(
        arima.noise, arima.transition, table(tape, len(y), padded(arima.noise.states)), len(y), column(shocks, len(y))
    )
