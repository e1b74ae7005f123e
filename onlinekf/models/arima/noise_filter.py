"""The exact filter of seasonal ARIMA noise, a(B) n_t = b(B) e_t, in units of the shocks' variance.

The state is the forecasts (n_t, n_{t+1|t}, ..., n_{t+r-1|t}), and its covariance is U'DU. As n_t is seen
without error, its gain is the first row of U and its variance D[0]. So a step shifts the other rows up
and left, and adds the next shock's row, the weights psi. It costs r^2, and r once the past is known.
Differencing gives the first rows infinite weight: an exact diffuse start.

Each row of MEANS is a series that goes through these same gains. The first is the constant's, and the
last is the noise itself; between them are its derivatives by the inputs' parameters.
"""

import math

from ...linalg.dense import add, clear, padded
from ...linalg.givens import factorise, include
from ...linalg.polynomial import autocovariances, divide, times
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec, length, load, mat, store, tail, vec
from ...statespace.family import GATED

NOISE = GATED.extend()
PARAMS = NOISE.state("params", "param")  # the constant first
D = NOISE.state("weights", "state")
U = NOISE.state("factor", "state", "shifted")
MEANS = NOISE.state("means", "series", "shifted")
POLYS = NOISE.derived("polys", "poly", "four")  # AR, seasonal AR, MA, seasonal MA, then each denominator
FIRST, COUNT, STEP, SIGN = range(4)
DIFFERENCES = NOISE.derived("differences", "difference")  # the lag of each
ONE = NOISE.derived("one", "four")
ZEROS = NOISE.derived("zeros", "long")
LEASTS = NOISE.derived("leasts", "state")  # all LEAST: a smaller pivot would make U overflow
PSI = NOISE.scratch("psi", "shifted")
LAST_ROW = NOISE.scratch("last_row", "shifted")  # of the transition; and the places where it is not zero
TAPS = NOISE.scratch("taps", "state")
SUMMARY = NOISE.scratch("summary", "four")
TAP_COUNT, DRIFT = range(2)
GAIN = NOISE.scratch("gain", "shifted")
ROW = NOISE.scratch("row", "long")
WORK = NOISE.scratch("work", "four", "long")

_KNOWN = 1e-20  # a row that adds less than this to every variance is dropped
LEAST = 1e-60


@kernel
def _apply(b: Vec, v: Vec, n: int, first: int, inverse: bool) -> None:
    """Multiply or divide a series by the two AR polynomials (first = 0) or the two MA ones (2)."""
    for k in range(first, first + 2):
        poly = mat(b, POLYS)[k]
        c, count, step = tail(vec(b, PARAMS), int(poly[FIRST])), int(poly[COUNT]), int(poly[STEP])
        if count and inverse:
            divide(v, n, c, count, step, poly[SIGN])
        elif count:
            times(v, n, c, count, step, poly[SIGN])


@kernel
def _integrate(b: Vec, v: Vec, n: int) -> None:
    for k in range(length(b, DIFFERENCES)):
        divide(v, n, vec(b, ONE), 1, int(vec(b, DIFFERENCES)[k]), -1.0)


@inline
def _impulse(v: Vec, n: int) -> Vec:
    clear(v, padded(n))
    v[0] = 1.0
    return v


@kernel
def expand(b: Vec) -> None:
    """From PARAMS to the transition's last row, the drift that a unit constant adds to it, and psi."""
    r, summary = length(b, D), vec(b, SUMMARY)
    a, psi = _impulse(vec(b, ROW), r + 1), _impulse(vec(b, PSI), r)
    _apply(b, a, r + 1, 0, False)
    summary[DRIFT], taps = 0.0, 0
    for i in range(r + 1):
        summary[DRIFT] += a[i]
    for k in range(length(b, DIFFERENCES)):
        times(a, r + 1, vec(b, ONE), 1, int(vec(b, DIFFERENCES)[k]), -1.0)
    for i in range(r):
        vec(b, LAST_ROW)[i] = -a[r - i]
        if a[r - i] != 0.0:
            vec(b, TAPS)[taps] = float(i)
            taps += 1
    summary[TAP_COUNT] = float(taps)
    _apply(b, psi, r, 2, False)
    _apply(b, psi, r, 0, True)
    _integrate(b, psi, r)


@kernel
def reversed_covariances(b: Vec, count: int, work: Mat) -> Vec:
    """The differenced noise's first `count` autocovariances, the last first. `work` has three long rows."""
    polys = mat(b, POLYS)
    p = int(polys[0, COUNT] + polys[1, COUNT] * polys[1, STEP])
    q = int(polys[2, COUNT] + polys[3, COUNT] * polys[3, STEP])
    a, gamma, out = _impulse(work[0], p + 1), work[1], work[2]
    _apply(b, a, p + 1, 0, False)
    for i in range(p):
        a[i] = -a[i + 1]
    autocovariances(out, max(count + q, p) + 1, a, p)
    n = count + 2 * q  # gamma runs from lag -q, and the MA polynomials act on it forwards and backwards
    for i in range(n):
        gamma[i] = out[abs(i - q)]
    _apply(b, gamma, n, 2, False)
    for i in range(n):
        out[i] = gamma[n - 1 - i]
    _apply(b, out, n, 2, False)
    return tail(out, q)


@inline
def _stationary(b: Vec, r: int, lost: int) -> float:
    """Put in U the covariance of the differenced noise's forecasts, from `lost` on. Returns its variance."""
    u, gamma, psi = mat(b, U), reversed_covariances(b, r, mat(b, WORK)), _impulse(mat(b, WORK)[3], r)
    _apply(b, psi, r, 2, False)
    _apply(b, psi, r, 0, True)
    for h in range(r - lost):
        value = gamma[r - 1 - h]
        for i in range(r - h):
            if i >= lost:
                u[i, i + h] = value
            value -= psi[i] * psi[i + h]
    return gamma[r - 1]


@kernel
def restart(b: Vec) -> None:
    """The state at the first row: stationary after differencing."""
    r, d, u, means, lost = length(b, D), vec(b, D), mat(b, U), mat(b, MEANS), 0
    width = padded(r)
    for k in range(length(b, DIFFERENCES)):
        lost += int(vec(b, DIFFERENCES)[k])
    for i in range(r):
        clear(u[i], width)
    least = 4e-16 * _stationary(b, r, lost)
    for i in range(r):
        d[i] = least
    factorise(d, u, r)
    for i in range(r):
        d[i], u[i, i] = math.inf if i < lost else d[i], 1.0
        _integrate(b, tail(u[i], i), r - i)
        u[i, i] = 0.0
    for j in range(length(b, MEANS)):
        clear(means[j], width)
    for i in range(lost, r):
        means[0, i] = -1.0
    _integrate(b, means[0], r)
    add(means[length(b, MEANS) - 1], -vec(b, PARAMS)[0], means[0], width)


@inline
def onward(b: Vec, out: Vec, row: Vec, first: int, r: int, extra: float) -> None:
    """out = the transition times `row`, which is zero before `first`; `extra` is added to its last entry."""
    for k in range(int(vec(b, SUMMARY)[TAP_COUNT])):
        i = int(vec(b, TAPS)[k])
        extra += vec(b, LAST_ROW)[i] * row[i]
    c = first & -4
    while c < r - 1:
        store(out, c, load(row, c + 1))
        c += 4
    out[r - 1] = extra if abs(extra) > 1e-150 else 0.0


@kernel
def _spent(weight: float, row: Vec, first: int, r: int) -> bool:
    for j in range(first, r):  # noqa: SIM110
        if weight * row[j] * row[j] > _KNOWN:
            return False
    return True


@inline
def advance(b: Vec, innovations: Vec, series: int, observed: bool) -> None:
    """One row on, for the first `series` rows of MEANS and the last; each has an entry in `innovations`."""
    r, d, u, means, gain, row = length(b, D), vec(b, D), mat(b, U), mat(b, MEANS), vec(b, GAIN), vec(b, ROW)
    width, variance, main, drift = padded(r), d[0], length(b, MEANS) - 1, vec(b, SUMMARY)[DRIFT]
    clear(gain, width)
    onward(b, gain, u[0], 0, r, vec(b, LAST_ROW)[0])
    for i in range(1, r):
        d[i - 1] = 0.0 if 0.0 < d[i] < _KNOWN and _spent(d[i], u[i], i, r) else d[i]
        if d[i - 1] > 0.0:
            onward(b, u[i - 1], u[i], i - 1, r, vec(b, LAST_ROW)[i])
    d[r - 1] = 0.0
    for k in range(series + 1):
        j = k if k < series else main
        onward(b, means[j], means[j], 0, r, drift * vec(b, PARAMS)[0] if j == main else 0.0 if j else -drift)
        if observed:
            add(means[j], innovations[j], gain, width)
    for k in range(1 if observed else 2):
        for c in range(0, width, 4):
            store(row, c, load(gain if k else vec(b, PSI), c))
        include(d, u, row, variance if k else 1.0, r, width, vec(b, LEASTS))
