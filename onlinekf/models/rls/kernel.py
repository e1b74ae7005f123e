"""Recursive least squares (2.7-2.11) in information form.

Columns: the intercept, the features, the target. x[0] is the row's sample weight, so feature j is x[j]
and column j alike. A missing feature counts as zero.
"""

import math

from ...linalg.dense import clear, padded
from ...linalg.givens import ROUNDING, include, leverage, solve
from ...linalg.householder import LOG_2PI
from ...runtime.fields import Part, part, scalar, scratch, size, state
from ...runtime.jit import entry, inline, kernel
from ...runtime.pointers import Array, Mat, Vec, view
from ...steps.family import Family
from ...steps.row import Row


class Regression(Part):
    """The weights, and the information U'DU that they are solved from."""

    features: int = size("input")
    intercept: float = scalar()  # the value of column 0: one or zero
    weights: Vec = state("input")
    information: Vec = state("input")  # D
    triangle: Mat = state("input", "column")  # U, and the target's column
    floor: Vec = state("input")  # below this, a weighted square is rounding error
    row: Vec = scratch("column")


class Residuals(Part):
    rss: float = scalar()
    dof: float = scalar()
    rows: float = scalar(saved="learnt")
    spent: float = scalar()  # how many of the rows went into pinning down the weights


class Drift(Part):
    """The weights' random walk, and room for a regression twice as wide."""

    variance: float = scalar(saved="drift")
    information: Vec = scratch("wide", saved="wide_information")
    triangle: Mat = scratch("wide", "wide", saved="wide_triangle")
    row: Vec = scratch("wide", saved="wide_row")
    floor: Vec = scratch("wide", saved="wide_floor")


class LeastSquares(Row):
    regression: Regression = part(Regression)
    residuals: Residuals = part(Residuals)
    drift: Drift = part(Drift)
    last: Vec = state("input")
    faded: Vec = state("input")  # the share of information lost since the feature last changed


_MOST_FADED = 0.999  # forgetting takes no more than this from a feature that stands still


@inline
def _regressors(rls: LeastSquares) -> Vec:
    x = rls.x
    row = rls.regression.row
    d = rls.inputs
    clear(row, padded(d + 1))
    row[0] = rls.regression.intercept
    for j in range(1, d):
        row[j] = 0.0 if math.isnan(x[j]) else x[j]
    return row


@inline
def expect(rls: LeastSquares) -> None:
    x = rls.x
    weights = rls.regression.weights
    total = weights[0] * rls.regression.intercept
    for j in range(1, rls.inputs):
        if not math.isnan(x[j]):
            total += weights[j] * x[j]
    rls.predicted[0] = total


@inline
def _scaled(residuals: Residuals, spread: float) -> float:
    return math.sqrt(spread * residuals.rss / residuals.dof) if residuals.dof > 0.0 and spread < math.inf else math.inf


@kernel
def _deviation(rls: LeastSquares) -> float:
    d = rls.inputs
    return _scaled(
        rls.residuals,
        1.0
        + leverage(
            rls.regression.information, rls.regression.triangle, _regressors(rls), d, padded(d), rls.regression.floor
        ),
    )


@entry("f8(f8[::1])")
def deviation(buffer: Array) -> float:
    """The predictive standard deviation at the features in x."""
    return _deviation(LeastSquares(view(buffer)))


@kernel
def _forget(rls: LeastSquares, row: Vec, d: int) -> None:
    """Discount the past, but not without end in a direction that the input has stopped exciting."""
    forgetting = rls.forgetting
    information = rls.regression.information
    last = rls.last
    faded = rls.faded
    floor = rls.regression.floor
    for j in range(d):
        if j == 0 or row[j] != last[j]:
            faded[j] = 0.0
        last[j] = row[j]
        if faded[j] < _MOST_FADED:
            faded[j] = 1.0 - forgetting * (1.0 - faded[j])
            floor[j] *= forgetting
            if information[j] * ROUNDING**0.5 > floor[j]:  # not a feature that copies others
                information[j] *= forgetting
    rls.residuals.rss *= forgetting
    rls.residuals.dof *= forgetting


@kernel
def _drift(drift: Drift, regression: Regression, d: int) -> None:
    """V += drift I. With old weights = new weights - step, triangularise and leave the step out.

    [ I / drift   0   0 ]      [ *   *    * ]
    [ -U          U   z ]  ->  [ 0   U'   z' ]        cost: d^3
    """
    information = regression.information
    triangle = regression.triangle
    wide_d = drift.information
    wide_u = drift.triangle
    row = drift.row
    width = padded(2 * d + 1)
    for j in range(2 * d):
        wide_d[j] = 1.0 / drift.variance if j < d else 0.0
        clear(wide_u[j], width)
    for i in range(d - 1, -1, -1):  # from the last row up, so that a column never seen stays empty
        clear(row, width)
        for k in range(i, d):
            row[d + k] = 1.0 if k == i else triangle[i, k]
            row[k] = -row[d + k]
        row[2 * d] = triangle[i, d]
        for k in range(d):
            drift.floor[d + k] = math.inf if information[k] == 0.0 else 0.0
        include(wide_d, wide_u, row, information[i], 2 * d, width, drift.floor)
    for i in range(d):
        information[i] = wide_d[d + i]
        for k in range(i + 1, d + 1):
            triangle[i, k] = wide_u[d + i, d + k]


@kernel
def step(rls: LeastSquares) -> float:
    d = rls.inputs
    y = rls.y[0]
    weight = rls.x[0]
    expect(rls)
    plain = weight == 1.0 and rls.forgetting == 1.0 and not math.isnan(y)  # then the update itself yields f
    predicted = rls.predicted[0]
    std = 0.0 if plain else _deviation(rls)
    rls.now[0] = predicted if math.isnan(y) else y
    loglik = 0.0
    if not math.isnan(y) and weight > 0.0:
        row = _regressors(rls)
        information = rls.regression.information
        floor = rls.regression.floor
        if rls.forgetting < 1.0:
            _forget(rls, row, d)
        for j in range(d):
            floor[j] += ROUNDING * weight * row[j] * row[j]
        row[d] = y
        left = include(information, rls.regression.triangle, row, weight, d, padded(d + 1), floor)
        if plain:
            std = _scaled(rls.residuals, 1.0 / left)
        if 0.0 < std < math.inf:
            loglik = -0.5 * (LOG_2PI + ((y - predicted) / std) ** 2) - math.log(std)
        rls.residuals.rss += left * row[d] * row[d]  # e^2 / f
        rls.residuals.rows += 1.0
        rank = 0.0
        for j in range(d):
            rank += 1.0 if information[j] > 0.0 else 0.0
        spent = min(rank, rls.residuals.rows)
        rls.residuals.dof += 1.0 - (spent - rls.residuals.spent)
        rls.residuals.spent = spent
        solve(rls.regression.triangle, d, rls.regression.weights)
    rls.std[0] = std
    if rls.drift.variance > 0.0:
        _drift(rls.drift, rls.regression, d)
    return loglik


FAMILY = Family(LeastSquares, step, expect)
