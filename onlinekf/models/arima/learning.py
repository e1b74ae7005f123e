"""The streaming ARIMA: the exact noise filter, with a recursive prediction-error update of the parameters.

Each row adds the prediction's gradient and error to an information factor, and takes the Gauss-Newton
step that results. By the constant and the inputs' parameters the gradient is the innovation of a row of
MEANS, and the state is corrected for the step. By the i-th coefficient of a polynomial of the noise, it
is B^i e / polynomial(B), whose past is kept in ECHOES.
"""

import math

from ...linalg.dense import add, clear, copy, padded
from ...linalg.givens import ROUNDING, include, leverage, renew_prior, solve
from ...linalg.householder import LOG_2PI
from ...linalg.polynomial import push, step_down
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec, length, mat, vec
from ...statespace.family import FORGETTING, FROZEN, JUDGED, NOW, PREDICTED, STD, Family, X, Y, apply_gate
from .input_filter import DATA, INPUTS, ORIGIN, STARTED, recentre, remember, respond, revise
from .noise_filter import (
    COUNT,
    DIFFERENCES,
    FIRST,
    MEANS,
    PARAMS,
    POLYS,
    PSI,
    ROW,
    SIGN,
    STEP,
    ZEROS,
    D,
    advance,
    expand,
    onward,
    restart,
)

LAYOUT = INPUTS.extend()
FLOATING = LAYOUT.scalar("floating")  # 1 while ORIGIN waits for the first value
FREE_CONSTANT = LAYOUT.scalar("free_constant")
HELD = LAYOUT.scalar("held")  # gather information, but keep PARAMS: the last pass of a batch fit
FITTED = LAYOUT.scalar("fitted")
LEARNT = LAYOUT.scalar("learnt")
WEIGHT = LAYOUT.scalar("weight")  # the sum of the learnt rows' weights
RSS = LAYOUT.scalar("rss")
DOF = LAYOUT.scalar("dof")
ECHOES = LAYOUT.state("echoes", "four", "echo")
INFORMATION = LAYOUT.state("information", "param")
TRIANGLE = LAYOUT.state("triangle", "param", "column")
PRIOR = LAYOUT.state("prior", "param")
PEAK = LAYOUT.state("peak", "param")
FLOOR = LAYOUT.state("floor", "param")
LINEAR = LAYOUT.derived("linear", "linear")  # only its length is used: the parameters before the denominators
GRADIENT = LAYOUT.scratch("gradient", "column")
CHANGE = LAYOUT.scratch("change", "column")
CARRIED = LAYOUT.scratch("carried", "param", "shifted")  # in a forecast: the state's slope by each polynomial's terms
ECHO = LAYOUT.scratch("echo", "four")

_PRIOR_ROWS = 8.0  # steps of the polynomials are damped as if by this many rows
_YOUTH = 1000.0  # for about this many rows the past is discounted, as it was seen through bad parameters
_MOST_FADED = 1e-6  # forgetting leaves at least this share of the information that a parameter once had
_AR_LIMIT = 1.0 - 1e-6


@inline
def expect(b: Vec) -> None:
    vec(b, PREDICTED)[0] = b[ORIGIN] + respond(b) + mat(b, MEANS)[length(b, MEANS) - 1, 0]


@inline
def innovations(b: Vec, out: Vec, series: int) -> None:
    for j in range(series):
        out[j] = vec(b, DATA)[j] - mat(b, MEANS)[j, 0]
    out[0] *= b[FREE_CONSTANT]


@inline
def _gradient(b: Vec) -> Vec:
    gradient, params = vec(b, GRADIENT), vec(b, PARAMS)
    clear(gradient, padded(length(b, GRADIENT)))
    innovations(b, gradient, length(b, MEANS) - 1)
    for k in range(4):
        poly, past, total = mat(b, POLYS)[k], mat(b, ECHOES)[k], 0.0
        first, step = int(poly[FIRST]), int(poly[STEP])
        for i in range(int(poly[COUNT])):
            gradient[first + i] = past[(i + 1) * step - 1]
            total -= poly[SIGN] * params[first + i] * gradient[first + i]
        vec(b, ECHO)[k] = total
    return gradient


@inline
def _roughness(b: Vec, poly: Vec, share: float) -> float:
    """A polynomial's largest partial autocorrelation, after this share of its step."""
    first, row = int(poly[FIRST]), vec(b, ROW)
    for i in range(int(poly[COUNT])):
        row[i] = -poly[SIGN] * (vec(b, PARAMS)[first + i] + share * vec(b, CHANGE)[first + i])
    return step_down(row, int(poly[COUNT]))


@inline
def _settling(b: Vec) -> bool:
    """Is this the youth of a model with both a constant and a denominator?"""
    young = b[FITTED] == 0.0 and b[LEARNT] < _YOUTH
    return young and b[FREE_CONSTANT] == 1.0 and length(b, MEANS) - 1 > length(b, LINEAR)


@inline
def _keep_stable(b: Vec) -> None:
    """Shorten each polynomial's step. The edge, where a root would stick, opens up with the rows."""
    for k in range(length(b, POLYS)):
        poly, share = mat(b, POLYS)[k], 1.0
        limit = _AR_LIMIT if k < 2 else 1.0 - 1.0 / (b[WEIGHT] + 10.0)
        if (k < 2 or k >= 4) and _settling(b):
            limit = 1.0 - 2.5 / (b[WEIGHT] + 10.0)
        if poly[COUNT] > 0.0 and _roughness(b, poly, 1.0) > limit:
            limit = max(limit, _roughness(b, poly, 0.0))
            while share > 0.0 and _roughness(b, poly, share) > limit:
                share = share / 2 if share > 0.01 else 0.0
            for i in range(int(poly[FIRST]), int(poly[FIRST] + poly[COUNT])):
                vec(b, CHANGE)[i] *= share


@kernel
def _relinearise(b: Vec) -> None:
    """Bring the past rows' gradients up to date where the constant and the noise's polynomials multiply.

    Else, while a misfit input or a change of level makes the noise look like a random walk, the constant
    would stick where it is.
    """
    ratio, triangle, change = 1.0, mat(b, TRIANGLE), vec(b, CHANGE)
    for k in range(4):
        poly, old, move = mat(b, POLYS)[k], 1.0, 0.0
        first, end = int(poly[FIRST]), int(poly[FIRST] + poly[COUNT])
        for i in range(first, end):
            old += poly[SIGN] * vec(b, PARAMS)[i]
            move += poly[SIGN] * change[i]
        for i in range(first, end if k < 2 else first):
            triangle[0, i] -= change[0] / old
        ratio *= (old + move) / old if k < 2 else old / (old + move)
    vec(b, INFORMATION)[0] *= ratio * ratio
    for j in range(1, length(b, PARAMS)):
        triangle[0, j] /= ratio


@inline
def _discount(b: Vec, d: int) -> None:
    factor, information, peak = b[FORGETTING], vec(b, INFORMATION), vec(b, PEAK)
    if b[FITTED] == 0.0 and d > length(b, LINEAR):
        factor *= 1.0 - 2.0 / ((b[LEARNT] + 20.0) * (1.0 + b[LEARNT] / _YOUTH))
    if factor < 1.0:
        for j in range(d):
            peak[j] = max(peak[j], information[j])
            vec(b, FLOOR)[j] *= factor
            if information[j] > _MOST_FADED * peak[j]:
                information[j] *= factor
                vec(b, PRIOR)[j] *= factor
        b[RSS] *= factor
        b[WEIGHT] *= factor


@kernel
def _learn(b: Vec, error: float, variance: float) -> None:
    """Update the information, and put the step of the parameters in CHANGE."""
    d, linear, information, triangle = length(b, PARAMS), length(b, LINEAR), vec(b, INFORMATION), mat(b, TRIANGLE)
    row, gradient, floor, prior, width = vec(b, ROW), vec(b, GRADIENT), vec(b, FLOOR), vec(b, PRIOR), padded(d + 1)
    _discount(b, d)
    scale = max(_PRIOR_ROWS * b[RSS] / max(1.0, b[DOF]), error * error / variance)
    for j in range(d):
        raw = vec(b, DATA)[j] if j < length(b, MEANS) - 1 else 0.0
        floor[j] += ROUNDING * (gradient[j] * gradient[j] + raw * raw) / variance
        if j >= linear and scale > 0.0:
            renew_prior(information, triangle, prior, j, scale, row, d, width, vec(b, ZEROS))
    copy(row, gradient, width)
    row[d] = error
    left = include(information, triangle, row, 1.0 / variance, d, width, floor)
    b[RSS] += left * row[d] * row[d]
    b[LEARNT] += 1.0
    b[WEIGHT] += 1.0
    solve(triangle, d, vec(b, CHANGE))
    spent = 0.0
    for j in range(d):
        triangle[j, d] = 0.0
        spent += 1.0 - prior[j] / information[j] if information[j] > 0.0 else 0.0
    b[DOF] = max(b[WEIGHT] - spent, min(1.0, b[LEARNT] - spent))
    _keep_stable(b)


@kernel
def _deviation(b: Vec, gradient: Vec, variance: float, learning: bool) -> float:
    """While learning, it counts the uncertainty of the parameters, and Student's tails."""
    d, row = length(b, PARAMS), vec(b, ROW)
    if not b[DOF] > 0.0:
        return math.inf
    if learning or length(b, X):
        copy(row, gradient, padded(d))
        reach = leverage(vec(b, INFORMATION), mat(b, TRIANGLE), row, d, padded(d), vec(b, FLOOR))
        if learning or reach == math.inf:  # even a frozen model knows nothing of an input that never varied
            variance = (variance + reach) * (1.0 + 2.0 / b[DOF])
    return math.sqrt(variance * b[RSS] / b[DOF]) if variance < math.inf else math.inf


@kernel
def step(b: Vec) -> float:
    if b[STARTED] == 0.0:
        restart(b)
    movable = b[FREE_CONSTANT] == 1.0 or length(b, DIFFERENCES) > 0  # either takes up a change of level
    for i in range(length(b, X)):
        if movable and b[FROZEN] == 0.0 and mat(b, POLYS)[4 + i, COUNT]:
            recentre(b, i, 1.0 / (1.0 + b[WEIGHT]), b[FITTED] == 0.0, mat(b, TRIANGLE)[0])
    expect(b)
    gradient, variance, main, means = _gradient(b), vec(b, D)[0], length(b, MEANS) - 1, mat(b, MEANS)
    predicted, std = vec(b, PREDICTED)[0], _deviation(b, gradient, variance, b[FROZEN] != 1.0)
    vec(b, STD)[0] = std
    apply_gate(b)
    y = vec(b, Y)[0]
    observed, error, loglik = not math.isnan(y), y - predicted, 0.0
    vec(b, NOW)[0] = y if observed else predicted
    if observed and b[FLOATING] == 1.0:
        b[ORIGIN], b[FLOATING], error = b[ORIGIN] + y, 0.0, -predicted
    remember(b)
    informative = observed and variance < math.inf
    if informative and 0.0 < std < math.inf:
        loglik = -0.5 * (LOG_2PI + (error / std) ** 2) - math.log(std)
        vec(b, JUDGED)[0], vec(b, JUDGED)[1] = (error / std) ** 2, 1.0
    if informative and b[FROZEN] == 0.0:
        _learn(b, error, variance)
        if b[HELD] == 0.0:
            change = vec(b, CHANGE)
            if _settling(b) or b[FORGETTING] < 1.0 and b[FREE_CONSTANT] == 1.0 and length(b, DIFFERENCES) == 0:
                _relinearise(b)
            for j in range(length(b, PARAMS)):
                vec(b, PARAMS)[j] += change[j]
                if j < main:
                    error -= change[j] * gradient[j]
                    add(means[main], -change[j], means[j], padded(length(b, D)))
            revise(b, change)
    for k in range(4):
        poly = mat(b, POLYS)[k]
        push(mat(b, ECHOES)[k], int(poly[COUNT] * poly[STEP]), vec(b, ECHO)[k] + (error if informative else 0.0))
    expand(b)
    copy(vec(b, CHANGE), gradient, padded(main))
    vec(b, CHANGE)[main] = error
    advance(b, vec(b, CHANGE), main, observed)
    return loglik


@kernel
def widen(b: Vec, t: int, learning: bool) -> None:
    """Add the parameters' uncertainty to a frozen step's STD. An error in a polynomial acts like a shock."""
    gradient, r, std = vec(b, GRADIENT), length(b, D), vec(b, STD)[0]
    for j in range(length(b, MEANS) - 1, length(b, PARAMS) if learning else 0):
        carried = mat(b, CARRIED)[j]
        if t == 0:
            clear(carried, padded(r + 1))
        onward(b, carried, carried, 0, r, 0.0)
        add(carried, gradient[j], vec(b, PSI), padded(r))
        gradient[j] = carried[0]
    if learning and 0.0 < std < math.inf:
        vec(b, STD)[0] = _deviation(b, gradient, std * std * b[DOF] / b[RSS], True)


FAMILY = Family(LAYOUT, step, expect, widen=widen)
