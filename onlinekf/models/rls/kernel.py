"""Recursive least squares (2.7-2.11) in information form.

Columns: the intercept, the features, the target. X[0] is the row's sample weight, so feature j is X[j]
and column j alike. A missing feature counts as zero.
"""

import math

from ...linalg.dense import clear, padded
from ...linalg.givens import ROUNDING, include, leverage, solve
from ...linalg.householder import LOG_2PI
from ...runtime.jit import entry, inline, kernel
from ...runtime.pointers import Array, Vec, length, mat, vec, view
from ...statespace.family import COMMON, FORGETTING, NOW, PREDICTED, STD, Family, X, Y

LAYOUT = COMMON.extend()
INTERCEPT = LAYOUT.scalar("intercept")  # the value of column 0: one or zero
DRIFT = LAYOUT.scalar("drift")
RSS = LAYOUT.scalar("rss")
DOF = LAYOUT.scalar("dof")
LEARNT = LAYOUT.scalar("learnt")  # rows learnt, and how many of them went into pinning down the weights
SPENT = LAYOUT.scalar("spent")
WEIGHTS = LAYOUT.state("weights", "input")
D = LAYOUT.state("information", "input")
U = LAYOUT.state("triangle", "input", "column")
FLOOR = LAYOUT.state("floor", "input")
LAST = LAYOUT.state("last", "input")
FADED = LAYOUT.state("faded", "input")  # the share of information lost since the feature last changed
ROW = LAYOUT.scratch("row", "column")
WIDE_D = LAYOUT.scratch("wide_d", "wide")
WIDE_U = LAYOUT.scratch("wide_u", "wide", "wide")
WIDE_ROW = LAYOUT.scratch("wide_row", "wide")
ZEROS = LAYOUT.scratch("zeros", "wide")

_MOST_FADED = 0.999  # forgetting takes no more than this from a feature that stands still


@inline
def _regressors(b: Vec) -> Vec:
    x, row, d = vec(b, X), vec(b, ROW), length(b, X)
    clear(row, padded(d + 1))
    row[0] = b[INTERCEPT]
    for j in range(1, d):
        row[j] = 0.0 if math.isnan(x[j]) else x[j]
    return row


@inline
def expect(b: Vec) -> None:
    x, weights = vec(b, X), vec(b, WEIGHTS)
    total = weights[0] * b[INTERCEPT]
    for j in range(1, length(b, X)):
        if not math.isnan(x[j]):
            total += weights[j] * x[j]
    vec(b, PREDICTED)[0] = total


@inline
def _scaled(b: Vec, spread: float) -> float:
    return math.sqrt(spread * b[RSS] / b[DOF]) if b[DOF] > 0.0 and spread < math.inf else math.inf


@kernel
def _deviation(b: Vec) -> float:
    d = length(b, X)
    return _scaled(b, 1.0 + leverage(vec(b, D), mat(b, U), _regressors(b), d, padded(d), vec(b, FLOOR)))


@entry("f8(f8[::1])")
def deviation(buffer: Array) -> float:
    """The predictive standard deviation at the features in X."""
    return _deviation(view(buffer))


@kernel
def _forget(b: Vec, row: Vec, d: int) -> None:
    """Discount the past, but not without end in a direction that the input has stopped exciting."""
    forgetting, information, last, faded = b[FORGETTING], vec(b, D), vec(b, LAST), vec(b, FADED)
    floor = vec(b, FLOOR)
    for j in range(d):
        if j == 0 or row[j] != last[j]:
            faded[j] = 0.0
        last[j] = row[j]
        if faded[j] < _MOST_FADED:
            faded[j] = 1.0 - forgetting * (1.0 - faded[j])
            floor[j] *= forgetting
            if information[j] * ROUNDING**0.5 > floor[j]:  # not a feature that copies others
                information[j] *= forgetting
    b[RSS] *= forgetting
    b[DOF] *= forgetting


@kernel
def _drift(b: Vec, d: int) -> None:
    """V += drift I. With old weights = new weights - step, triangularise and leave the step out.

    [ I / drift   0   0 ]      [ *   *    * ]
    [ -U          U   z ]  ->  [ 0   U'   z' ]        cost: d^3
    """
    information, triangle = vec(b, D), mat(b, U)
    wide_d, wide_u, row, width = vec(b, WIDE_D), mat(b, WIDE_U), vec(b, WIDE_ROW), padded(2 * d + 1)
    for j in range(2 * d):
        wide_d[j] = 1.0 / b[DRIFT] if j < d else 0.0
        clear(wide_u[j], width)
    for i in range(d - 1, -1, -1):  # from the last row up, so that a column never seen stays empty
        clear(row, width)
        for k in range(i, d):
            row[d + k] = 1.0 if k == i else triangle[i, k]
            row[k] = -row[d + k]
        row[2 * d] = triangle[i, d]
        for k in range(d):
            vec(b, ZEROS)[d + k] = math.inf if information[k] == 0.0 else 0.0
        include(wide_d, wide_u, row, information[i], 2 * d, width, vec(b, ZEROS))
    for i in range(d):
        information[i] = wide_d[d + i]
        for k in range(i + 1, d + 1):
            triangle[i, k] = wide_u[d + i, d + k]


@kernel
def step(b: Vec) -> float:
    d, y, weight = length(b, X), vec(b, Y)[0], vec(b, X)[0]
    expect(b)
    plain = weight == 1.0 and b[FORGETTING] == 1.0 and not math.isnan(y)  # then the update itself yields f
    predicted, std = vec(b, PREDICTED)[0], 0.0 if plain else _deviation(b)
    vec(b, NOW)[0] = predicted if math.isnan(y) else y
    loglik = 0.0
    if not math.isnan(y) and weight > 0.0:
        row, information, floor = _regressors(b), vec(b, D), vec(b, FLOOR)
        if b[FORGETTING] < 1.0:
            _forget(b, row, d)
        for j in range(d):
            floor[j] += ROUNDING * weight * row[j] * row[j]
        row[d] = y
        left = include(information, mat(b, U), row, weight, d, padded(d + 1), floor)
        if plain:
            std = _scaled(b, 1.0 / left)
        if 0.0 < std < math.inf:
            loglik = -0.5 * (LOG_2PI + ((y - predicted) / std) ** 2) - math.log(std)
        b[RSS] += left * row[d] * row[d]  # e^2 / f
        b[LEARNT] += 1.0
        rank = 0.0
        for j in range(d):
            rank += 1.0 if information[j] > 0.0 else 0.0
        spent = min(rank, b[LEARNT])
        b[DOF] += 1.0 - (spent - b[SPENT])
        b[SPENT] = spent
        solve(mat(b, U), d, vec(b, WEIGHTS))
    vec(b, STD)[0] = std
    if b[DRIFT] > 0.0:
        _drift(b, d)
    return loglik


FAMILY = Family(LAYOUT, step, expect)
