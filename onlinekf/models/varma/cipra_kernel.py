"""The three adaptive VARMA methods of Cipra and Motyková (2.12-2.38), with P kept as an information factor.

The unknowns b are the coefficients of one equation after another; a last column holds the observation.
A componentwise equation has n more unknowns, its row of Phi_0.
"""

import math

from ...linalg.dense import add, add_product, clear, column_square, copy, padded
from ...linalg.givens import include, renew_prior, solve
from ...linalg.householder import LOG_2PI, absorb
from ...runtime.fields import Part, part, scalar, scratch, size, state
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec, tail
from ...steps.family import Family
from ...steps.row import apply_gate, keep_front, restore_front
from . import forecasting
from .lags import Lagged, regressors, shift

PLAIN, REFINED, COMPONENTWISE = range(3)


class Unknowns(Part):
    """b, and the factor U'DU of the inverse of P."""

    count: int = size("unknown")
    values: Vec = state("unknown", saved="unknowns")
    information: Vec = state("unknown")
    triangle: Mat = state("unknown", "unknown")
    prior: Vec = state("unknown")
    trial_information: Vec = scratch("unknown")
    trial_triangle: Mat = scratch("unknown", "unknown")
    row: Vec = scratch("unknown")


class Residuals(Part):
    """Their sums as U'DU: w Sigma, or for the componentwise method each equation's weighted squares."""

    weight: float = scalar()  # w
    diagonal: Vec = state("channel", saved="sum_weights")
    triangle: Mat = state("channel", "channel", saved="sum_triangle")
    seen_diagonal: Vec = scratch("channel")  # of the observed channels alone
    seen_triangle: Mat = scratch("channel", "channel")
    whitening: Mat = scratch("channel", "channel")
    latest: Vec = scratch("channel")


class Cipra(Lagged):
    unknowns: Unknowns = part(Unknowns)
    residuals: Residuals = part(Residuals)
    method: float = scalar()
    noise: Mat = state("channel", "channel")  # the factor of Sigma in reduced form


_LEAST_INFORMATION = 1e-6  # forgetting stops here, so that P cannot wind up
_LEAST_VARIANCE = 1e-100


@kernel
def expect(varma: Cipra) -> None:
    predicted = varma.predicted
    width = padded(varma.channels)
    clear(predicted, width)
    add_product(predicted, regressors(varma), varma.coef, varma.regressors, width)


@kernel
def _whiten(varma: Cipra, n: int) -> None:
    """Factor S Sigma S' as U'DU, and put the inverse of U' in `white`. Unobserved channels are left out."""
    y = varma.y
    row = varma.residuals.latest
    seen_d = varma.residuals.seen_diagonal
    seen_u = varma.residuals.seen_triangle
    white = varma.residuals.whitening
    for i in range(n):
        seen_d[i] = 0.0
        clear(seen_u[i], padded(n))
    for i in range(n):
        for j in range(n):
            row[j] = 0.0 if math.isnan(y[j]) else varma.noise[i, j]
        include(seen_d, seen_u, row, 1.0, n, padded(n), varma.zeros)
    for j in range(n):
        clear(white[j], padded(n))
        white[j, j] = 1.0
        for i in range(j):
            add(white[j], -seen_u[i, j], white[i], padded(n))


@inline
def _whitened(varma: Cipra, j: int, minus: float) -> float:
    """Entry j of `white` (y - minus `predicted`)."""
    total = 0.0
    for i in range(j + 1):
        if not math.isnan(varma.y[i]):
            total += varma.residuals.whitening[j, i] * (varma.y[i] - minus * varma.predicted[i])
    return total


@kernel
def _update(varma: Cipra, information: Vec, triangle: Mat) -> None:
    """b += K (Sy - Mb) and P -= KMP, one whitened observation at a time."""
    n = varma.channels
    d = varma.regressors
    z = regressors(varma)
    row = varma.unknowns.row
    for j in range(n):
        if varma.residuals.seen_diagonal[j] > 0.0:
            for i in range(n):
                for r in range(d):
                    row[i * d + r] = varma.residuals.whitening[j, i] * z[r]
            row[n * d] = _whitened(varma, j, 0.0)
            weight = 1.0 / varma.residuals.seen_diagonal[j]
            include(information, triangle, row, weight, n * d, padded(n * d + 1), varma.zeros)
    solve(triangle, n * d, varma.unknowns.values)
    for i in range(n):
        for r in range(d):
            varma.coef[r, i] = varma.unknowns.values[i * d + r]


@kernel
def _complete(varma: Cipra, fill: bool) -> None:
    """e = y* - Xb in `residual`; with `fill`, first y* in `now`."""
    n = varma.channels
    residual = varma.residuals.latest
    now = varma.now
    clear(residual, padded(n))
    add_product(residual, regressors(varma), varma.coef, varma.regressors, padded(n))
    for j in range(n):
        if fill:
            now[j] = residual[j] if math.isnan(varma.y[j]) else varma.y[j]
        residual[j] = now[j] - residual[j]


@kernel
def _average(varma: Cipra, n: int) -> None:
    """Sigma = (w Sigma + ee') / (w + 1)."""
    sum_d = varma.residuals.diagonal
    sum_u = varma.residuals.triangle
    noise = varma.noise
    _complete(varma, True)
    include(sum_d, sum_u, varma.residuals.latest, 1.0, n, padded(n), varma.zeros)
    for i in range(n):
        noise[i, i] = math.sqrt(sum_d[i] / (varma.residuals.weight + 1.0))
        for j in range(i + 1, n):
            noise[i, j] = noise[i, i] * sum_u[i, j]


@kernel
def _componentwise(varma: Cipra, n: int) -> None:
    """(2.18-2.24): a scalar regression for each channel, then the reduced form."""
    d = varma.regressors
    z = regressors(varma)
    row = varma.unknowns.row
    now = varma.now
    unknowns = varma.unknowns.values
    count = n * (d + n)
    coef = varma.coef
    white = varma.residuals.whitening
    sum_d = varma.residuals.diagonal
    for i in range(n):
        clear(row, padded(count + 1))
        first = i * (d + n)
        fitted = 0.0
        for r in range(d + i):
            row[first + r] = z[r] if r < d else -now[r - d]
            fitted += row[first + r] * unknowns[first + r]
        now[i] = fitted if math.isnan(varma.y[i]) else varma.y[i]
        if not math.isnan(varma.y[i]):
            row[count] = now[i]
            include(
                varma.unknowns.information,
                varma.unknowns.triangle,
                row,
                varma.residuals.weight / sum_d[i],
                count,
                padded(count + 1),
                varma.zeros,
            )
            sum_d[i] += (now[i] - fitted) ** 2
    solve(varma.unknowns.triangle, count, unknowns)
    for i in range(n):
        equation = tail(unknowns, i * (d + n))
        for r in range(d + n):
            target = coef[r] if r < d else white[r - d]
            value = equation[r] if r < d else 0.0
            if r - d == i:
                value = math.sqrt(sum_d[i] / (varma.residuals.weight + 1.0))
            for k in range(i):
                value -= equation[d + k] * target[k]
            target[i] = value
        clear(varma.noise[i], padded(n))
    absorb(varma.noise, white, n, n, padded(n), n)


@inline
def _forget(varma: Cipra, n: int) -> None:
    count = varma.unknowns.count - 1
    information = varma.unknowns.information
    prior = varma.unknowns.prior
    for c in range(count):
        information[c] *= varma.forgetting
        prior[c] *= varma.forgetting
    for c in range(count):
        row = varma.unknowns.row
        width = padded(count + 1)
        target = max(prior[c], _LEAST_INFORMATION)
        renew_prior(information, varma.unknowns.triangle, prior, c, target, row, count, width, varma.zeros)
    for i in range(n):
        varma.residuals.diagonal[i] = max(varma.forgetting * varma.residuals.diagonal[i], _LEAST_VARIANCE)
    varma.residuals.weight *= varma.forgetting


@inline
def _stuck(varma: Cipra, n: int) -> bool:
    """Does the row repeat all its lags? Forgetting through such rows would take Sigma to zero, and P with it."""
    same = varma.ar_order > 0
    for c in range(n * varma.ar_order):
        same &= varma.y[c % n] == varma.window[c]
    return same


@kernel
def step(varma: Cipra) -> float:
    n = varma.channels
    y = varma.y
    now = varma.now
    filling = varma.rows < varma.ar_order
    expect(varma)
    for j in range(n):
        varma.std[j] = math.inf if filling else math.sqrt(column_square(varma.noise, j + 1, j))
    apply_gate(varma)
    loglik = 0.0
    if filling:
        for j in range(n):
            now[j] = 0.0 if math.isnan(y[j]) else y[j]
            varma.residuals.latest[j] = 0.0
    else:
        _whiten(varma, n)
        for j in range(n):
            variance = varma.residuals.seen_diagonal[j]
            if variance > 0.0:
                square = _whitened(varma, j, 1.0) ** 2 / variance
                loglik -= 0.5 * (LOG_2PI + math.log(variance) + square)
                varma.whitened.squares = varma.whitened.squares + square
                varma.whitened.count = varma.whitened.count + 1.0
        # A gap is filled at the new coefficients, so a trial learns too. That is why no field here is `learnt`.
        learning = varma.frozen != 1.0 and not (varma.forgetting < 1.0 and _stuck(varma, n))
        if learning:
            if varma.forgetting < 1.0:
                _forget(varma, n)
            if varma.method == COMPONENTWISE:
                _componentwise(varma, n)
            elif varma.method == REFINED:  # Remark 1
                width = padded(varma.unknowns.count)
                copy(varma.unknowns.trial_information, varma.unknowns.information, width)
                for c in range(varma.unknowns.count):
                    copy(varma.unknowns.trial_triangle[c], varma.unknowns.triangle[c], width)
                _update(varma, varma.unknowns.trial_information, varma.unknowns.trial_triangle)
                _average(varma, n)
                _whiten(varma, n)
                _update(varma, varma.unknowns.information, varma.unknowns.triangle)
            else:
                _update(varma, varma.unknowns.information, varma.unknowns.triangle)
                _average(varma, n)
            varma.residuals.weight += 1.0
        _complete(varma, not learning or varma.method != COMPONENTWISE)
    shift(varma.window, varma.window, now, varma.residuals.latest, n, varma.ar_order, varma.window_size)
    for j in range(varma.inputs):
        if not math.isnan(varma.x[j]):
            varma.last[n + j] = varma.x[j]
    return loglik


@kernel
def ahead(varma: Cipra, inputs: Mat, columns: int, horizon: int, out: Mat, planes: int, work: Mat) -> None:
    """The coefficients count as known."""
    n = varma.channels
    keep_front(varma)
    for t in range(horizon):
        forecasting.take_inputs(varma, inputs, t)
        expect(varma)
        for j in range(n):
            out[t, j] = varma.predicted[j]
        forecasting.pass_row(varma, varma.predicted)
    restore_front(varma)
    if planes > 1:
        forecasting.transpose(varma, varma.coef, n)
        forecasting.clear_spread(out, horizon, planes, n)
        forecasting.spread(varma, forecasting.NOISE, varma.noise, n, work, 0, horizon, out, planes)
        for t in range(horizon, 2 * horizon):
            for j in range(n):
                out[t, j] = math.sqrt(out[t, j])


FAMILY = Family(Cipra, step, expect, ahead)
