"""The default VARMA: online EM through a square-root filter.

    window      y_{t-1} ... y_{t-p}, e_{t-1} ... e_{t-q}: a mean, and a factor for what was not observed
    regressors  1, inputs, window: `d` of them; all measured from each series' first value
    columns     regressors, then the n targets y_t - y_{t-1}, so that a ridge pulls towards a random walk

Each row conditions (y_t, window) on what arrived, then adds E[zz' | data] to the regression: one row for
the mean and one for each source of the factor. A complete window has no sources, and costs one row.
"""

import math

from ...linalg.dense import add_product, clear, column_square, copy, multiply, padded
from ...linalg.givens import include, leverage, renew_prior, solve_many
from ...linalg.householder import compress, condition
from ...linalg.stability import radius, shrink
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec, corner, length, load, mat, store, tail, vec
from ...statespace.family import (
    FORGETTING,
    FROZEN,
    JUDGED,
    NOW,
    PREDICTED,
    ROWS,
    STD,
    Family,
    X,
    Y,
    apply_gate,
    keep_front,
    restore_front,
    switched_on,
)
from . import forecasting
from .lags import COEF, INTERCEPT, LAST, ORIGIN, P_LAGS, WINDOW, ZEROS, Z, regressors, shift
from .slow_channels import SLOW, impose, is_slow, watch

LAYOUT = SLOW.extend()
HELD = LAYOUT.scalar("held")  # gather statistics, but keep COEF and NOISE: the last pass of a batch fit
COUNT = LAYOUT.scalar("count")  # the sum of the rows' weights, and of their squares
SQUARE = LAYOUT.scalar("square")
GUESSED = LAYOUT.scalar("guessed")  # the part of COUNT that was not observed
DOF = LAYOUT.scalar("dof")
BY_PIVOTS = LAYOUT.scalar("by_pivots", since=2)  # 1 for a model from format 1, which goes on exactly as it would have
DAMPING = LAYOUT.scalar("damping")  # during an outage, the factor on the AR roots; else 0
SOURCES = LAYOUT.scalar("sources", limit="window")
FACTOR = LAYOUT.state("factor", "window", "window")
NOISE = LAYOUT.state("noise", "channel", "channel")
ANCHOR = LAYOUT.state("anchor", "channel")
LIVE = LAYOUT.state("live", "channel")  # the part of COUNT since the channel appeared
OBSERVED = LAYOUT.state("observed", "channel", since=2)  # the part of LIVE in which it had a value
D = LAYOUT.state("information", "column")
U = LAYOUT.learnt("triangle", "column", "column")
PRIOR = LAYOUT.state("prior", "column")
AGE = LAYOUT.state("age", "series")  # rows since the last value, plus one; 0 before the first
MOVES = LAYOUT.state("moves", "series")
SCALE = LAYOUT.state("scale", "series")  # the mean square of the changes that were not zero
LOW = LAYOUT.state("low", "channel")
HIGH = LAYOUT.state("high", "channel")
JUMP = LAYOUT.scratch("jump", "series")
SEEN = LAYOUT.scratch("seen", "channel")
DAMPED = LAYOUT.scratch("damped", "regressor", "channel")
MEAN = LAYOUT.scratch("mean", "joint")
T = LAYOUT.scratch("t", "channel", "joint")
W = LAYOUT.scratch("w", "source", "joint")
POWER = LAYOUT.scratch("power", "window", "window")
SPARE = LAYOUT.scratch("spare", "window", "window")

_PRIOR_ROWS = 2.0  # the random-walk prior is worth this many typical rows
_LEAST_PRIOR = 1e-6  # the share of that prior which never fades: it keeps forgetting from winding up
_PATIENCE, _PATIENCE_EACH = 10.0, 2.0  # a series' prior fades after so many changes, and so many for each regressor
_MA_RADIUS = 0.995  # beyond it, the residuals would never forget their start
# Statistics gathered at poor parameters go stale. Each row takes this much weight from the past:
_STALE_GUESSES = 2.5  # for the share of it that was guessed,
_STALE_ABSENCE = 4.0  # for the share from before a channel appeared,
_STALE_RESIDUALS = 0.5  # and for having MA residuals among the regressors
_FLUSH = 0.8  # the most of each new row's weight that is taken from the past, as the past was guesswork
_HISTORY = 10.0  # rows for each regressor that the past is worth when a channel appears
_LONG_GAP = 8.0  # rows
_REACH = 3.0  # in a long gap an estimate strays at most this many ranges, or random-walk deviations
_CERTAIN = 1e-24  # a variance below this share of the channel's scale is dropped


@kernel
def _coefficients(b: Vec) -> Mat:
    """COEF; or in an outage of an explosive model, a copy with its roots pulled in."""
    coef, damped, n, first = mat(b, COEF), mat(b, DAMPED), length(b, Y), 1 + length(b, X)
    if not 0.0 < b[DAMPING] < 1.0:
        return coef
    for i in range(length(b, COEF)):
        lagged = first <= i < first + n * length(b, P_LAGS)
        factor = math.pow(b[DAMPING], float((i - first) // n + 1)) if lagged else 1.0
        for j in range(padded(n)):
            damped[i, j] = factor * coef[i, j]
    return damped


@kernel
def expect(b: Vec) -> None:
    n, mean = length(b, Y), vec(b, MEAN)
    copy(mean, vec(b, ANCHOR), padded(n))
    add_product(mean, regressors(b), _coefficients(b), length(b, COEF), padded(n))
    for j in range(n):
        vec(b, PREDICTED)[j] = mean[j] + vec(b, ORIGIN)[j]


@inline
def _untried(b: Vec) -> bool:
    """Has an input that never varied moved, in the regressors Z?"""
    found = False
    for c in range(1, 1 + length(b, X)):
        found |= vec(b, D)[c] == 0.0 and vec(b, Z)[c] != 0.0
    return found


@inline
def _joint(b: Vec, n: int, size: int, sources: int) -> float:
    """The pre-array of (y_t, window), and STD. The parameters' uncertainty inflates the noise, by what is returned."""
    m, d, wide = padded(n), length(b, COEF), padded(size)
    t, w, noise, factor = mat(b, T), corner(mat(b, W), n, 0), mat(b, NOISE), mat(b, FACTOR)
    copy(tail(vec(b, MEAN), m), vec(b, WINDOW), wide)
    multiply(w, factor, corner(_coefficients(b), d - size, 0), sources, size, m, size, size)
    for i in range(sources):
        copy(tail(w[i], m), factor[i], wide)
    inflation = math.inf if _untried(b) else 1.0
    if b[FROZEN] != 1.0 and b[COUNT] > 0.0:
        share = b[SQUARE] / b[COUNT]
        inflation += share * leverage(vec(b, D), mat(b, U), vec(b, Z), d, padded(d), vec(b, ZEROS))
        inflation *= 1.0 + 2.0 * share / b[DOF]  # Student's tails
    for j in range(n):
        copy(t[j], noise[j], m)
        clear(tail(t[j], m), wide)
        variance = column_square(noise, j + 1, j)
        variance = column_square(w, sources, j) + (inflation * variance if variance > 0.0 else 0.0)
        vec(b, STD)[j] = math.sqrt(variance) if vec(b, LIVE)[j] > 0.0 else math.inf
    return inflation


@inline
def _track(b: Vec, n: int) -> None:
    """Note each series' origin, last value and typical change."""
    age, last, scale, moves, jump = vec(b, AGE), vec(b, LAST), vec(b, SCALE), vec(b, MOVES), vec(b, JUMP)
    for j in range(n + length(b, X)):
        value = vec(b, Y)[j] if j < n else vec(b, X)[j - n]
        jump[j] = 0.0
        if math.isnan(value):
            age[j] += 1.0 if age[j] > 0.0 else 0.0
            continue
        if age[j] == 0.0 and j >= n and switched_on(b, value):
            age[j] = 1.0
        if age[j] == 0.0:
            vec(b, ORIGIN)[j] = value * b[INTERCEPT]
        elif value != last[j]:
            jump[j] = (value - last[j]) ** 2 / age[j]
            moves[j] = b[FORGETTING] * moves[j] + 1.0
            scale[j] += (jump[j] - scale[j]) / moves[j]
        if j < n:
            vec(b, LOW)[j] = min(value, vec(b, LOW)[j]) if age[j] > 0.0 else value
            vec(b, HIGH)[j] = max(value, vec(b, HIGH)[j]) if age[j] > 0.0 else value
        age[j], last[j] = 1.0, value


@inline
def _restrain(b: Vec, w: Mat, rows: int, j: int) -> None:
    """Keep a channel that has long been silent, while others report, from running away."""
    low, high, mean = vec(b, LOW)[j] - vec(b, ORIGIN)[j], vec(b, HIGH)[j] - vec(b, ORIGIN)[j], vec(b, MEAN)
    reach = _REACH * max(high - low, math.sqrt(vec(b, AGE)[j] * vec(b, SCALE)[j]))
    mean[j] = min(max(mean[j], low - _REACH * (high - low)), high + _REACH * (high - low))
    deviation = math.sqrt(column_square(w, rows, j))
    if deviation > reach:
        for i in range(rows):
            w[i, j] *= reach / deviation


@kernel
def _discount(b: Vec, factor: float) -> None:
    for j in range(length(b, D)):
        vec(b, D)[j] *= factor
        vec(b, PRIOR)[j] *= factor
    for j in range(length(b, Y)):
        vec(b, LIVE)[j] *= factor
        vec(b, OBSERVED)[j] *= factor
    b[COUNT] *= factor
    b[GUESSED] *= factor
    b[SQUARE] *= factor * factor


@kernel
def _gather(b: Vec, w: Mat, rows: int) -> None:
    """The E-step: discount the past, and add this row's expected outer product and the prior."""
    n, k, size, d, columns = length(b, Y), length(b, X), length(b, WINDOW), length(b, COEF), length(b, D)
    live, seen, moves, scale = vec(b, LIVE), vec(b, SEEN), vec(b, MOVES), vec(b, SCALE)
    channels, missing, least = 0.0, 0.0, b[COUNT]
    for j in range(n):
        if not math.isnan(seen[j]) or live[j] > 0.0:
            channels, missing = channels + 1.0, missing + (1.0 if math.isnan(seen[j]) else 0.0)
            least = min(least, live[j])
    factor = b[FORGETTING]
    if b[COUNT] > 0.0 and b[HELD] == 0.0:
        stale = _STALE_GUESSES * b[GUESSED] / b[COUNT] + _STALE_ABSENCE * (1.0 - least / b[COUNT])
        if size > n * length(b, P_LAGS):
            stale += _STALE_RESIDUALS
        factor *= 1.0 - min(_FLUSH, stale) / (b[COUNT] + 1.0)
        if least == 0.0:
            factor *= min(1.0, _HISTORY * (1.0 + channels * size / n) / b[COUNT])
    if factor < 1.0:
        _discount(b, factor)
    b[COUNT] += 1.0
    b[SQUARE] += 1.0
    b[GUESSED] += missing / channels
    for j in range(n):
        live[j] += 1.0 if not math.isnan(seen[j]) or live[j] > 0.0 else 0.0
        vec(b, OBSERVED)[j] += 0.0 if math.isnan(seen[j]) else 1.0
    information, triangle, zeros, width = vec(b, D), mat(b, U), vec(b, ZEROS), padded(columns)
    for i in range(-1, rows):
        source, z = vec(b, MEAN) if i < 0 else w[i], regressors(b)
        if i >= 0:
            clear(z, padded(1 + k))
        for j in range(size):
            z[1 + k + j] = source[padded(n) + j]
        for j in range(n):
            z[d + j] = source[j] - (z[1 + k + j] if length(b, P_LAGS) else 0.0)
            if live[j] == 0.0:
                z[d + j] = 0.0
        include(information, triangle, z, 1.0, columns, width, zeros)
    patience = _PATIENCE + _PATIENCE_EACH * (k + channels * size / n)
    if b[INTERCEPT] == 1.0 and b[HELD] == 0.0 and (b[COUNT] == 1.0 or vec(b, PRIOR)[0] > 0.0):  # a step is no trend
        target = _PRIOR_ROWS * min(1.0, max(_LEAST_PRIOR, (patience / (1.0 + b[ROWS])) ** 2))
        renew_prior(information, triangle, vec(b, PRIOR), 0, target, vec(b, Z), columns, width, zeros)
    for c in range(1, columns):
        j = n + c - 1 if c <= k else (c - 1 - k) % n
        target = scale[j] if c >= d else max(_PRIOR_ROWS * scale[j], vec(b, JUMP)[j])
        if moves[j] > 0.0 and b[HELD] == 0.0:
            target *= min(1.0, max(_LEAST_PRIOR, (patience / moves[j]) ** 2))
            renew_prior(information, triangle, vec(b, PRIOR), c, target, vec(b, Z), columns, width, zeros)


@kernel
def _estimate(b: Vec) -> None:
    """The M-step: COEF and NOISE from the regression, with the MA part kept invertible."""
    n, d, p, first = length(b, Y), length(b, COEF), length(b, P_LAGS), 1 + length(b, X)
    information, triangle, coef, noise, live = vec(b, D), mat(b, U), mat(b, COEF), mat(b, NOISE), vec(b, LIVE)
    solve_many(triangle, d, n, coef, padded(n), vec(b, Z))
    fitted, squares = 0.0, vec(b, Z)  # each column's, which unlike the pivots do not depend on the channels' order
    copy(squares, information, padded(d))
    for i in range(0 if b[BY_PIVOTS] else d):
        for c in range(i & -4, d, 4):
            store(squares, c, load(squares, c) + information[i] * load(triangle[i], c) * load(triangle[i], c))
    for c in range(d):
        if information[c] > 0.0 or vec(b, PRIOR)[c] > 0.0:
            fitted += 1.0 - vec(b, PRIOR)[c] / squares[c]
    if not b[BY_PIVOTS]:  # that overcounts at first: no more can be fitted than there are rows
        fitted *= b[COUNT] / (b[COUNT] + fitted)
    b[DOF] = max(1.0, b[COUNT] + 1.0 - fitted * b[SQUARE] / b[COUNT])
    stretch = vec(b, Z)
    for j in range(n):
        if p > 0 and vec(b, AGE)[j] > 0.0:
            coef[first + j, j] += 1.0
        stretch[j] = math.sqrt((b[COUNT] + 1.0) / (live[j] + 1.0))
    for i in range(n):
        root = math.sqrt(information[d + i] / b[DOF])
        noise[i, i] = root * stretch[i]
        for j in range(i + 1, n):
            noise[i, j] = root * triangle[d + i, d + j] * stretch[j]
    slow = False
    for j in range(n):
        slow |= is_slow(b, j)
    if slow:
        impose(b, noise)
    q = (d - first) // n - p
    if q > 0:
        ma = corner(coef, first + n * p, 0)
        shrink(ma, -1.0, n, q, vec(b, SCALE), _MA_RADIUS, mat(b, POWER), mat(b, SPARE))


@kernel
def _advance(b: Vec, w: Mat, rows: int) -> None:
    """Move the window on, with residuals taken at the new coefficients, and drop spent sources."""
    n, size, d, p = length(b, Y), length(b, WINDOW), length(b, COEF), length(b, P_LAGS)
    m, coef, fitted = padded(n), _coefficients(b), vec(b, SEEN)
    for i in range(-1, rows):
        source = vec(b, MEAN) if i < 0 else w[i]
        window = tail(source, m)
        if size > n * p:
            clear(fitted, m)
            if i < 0:
                copy(fitted, vec(b, ANCHOR), m)
                add_product(fitted, regressors(b), coef, d - size, m)
            add_product(fitted, window, corner(coef, d - size, 0), size, m)
            for j in range(n):
                fitted[j] = source[j] - fitted[j] if vec(b, LIVE)[j] > 0.0 else 0.0
        shift(window, window, source, fitted, n, p, size)
    copy(vec(b, WINDOW), tail(vec(b, MEAN), m), padded(size))
    factor = corner(w, 0, m)
    if rows > 0:
        for c in range(size):
            if column_square(factor, rows, c) <= _CERTAIN * vec(b, SCALE)[c % n]:
                for i in range(rows):
                    factor[i, c] = 0.0
        rows = compress(factor, rows, size, padded(size))
    for i in range(rows):
        copy(mat(b, FACTOR)[i], factor[i], padded(size))
    b[SOURCES] = float(rows)


@kernel
def _damp(b: Vec) -> None:
    """At the start of an outage, pull explosive roots in, and leave the next prediction where it was."""
    n, p, anchor, mean = length(b, Y), length(b, P_LAGS), vec(b, ANCHOR), vec(b, MEAN)
    ar = corner(mat(b, COEF), 1 + length(b, X), 0)
    bound = radius(ar, 1.0, n, p, vec(b, SCALE), 1.0, mat(b, POWER), mat(b, SPARE))
    b[DAMPING] = 1.0
    if bound >= 1.0:
        before = vec(b, SEEN)
        clear(before, padded(n))
        clear(mean, padded(n))
        add_product(before, vec(b, WINDOW), ar, n * p, padded(n))
        b[DAMPING] = (1.0 - 1.0 / (b[COUNT] + 2.0)) / bound
        add_product(mean, vec(b, WINDOW), corner(_coefficients(b), 1 + length(b, X), 0), n * p, padded(n))
        for j in range(n):
            anchor[j] = before[j] - mean[j]


@kernel
def step(b: Vec) -> float:
    n, size, sources = length(b, Y), length(b, WINDOW), int(b[SOURCES])
    y, seen, mean, origin, age = vec(b, Y), vec(b, SEEN), vec(b, MEAN), vec(b, ORIGIN), vec(b, AGE)
    expect(b)
    inflation = _joint(b, n, size, sources)
    apply_gate(b)
    observed, started = False, False
    for j in range(n):
        seen[j] = y[j] - origin[j] if age[j] > 0.0 else math.nan  # a first value only starts its channel
        observed |= not math.isnan(y[j])
        started |= not math.isnan(seen[j])
        vec(b, Z)[j] = vec(b, STD)[j] if vec(b, STD)[j] < math.inf else 0.0
    w, width = mat(b, W), padded(n) + padded(size)
    top, _, loglik = condition(mean, seen, n, mat(b, T), w, sources, sources, w, 0, vec(b, Z), width, vec(b, JUDGED))
    vec(b, JUDGED)[0] /= inflation
    w, rows = corner(w, top, 0), n - top + sources
    if length(b, P_LAGS):
        regressors(b)
        for j in range(n):
            if age[j] > 0.0:
                watch(b, j, mean, age[j], seen[j], b[FROZEN] == 0.0)
    _track(b, n)
    for j in range(n):
        if not math.isnan(y[j]):
            mean[j] = y[j] - origin[j]
            if math.isnan(seen[j]):
                for lag in range(length(b, P_LAGS)):
                    mean[padded(n) + lag * n + j] = mean[j]
                    mat(b, COEF)[1 + length(b, X) + lag * n + j, j] = 0.0 if lag else 1.0
        elif age[j] > _LONG_GAP and observed:
            _restrain(b, w, rows, j)
        vec(b, NOW)[j] = mean[j] + origin[j] if math.isnan(y[j]) else y[j]
    if observed:
        b[DAMPING] = 0.0
        clear(vec(b, ANCHOR), padded(n))
    if started and b[FROZEN] == 0.0:
        _gather(b, w, rows)
        if b[HELD] == 0.0:
            _estimate(b)
    _advance(b, w, rows)
    if not observed and b[DAMPING] == 0.0:
        _damp(b)
    return loglik


@kernel
def ahead(b: Vec, inputs: Mat, columns: int, horizon: int, out: Mat, planes: int, sizes: Mat) -> None:
    """`sizes` has a column for each regressor. After the means and deviations, planes may hold the covariances."""
    n, d, sources, known = length(b, Y), length(b, COEF), int(b[SOURCES]), horizon
    learning = planes > 1 and b[FROZEN] == 0.0 and b[COUNT] > 0.0
    share = b[SQUARE] / b[COUNT]
    tails = 1.0 + 2.0 * share / b[DOF] if learning else 1.0
    keep_front(b)
    for t in range(horizon):
        forecasting.take_inputs(b, inputs, t)
        expect(b)
        for j in range(n):
            out[t, j] = vec(b, PREDICTED)[j]
        if planes > 1 and t < 2:
            forecasting.transpose(b, _coefficients(b), t * n)
        reach = math.inf if _untried(b) else 0.0
        if learning:
            reach = leverage(vec(b, D), mat(b, U), vec(b, Z), d, padded(d), vec(b, ZEROS))
            for a in range(d):
                sizes[t, a] = vec(b, Z)[a] * math.sqrt(share / vec(b, D)[a]) if vec(b, D)[a] > 0.0 else 0.0
            if horizon == 1:  # all the regressors act as one
                sizes[0, 0] = math.sqrt(share * reach) if reach < math.inf else 0.0
        known = min(known, t) if reach == math.inf else known
        if t + 1 < horizon:
            forecasting.pass_row(b, vec(b, MEAN))
            if b[DAMPING] == 0.0:
                _damp(b)
    restore_front(b)
    if planes > 1:
        forecasting.clear_spread(out, horizon, planes, n)
        forecasting.spread(b, forecasting.NOISE, mat(b, NOISE), n, sizes, 0, horizon, out, planes)
        for a in range((d if horizon > 1 else 1) if learning else 0):
            forecasting.spread(b, forecasting.COEFFICIENTS, mat(b, NOISE), n, sizes, a, horizon, out, planes)
        for t in range(horizon, planes * horizon):
            for j in range(n):
                out[t, j] *= tails
        for first in range(0, sources, max(1, n)):
            rows, count = corner(mat(b, FACTOR), first, 0), min(n, sources - first)
            forecasting.spread(b, forecasting.WINDOW_SOURCES, rows, count, sizes, 0, horizon, out, planes)
        for t in range(horizon):
            for j in range(n):
                unknown = vec(b, LIVE)[j] == 0.0 or t >= known and out[horizon + t, j] > 0.0
                out[horizon + t, j] = math.inf if unknown else math.sqrt(out[horizon + t, j])


FAMILY = Family(LAYOUT, step, expect, ahead)
