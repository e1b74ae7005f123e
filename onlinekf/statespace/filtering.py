"""The square-root Kalman filter of  x' = Ax + Du + c + w,  y = Cx + d + v,  with n states and m channels.

Matrices are stored transposed, so states and channels are columns. A "joint" row is

    [ y (padded to M) | x (padded to N) | columns that the smoother adds ]

`band` is m when the model is in observer Hessenberg form, where A[j, k] = 0 for k > j + m and C[j, k] = 0
for k > j; else it is n. A row costs about n^3 / 2 in that form and 5 n^3 / 2 dense, and n^2 once the
covariance has converged.
"""

import math

from ..linalg import pairs
from ..linalg.dense import add, add_product, clear, column_square, copy, multiply, one_if, padded
from ..linalg.householder import LOG_2PI, NEGLIGIBLE, absorb, condition
from ..runtime.jit import inline, kernel
from ..runtime.pointers import Mat, Vec, corner, tail, unroll
from ..steps.family import Family
from ..steps.row import apply_gate, is_observed
from .discretise import discretise
from .filter_layout import (
    ORDERS_WIDTH,
    Filter,
    control_of,
    obs_noise_of,
    observation_of,
    state_noise_of,
    state_offset_of,
    transition_of,
)

_CONVERGED = 1e-13  # the change in each column of U, as a share of its norm


@inline
def expect(kf: Filter) -> None:
    copy(kf.predicted, kf.prediction.mean, padded(kf.channels))


@kernel
def _diffuse_product(out: Mat, rows: Mat, count: int, B: Mat, n: int, columns: int, norm: Vec) -> None:
    """out = rows B, with what cancels down to rounding error set to zero. Leaves the rows' column norms."""
    multiply(out, rows, B, count, n, padded(columns), n, n)
    for k in range(n):
        norm[k] = math.sqrt(column_square(rows, count, k))
    for j in range(columns):
        size = 0.0
        for k in range(n):
            size += norm[k] * abs(B[k, j])
        _clean(out, count, j, size)


@inline
def _clean(rows: Mat, count: int, j: int, size: float) -> None:
    if column_square(rows, count, j) <= (NEGLIGIBLE * size) ** 2:
        for i in range(count):
            rows[i, j] = 0.0


@inline
def _pre_array(kf: Filter, observation: Mat, lower: int) -> None:
    """Lay out the sources of (y, x) for `condition`, and set each channel's deviation."""
    prediction, filtered = kf.prediction, kf.filtered
    m, n = kf.channels, kf.system.states
    M = padded(m)
    noise = obs_noise_of(kf.system, kf.overrides)
    sources = corner(filtered.factor, m, 0)
    copy(filtered.mean, prediction.mean, filtered.width)
    multiply(sources, prediction.factor, observation, n, n, M, 0, lower)
    for i in range(n):
        copy(tail(sources[i], M), prediction.factor[i], filtered.width - M)
    for j in range(m):
        copy(filtered.gain[j], noise[j], M)
        clear(tail(filtered.gain[j], M), filtered.width - M)
        variance = column_square(sources, min(n, j + lower + 1), j) + column_square(noise, j + 1, j)
        kf.std[j] = kf.scale[j] = math.sqrt(variance)


@kernel
def _diffuse_sources(kf: Filter, observation: Mat, count: int) -> None:
    """Likewise. A channel that one of them reaches has an infinite deviation."""
    m, diffuse = kf.channels, kf.filtered.diffuse
    _diffuse_product(diffuse, kf.prediction.diffuse, count, observation, kf.system.states, m, kf.norm)
    for i in range(count):
        copy(tail(diffuse[i], padded(m)), kf.prediction.diffuse[i], kf.filtered.width - padded(m))
    for j in range(m):
        if column_square(diffuse, count, j) > 0.0:
            kf.std[j] = math.inf
            kf.scale[j] = math.sqrt(column_square(diffuse, count, j))


@inline
def _lower_band(kf: Filter) -> int:
    """UC' is zero more than this far below its diagonal."""
    return 0 if kf.system.band < kf.system.states and not kf.overrides.orders.observation else kf.system.states


@inline
def anticipate(kf: Filter) -> None:
    """The first half of the measurement update, which needs no values. It sets `std`."""
    observation = observation_of(kf.system, kf.overrides)
    _pre_array(kf, observation, _lower_band(kf))
    if kf.prediction.diffuse_count > 0.0:
        _diffuse_sources(kf, observation, int(kf.prediction.diffuse_count))


@inline
def assimilate(kf: Filter) -> float:
    """The second half, which takes the row y. Returns the log-likelihood."""
    filtered = kf.filtered
    m, n = kf.channels, kf.system.states
    count = int(kf.prediction.diffuse_count)
    top, left, loglik = condition(
        filtered.mean, kf.y, m, filtered.gain, filtered.factor, n, _lower_band(kf),
        filtered.diffuse, count, kf.scale, filtered.width, kf.whitened.cells,
    )  # fmt: skip
    if left < count:
        for k in range(n):
            _clean(filtered.diffuse, left, padded(m) + k, kf.norm[k])
        for j in range(m):
            _clean(filtered.diffuse, left, j, kf.scale[j])
    filtered.top = float(top)
    filtered.diffuse_count = float(left)
    return loglik


@inline
def correct(kf: Filter) -> float:
    """The measurement update: from the prediction and the row y to the filtered state. Returns the log-likelihood."""
    anticipate(kf)
    apply_gate(kf)
    return assimilate(kf)


@inline
def _predict_mean(kf: Filter, m: int, n: int) -> None:
    M = padded(m)
    N = padded(n)
    ahead = kf.prediction.mean
    mean = kf.filtered.mean
    state = tail(ahead, M)
    copy(state, state_offset_of(kf.system, kf.overrides), N)
    add_product(state, tail(mean, M), transition_of(kf.system, kf.overrides), n, N)
    if kf.inputs:
        add_product(state, kf.control, control_of(kf.system, kf.overrides), kf.inputs, N)
    copy(ahead, kf.system.obs_offset, M)
    add_product(ahead, state, kf.system.observation, n, M)


@kernel
def _move_diffuse(kf: Filter, transition: Mat, count: int) -> int:
    """Returns the number of diffuse sources that are left."""
    n, M = kf.system.states, padded(kf.channels)
    N = padded(n)
    carried = kf.filtered.width - M - N
    source = corner(kf.filtered.diffuse, 0, M)
    target = kf.prediction.diffuse
    _diffuse_product(target, source, count, transition, n, n, kf.norm)
    total = 0.0
    for k in range(n):
        total += column_square(target, count, k)
    for i in range(count):
        copy(tail(target[i], N), tail(source[i], N), carried)
    return 0 if total == 0.0 and carried == 0 else count


@inline
def predict(kf: Filter) -> None:
    """The time update: from the filtered state to the prediction.

    [ (BQ^½)' ]      [ U ]
    [ WA'     ]  ->  [ 0 ]        what is left of the smoother's columns stays in `moved`
    """
    m = kf.channels
    n = kf.system.states
    top = int(kf.filtered.top)
    count = int(kf.filtered.diffuse_count)
    band = int(kf.system.band)
    M = padded(m)
    N = padded(n)
    a = transition_of(kf.system, kf.overrides)
    q = state_noise_of(kf.system, kf.overrides)
    band = n if kf.overrides.orders.transition else band
    width = kf.filtered.width - M
    rows = m - top + n
    lower = m - top + band
    filtered = corner(kf.filtered.factor, top, M)
    moved = kf.moved
    u = kf.prediction.factor
    _predict_mean(kf, m, n)
    multiply(moved, filtered, a, rows, n, N, lower, band)
    if width > N:
        for i in range(rows):
            copy(tail(moved[i], N), tail(filtered[i], N), width - N)
    for i in range(n):
        copy(u[i], q[i], width)
    absorb(u, moved, rows, n, width, lower)
    if count > 0:
        count = _move_diffuse(kf, a, count)
    kf.prediction.diffuse_count = float(count)


@kernel
def move(kf: Filter) -> None:
    """The time update into a row, under its orders."""
    if kf.overrides.orders.timed:
        discretise(kf)
    predict(kf)
    orders = kf.overrides.orders
    orders.transition = orders.state_noise = orders.control = orders.state_offset = 0.0


@kernel
def aim(kf: Filter) -> None:
    """The row's prediction, from the state and by the sensors that its orders give."""
    m = kf.channels
    n = kf.system.states
    ahead = kf.prediction.mean
    orders = kf.overrides.orders
    if orders.mean:
        copy(tail(ahead, padded(m)), kf.overrides.mean, padded(n))
    copy(ahead, kf.overrides.expected if orders.expected else kf.system.obs_offset, padded(m))
    if not orders.expected:
        add_product(ahead, tail(ahead, padded(m)), observation_of(kf.system, kf.overrides), n, padded(m))


@inline
def _reopen(kf: Filter, m: int, n: int) -> None:
    """Make the latest row's filtered state the prediction, so that more values can join its period."""
    M = padded(m)
    N = padded(n)
    top = int(kf.filtered.top)
    moved = kf.moved
    u = kf.prediction.factor
    copy(tail(kf.prediction.mean, M), tail(kf.filtered.mean, M), N)
    for i in range(top, m + n):
        copy(moved[i - top], tail(kf.filtered.factor[i], M), N)
    for i in range(n):
        clear(u[i], N)
    absorb(u, moved, m + n - top, n, N, m + n)
    for i in range(int(kf.filtered.diffuse_count)):
        copy(kf.prediction.diffuse[i], tail(kf.filtered.diffuse[i], M), N)
    for j in range(kf.inputs):
        kf.x[j] = kf.control[j]
    copy(kf.earlier_now, kf.now, M)
    copy(kf.earlier_innovation, kf.innovation, M)
    kf.prediction.diffuse_count = kf.filtered.diffuse_count


@kernel
def obey(kf: Filter) -> None:
    """Before a step with orders. The first row has no move before it."""
    orders = kf.overrides.orders
    for j in range(kf.inputs if orders.steer else 0):
        kf.control[j] = 0.0 if math.isnan(kf.x[j]) else kf.x[j]
        kf.x[j] = math.nan
    if kf.rows == 0.0:
        orders.same_period = orders.transition = orders.state_noise = orders.control = 0.0
    elif orders.same_period:
        _reopen(kf, kf.channels, kf.system.states)
    elif orders.timed or orders.steer or orders.transition or orders.state_noise or orders.control:
        move(kf)
    orders.state_offset = kf.steady.holds = 0.0
    aim(kf)


@kernel
def dismiss(kf: Filter) -> None:
    """After it."""
    if kf.overrides.orders.same_period:
        kf.rows -= 1.0
        kf.tallied -= 1.0
        for j in range(kf.channels):
            if math.isnan(kf.innovation[j]) and not math.isnan(kf.earlier_innovation[j]):
                kf.now[j] = kf.earlier_now[j]
                kf.innovation[j] = kf.earlier_innovation[j]
    kf.steady.holds = 0.0
    clear(kf.overrides.orders.cells, ORDERS_WIDTH)


@kernel
def _settle(kf: Filter, m: int, n: int) -> None:
    """Switch to the constant gain if this row has left U as it was."""
    u = kf.prediction.factor
    before = kf.steady.factor_before
    t = kf.filtered.gain
    for j in range(n):
        limit = _CONVERGED * math.sqrt(column_square(u, j + 1, j))
        for i in range(j + 1):
            if not abs(u[i, j] - before[i, j]) <= limit:
                return
    kf.steady.holds = 1.0
    kf.steady.loglik = -0.5 * m * LOG_2PI
    for j in range(m):
        kf.steady.loglik -= math.log(t[j, j])
        kf.steady.std[j] = kf.std[j]


@inline
def _is_pair(kf: Filter) -> bool:
    """Two known states, and one noisy channel: a trend, or a position and a speed."""
    small = kf.system.states == 2 and kf.channels == 1 and kf.prediction.diffuse_count == 0.0
    return small and obs_noise_of(kf.system, kf.overrides)[0, 0] > pairs.LEAST_NOISE


@inline
def _correct_pair(kf: Filter) -> float:
    """`correct`, for those."""
    filtered, noise = kf.filtered, obs_noise_of(kf.system, kf.overrides)[0, 0]
    observation = observation_of(kf.system, kf.overrides)
    copy(filtered.mean, kf.prediction.mean, filtered.width)
    kf.std[0] = pairs.lay_out(filtered.gain[0], filtered.factor, noise, observation, kf.prediction.factor)
    apply_gate(kf)
    filtered.diffuse_count = 0.0
    filtered.top = one_if(is_observed(kf.y[0]))
    if not filtered.top:
        return 0.0
    z = pairs.condition(filtered.mean, kf.y[0], filtered.gain[0], filtered.factor, kf.std[0])
    kf.whitened.squares += z * z
    kf.whitened.count += 1.0
    return -0.5 * (z * z + LOG_2PI) - math.log(kf.std[0])


@inline
def _predict_pair(kf: Filter) -> None:
    """`predict`, likewise. A row's own matrices have been used by now."""
    _predict_mean(kf, 1, 2)
    pairs.move(kf.prediction.factor, kf.filtered.factor, kf.system.transition, kf.system.state_noise)


@inline
def _full_step(kf: Filter, m: int, n: int) -> float:
    kf.steady.holds = 0.0
    pair = _is_pair(kf)
    loglik = _correct_pair(kf) if pair else correct(kf)
    complete = kf.filtered.top == m and kf.prediction.diffuse_count == 0.0
    before = kf.steady.std[0]  # the row before's, until the filter is steady
    kf.steady.std[0] = kf.std[0]
    settling = complete and abs(kf.std[0] - before) <= _CONVERGED * before
    for i in range(n if settling else 0):
        copy(kf.steady.factor_before[i], kf.prediction.factor[i], padded(n))
    if pair:
        _predict_pair(kf)
    else:
        predict(kf)
    if settling:
        _settle(kf, m, n)
    return loglik


@inline
def _stays_steady(kf: Filter) -> bool:
    """A gap ends the steady state, and so does a value that the gate will drop."""
    steady = kf.steady.holds == 1.0
    gate = kf.gate if kf.gate > 0.0 else math.inf
    for j in range(kf.channels if steady else 0):
        steady &= abs(kf.y[j] - kf.predicted[j]) <= gate * kf.steady.std[j]
    return steady


@inline
def _steady_step(kf: Filter, m: int, n: int) -> float:
    mean, gain = kf.filtered.mean, kf.filtered.gain
    copy(kf.std, kf.steady.std, padded(m))
    apply_gate(kf)
    copy(mean, kf.prediction.mean, kf.filtered.width)
    loglik = kf.steady.loglik
    for j in range(m):
        z = (kf.y[j] - mean[j]) * (1.0 / gain[j, j])
        add(mean, z, gain[j], kf.filtered.width)
        loglik -= 0.5 * z * z
    kf.whitened.squares = 2.0 * (kf.steady.loglik - loglik)
    kf.whitened.count = float(m)
    _predict_mean(kf, m, n)
    return loglik


@inline
def open_row(kf: Filter) -> None:
    """Predict the row under its orders, and keep its control for the move that follows."""
    if kf.overrides.orders.pending:
        obey(kf)
    expect(kf)
    for j in range(kf.inputs):
        kf.control[j] = 0.0 if math.isnan(kf.x[j]) else kf.x[j]


@inline
def close_row(kf: Filter) -> None:
    for j in range(kf.channels):
        kf.innovation[j] = kf.y[j] - kf.predicted[j]
        kf.now[j] = kf.filtered.mean[j] if math.isnan(kf.y[j]) else kf.y[j]
    if kf.overrides.orders.pending:
        dismiss(kf)


@kernel
def step(kf: Filter) -> float:
    unroll()
    m, n = kf.channels, kf.system.states
    open_row(kf)
    loglik = _steady_step(kf, m, n) if _stays_steady(kf) else _full_step(kf, m, n)
    close_row(kf)
    return loglik


FAMILY = Family(Filter, step, expect)
