"""The streaming ARIMA: the exact noise filter, with a recursive prediction-error update of the parameters.

Each row adds the prediction's gradient and error to an information factor, and takes the Gauss-Newton
step that results. By the constant and the inputs' parameters the gradient is the innovation of a row of
MEANS, and the state is corrected for the step. By the i-th coefficient of a polynomial of the noise, it
is B^i e / polynomial(B), whose past is kept in `echoes`.
"""

import math

from ...linalg.dense import add, clear, copy, padded
from ...linalg.givens import ROUNDING, include, leverage, renew_prior, solve
from ...linalg.householder import LOG_2PI
from ...linalg.polynomial import push, step_down
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec
from ...steps.family import Family
from ...steps.row import apply_gate
from .input_filter import recentre, remember, respond, revise
from .layout import Arima, Learning, Noise, Parameters, Polynomial, Transfers
from .noise_filter import advance, expand, onward, restart

_PRIOR_ROWS = 8.0  # steps of the polynomials are damped as if by this many rows
_YOUTH = 1000.0  # for about this many rows the past is discounted, as it was seen through bad parameters
_MOST_FADED = 1e-6  # forgetting leaves at least this share of the information that a parameter once had
_STUCK_MEMORIES = 5.0
_AR_LIMIT = 1.0 - 1e-6


@inline
def expect(arima: Arima) -> None:
    arima.predicted[0] = arima.transfers.origin + respond(arima) + arima.noise.means[arima.noise.series - 1, 0]


@inline
def innovations(learning: Learning, noise: Noise, transfers: Transfers, out: Vec, series: int) -> None:
    for j in range(series):
        out[j] = transfers.derivatives[j] - noise.means[j, 0]
    out[0] *= learning.free_constant


@inline
def _gradient(arima: Arima) -> Vec:
    gradient = arima.learning.gradient
    params = arima.parameters.values
    clear(gradient, padded(arima.learning.columns))
    innovations(arima.learning, arima.noise, arima.transfers, gradient, arima.noise.series - 1)
    for k in range(4):
        poly = arima.parameters.polynomials[k]
        past = arima.learning.echoes[k]
        total = 0.0
        first, step = int(poly.first), int(poly.step)
        for i in range(int(poly.count)):
            gradient[first + i] = past[(i + 1) * step - 1]
            total -= poly.sign * params[first + i] * gradient[first + i]
        arima.learning.echo[k] = total
    return gradient


@inline
def _roughness(learning: Learning, noise: Noise, parameters: Parameters, poly: Polynomial, share: float) -> float:
    """A polynomial's largest partial autocorrelation, after this share of its step."""
    first = int(poly.first)
    row = noise.row
    for i in range(int(poly.count)):
        row[i] = -poly.sign * (parameters.values[first + i] + share * learning.change[first + i])
    return step_down(row, int(poly.count))


@inline
def _settling(learning: Learning, noise: Noise, parameters: Parameters) -> bool:
    """Is this the youth of a model with both a constant and a denominator?"""
    young = learning.fitted == 0.0 and learning.rows < _YOUTH
    return young and learning.free_constant == 1.0 and noise.series - 1 > parameters.linear


@inline
def _keep_stable(learning: Learning, noise: Noise, parameters: Parameters) -> None:
    """Shorten each polynomial's step. The edge, where a root would stick, opens up with the rows."""
    for k in range(parameters.polynomial_count):
        poly = parameters.polynomials[k]
        share = 1.0
        limit = _AR_LIMIT if k < 2 else 1.0 - 1.0 / (learning.weight + 10.0)
        if (k < 2 or k >= 4) and _settling(learning, noise, parameters):
            limit = 1.0 - 2.5 / (learning.weight + 10.0)
        if poly.count > 0.0 and _roughness(learning, noise, parameters, poly, 1.0) > limit:
            limit = max(limit, _roughness(learning, noise, parameters, poly, 0.0))
            while share > 0.0 and _roughness(learning, noise, parameters, poly, share) > limit:
                share = share / 2 if share > 0.01 else 0.0
            for i in range(int(poly.first), int(poly.first + poly.count)):
                learning.change[i] *= share


@kernel
def _relinearise(learning: Learning, parameters: Parameters) -> None:
    """Bring the past rows' gradients up to date where the constant and the noise's polynomials multiply.

    Else, while a misfit input or a change of level makes the noise look like a random walk, the constant
    would stick where it is.
    """
    ratio = 1.0
    triangle = learning.triangle
    change = learning.change
    for k in range(4):
        poly = parameters.polynomials[k]
        old = 1.0
        move = 0.0
        first = int(poly.first)
        end = int(poly.first + poly.count)
        for i in range(first, end):
            old += poly.sign * parameters.values[i]
            move += poly.sign * change[i]
        for i in range(first, end if k < 2 else first):
            triangle[0, i] -= change[0] / old
        ratio *= (old + move) / old if k < 2 else old / (old + move)
    learning.information[0] *= ratio * ratio
    for j in range(1, parameters.count):
        triangle[0, j] /= ratio


@inline
def _discount(arima: Arima, d: int) -> None:
    factor = arima.forgetting
    information = arima.learning.information
    peak = arima.learning.peak
    if arima.learning.fitted == 0.0 and d > arima.parameters.linear:
        factor *= 1.0 - 2.0 / ((arima.learning.rows + 20.0) * (1.0 + arima.learning.rows / _YOUTH))
    if factor < 1.0:
        for j in range(d):
            peak[j] = max(peak[j], information[j])
            arima.learning.floor[j] *= factor
            if information[j] > _MOST_FADED * peak[j]:
                information[j] *= factor
                arima.learning.prior[j] *= factor
        arima.learning.rss *= factor
        arima.learning.weight *= factor


@inline
def _forget_stuck_start(learning: Learning, forgetting: float) -> None:
    """A feed that has stood still for many memories starts when it moves. Else that move would pass for a unit root."""
    stuck = learning.rss == 0.0 and learning.rows * (1.0 - forgetting) > _STUCK_MEMORIES
    if stuck and learning.free_constant == 1.0 and learning.fitted == 0.0:
        learning.information[0] *= _MOST_FADED
        learning.rows = learning.weight = 0.0


@kernel
def _learn(arima: Arima, error: float, variance: float) -> None:
    """Update the information, and put the step of the parameters in `change`."""
    d = arima.parameters.count
    linear = arima.parameters.linear
    information = arima.learning.information
    triangle = arima.learning.triangle
    row = arima.noise.row
    gradient = arima.learning.gradient
    floor = arima.learning.floor
    prior = arima.learning.prior
    width = padded(d + 1)
    if error != 0.0:
        _forget_stuck_start(arima.learning, arima.forgetting)
    _discount(arima, d)
    scale = max(_PRIOR_ROWS * arima.learning.rss / max(1.0, arima.learning.dof), error * error / variance)
    for j in range(d):
        raw = arima.transfers.derivatives[j] if j < arima.noise.series - 1 else 0.0
        floor[j] += ROUNDING * (gradient[j] * gradient[j] + raw * raw) / variance
        if j >= linear and scale > 0.0:
            renew_prior(information, triangle, prior, j, scale, row, d, width, arima.learning.zeros)
    copy(row, gradient, width)
    row[d] = error
    left = include(information, triangle, row, 1.0 / variance, d, width, floor)
    arima.learning.rss += left * row[d] * row[d]
    arima.learning.rows += 1.0
    arima.learning.weight += 1.0
    solve(triangle, d, arima.learning.change)
    spent = 0.0
    for j in range(d):
        triangle[j, d] = 0.0
        spent += 1.0 - prior[j] / information[j] if information[j] > 0.0 else 0.0
    arima.learning.dof = max(arima.learning.weight - spent, min(1.0, arima.learning.rows - spent))
    _keep_stable(arima.learning, arima.noise, arima.parameters)


@kernel
def _deviation(arima: Arima, gradient: Vec, variance: float, learning: bool) -> float:
    """While learning, it counts the uncertainty of the parameters, and Student's tails."""
    d = arima.parameters.count
    row = arima.noise.row
    if not arima.learning.dof > 0.0:
        return math.inf
    if learning or arima.inputs:
        copy(row, gradient, padded(d))
        reach = leverage(arima.learning.information, arima.learning.triangle, row, d, padded(d), arima.learning.floor)
        if learning or reach == math.inf:  # even a frozen model knows nothing of an input that never varied
            variance = (variance + reach) * (1.0 + 2.0 / arima.learning.dof)
    return math.sqrt(variance * arima.learning.rss / arima.learning.dof) if variance < math.inf else math.inf


@inline
def _recentre_inputs(arima: Arima) -> None:
    """Only if a free constant, or a difference, can take up the change of level."""
    learning = arima.learning
    movable = learning.free_constant == 1.0 or arima.parameters.difference_count > 0
    for i in range(arima.inputs):
        if movable and arima.frozen == 0.0 and arima.parameters.polynomials[4 + i].count:
            recentre(arima, i, 1.0 / (1.0 + learning.weight), learning.fitted == 0.0, learning.triangle[0])


@inline
def _move_parameters(arima: Arima, gradient: Vec, error: float) -> float:
    """By the change that `_learn` found. Returns the row's error at the new parameters."""
    learning, parameters, means = arima.learning, arima.parameters, arima.noise.means
    main = arima.noise.series - 1
    drifting_level = arima.forgetting < 1.0 and learning.free_constant == 1.0 and parameters.difference_count == 0
    if _settling(learning, arima.noise, parameters) or drifting_level:
        _relinearise(learning, parameters)
    for j in range(parameters.count):
        parameters.values[j] += learning.change[j]
        if j < main:
            error -= learning.change[j] * gradient[j]
            add(means[main], -learning.change[j], means[j], padded(arima.noise.states))
    revise(arima, learning.change)
    return error


@inline
def _push_echoes(arima: Arima, error: float) -> None:
    for k in range(4):
        polynomial = arima.parameters.polynomials[k]
        push(arima.learning.echoes[k], int(polynomial.count * polynomial.step), arima.learning.echo[k] + error)


@kernel
def step(arima: Arima) -> float:
    if arima.transfers.started == 0.0:
        restart(arima.noise, arima.parameters)
    _recentre_inputs(arima)
    expect(arima)
    gradient = _gradient(arima)
    variance = arima.noise.weights[0]
    predicted = arima.predicted[0]
    std = arima.std[0] = _deviation(arima, gradient, variance, arima.frozen != 1.0)
    apply_gate(arima)
    y = arima.y[0]
    observed = not math.isnan(y)
    error = y - predicted
    loglik = 0.0
    arima.now[0] = y if observed else predicted
    if observed and arima.floating == 1.0:
        arima.transfers.origin = arima.transfers.origin + y
        arima.floating = 0.0
        error = -predicted
    remember(arima)
    informative = observed and variance < math.inf
    if informative and 0.0 < std < math.inf:
        loglik = -0.5 * (LOG_2PI + (error / std) ** 2) - math.log(std)
        arima.whitened.squares = (error / std) ** 2
        arima.whitened.count = 1.0
    if informative and arima.frozen == 0.0:
        _learn(arima, error, variance)
        if arima.learning.held == 0.0:
            error = _move_parameters(arima, gradient, error)
    _push_echoes(arima, error if informative else 0.0)
    expand(arima.noise, arima.parameters, arima.transition)
    main = arima.noise.series - 1
    copy(arima.learning.change, gradient, padded(main))
    arima.learning.change[main] = error
    advance(arima.noise, arima.parameters, arima.transition, arima.learning.change, main, observed)
    return loglik


@kernel
def widen(arima: Arima, t: int, learning: bool) -> None:
    """Add the parameters' uncertainty to a frozen step's `std`. An error in a polynomial acts like a shock."""
    gradient = arima.learning.gradient
    r = arima.noise.states
    std = arima.std[0]
    for j in range(arima.noise.series - 1, arima.parameters.count if learning else 0):
        carried = arima.learning.carried[j]
        if t == 0:
            clear(carried, padded(r + 1))
        onward(arima.transition, carried, carried, 0, r, 0.0)
        add(carried, gradient[j], arima.transition.psi, padded(r))
        gradient[j] = carried[0]
    if learning and 0.0 < std < math.inf:
        arima.std[0] = _deviation(arima, gradient, std * std * arima.learning.dof / arima.learning.rss, True)


FAMILY = Family(Arima, step, expect, widen=widen)
