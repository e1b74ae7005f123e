"""The square-root unscented filter of  x' = move(x, dt) + w,  y = measure(x) + v,  with n states and m channels.

With P = U'U, the sigma points are the mean, and the mean plus and minus `spread` times each row of U. Their weighted
deviations are the rows of a factor, which the linear filter's reflections then update:

    time          [ (Q dt)^½ ]      [ U ]          measurement   [ R^½  0  ]      [ H^½  G ]
                  [ dX'      ]  ->  [ 0 ]                        [ dY   dX ]  ->  [ 0    U ]

Where the central point's weight would be negative, deviations are taken from that point, which gives the same
covariance from rows that are all real. So no factor is ever downdated. Points are drawn afresh for the measurement.
"""

import math

from ...linalg.dense import add, clear, column_square, copy, padded, scale
from ...linalg.householder import absorb, condition
from ...runtime.callbacks import DONE, evaluate
from ...runtime.fields import Part, Record, derived, part, scratch, state
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec, corner, tail
from ...statespace.filter_layout import ORDERS_WIDTH
from ...statespace.tracked import Tracked, elapsed, finish_row, moves, note_channel
from ...steps.family import Family
from ...steps.row import LARGEST, is_observed


class SigmaRule(Record):
    spread: float
    weight: float  # of each point but the central one
    from_mean: float  # 1 if deviations are taken from the mean, and 0 if from the central point
    central_root: float  # of the weight of the central point's distance from the mean


class Functions(Part):
    addresses: Vec = derived(2)  # of move, and of measure
    exchange: Vec = scratch("exchange")
    point: Vec = scratch("state")  # the latest that one of them was given
    call: Vec = scratch(2)  # which one that was, and its dt


class Unscented(Tracked):
    rule: SigmaRule = derived(SigmaRule)
    functions: Functions = part(Functions)
    state_noise: Mat = derived("state", "state")
    usual_obs_noise: Mat = derived("channel", "channel")
    wraps: Vec = derived("channel")  # 1 for an angle
    mean: Vec = state("state", since=3)
    factor: Mat = state("state", "state", since=3)
    prior_mean: Vec = scratch("state")
    prior_factor: Mat = scratch("state", "state")
    moved: Mat = scratch("point", "state")  # dX', which the smoother reads
    work: Mat = scratch("point", "state")
    readings: Vec = scratch("channel")  # the row, with each angle on the side nearest its prediction
    joint_mean: Vec = scratch("joint")
    gain: Mat = scratch("channel", "joint")
    joint: Mat = scratch("source", "joint")  # [dY dX], below m free rows


MOVE, MEASURE = range(2)


@inline
def wrapped(angle: float) -> float:
    return angle - 2.0 * math.pi * math.floor(angle / (2.0 * math.pi) + 0.5)


@inline
def _offset(rule: SigmaRule, point: int, n: int) -> float:
    """A sigma point is the mean plus this times row (point - 1) mod n of the factor."""
    return 0.0 if point == 0 else rule.spread if point <= n else -rule.spread


@kernel
def _transform(ukf: Unscented, which: int, mean: Vec, factor: Mat, dt: float, out: Mat, count: int) -> None:
    """Each sigma point through one of the user's functions."""
    functions, n = ukf.functions, ukf.states
    functions.call[0], functions.call[1] = float(which), dt
    for point in range(2 * n + 1):
        copy(functions.point, mean, padded(n))
        add(functions.point, _offset(ukf.rule, point, n), factor[(point - 1) % n], padded(n))
        clear(out[point], padded(count))
        sound = (
            evaluate(functions.addresses[which], functions.exchange, functions.point, n, dt, out[point], count) == DONE
        )
        for i in range(count):
            sound &= abs(out[point, i]) <= LARGEST
        if not sound:
            clear(ukf.orders.cells, ORDERS_WIDTH)
            if which == MOVE:
                raise ValueError("move failed at a sigma point: it raised, or gave NaN, infinity or the wrong shape")
            raise ValueError("measure failed at a sigma point: it raised, or gave NaN, infinity or the wrong shape")


@kernel
def _deviations(rule: SigmaRule, points: Mat, n: int, mean: Vec, width: int) -> None:
    """Find the transformed points' mean, and turn them into the rows of their covariance's factor."""
    clear(mean, width)
    for point in range(1, 2 * n + 1):
        add(points[point], -1.0, points[0], width)
        add(mean, rule.weight, points[point], width)
    for point in range(1, 2 * n + 1):
        add(points[point], -rule.from_mean, mean, width)
        scale(points[point], math.sqrt(rule.weight), width)
    for c in range(width):
        mean[c], points[0, c] = points[0, c] + mean[c], rule.central_root * mean[c]


@kernel
def _time_update(ukf: Unscented, dt: float, moving: bool) -> None:
    n, N = ukf.states, padded(ukf.states)
    if not moving:
        copy(ukf.prior_mean, ukf.mean, N)
        for i in range(n):
            copy(ukf.prior_factor[i], ukf.factor[i], N)
        return
    _transform(ukf, MOVE, ukf.mean, ukf.factor, dt, ukf.moved, n)
    _deviations(ukf.rule, ukf.moved, n, ukf.prior_mean, N)
    for point in range(2 * n + 1):
        copy(ukf.work[point], ukf.moved[point], N)
    for i in range(n):
        clear(ukf.prior_factor[i], N)
        add(ukf.prior_factor[i], math.sqrt(dt), ukf.state_noise[i], N)
    absorb(ukf.prior_factor, ukf.work, 2 * n + 1, n, N, 2 * n + 1)


@kernel
def _predict_readings(ukf: Unscented) -> None:
    """Leaves `predicted`, and the joint mean and factor. An angle is taken on the side nearest the central point's."""
    m, n = ukf.channels, ukf.states
    M, N = padded(m), padded(n)
    points = corner(ukf.joint, m, 0)
    _transform(ukf, MEASURE, ukf.prior_mean, ukf.prior_factor, 0.0, points, m)
    for j in range(m):
        for point in range(1, 2 * n + 1 if ukf.wraps[j] else 0):
            points[point, j] = points[0, j] + wrapped(points[point, j] - points[0, j])
    _deviations(ukf.rule, points, n, ukf.joint_mean, M)
    for point in range(2 * n + 1):
        clear(tail(points[point], M), N)
        root = math.sqrt(ukf.rule.weight) * _offset(ukf.rule, point, n)
        add(tail(points[point], M), root, ukf.prior_factor[(point - 1) % n], N)
    copy(tail(ukf.joint_mean, M), ukf.prior_mean, N)
    copy(ukf.predicted, ukf.joint_mean, M)


@inline
def expect(ukf: Unscented) -> None:
    _time_update(ukf, 1.0, ukf.rows > 0.0)
    _predict_readings(ukf)


@inline
def _keep_posterior(ukf: Unscented, top: int) -> None:
    m, n = ukf.channels, ukf.states
    copy(ukf.mean, tail(ukf.joint_mean, padded(m)), padded(n))
    for i in range(n):
        clear(ukf.factor[i], padded(n))
    rows = m + 2 * n + 1 - top
    absorb(ukf.factor, corner(ukf.joint, top, padded(m)), rows, n, padded(n), rows)


@kernel
def step(ukf: Unscented) -> float:
    m, points = ukf.channels, 2 * ukf.states + 1
    width = padded(m) + padded(ukf.states)
    _time_update(ukf, elapsed(ukf), moves(ukf) and elapsed(ukf) > 0.0)
    _predict_readings(ukf)
    noise = ukf.obs_noise if ukf.orders.obs_noise else ukf.usual_obs_noise
    readings = ukf.readings
    for j in range(m):
        clear(ukf.gain[j], width)
        copy(ukf.gain[j], noise[j], padded(m))
        ukf.std[j] = math.sqrt(column_square(corner(ukf.joint, m, 0), points, j) + column_square(noise, j + 1, j))
        wraps = ukf.wraps[j] and is_observed(ukf.y[j])
        readings[j] = ukf.predicted[j] + wrapped(ukf.y[j] - ukf.predicted[j]) if wraps else ukf.y[j]
    top, _, loglik = condition(
        ukf.joint_mean,
        readings,
        m,
        ukf.gain,
        ukf.joint,
        points,
        points,
        ukf.joint,
        0,
        ukf.std,
        width,
        ukf.whitened.cells,
    )
    _keep_posterior(ukf, top)
    for j in range(m):
        note_channel(ukf, j, readings[j] - ukf.predicted[j], ukf.joint_mean[j])
    finish_row(ukf)
    return loglik


FAMILY = Family(Unscented, step, expect, may_raise=True)
