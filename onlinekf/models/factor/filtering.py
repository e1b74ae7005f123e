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
from ...runtime.pointers import Vec, length, mat, tail, vec
from ...statespace.family import COMMON, JUDGED, PREDICTED, STD, Y

FILTER = COMMON.extend()
KEPT = FILTER.scalar("kept", limit="period")
SOURCES = FILTER.scalar("sources", limit="column")
AGES = FILTER.state("ages", "period")  # how long ago each kept period was
MEAN = FILTER.state("mean", "carried")
W = FILTER.state("factor", "source", "carried")
LAST = FILTER.state("last", "channel")
GAP = FILTER.state("gap", "channel")  # from the last value to the next row; 0 before the first value
LEVEL = FILTER.state("level", "channel")
COUNT = FILTER.state("count", "channel")
LOADINGS = FILTER.state("loadings", "channel", "factor")
RHO = FILTER.state("rho", "channel")
SIGMA = FILTER.state("sigma", "channel")
COEF = FILTER.state("coef", "lagged", "factor")
NOISE = FILTER.state("noise", "factor", "factor")
SLOW = FILTER.derived("slow", "channel", "four")  # a slow series' first column, and how many it has; else 0
SLOW_SERIES = FILTER.derived("slow_series", "slow")
WEIGHTS = FILTER.derived("weights", "hidden")  # by column; its length is the first column of f
PAIRS = FILTER.scratch("pairs", "channel", "four")  # of this row and the last value before it:
CURRENT, PREVIOUS, ELAPSED, COLUMN = range(4)
DECAY = FILTER.scratch("decay", "channel")
SPREAD = FILTER.scratch("spread", "channel")  # the variance of the fresh noise, over sigma^2
PLAN = FILTER.scratch("plan", "period")
AHEAD = FILTER.scratch("ahead", "carried")
ROW = FILTER.scratch("row", "carried")

OLD_PERIODS = 8  # with more than this, the oldest f is fixed at its estimate
_FORGOTTEN = 1e-14


@inline
def size_of(b: Vec) -> int:
    return length(b, WEIGHTS) + length(b, NOISE) * int(b[KEPT])


@inline
def _load(b: Vec, i: int, v: Vec, column: int) -> float:
    total, loadings = 0.0, mat(b, LOADINGS)[i]
    for k in range(length(b, NOISE)):
        total += loadings[k] * v[column + k]
    return total


@inline
def _column(b: Vec, age: float) -> int:
    """Where f of that long ago is, or 0."""
    for k in range(int(b[KEPT])):
        if vec(b, AGES)[k] == age:
            return length(b, WEIGHTS) + k * length(b, NOISE)
    return 0


@kernel
def _newest(b: Vec, out: Vec, v: Vec) -> None:
    """Write the next period's f and hidden series, from the state v."""
    r, first, coef = length(b, NOISE), length(b, WEIGHTS), mat(b, COEF)
    for k in range(r):
        total = 0.0
        for j in range(length(b, COEF)):
            total += v[first + j] * coef[j, k]
        out[first + k] = total
    for k in range(length(b, SLOW_SERIES)):
        i = int(vec(b, SLOW_SERIES)[k])
        column = int(mat(b, SLOW)[i, 0])
        out[column] = _load(b, i, out, first) + vec(b, RHO)[i] * (v[column] - _load(b, i, v, first))
        for lag in range(1, int(mat(b, SLOW)[i, 1])):
            out[column + lag] = v[column + lag - 1]


@inline
def _sight(b: Vec, i: int, now: Vec, then: Vec, column: int) -> float:
    """The part of series i that depends on the state; `then` has f of its last value at `column`."""
    hidden = int(mat(b, SLOW)[i, 0])
    if hidden:
        total = 0.0
        for c in range(hidden, hidden + int(mat(b, SLOW)[i, 1])):
            total += vec(b, WEIGHTS)[c] * now[c]
        return total
    total = _load(b, i, now, length(b, WEIGHTS))
    return total - vec(b, DECAY)[i] * _load(b, i, then, column) if column else total


@inline
def _offset(b: Vec, i: int) -> float:
    return vec(b, LEVEL)[i] + vec(b, DECAY)[i] * (vec(b, LAST)[i] - vec(b, LEVEL)[i])


@inline
def estimate_of(b: Vec, i: int) -> float:
    return _offset(b, i) + _sight(b, i, vec(b, MEAN), vec(b, MEAN), int(mat(b, PAIRS)[i, COLUMN]))


@inline
def decay(b: Vec, i: int, gap: float) -> None:
    rho = vec(b, RHO)[i]
    power = 0.0 if gap == 0.0 or mat(b, SLOW)[i, 0] else rho if gap == 1.0 else math.pow(rho, gap)
    vec(b, DECAY)[i], vec(b, SPREAD)[i] = power, (1.0 - power * power) / (1.0 - rho * rho)


@kernel
def expect(b: Vec) -> None:
    ahead = vec(b, AHEAD)
    _newest(b, ahead, vec(b, MEAN))
    for i in range(length(b, Y)):
        decay(b, i, vec(b, GAP)[i])
        vec(b, PREDICTED)[i] = _offset(b, i) + _sight(b, i, ahead, vec(b, MEAN), _column(b, vec(b, GAP)[i] - 1.0))


@inline
def _plan(b: Vec) -> int:
    """List in PLAN the kept periods that stay, and return their number."""
    kept, recent, gap = 0, length(b, AGES) - OLD_PERIODS - 1, vec(b, GAP)
    for k in range(int(b[KEPT])):
        needed = k < recent
        for i in range(0 if needed else length(b, Y)):
            if gap[i] == vec(b, AGES)[k] + 1.0 and abs(vec(b, DECAY)[i]) > _FORGOTTEN:
                needed = kept < length(b, AGES) - 1
                if not needed:
                    vec(b, LAST)[i] -= _load(b, i, vec(b, MEAN), length(b, WEIGHTS) + k * length(b, NOISE))
        if needed:
            vec(b, PLAN)[kept] = float(k)
            kept += 1
    return kept


@kernel
def predict(b: Vec, carried: int) -> int:
    """The time update, after `expect`. With `carried` columns, they start as the identity.

    Returns the number of rows that W had; those after SOURCES now hold only the smoother's columns.
    """
    r, first, rows, w, row = length(b, NOISE), length(b, WEIGHTS), int(b[SOURCES]), mat(b, W), vec(b, ROW)
    before, kept, plan, ages = padded(size_of(b)), _plan(b), vec(b, PLAN), vec(b, AGES)
    size = first + r * (kept + 1)
    width = padded(size) + carried
    for s in range(-1, rows):
        v = vec(b, MEAN) if s < 0 else w[s]
        copy(row, v, before)
        clear(v, max(width, before))
        _newest(b, v, row)
        for k in range(kept):
            for j in range(r):
                v[first + (k + 1) * r + j] = row[first + int(plan[k]) * r + j]
        if carried and s >= 0:
            v[padded(size) + s] = 1.0
    for k in range(kept):
        row[k] = ages[int(plan[k])] + 1.0
    for k in range(kept):
        ages[k + 1] = row[k]
    b[KEPT] = float(kept + 1)
    for k in range(r):
        clear(w[rows + k], width)
        for j in range(r):
            w[rows + k, first + j] = mat(b, NOISE)[k, j]
    total = rows + r
    for i in range(length(b, Y)):
        column, pair = int(mat(b, SLOW)[i, 0]), mat(b, PAIRS)[i]
        pair[ELAPSED], pair[PREVIOUS] = vec(b, GAP)[i], vec(b, LAST)[i] - vec(b, LEVEL)[i]
        pair[COLUMN] = float(_column(b, pair[ELAPSED])) if pair[ELAPSED] > 0.0 else 0.0
        if column:
            for k in range(r):
                w[rows + k, column] = _load(b, i, w[rows + k], first)
            clear(w[total], width)
            w[total, column] = vec(b, SIGMA)[i]
            total += 1
    b[SOURCES] = float(compress(w, total, size, width))
    return total


@inline
def _project(b: Vec, i: int) -> float:
    """Put series i in column 0 of W, and its own noise in ROW. Returns its variance."""
    w, column = mat(b, W), int(mat(b, PAIRS)[i, COLUMN])
    own = 0.0 if mat(b, SLOW)[i, 0] else vec(b, SIGMA)[i] * math.sqrt(vec(b, SPREAD)[i])
    vec(b, ROW)[0], variance = own, own * own
    for s in range(int(b[SOURCES])):
        w[s, 0] = _sight(b, i, w[s], w[s], column)
        variance += w[s, 0] * w[s, 0]
    return variance


@kernel
def deviations(b: Vec) -> None:
    for i in range(length(b, Y)):
        vec(b, STD)[i] = math.sqrt(_project(b, i)) if vec(b, COUNT)[i] > 1.0 else math.inf


@kernel
def correct(b: Vec, carried: int) -> float:
    """The measurement update, one series at a time. Returns the log-likelihood."""
    width, row, loglik = padded(size_of(b)) + carried, vec(b, ROW), 0.0
    for i in range(length(b, Y)):
        y = vec(b, Y)[i]
        mat(b, PAIRS)[i, CURRENT] = y - vec(b, LEVEL)[i]
        if math.isnan(y):
            vec(b, GAP)[i] += 1.0 if vec(b, GAP)[i] > 0.0 else 0.0
            continue
        clear(row, width)
        if vec(b, SIGMA)[i] > 0.0 and _project(b, i) > 0.0:
            error = y - estimate_of(b, i)
            reflect(row, mat(b, W), int(b[SOURCES]), 0, 0, width)
            z = error / row[0]
            add(tail(vec(b, MEAN), 4), z, tail(row, 4), width - 4)
            loglik -= 0.5 * (z * z + LOG_2PI) + math.log(row[0])
            vec(b, JUDGED)[0], vec(b, JUDGED)[1] = vec(b, JUDGED)[0] + z * z, vec(b, JUDGED)[1] + 1.0
        vec(b, GAP)[i], vec(b, LAST)[i] = 1.0, y
    for s in range(int(b[SOURCES])):
        mat(b, W)[s, 0] = 0.0
    return loglik
