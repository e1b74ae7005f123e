"""EM for the dynamic factor model: online from the filter's moments, or in batch from the smoother's.

With z = (f, y), each series sums the moments of (z_t, z_{t-1}) over adjacent periods; a slow series does so
for its hidden y. A value after a gap adds the moments of z_t - rho^gap z_s, and says nothing about rho.
"""

import math

from ...linalg.dense import add, add_product, clear, copy, multiply, padded, scale
from ...linalg.givens import factorise, solve, solve_many
from ...linalg.stability import shrink
from ...runtime.jit import entry, inline, kernel
from ...runtime.pointers import Array, Mat, Vec, corner, length, mat, table, tail, vec, view
from ...statespace.family import FORGETTING, FROZEN, NOW, Family, Y
from ...statespace.smoothing import step_back
from .filtering import (
    AHEAD,
    COEF,
    COLUMN,
    COUNT,
    CURRENT,
    DECAY,
    ELAPSED,
    FILTER,
    LEVEL,
    LOADINGS,
    MEAN,
    NOISE,
    PAIRS,
    PREVIOUS,
    RHO,
    ROW,
    SIGMA,
    SLOW,
    SOURCES,
    SPREAD,
    WEIGHTS,
    W,
    correct,
    decay,
    deviations,
    estimate_of,
    expect,
    predict,
    size_of,
)

LAYOUT = FILTER.extend()
FITTED = LAYOUT.scalar("fitted")
SEEN = LAYOUT.scalar("seen")  # the number of series that have begun
PERIODS = LAYOUT.scalar("periods")
SEED = LAYOUT.state("seed", "channel")
VARIANCE = LAYOUT.state("variance", "channel")
TERMS = LAYOUT.state("terms", "channel")
SUMS = LAYOUT.learnt("sums", "sum", "pair")  # for each series: 2 (r + 1) rows, then r + 1 for after gaps
FACTOR_SUMS = LAYOUT.learnt("factor_sums", "window", "window")
MOMENTS = LAYOUT.scratch("moments", "column", "column")
PIVOTS = LAYOUT.scratch("pivots", "source")
POWERS = LAYOUT.scratch("powers", "twice", "lagged")

_LIMIT = 0.999  # of every autoregressive root
_LEAST_NOISE = 1e-6  # as a share of the series' variance
_PRIOR_ROWS, _PRIOR_LIFE = 2.0, 50.0  # a prior of this weight fades out over this many values
_ROUNDING = 1e-12


@kernel
def _gather(b: Vec, mean: Vec, w: Mat, rows: int, size: int) -> None:
    """The E-step of one period, whose state has this mean and factor. Column 0 serves as the constant 1."""
    r, first, moments, window = length(b, NOISE), length(b, WEIGHTS), mat(b, MOMENTS), length(b, FACTOR_SUMS)
    mean[0], h = 1.0, r + 1
    for j in range(size):
        clear(moments[j], padded(size))
        add(moments[j], mean[j], mean, padded(size))
        for s in range(rows):
            vec(b, PIVOTS)[s] = w[s, j]
        add_product(moments[j], vec(b, PIVOTS), w, rows, padded(size))
    mean[0] = 0.0
    if size >= first + window:
        b[PERIODS] += 1.0
        for j in range(window):  # the lags first, then f_t
            for k in range(j, window):
                mat(b, FACTOR_SUMS)[j, k] += moments[first + (j + r) % window, first + (k + r) % window]
    for i in range(length(b, Y)):
        pair, sums, hidden = mat(b, PAIRS)[i], corner(mat(b, SUMS), 3 * h * i, 0), int(mat(b, SLOW)[i, 0])
        if pair[ELAPSED] == 0.0 if hidden else math.isnan(pair[CURRENT]) or vec(b, COUNT)[i] == 0.0:
            continue
        vec(b, TERMS)[i] += 1.0
        then = first + r if hidden else int(pair[COLUMN])
        adjacent = hidden > 0 or pair[ELAPSED] == 1.0
        decay(b, i, pair[ELAPSED])
        for u in range(2):
            for v in range(u if adjacent else 0, 2):
                out = corner(sums, u * h, v * h) if adjacent else corner(sums, 2 * h, 0)
                weight = 1.0
                if not adjacent:
                    weight = (-vec(b, DECAY)[i] if u else 1.0) * (-vec(b, DECAY)[i] if v else 1.0) / vec(b, SPREAD)[i]
                left, right = then if u else first, then if v else first
                y_left, y_right = (hidden + u, hidden + v) if hidden else (0, 0)
                a = 1.0 if hidden else pair[PREVIOUS if u else CURRENT]
                c = 1.0 if hidden else pair[PREVIOUS if v else CURRENT]
                out[r, r] += weight * a * c * moments[y_left, y_right]
                for j in range(r):
                    if left:
                        out[j, r] += weight * c * moments[left + j, y_right]
                    if right:
                        out[r, j] += weight * a * moments[y_left, right + j]
                    for k in range(r if left and right else 0):
                        out[j, k] += weight * moments[left + j, right + k]


@inline
def _form(sums: Mat, c: Vec, h: int) -> float:
    total = 0.0
    for j in range(h):
        for k in range(h):
            total += c[j] * sums[j, k] * c[k]
    return total


@kernel
def _estimate_series(b: Vec, i: int) -> None:
    """The M-step of one series: its loadings given rho, then rho and sigma given those."""
    r, work, pivots, c, rho = length(b, NOISE), mat(b, MOMENTS), vec(b, PIVOTS), vec(b, ROW), vec(b, RHO)[i]
    h, hidden, variance, norm = r + 1, int(mat(b, SLOW)[i, 0]), vec(b, VARIANCE)[i], 0.0
    sums, prior = corner(mat(b, SUMS), 3 * h * i, 0), _PRIOR_ROWS * max(0.0, 1.0 - vec(b, COUNT)[i] / _PRIOR_LIFE)
    for j in range(hidden, hidden + int(mat(b, SLOW)[i, 1])):
        norm += vec(b, WEIGHTS)[j] ** 2
    variance /= norm if hidden else 1.0
    for j in range(h):
        clear(work[j], padded(h))
        for k in range(j, h):
            lagged = rho * sums[h + j, h + k] - sums[j, h + k] - sums[k, h + j]
            work[j, k] = sums[j, k] + rho * lagged + sums[2 * h + j, k]
        if j < r and prior > 0.0:
            work[j, j] += prior
            if b[FITTED] == 0.0:  # loadings that are all zero would stay so
                work[j, r] += prior * math.sqrt(0.5 * variance / r) * math.cos(2.4 * j * vec(b, SEED)[i])
        pivots[j] = _ROUNDING * work[j, j]
    factorise(pivots, work, h)
    solve(work, r, mat(b, LOADINGS)[i])
    for j in range(h):
        c[j] = -mat(b, LOADINGS)[i, j] if j < r else 1.0
    cross, before = _form(corner(sums, 0, h), c, h), _form(corner(sums, h, h), c, h) + prior * variance
    rho = min(_LIMIT, max(-_LIMIT, cross / before)) if before > 0.0 else 0.0
    total = _form(sums, c, h) + rho * (rho * before - 2.0 * cross) + _form(corner(sums, 2 * h, 0), c, h)
    total = (total + prior * variance) / (vec(b, TERMS)[i] + prior)
    vec(b, RHO)[i], vec(b, SIGMA)[i] = rho, math.sqrt(max(total, _LEAST_NOISE * variance))


@kernel
def _estimate_factors(b: Vec) -> None:
    r, d, work, pivots, noise = length(b, NOISE), length(b, COEF), mat(b, MOMENTS), vec(b, PIVOTS), mat(b, NOISE)
    prior = 0.0 if b[FITTED] == 1.0 else _PRIOR_ROWS
    for j in range(d + r):
        copy(work[j], mat(b, FACTOR_SUMS)[j], padded(d + r))
        work[j, j] += prior
        pivots[j] = _ROUNDING * work[j, j]
    factorise(pivots, work, d + r)
    solve_many(work, d, r, mat(b, COEF), padded(r), vec(b, ROW))
    for j in range(r):
        noise[j, j] = math.sqrt(pivots[d + j] / (b[PERIODS] + prior))
        vec(b, AHEAD)[j] = mat(b, FACTOR_SUMS)[d + j, d + j]
        for k in range(j + 1, r):
            noise[j, k] = noise[j, j] * work[d + j, d + k]
    shrink(mat(b, COEF), 1.0, r, d // r, vec(b, AHEAD), _LIMIT, mat(b, POWERS), corner(mat(b, POWERS), d, 0))


@inline
def _keep(b: Vec, count: float) -> float:
    """The share of the past that a row leaves. Without a fit, the past was seen through bad parameters."""
    return b[FORGETTING] * (1.0 if b[FITTED] == 1.0 else 1.0 - 1.0 / (count + 5.0))


@inline
def _learn(b: Vec) -> None:
    n, rows, count = length(b, Y), 3 * (length(b, NOISE) + 1), vec(b, COUNT)
    keep = _keep(b, b[PERIODS])
    if keep < 1.0:
        b[PERIODS] *= keep
        for j in range(length(b, FACTOR_SUMS)):
            scale(mat(b, FACTOR_SUMS)[j], keep, padded(length(b, FACTOR_SUMS)))
    for i in range(n):
        keep = _keep(b, vec(b, TERMS)[i])
        if keep < 1.0 and (mat(b, SLOW)[i, 0] > 0.0 or not math.isnan(vec(b, Y)[i])):
            vec(b, TERMS)[i] *= keep
            for j in range(rows):
                scale(mat(b, SUMS)[rows * i + j], keep, padded(2 * rows // 3))
    _gather(b, vec(b, MEAN), mat(b, W), int(b[SOURCES]), size_of(b))
    for i in range(n):
        change = vec(b, Y)[i] - vec(b, LEVEL)[i]
        if not math.isnan(change):
            if count[i] == 0.0:
                b[SEEN] += 1.0
                vec(b, SEED)[i] = b[SEEN]
            count[i] = b[FORGETTING] * count[i] + 1.0
            vec(b, LEVEL)[i] += change / count[i]
            vec(b, VARIANCE)[i] = (1.0 - 1.0 / count[i]) * (vec(b, VARIANCE)[i] + change * change / count[i])
            _estimate_series(b, i)
    _estimate_factors(b)


@kernel
def step(b: Vec) -> float:
    expect(b)
    predict(b, 0)
    deviations(b)
    loglik, observed = correct(b, 0), False
    for i in range(length(b, Y)):
        y = vec(b, Y)[i]
        observed |= not math.isnan(y)
        vec(b, NOW)[i] = estimate_of(b, i) if math.isnan(y) else y
    if observed and b[FROZEN] == 0.0:
        _learn(b)
    return loglik


FAMILY = Family(LAYOUT, step, expect)


@entry("f8(f8[::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], i8[:, ::1], f8[:, ::1])", nogil=True)
def iterate(buffer: Array, rows: Array, tape: Array, pairs: Array, marks: Array, work: Array) -> float:
    """One EM iteration from the start in `buffer`, whose sums are zero. Returns the old log-likelihood.

    The forward pass writes each period's mean and W on `tape`, with the columns that tie its sources to
    those of the period before (see `smoother`). `work` has 4 e + 2 rows, if W has e.
    """
    b, loglik, end = view(buffer), 0.0, 0
    n, e = length(b, Y), length(b, W)
    store, scratch = table(tape, len(rows) * (e + 1), length(b, MEAN)), table(work, 4 * e + 2, length(b, MEAN))
    for t in range(len(rows)):
        for i in range(n):
            vec(b, Y)[i] = table(rows, len(rows), n)[t, i]
        carried = padded(int(b[SOURCES]))
        expect(b)
        total = predict(b, carried)
        loglik += correct(b, carried)
        marks[t, 0], marks[t, 1], marks[t, 2], marks[t, 3], marks[t, 4] = (
            end,
            int(b[SOURCES]),
            total,
            size_of(b),
            carried,
        )
        for s in range(-1, total):
            copy(store[end], vec(b, MEAN) if s < 0 else mat(b, W)[s], padded(size_of(b)) + carried)
            end += 1
        for i in range(n):
            for k in range(4):
                pairs[t, i, k] = mat(b, PAIRS)[i, k]
    V, spare, s_mean, mean = scratch, corner(scratch, e, 0), scratch[4 * e], scratch[4 * e + 1]
    rank = int(b[SOURCES])
    for s in range(e):
        clear(V[s], padded(e))
        V[s, s] = 1.0
    clear(s_mean, padded(e))
    for t in range(len(rows) - 1, -1, -1):
        start, sources, total, size, carried = marks[t, 0], marks[t, 1], marks[t, 2], marks[t, 3], marks[t, 4]
        w, width = corner(store, start + 1, 0), padded(size)
        copy(mean, store[start], width)
        add_product(mean, s_mean, w, sources, width)
        multiply(spare, V, w, rank, sources, width, 0, sources)
        for i in range(n):
            for k in range(4):
                mat(b, PAIRS)[i, k] = pairs[t, i, k]
        _gather(b, mean, spare, rank, size)
        g, G, unseen = tail(store[start], width), corner(w, 0, width), corner(w, sources, width)
        rank = step_back(s_mean, V, rank, g, G, sources, unseen, total - sources, carried, spare)
    for i in range(n):
        if vec(b, TERMS)[i] > 0.0:
            _estimate_series(b, i)
    _estimate_factors(b)
    return loglik
