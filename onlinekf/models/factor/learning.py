"""EM for the dynamic factor model: online from the filter's moments, or in batch from the smoother's.

With z = (f, y), each series sums the moments of (z_t, z_{t-1}) over adjacent periods; a slow series does so
for its hidden y. A value after a gap adds the moments of z_t - rho^gap z_s, and says nothing about rho.
"""

import math

from ...linalg.dense import add, add_product, clear, copy, multiply, padded, scale
from ...linalg.givens import factorise, solve, solve_many
from ...linalg.stability import shrink
from ...runtime.jit import entry, inline, kernel
from ...runtime.pointers import Array, Mat, Vec, corner, table, tail, view
from ...statespace.smoothing import step_back
from ...steps.family import Family
from .filtering import correct, decay, deviations, estimate_of, expect, predict, size_of
from .layout import FactorModel, Pair

_LIMIT = 0.999  # of every autoregressive root
_LEAST_NOISE = 1e-6  # as a share of the series' variance
_PRIOR_ROWS, _PRIOR_LIFE = 2.0, 50.0  # a prior of this weight fades out over this many values
_ROUNDING = 1e-12
_PAIR_WIDTH = Pair.width
_START, _SOURCES, _ROWS, _SIZE, _CARRIED = range(5)  # a period's marks: where it is on the tape, and its W's shape


@inline
def _gather_series(model: FactorModel, i: int) -> None:
    """Add the period's `moments` to those of series i. Of u and v, 0 stands for now, and 1 for its value before."""
    r, first, moments = model.structure.factors, model.structure.first_factor, model.statistics.moments
    h = r + 1
    pair = model.series.pairs[i]
    sums = corner(model.statistics.sums, 3 * h * i, 0)
    hidden = int(model.structure.hidden[i].first)
    if pair.elapsed == 0.0 if hidden else math.isnan(pair.current) or model.series.count[i] == 0.0:
        return
    model.statistics.terms[i] += 1.0
    then = first + r if hidden else int(pair.column)
    adjacent = hidden > 0 or pair.elapsed == 1.0
    decay(model.parameters, model.series, model.structure, i, pair.elapsed)
    back = -model.series.decay[i]
    for u in range(2):
        for v in range(u if adjacent else 0, 2):
            out = corner(sums, u * h, v * h) if adjacent else corner(sums, 2 * h, 0)
            weight = 1.0 if adjacent else (back if u else 1.0) * (back if v else 1.0) / model.series.spread[i]
            left = then if u else first
            right = then if v else first
            y_left, y_right = (hidden + u, hidden + v) if hidden else (0, 0)
            a = 1.0 if hidden else pair.previous if u else pair.current
            c = 1.0 if hidden else pair.previous if v else pair.current
            out[r, r] += weight * a * c * moments[y_left, y_right]
            for j in range(r):
                if left:
                    out[j, r] += weight * c * moments[left + j, y_right]
                if right:
                    out[r, j] += weight * a * moments[y_left, right + j]
                for k in range(r if left and right else 0):
                    out[j, k] += weight * moments[left + j, right + k]


@kernel
def _gather(model: FactorModel, mean: Vec, w: Mat, rows: int, size: int) -> None:
    """The E-step of one period, whose state has this mean and factor. Column 0 serves as the constant 1."""
    r = model.structure.factors
    first = model.structure.first_factor
    moments = model.statistics.moments
    window = model.statistics.window
    mean[0] = 1.0
    for j in range(size):
        clear(moments[j], padded(size))
        add(moments[j], mean[j], mean, padded(size))
        for s in range(rows):
            model.statistics.pivots[s] = w[s, j]
        add_product(moments[j], model.statistics.pivots, w, rows, padded(size))
    mean[0] = 0.0
    if size >= first + window:
        model.statistics.periods += 1.0
        for j in range(window):  # the lags first, then f_t
            for k in range(j, window):
                model.statistics.factor_sums[j, k] += moments[first + (j + r) % window, first + (k + r) % window]
    for i in range(model.channels):
        _gather_series(model, i)


@inline
def _form(sums: Mat, c: Vec, h: int) -> float:
    total = 0.0
    for j in range(h):
        for k in range(h):
            total += c[j] * sums[j, k] * c[k]
    return total


@kernel
def _estimate_series(model: FactorModel, i: int) -> None:
    """The M-step of one series: its loadings given rho, then rho and sigma given those."""
    r = model.structure.factors
    work = model.statistics.moments
    pivots = model.statistics.pivots
    c = model.filtered.row
    rho = model.parameters.rho[i]
    h = r + 1
    hidden = int(model.structure.hidden[i].first)
    variance = model.statistics.variance[i]
    norm = 0.0
    sums = corner(model.statistics.sums, 3 * h * i, 0)
    prior = _PRIOR_ROWS * max(0.0, 1.0 - model.series.count[i] / _PRIOR_LIFE)
    for j in range(hidden, hidden + int(model.structure.hidden[i].count)):
        norm += model.structure.weights[j] ** 2
    variance /= norm if hidden else 1.0
    for j in range(h):
        clear(work[j], padded(h))
        for k in range(j, h):
            lagged = rho * sums[h + j, h + k] - sums[j, h + k] - sums[k, h + j]
            work[j, k] = sums[j, k] + rho * lagged + sums[2 * h + j, k]
        if j < r and prior > 0.0:
            work[j, j] += prior
            if model.statistics.fitted == 0.0:  # loadings that are all zero would stay so
                work[j, r] += prior * math.sqrt(0.5 * variance / r) * math.cos(2.4 * j * model.statistics.seed[i])
        pivots[j] = _ROUNDING * work[j, j]
    factorise(pivots, work, h)
    solve(work, r, model.parameters.loadings[i])
    for j in range(h):
        c[j] = -model.parameters.loadings[i, j] if j < r else 1.0
    cross = _form(corner(sums, 0, h), c, h)
    before = _form(corner(sums, h, h), c, h) + prior * variance
    rho = min(_LIMIT, max(-_LIMIT, cross / before)) if before > 0.0 else 0.0
    total = _form(sums, c, h) + rho * (rho * before - 2.0 * cross) + _form(corner(sums, 2 * h, 0), c, h)
    total = (total + prior * variance) / (model.statistics.terms[i] + prior)
    model.parameters.rho[i] = rho
    model.parameters.sigma[i] = math.sqrt(max(total, _LEAST_NOISE * variance))


@kernel
def _estimate_factors(model: FactorModel) -> None:
    r = model.structure.factors
    d = model.structure.lagged
    work = model.statistics.moments
    pivots = model.statistics.pivots
    noise = model.parameters.noise
    prior = 0.0 if model.statistics.fitted == 1.0 else _PRIOR_ROWS
    for j in range(d + r):
        copy(work[j], model.statistics.factor_sums[j], padded(d + r))
        work[j, j] += prior
        pivots[j] = _ROUNDING * work[j, j]
    factorise(pivots, work, d + r)
    solve_many(work, d, r, model.parameters.coef, padded(r), model.filtered.row)
    for j in range(r):
        noise[j, j] = math.sqrt(pivots[d + j] / (model.statistics.periods + prior))
        model.filtered.ahead[j] = model.statistics.factor_sums[d + j, d + j]
        for k in range(j + 1, r):
            noise[j, k] = noise[j, j] * work[d + j, d + k]
    shrink(
        model.parameters.coef,
        1.0,
        r,
        d // r,
        model.filtered.ahead,
        _LIMIT,
        model.statistics.powers,
        corner(model.statistics.powers, d, 0),
    )


@inline
def _keep(model: FactorModel, count: float) -> float:
    """The share of the past that a row leaves. Without a fit, the past was seen through bad parameters."""
    return model.forgetting * (1.0 if model.statistics.fitted == 1.0 else 1.0 - 1.0 / (count + 5.0))


@inline
def _learn(model: FactorModel) -> None:
    n = model.channels
    rows = 3 * (model.structure.factors + 1)
    count = model.series.count
    keep = _keep(model, model.statistics.periods)
    if keep < 1.0:
        model.statistics.periods *= keep
        for j in range(model.statistics.window):
            scale(model.statistics.factor_sums[j], keep, padded(model.statistics.window))
    for i in range(n):
        keep = _keep(model, model.statistics.terms[i])
        if keep < 1.0 and (model.structure.hidden[i].first > 0.0 or not math.isnan(model.y[i])):
            model.statistics.terms[i] *= keep
            for j in range(rows):
                scale(model.statistics.sums[rows * i + j], keep, padded(2 * rows // 3))
    _gather(
        model,
        model.filtered.mean,
        model.filtered.factor,
        int(model.filtered.sources),
        size_of(model.filtered, model.structure),
    )
    for i in range(n):
        change = model.y[i] - model.parameters.level[i]
        if not math.isnan(change):
            if count[i] == 0.0:
                model.statistics.begun += 1.0
                model.statistics.seed[i] = model.statistics.begun
            count[i] = model.forgetting * count[i] + 1.0
            model.parameters.level[i] += change / count[i]
            model.statistics.variance[i] = (1.0 - 1.0 / count[i]) * (
                model.statistics.variance[i] + change * change / count[i]
            )
            _estimate_series(model, i)
    _estimate_factors(model)


@kernel
def step(model: FactorModel) -> float:
    expect(model)
    predict(model, 0)
    deviations(model)
    loglik = correct(model, 0)
    observed = False
    for i in range(model.channels):
        y = model.y[i]
        observed |= not math.isnan(y)
        model.now[i] = estimate_of(model, i) if math.isnan(y) else y
    if observed and model.frozen == 0.0:
        _learn(model)
    return loglik


FAMILY = Family(FactorModel, step, expect)


@inline
def _forwards(model: FactorModel, values: Mat, count: int, tape: Mat, pairs: Array, marks: Array) -> float:
    """Filter so many periods, and keep what `_backwards` needs. Returns the log-likelihood."""
    filtered = model.filtered
    loglik = 0.0
    end = 0
    for t in range(count):
        for i in range(model.channels):
            model.y[i] = values[t, i]
        carried = padded(int(filtered.sources))
        expect(model)
        total = predict(model, carried)
        loglik += correct(model, carried)
        size = size_of(filtered, model.structure)
        marks[t, _START] = end
        marks[t, _SOURCES] = int(filtered.sources)
        marks[t, _ROWS] = total
        marks[t, _SIZE] = size
        marks[t, _CARRIED] = carried
        for s in range(-1, total):
            copy(tape[end], filtered.mean if s < 0 else filtered.factor[s], padded(size) + carried)
            end += 1
        for i in range(model.channels):
            for k in range(_PAIR_WIDTH):
                pairs[t, i, k] = model.series.pairs[i].cells[k]
    return loglik


@inline
def _backwards(model: FactorModel, count: int, tape: Mat, pairs: Array, marks: Array, work: Mat) -> None:
    """Smooth each period, and gather its moments."""
    e = model.filtered.most_sources
    V, spare = work, corner(work, e, 0)
    s_mean, mean = work[4 * e], work[4 * e + 1]
    rank = int(model.filtered.sources)
    for s in range(e):
        clear(V[s], padded(e))
        V[s, s] = 1.0
    clear(s_mean, padded(e))
    for t in range(count - 1, -1, -1):
        start, sources = marks[t, _START], marks[t, _SOURCES]
        w = corner(tape, start + 1, 0)
        width = padded(marks[t, _SIZE])
        copy(mean, tape[start], width)
        add_product(mean, s_mean, w, sources, width)
        multiply(spare, V, w, rank, sources, width, 0, sources)
        for i in range(model.channels):
            for k in range(_PAIR_WIDTH):
                model.series.pairs[i].cells[k] = pairs[t, i, k]
        _gather(model, mean, spare, rank, marks[t, _SIZE])
        g, G = tail(tape[start], width), corner(w, 0, width)
        unseen = corner(w, sources, width)
        rank = step_back(s_mean, V, rank, g, G, sources, unseen, marks[t, _ROWS] - sources, marks[t, _CARRIED], spare)


@entry("f8(f8[::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], i8[:, ::1], f8[:, ::1])", nogil=True)
def iterate(buffer: Array, rows: Array, tape: Array, pairs: Array, marks: Array, work: Array) -> float:
    """One EM iteration from the start in `buffer`, whose sums are zero. Returns the old log-likelihood.

    The forward pass writes each period's mean and W on `tape`, with the columns that tie its sources to
    those of the period before (see `smoother`). `work` has 4 e + 2 rows, if W has e.
    """
    model = FactorModel(view(buffer))
    count, e = len(rows), model.filtered.most_sources
    pages = table(tape, count * (e + 1), model.filtered.width)
    loglik = _forwards(model, table(rows, count, model.channels), count, pages, pairs, marks)
    _backwards(model, count, pages, pairs, marks, table(work, 4 * e + 2, model.filtered.width))
    for i in range(model.channels):
        if model.statistics.terms[i] > 0.0:
            _estimate_series(model, i)
    _estimate_factors(model)
    return loglik
