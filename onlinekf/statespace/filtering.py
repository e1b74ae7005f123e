"""The square-root Kalman filter of  x' = Ax + Du + c + w,  y = Cx + d + v,  with n states and m channels.

Matrices are stored transposed, so states and channels are columns. A "joint" row is

    [ y (padded to M) | x (padded to N) | columns that the smoother adds ]

BAND is m when the model is in observer Hessenberg form, where A[j, k] = 0 for k > j + m and C[j, k] = 0
for k > j; else it is n. A row costs about n^3 / 2 in that form and 5 n^3 / 2 dense, and n^2 once the
covariance has converged.
"""

import math

from ..linalg.dense import add, add_product, cholesky, clear, column_square, copy, multiply, padded
from ..linalg.householder import LOG_2PI, NEGLIGIBLE, absorb, condition
from ..runtime.jit import entry, inline, kernel
from ..runtime.pointers import Array, Mat, Vec, corner, length, mat, tail, vec, view
from .discretise import discretise
from .family import GATE, JUDGED, LARGEST, NOW, PREDICTED, ROWS, STD, TALLIED, Family, X, Y, apply_gate
from .filter_layout import (
    AHEAD,
    AHEAD_COUNT,
    AHEAD_D,
    ANY,
    BAND,
    BEFORE,
    CONTROL,
    COUNT,
    EARLIER,
    INNOVATION,
    LAYOUT,
    MEAN,
    MOVED,
    NEW_A,
    NEW_C,
    NEW_EXPECTED,
    NEW_G,
    NEW_OFFSET,
    NEW_Q,
    NEW_R,
    NEW_STATE,
    NORM,
    OBS_OFFSET,
    ORDERS,
    OTHER_Q,
    OTHER_R,
    OTHER_STATE,
    RAW_Q,
    RAW_R,
    SAME_PERIOD,
    SIZE,
    STATE_OFFSET,
    STEADY,
    STEADY_LOGLIK,
    STEADY_STD,
    STEER,
    TIMED,
    TOP,
    A,
    C,
    D,
    G,
    Q,
    R,
    T,
    U,
    W,
    chosen,
)

_CONVERGED = 1e-13  # the change in each column of U, as a share of its norm


@inline
def expect(b: Vec) -> None:
    copy(vec(b, PREDICTED), vec(b, AHEAD), padded(length(b, Y)))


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
def correct(b: Vec) -> float:
    """The measurement update: from AHEAD, U and the row Y to MEAN and W. Returns the log-likelihood."""
    m, n, count, band = length(b, Y), length(b, A), int(b[AHEAD_COUNT]), int(b[BAND])
    M, width = padded(m), length(b, MEAN)
    t, w, u, d, r = mat(b, T), mat(b, W), mat(b, U), mat(b, D), mat(b, chosen(b, NEW_R, R))
    mean, std, size, sources = vec(b, MEAN), vec(b, STD), vec(b, SIZE), corner(w, m, 0)
    lower, c = 0 if band < n and not vec(b, ORDERS)[NEW_C] else n, mat(b, chosen(b, NEW_C, C))
    copy(mean, vec(b, AHEAD), width)
    multiply(sources, u, c, n, n, M, 0, lower)
    for i in range(n):
        copy(tail(sources[i], M), u[i], width - M)
    for j in range(m):
        copy(t[j], r[j], M)
        clear(tail(t[j], M), width - M)
        variance = column_square(sources, min(n, j + lower + 1), j) + column_square(r, j + 1, j)
        std[j] = size[j] = math.sqrt(variance)
    if count > 0:
        _diffuse_product(d, mat(b, AHEAD_D), count, c, n, m, vec(b, NORM))
        for i in range(count):
            copy(tail(d[i], M), mat(b, AHEAD_D)[i], width - M)
        for j in range(m):
            if column_square(d, count, j) > 0.0:
                std[j], size[j] = math.inf, math.sqrt(column_square(d, count, j))
    apply_gate(b)
    top, left, loglik = condition(mean, vec(b, Y), m, t, w, n, lower, d, count, size, width, vec(b, JUDGED))
    if left < count:
        for k in range(n):
            _clean(d, left, M + k, vec(b, NORM)[k])
        for j in range(m):
            _clean(d, left, j, size[j])
    b[TOP], b[COUNT] = float(top), float(left)
    return loglik


@inline
def _predict_mean(b: Vec, m: int, n: int) -> None:
    M, N, ahead, mean = padded(m), padded(n), vec(b, AHEAD), vec(b, MEAN)
    state = tail(ahead, M)
    copy(state, vec(b, chosen(b, NEW_OFFSET, STATE_OFFSET)), N)
    add_product(state, tail(mean, M), mat(b, chosen(b, NEW_A, A)), n, N)
    if length(b, X):
        add_product(state, vec(b, CONTROL), mat(b, chosen(b, NEW_G, G)), length(b, X), N)
    copy(ahead, vec(b, OBS_OFFSET), M)
    add_product(ahead, state, mat(b, C), n, M)


@inline
def predict(b: Vec) -> None:
    """The time update: from MEAN and W to AHEAD and U.

    [ (BQ^½)' ]      [ U ]
    [ WA'     ]  ->  [ 0 ]        what is left of the smoother's columns stays in MOVED
    """
    m, n, top, count, band = length(b, Y), length(b, A), int(b[TOP]), int(b[COUNT]), int(b[BAND])
    M, N, a, q = padded(m), padded(n), mat(b, chosen(b, NEW_A, A)), mat(b, chosen(b, NEW_Q, Q))
    band = n if vec(b, ORDERS)[NEW_A] else band
    width, rows, lower = length(b, MEAN) - M, m - top + n, m - top + band
    filtered, moved, u = corner(mat(b, W), top, M), mat(b, MOVED), mat(b, U)
    _predict_mean(b, m, n)
    multiply(moved, filtered, a, rows, n, N, lower, band)
    if width > N:
        for i in range(rows):
            copy(tail(moved[i], N), tail(filtered[i], N), width - N)
    for i in range(n):
        copy(u[i], q[i], width)
    absorb(u, moved, rows, n, width, lower)
    if count > 0:
        source, target = corner(mat(b, D), 0, M), mat(b, AHEAD_D)
        _diffuse_product(target, source, count, a, n, n, vec(b, NORM))
        total = 0.0
        for k in range(n):
            total += column_square(target, count, k)
        for i in range(count):
            copy(tail(target[i], N), tail(source[i], N), width - N)
        if total == 0.0 and width == N:
            count = 0
    b[AHEAD_COUNT] = float(count)


@kernel
def move(b: Vec) -> None:
    """The time update into a row, under its orders."""
    if vec(b, ORDERS)[TIMED]:
        discretise(b)
    predict(b)
    for order in range(NEW_A, NEW_STATE):
        vec(b, ORDERS)[order] = 0.0


@kernel
def aim(b: Vec) -> None:
    """The row's prediction, from the state and by the sensors that its orders give."""
    m, n, ahead, orders = length(b, Y), length(b, A), vec(b, AHEAD), vec(b, ORDERS)
    if orders[NEW_STATE]:
        copy(tail(ahead, padded(m)), vec(b, OTHER_STATE), padded(n))
    copy(ahead, vec(b, chosen(b, NEW_EXPECTED, OBS_OFFSET)), padded(m))
    if not orders[NEW_EXPECTED]:
        add_product(ahead, tail(ahead, padded(m)), mat(b, chosen(b, NEW_C, C)), n, padded(m))


@inline
def _reopen(b: Vec, m: int, n: int) -> None:
    """Make the latest row's filtered state the prediction, so that more values can join its period."""
    M, N, top, moved, u = padded(m), padded(n), int(b[TOP]), mat(b, MOVED), mat(b, U)
    copy(tail(vec(b, AHEAD), M), tail(vec(b, MEAN), M), N)
    for i in range(top, m + n):
        copy(moved[i - top], tail(mat(b, W)[i], M), N)
    for i in range(n):
        clear(u[i], N)
    absorb(u, moved, m + n - top, n, N, m + n)
    for i in range(int(b[COUNT])):
        copy(mat(b, AHEAD_D)[i], tail(mat(b, D)[i], M), N)
    for j in range(length(b, X)):
        vec(b, X)[j] = vec(b, CONTROL)[j]
    copy(mat(b, EARLIER)[0], vec(b, NOW), M)
    copy(mat(b, EARLIER)[1], vec(b, INNOVATION), M)
    b[AHEAD_COUNT] = b[COUNT]


@kernel
def _obey(b: Vec) -> None:
    """Before a step with orders. The first row has no move before it."""
    orders = vec(b, ORDERS)
    for j in range(length(b, X) if orders[STEER] else 0):
        vec(b, CONTROL)[j], vec(b, X)[j] = 0.0 if math.isnan(vec(b, X)[j]) else vec(b, X)[j], math.nan
    if b[ROWS] == 0.0:
        orders[SAME_PERIOD] = orders[NEW_A] = orders[NEW_Q] = orders[NEW_G] = 0.0
    elif orders[SAME_PERIOD]:
        _reopen(b, length(b, Y), length(b, A))
    elif orders[TIMED] or orders[STEER] or orders[NEW_A] or orders[NEW_Q] or orders[NEW_G]:
        move(b)
    orders[NEW_OFFSET] = b[STEADY] = 0.0
    aim(b)


@kernel
def _dismiss(b: Vec) -> None:
    """After it."""
    if vec(b, ORDERS)[SAME_PERIOD]:
        b[ROWS] -= 1.0
        b[TALLIED] -= 1.0
        for j in range(length(b, Y)):
            if math.isnan(vec(b, INNOVATION)[j]) and not math.isnan(mat(b, EARLIER)[1, j]):
                vec(b, NOW)[j], vec(b, INNOVATION)[j] = mat(b, EARLIER)[0, j], mat(b, EARLIER)[1, j]
    b[STEADY] = 0.0
    clear(vec(b, ORDERS), length(b, ORDERS))


@kernel
def _settle(b: Vec, m: int, n: int) -> None:
    """Switch to the constant gain if this row has left U as it was."""
    u, before, t = mat(b, U), mat(b, BEFORE), mat(b, T)
    for j in range(n):
        limit = _CONVERGED * math.sqrt(column_square(u, j + 1, j))
        for i in range(j + 1):
            if not abs(u[i, j] - before[i, j]) <= limit:
                return
    b[STEADY], b[STEADY_LOGLIK] = 1.0, -0.5 * m * LOG_2PI
    for j in range(m):
        b[STEADY_LOGLIK] -= math.log(t[j, j])
        vec(b, STEADY_STD)[j] = vec(b, STD)[j]


@inline
def _full_step(b: Vec, m: int, n: int) -> float:
    b[STEADY] = 0.0
    loglik = correct(b)
    complete, u = b[TOP] == m and b[AHEAD_COUNT] == 0.0, mat(b, U)
    if complete:
        for i in range(n):
            copy(mat(b, BEFORE)[i], u[i], padded(n))
    predict(b)
    if complete and abs(u[0, 0] - mat(b, BEFORE)[0, 0]) <= _CONVERGED * u[0, 0]:
        _settle(b, m, n)
    return loglik


@kernel
def step(b: Vec) -> float:
    m, n, y, mean, predicted = length(b, Y), length(b, A), vec(b, Y), vec(b, MEAN), vec(b, PREDICTED)
    if vec(b, ORDERS)[ANY]:
        _obey(b)
    expect(b)
    for j in range(length(b, X)):
        vec(b, CONTROL)[j] = 0.0 if math.isnan(vec(b, X)[j]) else vec(b, X)[j]
    steady = b[STEADY] == 1.0
    if steady:
        gate = b[GATE] if b[GATE] > 0.0 else math.inf
        for j in range(m):
            steady &= abs(y[j] - predicted[j]) <= gate * vec(b, STEADY_STD)[j]  # False at a gap
    if steady:
        t, width, loglik = mat(b, T), length(b, MEAN), b[STEADY_LOGLIK]
        copy(vec(b, STD), vec(b, STEADY_STD), padded(m))
        apply_gate(b)
        copy(mean, vec(b, AHEAD), width)
        for j in range(m):
            z = (y[j] - mean[j]) * (1.0 / t[j, j])
            add(mean, z, t[j], width)
            loglik -= 0.5 * z * z
        vec(b, JUDGED)[0], vec(b, JUDGED)[1] = 2.0 * (b[STEADY_LOGLIK] - loglik), float(m)
        _predict_mean(b, m, n)
    else:
        loglik = _full_step(b, m, n)
    for j in range(m):
        vec(b, INNOVATION)[j] = y[j] - predicted[j]
        vec(b, NOW)[j] = mean[j] if math.isnan(y[j]) else y[j]
    if vec(b, ORDERS)[ANY]:
        _dismiss(b)
    return loglik


FAMILY = Family(LAYOUT, step, expect)


@inline
def _bounded(rows: Mat, count: int, columns: int) -> bool:
    sound = True
    for i in range(count):
        for j in range(columns):
            sound &= abs(rows[i, j]) <= LARGEST
    return sound


@entry("boolean(f8[::1])")
def check_orders(buffer: Array) -> bool:
    """Check the next row's orders, and do what may fail. It changes no state, and withdraws orders that are unsound."""
    b = view(buffer)
    m, n, orders, sound = length(b, Y), length(b, A), vec(b, ORDERS), True
    if orders[RAW_Q]:
        sound &= cholesky(mat(b, OTHER_Q), n)
    if orders[RAW_R]:
        sound &= cholesky(mat(b, OTHER_R), m)
    for order in range(NEW_A, NEW_EXPECTED + 1):
        if orders[order]:
            field, columns = chosen(b, order, 0), m if order >= NEW_C else n
            if order in (NEW_STATE, NEW_EXPECTED):
                for j in range(columns):
                    sound &= abs(vec(b, field)[j]) <= LARGEST
            else:
                sound &= _bounded(mat(b, field), length(b, field), columns)
    if sound and orders[TIMED]:
        sound = discretise(b)
    if not sound:
        clear(orders, length(b, ORDERS))
    return sound


@entry("void(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], i8, boolean)")
def combined_step(top: Array, work: Array, factor: Array, compound: Array, noises: int, banded: bool) -> None:
    """G13EBF's combined update, transposed. `compound` is [C' A'], and `factor` is S'.

        top    [ R^½'   0        ]      [ H^½'   G'      ]
               [ 0      0        ]      [ 0      S_next' ]
        work   [ 0      (BQ^½)'  ]  ->  [ 0      0       ]
               [ S'C'   S'A'     ]      [ 0      0       ]

    `work` comes with its first `noises` rows filled in. If `banded`, its other rows are upper trapezoidal.
    """
    n, width = len(factor), top.shape[1]
    band = 0 if banded else n
    multiply(corner(view(work), noises, 0), view(factor), view(compound), n, n, width, 0, band)
    absorb(view(top), view(work), noises + n, len(top), width, noises + band)
