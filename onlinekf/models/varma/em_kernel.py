"""The default VARMA: online EM through a square-root filter.

    window      y_{t-1} ... y_{t-p}, e_{t-1} ... e_{t-q}: a mean, and a factor for what was not observed
    regressors  1, inputs, window: `d` of them; all measured from each series' first value
    columns     regressors, then the n targets y_t - y_{t-1}, so that a ridge pulls towards a random walk

Each row conditions (y_t, window) on what arrived, then adds E[zz' | data] to the regression: one row for
the mean and one for each source of the factor. A complete window has no sources, and costs one row.
"""

import math

from ...linalg.dense import add_product, clear, column_square, copy, multiply, padded
from ...linalg.givens import leverage
from ...linalg.householder import compress, condition
from ...linalg.stability import radius
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec, corner, tail
from ...steps.family import Family
from ...steps.row import apply_gate, keep_front, restore_front, switched_on
from . import forecasting
from .em_layout import OnlineEm
from .em_steps import estimate, gather
from .lags import regressors, shift
from .slow_channels import watch

_LONG_GAP = 8.0  # rows
_REACH = 3.0  # in a long gap an estimate strays at most this many ranges, or random-walk deviations
_CERTAIN = 1e-24  # a variance below this share of the channel's scale is dropped


@kernel
def _coefficients(varma: OnlineEm) -> Mat:
    """`coef`; or in an outage of an explosive model, a copy with its roots pulled in."""
    coef = varma.coef
    damped = varma.outage.coef
    n = varma.channels
    first = 1 + varma.inputs
    if not 0.0 < varma.outage.damping < 1.0:
        return coef
    for i in range(varma.regressors):
        lagged = first <= i < first + n * varma.ar_order
        factor = math.pow(varma.outage.damping, float((i - first) // n + 1)) if lagged else 1.0
        for j in range(padded(n)):
            damped[i, j] = factor * coef[i, j]
    return damped


@kernel
def expect(varma: OnlineEm) -> None:
    n = varma.channels
    mean = varma.joint.mean
    copy(mean, varma.outage.anchor, padded(n))
    add_product(mean, regressors(varma), _coefficients(varma), varma.regressors, padded(n))
    for j in range(n):
        varma.predicted[j] = mean[j] + varma.origin[j]


@inline
def _untried(varma: OnlineEm) -> bool:
    """Has an input that never varied moved, in the regressors Z?"""
    found = False
    for c in range(1, 1 + varma.inputs):
        found |= varma.moments.information[c] == 0.0 and varma.z[c] != 0.0
    return found


@inline
def _joint(varma: OnlineEm, n: int, size: int, sources: int) -> float:
    """The pre-array of (y_t, window), and `std`. Returns how far the parameters' uncertainty inflates the noise."""
    m = padded(n)
    d = varma.regressors
    wide = padded(size)
    t = varma.joint.noise
    w = corner(varma.joint.factor, n, 0)
    noise = varma.noise
    factor = varma.factor
    copy(tail(varma.joint.mean, m), varma.window, wide)
    multiply(w, factor, corner(_coefficients(varma), d - size, 0), sources, size, m, size, size)
    for i in range(sources):
        copy(tail(w[i], m), factor[i], wide)
    inflation = math.inf if _untried(varma) else 1.0
    if varma.frozen != 1.0 and varma.moments.count > 0.0:
        share = varma.moments.square / varma.moments.count
        inflation += share * leverage(
            varma.moments.information, varma.moments.triangle, varma.z, d, padded(d), varma.zeros
        )
        inflation *= 1.0 + 2.0 * share / varma.moments.dof  # Student's tails
    for j in range(n):
        copy(t[j], noise[j], m)
        clear(tail(t[j], m), wide)
        variance = column_square(noise, j + 1, j)
        variance = column_square(w, sources, j) + (inflation * variance if variance > 0.0 else 0.0)
        varma.std[j] = math.sqrt(variance) if varma.moments.live[j] > 0.0 else math.inf
    return inflation


@inline
def _track(varma: OnlineEm, n: int) -> None:
    """Note each series' origin, last value and typical change."""
    age = varma.habits.age
    last = varma.last
    scale = varma.habits.scale
    moves = varma.habits.moves
    jump = varma.habits.jump
    for j in range(n + varma.inputs):
        value = varma.y[j] if j < n else varma.x[j - n]
        jump[j] = 0.0
        if math.isnan(value):
            age[j] += 1.0 if age[j] > 0.0 else 0.0
            continue
        if age[j] == 0.0 and j >= n and switched_on(varma, value):
            age[j] = 1.0
        if age[j] == 0.0:
            varma.origin[j] = value * varma.intercept
        elif value != last[j]:
            jump[j] = (value - last[j]) ** 2 / age[j]
            moves[j] = varma.forgetting * moves[j] + 1.0
            scale[j] += (jump[j] - scale[j]) / moves[j]
        if j < n:
            varma.habits.low[j] = min(value, varma.habits.low[j]) if age[j] > 0.0 else value
            varma.habits.high[j] = max(value, varma.habits.high[j]) if age[j] > 0.0 else value
        age[j] = 1.0
        last[j] = value


@inline
def _restrain(varma: OnlineEm, w: Mat, rows: int, j: int) -> None:
    """Keep a channel that has long been silent, while others report, from running away."""
    low = varma.habits.low[j] - varma.origin[j]
    high = varma.habits.high[j] - varma.origin[j]
    mean = varma.joint.mean
    reach = _REACH * max(high - low, math.sqrt(varma.habits.age[j] * varma.habits.scale[j]))
    mean[j] = min(max(mean[j], low - _REACH * (high - low)), high + _REACH * (high - low))
    deviation = math.sqrt(column_square(w, rows, j))
    if deviation > reach:
        for i in range(rows):
            w[i, j] *= reach / deviation


@kernel
def _advance(varma: OnlineEm, w: Mat, rows: int) -> None:
    """Move the window on, with residuals taken at the new coefficients, and drop spent sources."""
    n = varma.channels
    size = varma.window_size
    d = varma.regressors
    p = varma.ar_order
    m = padded(n)
    coef = _coefficients(varma)
    fitted = varma.seen
    for i in range(-1, rows):
        source = varma.joint.mean if i < 0 else w[i]
        window = tail(source, m)
        if size > n * p:
            clear(fitted, m)
            if i < 0:
                copy(fitted, varma.outage.anchor, m)
                add_product(fitted, regressors(varma), coef, d - size, m)
            add_product(fitted, window, corner(coef, d - size, 0), size, m)
            for j in range(n):
                fitted[j] = source[j] - fitted[j] if varma.moments.live[j] > 0.0 else 0.0
        shift(window, window, source, fitted, n, p, size)
    copy(varma.window, tail(varma.joint.mean, m), padded(size))
    factor = corner(w, 0, m)
    if rows > 0:
        for c in range(size):
            if column_square(factor, rows, c) <= _CERTAIN * varma.habits.scale[c % n]:
                for i in range(rows):
                    factor[i, c] = 0.0
        rows = compress(factor, rows, size, padded(size))
    for i in range(rows):
        copy(varma.factor[i], factor[i], padded(size))
    varma.sources = float(rows)


@kernel
def _damp(varma: OnlineEm) -> None:
    """At the start of an outage, pull explosive roots in, and leave the next prediction where it was."""
    n = varma.channels
    p = varma.ar_order
    anchor = varma.outage.anchor
    mean = varma.joint.mean
    ar = corner(varma.coef, 1 + varma.inputs, 0)
    bound = radius(ar, 1.0, n, p, varma.habits.scale, 1.0, varma.power, varma.spare)
    varma.outage.damping = 1.0
    if bound >= 1.0:
        before = varma.seen
        clear(before, padded(n))
        clear(mean, padded(n))
        add_product(before, varma.window, ar, n * p, padded(n))
        varma.outage.damping = (1.0 - 1.0 / (varma.moments.count + 2.0)) / bound
        add_product(mean, varma.window, corner(_coefficients(varma), 1 + varma.inputs, 0), n * p, padded(n))
        for j in range(n):
            anchor[j] = before[j] - mean[j]


@inline
def _settle_row(varma: OnlineEm, w: Mat, rows: int, observed: bool) -> None:
    """Put the values into the mean, and write `now`. A channel's first value starts it as a random walk."""
    n, y, mean, origin = varma.channels, varma.y, varma.joint.mean, varma.origin
    for j in range(n):
        if not math.isnan(y[j]):
            mean[j] = y[j] - origin[j]
            if math.isnan(varma.seen[j]):
                for lag in range(varma.ar_order):
                    mean[padded(n) + lag * n + j] = mean[j]
                    varma.coef[1 + varma.inputs + lag * n + j, j] = 0.0 if lag else 1.0
        elif varma.habits.age[j] > _LONG_GAP and observed:
            _restrain(varma, w, rows, j)
        varma.now[j] = mean[j] + origin[j] if math.isnan(y[j]) else y[j]


@kernel
def step(varma: OnlineEm) -> float:
    n = varma.channels
    size = varma.window_size
    sources = int(varma.sources)
    y = varma.y
    seen = varma.seen
    mean = varma.joint.mean
    origin = varma.origin
    age = varma.habits.age
    expect(varma)
    inflation = _joint(varma, n, size, sources)
    apply_gate(varma)
    observed, started = False, False
    for j in range(n):
        seen[j] = y[j] - origin[j] if age[j] > 0.0 else math.nan  # a first value only starts its channel
        observed |= not math.isnan(y[j])
        started |= not math.isnan(seen[j])
        varma.z[j] = varma.std[j] if varma.std[j] < math.inf else 0.0
    w = varma.joint.factor
    width = padded(n) + padded(size)
    top, _, loglik = condition(
        mean, seen, n, varma.joint.noise, w, sources, sources, w, 0, varma.z, width, varma.whitened.cells
    )
    varma.whitened.squares /= inflation
    w = corner(w, top, 0)
    rows = n - top + sources
    if varma.ar_order:
        regressors(varma)
        for j in range(n):
            if age[j] > 0.0:
                watch(varma, j, mean, age[j], seen[j], varma.frozen == 0.0)
    _track(varma, n)
    _settle_row(varma, w, rows, observed)
    if observed:
        varma.outage.damping = 0.0
        clear(varma.outage.anchor, padded(n))
    if started and varma.frozen == 0.0:
        gather(varma, w, rows)
        if varma.held == 0.0:
            estimate(varma)
    _advance(varma, w, rows)
    if not observed and varma.outage.damping == 0.0:
        _damp(varma)
    return loglik


@inline
def _coefficient_errors(varma: OnlineEm, sizes: Vec, together: bool) -> float:
    """How far the error of each regressor's coefficients moves this row; or of all `together`. Returns its leverage."""
    d, information = varma.regressors, varma.moments.information
    share = varma.moments.square / varma.moments.count
    reach = leverage(information, varma.moments.triangle, varma.z, d, padded(d), varma.zeros)
    for a in range(d):
        sizes[a] = varma.z[a] * math.sqrt(share / information[a]) if information[a] > 0.0 else 0.0
    if together:
        sizes[0] = math.sqrt(share * reach) if reach < math.inf else 0.0
    return reach


@inline
def _spread(varma: OnlineEm, sizes: Mat, horizon: int, known: int, learning: bool, out: Mat, planes: int) -> None:
    """From the noise, the coefficients and the window's gaps. Rows from `known` on have an untried regressor."""
    n, sources = varma.channels, int(varma.sources)
    tails = 1.0 + 2.0 * (varma.moments.square / varma.moments.count) / varma.moments.dof if learning else 1.0
    forecasting.clear_spread(out, horizon, planes, n)
    forecasting.spread(varma, forecasting.NOISE, varma.noise, n, sizes, 0, horizon, out, planes)
    for a in range((varma.regressors if horizon > 1 else 1) if learning else 0):
        forecasting.spread(varma, forecasting.COEFFICIENTS, varma.noise, n, sizes, a, horizon, out, planes)
    for t in range(horizon, planes * horizon):
        for j in range(n):
            out[t, j] *= tails
    for first in range(0, sources, max(1, n)):
        rows = corner(varma.factor, first, 0)
        count = min(n, sources - first)
        forecasting.spread(varma, forecasting.WINDOW_SOURCES, rows, count, sizes, 0, horizon, out, planes)
    for t in range(horizon):
        for j in range(n):
            unknown = varma.moments.live[j] == 0.0 or t >= known and out[horizon + t, j] > 0.0
            out[horizon + t, j] = math.inf if unknown else math.sqrt(out[horizon + t, j])


@kernel
def ahead(varma: OnlineEm, inputs: Mat, columns: int, horizon: int, out: Mat, planes: int, sizes: Mat) -> None:
    """`sizes` has a column for each regressor. After the means and deviations, planes may hold the covariances."""
    n = varma.channels
    known = horizon
    learning = planes > 1 and varma.frozen == 0.0 and varma.moments.count > 0.0
    keep_front(varma)
    for t in range(horizon):
        forecasting.take_inputs(varma, inputs, t)
        expect(varma)
        for j in range(n):
            out[t, j] = varma.predicted[j]
        if planes > 1 and t < 2:
            forecasting.transpose(varma, _coefficients(varma), t * n)
        untried = _coefficient_errors(varma, sizes[t], horizon == 1) == math.inf if learning else _untried(varma)
        known = min(known, t) if untried else known
        if t + 1 < horizon:
            forecasting.pass_row(varma, varma.joint.mean)
            if varma.outage.damping == 0.0:
                _damp(varma)
    restore_front(varma)
    if planes > 1:
        _spread(varma, sizes, horizon, known, learning, out, planes)


FAMILY = Family(OnlineEm, step, expect, ahead)
