"""The inputs of an ARIMA model: z = omega(B) B^delay x / delta(B), and its derivatives.

Each input keeps the past of three series, newest first: u = x / delta(B), of which z is a moving sum;
u / delta(B), for the derivatives by delta; and the response to a pulse at the input's first row, whose
shifts stand for whatever came before the sample.
"""

import math

from ...linalg.polynomial import push
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec, length, mat, tail, vec
from ...statespace.family import X
from .noise_filter import COUNT, DIFFERENCES, FIRST, MEANS, NOISE, PARAMS, POLYS, D

INPUTS = NOISE.extend()
ORIGIN = INPUTS.scalar("origin")  # of the output
STARTED = INPUTS.scalar("started")
LAST = INPUTS.state("last", "input")  # NaN before the first value
ORIGINS = INPUTS.state("origins", "input")
ONCE = INPUTS.state("filtered", "input", "lag")
TWICE = INPUTS.state("filtered_twice", "input", "lag")
PULSE = INPUTS.state("pulse", "input", "lag")
SHAPES = INPUTS.derived("shapes", "input", "shape")
DELAY, OMEGA, OMEGAS, NUISANCE, NUISANCES, LAGS, CENTRED, MOVABLE = range(8)
DATA = INPUTS.scratch("data", "series")  # what each row of MEANS predicts: the derivatives of z
EFFECTS = INPUTS.scratch("effects", "input")
NEWEST = INPUTS.scratch("newest", "input", "four")


@inline
def _sets_origin(b: Vec, shape: Vec, first: float) -> bool:
    """Is an input measured from its first value? One that starts late is, as that is no jump from zero."""
    late = b[STARTED] == 1.0 and shape[MOVABLE] == 1.0
    return (shape[CENTRED] == 1.0 or late) and not (b[STARTED] == 1.0 and first == 1.0)  # a flag was off so far


@inline
def respond(b: Vec) -> float:
    """The sum of the inputs' effects at the row X, where a missing input keeps its last value."""
    params, data, total = vec(b, PARAMS), vec(b, DATA), 0.0
    for i in range(length(b, X)):
        shape, poly, newest = mat(b, SHAPES)[i], mat(b, POLYS)[4 + i], mat(b, NEWEST)[i]
        once, twice, pulse = mat(b, ONCE)[i], mat(b, TWICE)[i], mat(b, PULSE)[i]
        x, last = vec(b, X)[i], vec(b, LAST)[i]
        u = (last if math.isnan(x) else x) - vec(b, ORIGINS)[i]
        if math.isnan(u) or (math.isnan(last) and _sets_origin(b, shape, x)):
            u = 0.0
        h, echo, delta = 0.0, 1.0 - b[STARTED], int(poly[FIRST])
        omega, delay, effect = int(shape[OMEGA]), int(shape[DELAY]), 0.0
        for k in range(int(poly[COUNT])):
            u += params[delta + k] * once[k]
            h += params[delta + k] * twice[k]
            echo += params[delta + k] * pulse[k]
            data[delta + k] = 0.0
            for j in range(int(shape[OMEGAS])):
                data[delta + k] += params[omega + j] * twice[k + delay + j]
        newest[0], newest[1], newest[2] = u, u + h, echo
        for j in range(int(shape[OMEGAS])):
            data[omega + j] = once[delay + j - 1] if delay + j else u
            effect += params[omega + j] * data[omega + j]
        nuisance = int(shape[NUISANCE])
        for j in range(int(shape[NUISANCES])):
            data[nuisance + j] = pulse[j - 1] if j else echo
            effect += params[nuisance + j] * data[nuisance + j]
        vec(b, EFFECTS)[i] = effect
        total += effect
    return total


@inline
def remember(b: Vec) -> None:
    """Move the inputs' pasts on by the row that `respond` saw."""
    for i in range(length(b, X)):
        x, shape, newest = vec(b, X)[i], mat(b, SHAPES)[i], mat(b, NEWEST)[i]
        if not math.isnan(x):
            if math.isnan(vec(b, LAST)[i]) and _sets_origin(b, shape, x):
                vec(b, ORIGINS)[i] = x
            vec(b, LAST)[i] = x
        push(mat(b, ONCE)[i], int(shape[LAGS]), newest[0])
        push(mat(b, TWICE)[i], int(shape[LAGS]), newest[1])
        push(mat(b, PULSE)[i], int(shape[LAGS]), newest[2])
    b[STARTED] = 1.0


@inline
def revise(b: Vec, change: Vec) -> None:
    """Make the past of u, to first order, what it would have been with the changed denominators."""
    for i in range(length(b, X)):
        poly, once, twice = mat(b, POLYS)[4 + i], mat(b, ONCE)[i], mat(b, TWICE)[i]
        moves, den = tail(change, int(poly[FIRST])), int(poly[COUNT])
        for k in range(den):
            for lag in range(int(mat(b, SHAPES)[i, LAGS]) - den):
                once[lag] += moves[k] * twice[lag + k + 1]


@kernel
def recentre(b: Vec, i: int, share: float, cold: bool, constant: Vec) -> None:
    """Move an input's origin this share of the way to its value. To first order, that changes nothing.

    But a step of the parameters then keeps the mean effect where it was. From another origin, the constant
    and the gain, omega(1) / delta(1), would lie in a curved valley that linear steps cannot follow.
    `constant` is the constant's row of the information factor.
    """
    params, shape, poly, means = vec(b, PARAMS), mat(b, SHAPES)[i], mat(b, POLYS)[4 + i], mat(b, MEANS)
    omega, delta, leak, total = int(shape[OMEGA]), int(poly[FIRST]), 1.0, 0.0
    for j in range(delta, delta + int(poly[COUNT])):
        leak -= params[j]
    for j in range(omega, omega + int(shape[OMEGAS])):
        total += params[j]
    if leak < 1e-3 or math.isnan(vec(b, X)[i]):
        return
    if b[STARTED] == 1.0 and math.isnan(vec(b, LAST)[i]):
        return  # it starts late, and `remember` sets its origin
    move = (vec(b, X)[i] - vec(b, ORIGINS)[i]) * share
    vec(b, ORIGINS)[i] += move
    if cold and shape[NUISANCES] and math.isnan(vec(b, LAST)[i]):
        return  # the nuisances are measured from a past that stood at this first value
    b[ORIGIN] += move * total / leak
    for lag in range(int(shape[LAGS])):
        mat(b, ONCE)[i, lag] -= move / leak
        mat(b, TWICE)[i, lag] -= move / leak**2
    free = 0.0 if length(b, DIFFERENCES) else 1.0
    for k in range(int(shape[OMEGAS] + poly[COUNT])):
        j = omega + k if k < shape[OMEGAS] else delta + k - int(shape[OMEGAS])
        slope = move / leak if k < shape[OMEGAS] else move * total / leak**2
        constant[j] -= free * slope
        for c in range(length(b, D)):
            means[j, c] -= slope * (1.0 + free * means[0, c])
