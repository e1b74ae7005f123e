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
from ...runtime.pointers import Mat, Vec, load, store, tail
from .layout import Noise, Parameters, Transition

_KNOWN = 1e-20  # a row that adds less than this to every variance is dropped
LEAST = 1e-60


@kernel
def _apply(parameters: Parameters, v: Vec, n: int, first: int, inverse: bool) -> None:
    """Multiply or divide a series by the two AR polynomials (first = 0) or the two MA ones (2)."""
    for k in range(first, first + 2):
        poly = parameters.polynomials[k]
        c = tail(parameters.values, int(poly.first))
        count = int(poly.count)
        step = int(poly.step)
        if count and inverse:
            divide(v, n, c, count, step, poly.sign)
        elif count:
            times(v, n, c, count, step, poly.sign)


@kernel
def _integrate(parameters: Parameters, v: Vec, n: int) -> None:
    for k in range(parameters.difference_count):
        divide(v, n, parameters.one, 1, int(parameters.differences[k]), -1.0)


@inline
def _impulse(v: Vec, n: int) -> Vec:
    clear(v, padded(n))
    v[0] = 1.0
    return v


@kernel
def expand(noise: Noise, parameters: Parameters, transition: Transition) -> None:
    """From `params` to the transition's last row, the drift that a unit constant adds to it, and psi."""
    r = noise.states
    summary = transition.summary
    a = _impulse(noise.row, r + 1)
    psi = _impulse(transition.psi, r)
    _apply(parameters, a, r + 1, 0, False)
    summary.drift = 0.0
    taps = 0
    for i in range(r + 1):
        summary.drift += a[i]
    for k in range(parameters.difference_count):
        times(a, r + 1, parameters.one, 1, int(parameters.differences[k]), -1.0)
    for i in range(r):
        transition.last_row[i] = -a[r - i]
        if a[r - i] != 0.0:
            transition.taps[taps] = float(i)
            taps += 1
    summary.count = float(taps)
    _apply(parameters, psi, r, 2, False)
    _apply(parameters, psi, r, 0, True)
    _integrate(parameters, psi, r)


@kernel
def reversed_covariances(parameters: Parameters, count: int, work: Mat) -> Vec:
    """The differenced noise's first `count` autocovariances, the last first. `work` has three long rows."""
    polys = parameters.polynomials
    p = int(polys[0].count + polys[1].count * polys[1].step)
    q = int(polys[2].count + polys[3].count * polys[3].step)
    a = _impulse(work[0], p + 1)
    gamma = work[1]
    out = work[2]
    _apply(parameters, a, p + 1, 0, False)
    for i in range(p):
        a[i] = -a[i + 1]
    autocovariances(out, max(count + q, p) + 1, a, p)
    n = count + 2 * q  # gamma runs from lag -q, and the MA polynomials act on it forwards and backwards
    for i in range(n):
        gamma[i] = out[abs(i - q)]
    _apply(parameters, gamma, n, 2, False)
    for i in range(n):
        out[i] = gamma[n - 1 - i]
    _apply(parameters, out, n, 2, False)
    return tail(out, q)


@inline
def _stationary(noise: Noise, parameters: Parameters, r: int, lost: int) -> float:
    """Put in U the covariance of the differenced noise's forecasts, from `lost` on. Returns its variance."""
    u = noise.factor
    gamma = reversed_covariances(parameters, r, noise.work)
    psi = _impulse(noise.work[3], r)
    _apply(parameters, psi, r, 2, False)
    _apply(parameters, psi, r, 0, True)
    for h in range(r - lost):
        value = gamma[r - 1 - h]
        for i in range(r - h):
            if i >= lost:
                u[i, i + h] = value
            value -= psi[i] * psi[i + h]
    return gamma[r - 1]


@kernel
def restart(noise: Noise, parameters: Parameters) -> None:
    """The state at the first row: stationary after differencing."""
    r = noise.states
    d = noise.weights
    u = noise.factor
    means = noise.means
    lost = 0
    width = padded(r)
    for k in range(parameters.difference_count):
        lost += int(parameters.differences[k])
    for i in range(r):
        clear(u[i], width)
    least = 4e-16 * _stationary(noise, parameters, r, lost)
    for i in range(r):
        d[i] = least
    factorise(d, u, r)
    for i in range(r):
        d[i] = math.inf if i < lost else d[i]
        u[i, i] = 1.0
        _integrate(parameters, tail(u[i], i), r - i)
        u[i, i] = 0.0
    for j in range(noise.series):
        clear(means[j], width)
    for i in range(lost, r):
        means[0, i] = -1.0
    _integrate(parameters, means[0], r)
    add(means[noise.series - 1], -parameters.values[0], means[0], width)


@inline
def onward(transition: Transition, out: Vec, row: Vec, first: int, r: int, extra: float) -> None:
    """out = the transition times `row`, which is zero before `first`; `extra` is added to its last entry."""
    for k in range(int(transition.summary.count)):
        i = int(transition.taps[k])
        extra += transition.last_row[i] * row[i]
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
def advance(
    noise: Noise, parameters: Parameters, transition: Transition, innovations: Vec, series: int, observed: bool
) -> None:
    """One row on, for the first `series` rows of MEANS and the last; each has an entry in `innovations`."""
    r = noise.states
    d = noise.weights
    u = noise.factor
    means = noise.means
    gain = noise.gain
    row = noise.row
    width = padded(r)
    variance = d[0]
    main = noise.series - 1
    drift = transition.summary.drift
    clear(gain, width)
    onward(transition, gain, u[0], 0, r, transition.last_row[0])
    for i in range(1, r):
        d[i - 1] = 0.0 if 0.0 < d[i] < _KNOWN and _spent(d[i], u[i], i, r) else d[i]
        if d[i - 1] > 0.0:
            onward(transition, u[i - 1], u[i], i - 1, r, transition.last_row[i])
    d[r - 1] = 0.0
    for k in range(series + 1):
        j = k if k < series else main
        onward(
            transition, means[j], means[j], 0, r, drift * parameters.values[0] if j == main else 0.0 if j else -drift
        )
        if observed:
            add(means[j], innovations[j], gain, width)
    for k in range(1 if observed else 2):
        for c in range(0, width, 4):
            store(row, c, load(gain if k else transition.psi, c))
        include(d, u, row, variance if k else 1.0, r, width, noise.leasts)
