"""Square-root-free Givens rotations (Gentleman) on a matrix kept as U'DU.

D is a vector of weights and U is unit upper triangular, with its diagonal stored as zero. As an
information matrix this is recursive least squares (2.7-2.11) with no need of a prior; as a covariance it
is the filter of the ARIMA noise.
"""

import math

from ..runtime.jit import inline, kernel
from ..runtime.pointers import Mat, Vec, load, replaced, store, tail
from .dense import add, copy, padded

ROUNDING = 1e-26  # a weighted square below this share of its column's sum of squares is rounding error
_DIFFUSE_ROUNDING = 1e-8  # the same for an entry of a row of infinite weight, whose entries are near 1
_SLACK = 0.618034  # a prior is renewed below this share of its target; no ratio of small integers is near


@inline
def _edge_rotation(pivot: float, total: float, weight: float, value: float) -> tuple[float, float, float]:
    """What is kept of U's row, what is taken of x, and x's new weight, where a weight is 0, infinite or negative."""
    if total < math.inf:
        inverse = 1.0 / total
        return pivot * inverse, weight * value * inverse, weight * (pivot * inverse)
    if pivot == math.inf:
        return 1.0, 0.0, weight
    return 0.0, 1.0 / value, pivot * (1.0 / value) * (1.0 / value)


@kernel
def include(D: Vec, U: Mat, x: Vec, weight: float, pivots: int, width: int, floor: Vec) -> float:
    """Add weight x x' to U'DU, eliminating the first `pivots` entries of x.

        [ D   U ]      [ D'   U'       ]
        [ w   x ]  ->  [ w'   0 ... e  ]        cost: pivots x width

    What is left in x are residuals e = y - x'b, and the weight returned is w / f of (2.8). An entry whose
    weighted square is at most floor[j] counts as zero. Weights may be infinite.

    The weight's inverse is carried too. That grows by a sum, so a pivot need not wait for the last one's division.
    """
    variance = 1.0 / weight
    for j in range(pivots):
        if weight == 0.0:
            break
        value = x[j]
        if value == 0.0:
            continue
        gain = weight * value * value
        total = D[j] + gain
        if abs(gain) <= floor[j] or (weight == math.inf and abs(value) < _DIFFUSE_ROUNDING):
            x[j] = 0.0
            continue
        slope = value / D[j]
        later = variance + slope * value
        if variance > 1e-290 and later < 1e290:
            weight = 1.0 / later
            keep, take = variance * weight, slope * weight
            variance = later
        else:
            keep, take, weight = _edge_rotation(D[j], total, weight, value)
            variance = 1.0 / weight
        D[j] = total
        row, c = U[j], j & -4
        new = replaced(load(x, c), j - c, 0.0)
        while True:
            old = load(row, c)
            store(x, c, new - value * old)
            store(row, c, keep * old + take * new)
            c += 4
            if c >= width:
                break
            new = load(x, c)
    return weight


@kernel
def factorise(D: Vec, U: Mat, size: int) -> None:
    """Turn the symmetric matrix in U's upper triangle into U'DU. D comes with the pivots that count as zero."""
    for i in range(size):
        D[i] = U[i, i] if U[i, i] > D[i] else 0.0
        inverse = 1.0 / D[i] if D[i] > 0.0 else 0.0
        for j in range(i + 1, size):
            if U[i, j] != 0.0:
                add(tail(U[j], j & -4), -inverse * U[i, j], tail(U[i], j & -4), padded(size) - (j & -4))
        for j in range(size):
            U[i, j] = inverse * U[i, j] if j > i else 0.0


@kernel
def leverage(D: Vec, U: Mat, x: Vec, pivots: int, width: int, floor: Vec) -> float:
    """x'Vx, where V is the inverse of U'DU; infinite where x has a direction never seen. Destroys x."""
    total = 0.0
    for j in range(pivots):
        value = x[j]
        if value * value > floor[j]:
            total += value * value / D[j] if D[j] > 0.0 else math.inf
            row, c = U[j], j & -4
            while c < width:
                store(x, c, load(x, c) - value * load(row, c))
                c += 4
    return total


@inline
def solve(U: Mat, pivots: int, b: Vec) -> None:
    """The coefficients of column `pivots` on those before it. A column never seen gets zero."""
    for j in range(pivots - 1, -1, -1):
        row = U[j]
        total = row[pivots]
        for k in range(pivots - 1, j, -1):
            total -= row[k] * b[k]
        b[j] = total


@kernel
def solve_many(U: Mat, pivots: int, targets: int, B: Mat, width: int, row: Vec) -> None:
    """`solve` for each of the `targets` columns after the pivots: B is (pivots, targets)."""
    for j in range(pivots - 1, -1, -1):
        for c in range(width):
            row[c] = U[j, pivots + c] if c < targets else 0.0
        for k in range(pivots - 1, j, -1):
            add(row, -U[j, k], B[k], width)
        copy(B[j], row, width)


@kernel
def renew_prior(D: Vec, U: Mat, prior: Vec, j: int, target: float, x: Vec, pivots: int, width: int, floor: Vec) -> None:
    """Keep a ridge of about `target` on column j, of which prior[j] is there already.

    A prior in the data's own units is not known at the start, and forgetting wears it away, so it is
    added in instalments. That is also what keeps forgetting from winding up. A ridge far above its target
    is halved by a row of negative weight, which is safe: no direction loses more than half. Destroys x.
    """
    if prior[j] < _SLACK * target or _SLACK**5 * prior[j] > target:
        change = max(target - prior[j], -0.5 * prior[j])
        for c in range(width):
            x[c] = 0.0
        x[j] = 1.0
        include(D, U, x, change, pivots, width, floor)
        prior[j] += change
