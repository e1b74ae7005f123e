"""The filter of a dynamic factor model, at a cost linear in the number of series.

    y_t = level + loadings f_t + e_t,   e_t = rho e_{t-1} + sigma u_t,   f_t a VAR(p) of r factors

The e of a series is not in the state. If it was last seen at s, then y_t - rho^(t-s) y_s depends only on
f_t, f_s and fresh noise. So the state keeps f for the latest periods, and for a few older ones at which
some series was last seen. A slow series is a weighted sum of a hidden series like y, whose lags are in the
state. Columns:

    [ the value being observed, 3 spare | hidden lags | f at each kept period | the smoother's ]
"""

import math

from ...linalg.dense import add, clear, copy, padded
from ...linalg.householder import LOG_2PI, compress, reflect
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec, tail
from .layout import FactorModel, Filtered, Parameters, Series, Structure

OLD_PERIODS = 8  # with more than this, the oldest f is fixed at its estimate
_FORGOTTEN = 1e-14


@inline
def size_of(filtered: Filtered, structure: Structure) -> int:
    return structure.first_factor + structure.factors * int(filtered.kept)


@inline
def _load(parameters: Parameters, structure: Structure, i: int, v: Vec, column: int) -> float:
    total = 0.0
    loadings = parameters.loadings[i]
    for k in range(structure.factors):
        total += loadings[k] * v[column + k]
    return total


@inline
def _column(filtered: Filtered, structure: Structure, age: float) -> int:
    """Where f of that long ago is, or 0."""
    for k in range(int(filtered.kept)):
        if filtered.ages[k] == age:
            return structure.first_factor + k * structure.factors
    return 0


@kernel
def _newest(parameters: Parameters, structure: Structure, out: Vec, v: Vec) -> None:
    """Write the next period's f and hidden series, from the state v."""
    r = structure.factors
    first = structure.first_factor
    coef = parameters.coef
    for k in range(r):
        total = 0.0
        for j in range(structure.lagged):
            total += v[first + j] * coef[j, k]
        out[first + k] = total
    for k in range(structure.slow_count):
        i = int(structure.slow_series[k])
        column = int(structure.hidden[i].first)
        out[column] = _load(parameters, structure, i, out, first) + parameters.rho[i] * (
            v[column] - _load(parameters, structure, i, v, first)
        )
        for lag in range(1, int(structure.hidden[i].count)):
            out[column + lag] = v[column + lag - 1]


@inline
def _sight(
    parameters: Parameters, series: Series, structure: Structure, i: int, now: Vec, then: Vec, column: int
) -> float:
    """The part of series i that depends on the state; `then` has f of its last value at `column`."""
    hidden = int(structure.hidden[i].first)
    if hidden:
        total = 0.0
        for c in range(hidden, hidden + int(structure.hidden[i].count)):
            total += structure.weights[c] * now[c]
        return total
    total = _load(parameters, structure, i, now, structure.first_factor)
    return total - series.decay[i] * _load(parameters, structure, i, then, column) if column else total


@inline
def _offset(parameters: Parameters, series: Series, i: int) -> float:
    return parameters.level[i] + series.decay[i] * (series.last[i] - parameters.level[i])


@inline
def estimate_of(model: FactorModel, i: int) -> float:
    return _offset(model.parameters, model.series, i) + _sight(
        model.parameters,
        model.series,
        model.structure,
        i,
        model.filtered.mean,
        model.filtered.mean,
        int(model.series.pairs[i].column),
    )


@inline
def decay(parameters: Parameters, series: Series, structure: Structure, i: int, gap: float) -> None:
    rho = parameters.rho[i]
    power = 0.0 if gap == 0.0 or structure.hidden[i].first else rho if gap == 1.0 else math.pow(rho, gap)
    series.decay[i] = power
    series.spread[i] = (1.0 - power * power) / (1.0 - rho * rho)


@kernel
def expect(model: FactorModel) -> None:
    ahead = model.filtered.ahead
    _newest(model.parameters, model.structure, ahead, model.filtered.mean)
    for i in range(model.channels):
        decay(model.parameters, model.series, model.structure, i, model.series.gap[i])
        model.predicted[i] = _offset(model.parameters, model.series, i) + _sight(
            model.parameters,
            model.series,
            model.structure,
            i,
            ahead,
            model.filtered.mean,
            _column(model.filtered, model.structure, model.series.gap[i] - 1.0),
        )


@inline
def _plan(model: FactorModel) -> int:
    """List in `plan` the kept periods that stay, and return their number."""
    kept = 0
    recent = model.filtered.most_periods - OLD_PERIODS - 1
    gap = model.series.gap
    for k in range(int(model.filtered.kept)):
        needed = k < recent
        for i in range(0 if needed else model.channels):
            if gap[i] == model.filtered.ages[k] + 1.0 and abs(model.series.decay[i]) > _FORGOTTEN:
                needed = kept < model.filtered.most_periods - 1
                if not needed:
                    model.series.last[i] -= _load(
                        model.parameters,
                        model.structure,
                        i,
                        model.filtered.mean,
                        model.structure.first_factor + k * model.structure.factors,
                    )
        if needed:
            model.filtered.plan[kept] = float(k)
            kept += 1
    return kept


@kernel
def predict(model: FactorModel, carried: int) -> int:
    """The time update, after `expect`. With `carried` columns, they start as the identity.

    Returns the number of rows that W had; those after `sources` now hold only the smoother's columns.
    """
    r = model.structure.factors
    first = model.structure.first_factor
    rows = int(model.filtered.sources)
    w = model.filtered.factor
    row = model.filtered.row
    before = padded(size_of(model.filtered, model.structure))
    kept = _plan(model)
    plan = model.filtered.plan
    ages = model.filtered.ages
    size = first + r * (kept + 1)
    width = padded(size) + carried
    for s in range(-1, rows):
        v = model.filtered.mean if s < 0 else w[s]
        copy(row, v, before)
        clear(v, max(width, before))
        _newest(model.parameters, model.structure, v, row)
        for k in range(kept):
            for j in range(r):
                v[first + (k + 1) * r + j] = row[first + int(plan[k]) * r + j]
        if carried and s >= 0:
            v[padded(size) + s] = 1.0
    for k in range(kept):
        row[k] = ages[int(plan[k])] + 1.0
    for k in range(kept):
        ages[k + 1] = row[k]
    model.filtered.kept = float(kept + 1)
    for k in range(r):
        clear(w[rows + k], width)
        for j in range(r):
            w[rows + k, first + j] = model.parameters.noise[k, j]
    total = rows + r
    for i in range(model.channels):
        column = int(model.structure.hidden[i].first)
        pair = model.series.pairs[i]
        pair.elapsed = model.series.gap[i]
        pair.previous = model.series.last[i] - model.parameters.level[i]
        pair.column = float(_column(model.filtered, model.structure, pair.elapsed)) if pair.elapsed > 0.0 else 0.0
        if column:
            for k in range(r):
                w[rows + k, column] = _load(model.parameters, model.structure, i, w[rows + k], first)
            clear(w[total], width)
            w[total, column] = model.parameters.sigma[i]
            total += 1
    model.filtered.sources = float(compress(w, total, size, width))
    return total


@inline
def _project(model: FactorModel, i: int) -> float:
    """Put series i in column 0 of W, and its own noise in `row`. Returns its variance."""
    w = model.filtered.factor
    column = int(model.series.pairs[i].column)
    own = 0.0 if model.structure.hidden[i].first else model.parameters.sigma[i] * math.sqrt(model.series.spread[i])
    model.filtered.row[0] = own
    variance = own * own
    for s in range(int(model.filtered.sources)):
        w[s, 0] = _sight(model.parameters, model.series, model.structure, i, w[s], w[s], column)
        variance += w[s, 0] * w[s, 0]
    return variance


@kernel
def deviations(model: FactorModel) -> None:
    for i in range(model.channels):
        model.std[i] = math.sqrt(_project(model, i)) if model.series.count[i] > 1.0 else math.inf


@kernel
def correct(model: FactorModel, carried: int) -> float:
    """The measurement update, one series at a time. Returns the log-likelihood."""
    width = padded(size_of(model.filtered, model.structure)) + carried
    row = model.filtered.row
    loglik = 0.0
    for i in range(model.channels):
        y = model.y[i]
        model.series.pairs[i].current = y - model.parameters.level[i]
        if math.isnan(y):
            model.series.gap[i] += 1.0 if model.series.gap[i] > 0.0 else 0.0
            continue
        clear(row, width)
        if model.parameters.sigma[i] > 0.0 and _project(model, i) > 0.0:
            error = y - estimate_of(model, i)
            reflect(row, model.filtered.factor, int(model.filtered.sources), 0, 0, width)
            z = error / row[0]
            add(tail(model.filtered.mean, 4), z, tail(row, 4), width - 4)
            loglik -= 0.5 * (z * z + LOG_2PI) + math.log(row[0])
            model.whitened.squares = model.whitened.squares + z * z
            model.whitened.count = model.whitened.count + 1.0
        model.series.gap[i] = 1.0
        model.series.last[i] = y
    for s in range(int(model.filtered.sources)):
        model.filtered.factor[s, 0] = 0.0
    return loglik
