"""The inputs of an ARIMA model: z = omega(B) B^delay x / delta(B), and its derivatives.

Each input keeps the past of three series, newest first: u = x / delta(B), of which z is a moving sum;
u / delta(B), for the derivatives by delta; and the response to a pulse at the input's first row, whose
shifts stand for whatever came before the sample.
"""

import math

from ...linalg.polynomial import push
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec, tail
from .layout import Arima, InputShape, Transfers


@inline
def _sets_origin(transfers: Transfers, shape: InputShape, first: float) -> bool:
    """Is an input measured from its first value? One that starts late is, as that is no jump from zero."""
    late = transfers.started == 1.0 and shape.movable == 1.0
    return (shape.centred == 1.0 or late) and not (transfers.started == 1.0 and first == 1.0)  # a flag was off so far


@inline
def respond(arima: Arima) -> float:
    """The sum of the inputs' effects at the row X, where a missing input keeps its last value."""
    params = arima.parameters.values
    data = arima.transfers.derivatives
    total = 0.0
    for i in range(arima.inputs):
        shape = arima.transfers.shapes[i]
        poly = arima.parameters.polynomials[4 + i]
        newest = arima.transfers.newest[i]
        once = arima.transfers.once[i]
        twice = arima.transfers.twice[i]
        pulse = arima.transfers.pulse[i]
        x = arima.x[i]
        last = arima.transfers.last[i]
        u = (last if math.isnan(x) else x) - arima.transfers.origins[i]
        if math.isnan(u) or (math.isnan(last) and _sets_origin(arima.transfers, shape, x)):
            u = 0.0
        h = 0.0
        echo = 1.0 - arima.transfers.started
        delta = int(poly.first)
        omega = int(shape.omega)
        delay = int(shape.delay)
        effect = 0.0
        for k in range(int(poly.count)):
            u += params[delta + k] * once[k]
            h += params[delta + k] * twice[k]
            echo += params[delta + k] * pulse[k]
            data[delta + k] = 0.0
            for j in range(int(shape.omegas)):
                data[delta + k] += params[omega + j] * twice[k + delay + j]
        newest[0] = u
        newest[1] = u + h
        newest[2] = echo
        for j in range(int(shape.omegas)):
            data[omega + j] = once[delay + j - 1] if delay + j else u
            effect += params[omega + j] * data[omega + j]
        nuisance = int(shape.nuisance)
        for j in range(int(shape.nuisances)):
            data[nuisance + j] = pulse[j - 1] if j else echo
            effect += params[nuisance + j] * data[nuisance + j]
        arima.transfers.effects[i] = effect
        total += effect
    return total


@inline
def remember(arima: Arima) -> None:
    """Move the inputs' pasts on by the row that `respond` saw."""
    for i in range(arima.inputs):
        x = arima.x[i]
        shape = arima.transfers.shapes[i]
        newest = arima.transfers.newest[i]
        if not math.isnan(x):
            if math.isnan(arima.transfers.last[i]) and _sets_origin(arima.transfers, shape, x):
                arima.transfers.origins[i] = x
            arima.transfers.last[i] = x
        push(arima.transfers.once[i], int(shape.lags), newest[0])
        push(arima.transfers.twice[i], int(shape.lags), newest[1])
        push(arima.transfers.pulse[i], int(shape.lags), newest[2])
    arima.transfers.started = 1.0


@inline
def revise(arima: Arima, change: Vec) -> None:
    """Make the past of u, to first order, what it would have been with the changed denominators."""
    for i in range(arima.inputs):
        poly = arima.parameters.polynomials[4 + i]
        once = arima.transfers.once[i]
        twice = arima.transfers.twice[i]
        moves = tail(change, int(poly.first))
        den = int(poly.count)
        for k in range(den):
            for lag in range(int(arima.transfers.shapes[i].lags) - den):
                once[lag] += moves[k] * twice[lag + k + 1]


@kernel
def recentre(arima: Arima, i: int, share: float, cold: bool, constant: Vec) -> None:
    """Move an input's origin this share of the way to its value. To first order, that changes nothing.

    But a step of the parameters then keeps the mean effect where it was. From another origin, the constant
    and the gain, omega(1) / delta(1), would lie in a curved valley that linear steps cannot follow.
    `constant` is the constant's row of the information factor.
    """
    params = arima.parameters.values
    shape = arima.transfers.shapes[i]
    poly = arima.parameters.polynomials[4 + i]
    means = arima.noise.means
    omega = int(shape.omega)
    delta = int(poly.first)
    leak = 1.0
    total = 0.0
    for j in range(delta, delta + int(poly.count)):
        leak -= params[j]
    for j in range(omega, omega + int(shape.omegas)):
        total += params[j]
    if leak < 1e-3 or math.isnan(arima.x[i]):
        return
    if arima.transfers.started == 1.0 and math.isnan(arima.transfers.last[i]):
        return  # it starts late, and `remember` sets its origin
    move = (arima.x[i] - arima.transfers.origins[i]) * share
    arima.transfers.origins[i] += move
    if cold and shape.nuisances and math.isnan(arima.transfers.last[i]):
        return  # the nuisances are measured from a past that stood at this first value
    arima.transfers.origin += move * total / leak
    for lag in range(int(shape.lags)):
        arima.transfers.once[i, lag] -= move / leak
        arima.transfers.twice[i, lag] -= move / leak**2
    free = 0.0 if arima.parameters.difference_count else 1.0
    for k in range(int(shape.omegas + poly.count)):
        j = omega + k if k < shape.omegas else delta + k - int(shape.omegas)
        slope = move / leak if k < shape.omegas else move * total / leak**2
        constant[j] -= free * slope
        for c in range(arima.noise.states):
            means[j, c] -= slope * (1.0 + free * means[0, c])
