"""The three adaptive VARMA methods of Cipra and Motyková (2.12-2.38), with P kept as an information factor.

The unknowns b are the coefficients of one equation after another; a last column holds the observation.
A componentwise equation has n more unknowns, its row of Phi_0. SUM is the factor of w Sigma, or for the
componentwise method the weighted sums of each equation's squared residuals.
"""

import math

from ...linalg.dense import add, add_product, clear, column_square, copy, padded
from ...linalg.givens import include, renew_prior, solve
from ...linalg.householder import LOG_2PI, absorb
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec, length, mat, tail, vec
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
)
from . import forecasting
from .lags import COEF, LAGGED, LAST, P_LAGS, WINDOW, ZEROS, regressors, shift

PLAIN, REFINED, COMPONENTWISE = range(3)

LAYOUT = LAGGED.extend()
METHOD = LAYOUT.scalar("method")
WEIGHT = LAYOUT.scalar("weight")  # w
NOISE = LAYOUT.state("noise", "channel", "channel")  # the factor of Sigma in reduced form
SUM_D = LAYOUT.state("sum_weights", "channel")
SUM_U = LAYOUT.state("sum_triangle", "channel", "channel")
B = LAYOUT.state("unknowns", "unknown")
D = LAYOUT.state("information", "unknown")
U = LAYOUT.state("triangle", "unknown", "unknown")
PRIOR = LAYOUT.state("prior", "unknown")
TRIAL_D = LAYOUT.scratch("trial_d", "unknown")
TRIAL_U = LAYOUT.scratch("trial_u", "unknown", "unknown")
ROW = LAYOUT.scratch("row", "unknown")
SEEN_D = LAYOUT.scratch("seen_d", "channel")
SEEN_U = LAYOUT.scratch("seen_u", "channel", "channel")
WHITE = LAYOUT.scratch("white", "channel", "channel")
RESIDUAL = LAYOUT.scratch("residual", "channel")

_LEAST_INFORMATION = 1e-6  # forgetting stops here, so that P cannot wind up
_LEAST_VARIANCE = 1e-100


@kernel
def expect(b: Vec) -> None:
    predicted, width = vec(b, PREDICTED), padded(length(b, Y))
    clear(predicted, width)
    add_product(predicted, regressors(b), mat(b, COEF), length(b, COEF), width)


@kernel
def _whiten(b: Vec, n: int) -> None:
    """Factor S Sigma S' as U'DU, and put the inverse of U' in WHITE. Unobserved channels are left out."""
    y, row, seen_d, seen_u, white = vec(b, Y), vec(b, RESIDUAL), vec(b, SEEN_D), mat(b, SEEN_U), mat(b, WHITE)
    for i in range(n):
        seen_d[i] = 0.0
        clear(seen_u[i], padded(n))
    for i in range(n):
        for j in range(n):
            row[j] = 0.0 if math.isnan(y[j]) else mat(b, NOISE)[i, j]
        include(seen_d, seen_u, row, 1.0, n, padded(n), vec(b, ZEROS))
    for j in range(n):
        clear(white[j], padded(n))
        white[j, j] = 1.0
        for i in range(j):
            add(white[j], -seen_u[i, j], white[i], padded(n))


@inline
def _whitened(b: Vec, j: int, minus: float) -> float:
    """Entry j of WHITE (y - minus PREDICTED)."""
    total = 0.0
    for i in range(j + 1):
        if not math.isnan(vec(b, Y)[i]):
            total += mat(b, WHITE)[j, i] * (vec(b, Y)[i] - minus * vec(b, PREDICTED)[i])
    return total


@kernel
def _update(b: Vec, information: Vec, triangle: Mat) -> None:
    """b += K (Sy - Mb) and P -= KMP, one whitened observation at a time."""
    n, d, z, row = length(b, Y), length(b, COEF), regressors(b), vec(b, ROW)
    for j in range(n):
        if vec(b, SEEN_D)[j] > 0.0:
            for i in range(n):
                for r in range(d):
                    row[i * d + r] = mat(b, WHITE)[j, i] * z[r]
            row[n * d] = _whitened(b, j, 0.0)
            weight = 1.0 / vec(b, SEEN_D)[j]
            include(information, triangle, row, weight, n * d, padded(n * d + 1), vec(b, ZEROS))
    solve(triangle, n * d, vec(b, B))
    for i in range(n):
        for r in range(d):
            mat(b, COEF)[r, i] = vec(b, B)[i * d + r]


@kernel
def _complete(b: Vec, fill: bool) -> None:
    """e = y* - Xb in RESIDUAL; with `fill`, first y* in NOW."""
    n, residual, now = length(b, Y), vec(b, RESIDUAL), vec(b, NOW)
    clear(residual, padded(n))
    add_product(residual, regressors(b), mat(b, COEF), length(b, COEF), padded(n))
    for j in range(n):
        if fill:
            now[j] = residual[j] if math.isnan(vec(b, Y)[j]) else vec(b, Y)[j]
        residual[j] = now[j] - residual[j]


@kernel
def _average(b: Vec, n: int) -> None:
    """Sigma = (w Sigma + ee') / (w + 1)."""
    sum_d, sum_u, noise = vec(b, SUM_D), mat(b, SUM_U), mat(b, NOISE)
    _complete(b, True)
    include(sum_d, sum_u, vec(b, RESIDUAL), 1.0, n, padded(n), vec(b, ZEROS))
    for i in range(n):
        noise[i, i] = math.sqrt(sum_d[i] / (b[WEIGHT] + 1.0))
        for j in range(i + 1, n):
            noise[i, j] = noise[i, i] * sum_u[i, j]


@kernel
def _componentwise(b: Vec, n: int) -> None:
    """(2.18-2.24): a scalar regression for each channel, then the reduced form."""
    d, z, row, now, unknowns = length(b, COEF), regressors(b), vec(b, ROW), vec(b, NOW), vec(b, B)
    count, coef, white, sum_d = n * (d + n), mat(b, COEF), mat(b, WHITE), vec(b, SUM_D)
    for i in range(n):
        clear(row, padded(count + 1))
        first, fitted = i * (d + n), 0.0
        for r in range(d + i):
            row[first + r] = z[r] if r < d else -now[r - d]
            fitted += row[first + r] * unknowns[first + r]
        now[i] = fitted if math.isnan(vec(b, Y)[i]) else vec(b, Y)[i]
        if not math.isnan(vec(b, Y)[i]):
            row[count] = now[i]
            include(vec(b, D), mat(b, U), row, b[WEIGHT] / sum_d[i], count, padded(count + 1), vec(b, ZEROS))
            sum_d[i] += (now[i] - fitted) ** 2
    solve(mat(b, U), count, unknowns)
    for i in range(n):
        equation = tail(unknowns, i * (d + n))
        for r in range(d + n):
            target = coef[r] if r < d else white[r - d]
            value = equation[r] if r < d else 0.0
            if r - d == i:
                value = math.sqrt(sum_d[i] / (b[WEIGHT] + 1.0))
            for k in range(i):
                value -= equation[d + k] * target[k]
            target[i] = value
        clear(mat(b, NOISE)[i], padded(n))
    absorb(mat(b, NOISE), white, n, n, padded(n), n)


@inline
def _forget(b: Vec, n: int) -> None:
    count, information, prior = length(b, D) - 1, vec(b, D), vec(b, PRIOR)
    for c in range(count):
        information[c] *= b[FORGETTING]
        prior[c] *= b[FORGETTING]
    for c in range(count):
        row, width, target = vec(b, ROW), padded(count + 1), max(prior[c], _LEAST_INFORMATION)
        renew_prior(information, mat(b, U), prior, c, target, row, count, width, vec(b, ZEROS))
    for i in range(n):
        vec(b, SUM_D)[i] = max(b[FORGETTING] * vec(b, SUM_D)[i], _LEAST_VARIANCE)
    b[WEIGHT] *= b[FORGETTING]


@inline
def _stuck(b: Vec, n: int) -> bool:
    """Does the row repeat all its lags? Forgetting through such rows would take Sigma to zero, and P with it."""
    same = length(b, P_LAGS) > 0
    for c in range(n * length(b, P_LAGS)):
        same &= vec(b, Y)[c % n] == vec(b, WINDOW)[c]
    return same


@kernel
def step(b: Vec) -> float:
    n, y, now = length(b, Y), vec(b, Y), vec(b, NOW)
    filling = b[ROWS] < length(b, P_LAGS)
    expect(b)
    for j in range(n):
        vec(b, STD)[j] = math.inf if filling else math.sqrt(column_square(mat(b, NOISE), j + 1, j))
    apply_gate(b)
    loglik = 0.0
    if filling:
        for j in range(n):
            now[j], vec(b, RESIDUAL)[j] = 0.0 if math.isnan(y[j]) else y[j], 0.0
    else:
        _whiten(b, n)
        for j in range(n):
            variance = vec(b, SEEN_D)[j]
            if variance > 0.0:
                square = _whitened(b, j, 1.0) ** 2 / variance
                loglik -= 0.5 * (LOG_2PI + math.log(variance) + square)
                vec(b, JUDGED)[0], vec(b, JUDGED)[1] = vec(b, JUDGED)[0] + square, vec(b, JUDGED)[1] + 1.0
        # A gap is filled at the new coefficients, so a trial learns too. That is why no field here is `learnt`.
        learning = b[FROZEN] != 1.0 and not (b[FORGETTING] < 1.0 and _stuck(b, n))
        if learning:
            if b[FORGETTING] < 1.0:
                _forget(b, n)
            if b[METHOD] == COMPONENTWISE:
                _componentwise(b, n)
            elif b[METHOD] == REFINED:  # Remark 1
                width = padded(length(b, D))
                copy(vec(b, TRIAL_D), vec(b, D), width)
                for c in range(length(b, D)):
                    copy(mat(b, TRIAL_U)[c], mat(b, U)[c], width)
                _update(b, vec(b, TRIAL_D), mat(b, TRIAL_U))
                _average(b, n)
                _whiten(b, n)
                _update(b, vec(b, D), mat(b, U))
            else:
                _update(b, vec(b, D), mat(b, U))
                _average(b, n)
            b[WEIGHT] += 1.0
        _complete(b, not learning or b[METHOD] != COMPONENTWISE)
    shift(vec(b, WINDOW), vec(b, WINDOW), now, vec(b, RESIDUAL), n, length(b, P_LAGS), length(b, WINDOW))
    for j in range(length(b, X)):
        if not math.isnan(vec(b, X)[j]):
            vec(b, LAST)[n + j] = vec(b, X)[j]
    return loglik


@kernel
def ahead(b: Vec, inputs: Mat, columns: int, horizon: int, out: Mat, planes: int, work: Mat) -> None:
    """The coefficients count as known."""
    n = length(b, Y)
    keep_front(b)
    for t in range(horizon):
        forecasting.take_inputs(b, inputs, t)
        expect(b)
        for j in range(n):
            out[t, j] = vec(b, PREDICTED)[j]
        forecasting.pass_row(b, vec(b, PREDICTED))
    restore_front(b)
    if planes > 1:
        forecasting.transpose(b, mat(b, COEF), n)
        forecasting.clear_spread(out, horizon, planes, n)
        forecasting.spread(b, forecasting.NOISE, mat(b, NOISE), n, work, 0, horizon, out, planes)
        for t in range(horizon, 2 * horizon):
            for j in range(n):
                out[t, j] = math.sqrt(out[t, j])


FAMILY = Family(LAYOUT, step, expect, ahead)
