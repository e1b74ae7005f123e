"""The square-root Kalman filter of  x' = Ax + Du + c + w,  y = Cx + d + v,  with n states and m channels.

Matrices are stored transposed, so states and channels are columns. A "joint" row is

    [ y (padded to M) | x (padded to N) | columns that the smoother adds ]

BAND is m when the model is in observer Hessenberg form, where A[j, k] = 0 for k > j + m and C[j, k] = 0
for k > j; else it is n. A row costs about n^3 / 2 in that form and 5 n^3 / 2 dense, and n^2 once the
covariance has converged.
"""

import math

from ..linalg.dense import add, add_product, clear, column_square, copy, multiply, padded
from ..linalg.householder import LOG_2PI, NEGLIGIBLE, absorb, condition
from ..runtime.jit import entry, inline, kernel
from ..runtime.pointers import Array, Mat, Vec, corner, length, mat, tail, vec, view
from .family import GATE, GATED, NOW, PREDICTED, STD, Family, X, Y, apply_gate

LAYOUT = GATED.extend()
BAND = LAYOUT.scalar("band", limit="state")
STEADY = LAYOUT.scalar("steady")  # 1 while T, W and U are those of the converged filter
STEADY_LOGLIK = LAYOUT.scalar("steady_loglik")
STEADY_STD = LAYOUT.state("steady_std", "channel")
CONTROL = LAYOUT.state("control", "input")
# The next row, predicted: its mean, the factor of its state, and that state's diffuse sources.
AHEAD = LAYOUT.state("next_mean", "joint")
U = LAYOUT.state("next_factor", "state", "carried")
AHEAD_D = LAYOUT.state("next_diffuse", "diffuse", "carried")
AHEAD_COUNT = LAYOUT.scalar("next_diffuse_count", limit="diffuse")
# The latest row, filtered. The rows of W before TOP are unused.
MEAN = LAYOUT.state("mean", "joint")
W = LAYOUT.state("factor", "source", "joint")
TOP = LAYOUT.scalar("top", limit="channel")
D = LAYOUT.state("diffuse", "diffuse", "joint")
COUNT = LAYOUT.scalar("diffuse_count", limit="diffuse")
T = LAYOUT.state("gain", "channel", "joint")
INNOVATION = LAYOUT.state("innovation", "channel")
A = LAYOUT.constant("transition", "state", "state")
C = LAYOUT.constant("observation", "state", "channel")
Q = LAYOUT.constant("state_noise", "state", "carried")  # the triangular factor of BQB'
R = LAYOUT.constant("obs_noise", "channel", "channel")
G = LAYOUT.constant("control_matrix", "input", "state")
STATE_OFFSET = LAYOUT.constant("state_offset", "state")
OBS_OFFSET = LAYOUT.constant("obs_offset", "channel")
SIZE = LAYOUT.scratch("size", "channel")
NORM = LAYOUT.scratch("norm", "state")
MOVED = LAYOUT.scratch("moved", "source", "carried")
BEFORE = LAYOUT.scratch("before", "state", "state")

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


@kernel
def correct(b: Vec) -> float:
    """The measurement update: from AHEAD, U and the row Y to MEAN and W. Returns the log-likelihood."""
    m, n, count, band = length(b, Y), length(b, A), int(b[AHEAD_COUNT]), int(b[BAND])
    M, width = padded(m), length(b, MEAN)
    t, w, u, d, r = mat(b, T), mat(b, W), mat(b, U), mat(b, D), mat(b, R)
    mean, std, size, sources = vec(b, MEAN), vec(b, STD), vec(b, SIZE), corner(w, m, 0)
    lower = 0 if band < n else n
    copy(mean, vec(b, AHEAD), width)
    multiply(sources, u, mat(b, C), n, n, M, 0, lower)
    for i in range(n):
        copy(tail(sources[i], M), u[i], width - M)
    for j in range(m):
        copy(t[j], r[j], M)
        clear(tail(t[j], M), width - M)
        variance = column_square(sources, min(n, j + lower + 1), j) + column_square(r, j + 1, j)
        std[j] = size[j] = math.sqrt(variance)
    if count > 0:
        _diffuse_product(d, mat(b, AHEAD_D), count, mat(b, C), n, m, vec(b, NORM))
        for i in range(count):
            copy(tail(d[i], M), mat(b, AHEAD_D)[i], width - M)
        for j in range(m):
            if column_square(d, count, j) > 0.0:
                std[j], size[j] = math.inf, math.sqrt(column_square(d, count, j))
    apply_gate(b)
    top, left, loglik = condition(mean, vec(b, Y), m, t, w, n, lower, d, count, size, width)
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
    copy(state, vec(b, STATE_OFFSET), N)
    add_product(state, tail(mean, M), mat(b, A), n, N)
    if length(b, X):
        add_product(state, vec(b, CONTROL), mat(b, G), length(b, X), N)
    copy(ahead, vec(b, OBS_OFFSET), M)
    add_product(ahead, state, mat(b, C), n, M)


@kernel
def predict(b: Vec) -> None:
    """The time update: from MEAN and W to AHEAD and U.

    [ (BQ^½)' ]      [ U ]
    [ WA'     ]  ->  [ 0 ]        what is left of the smoother's columns stays in MOVED
    """
    m, n, top, count, band = length(b, Y), length(b, A), int(b[TOP]), int(b[COUNT]), int(b[BAND])
    M, N = padded(m), padded(n)
    width, rows, lower = length(b, MEAN) - M, m - top + n, m - top + band
    filtered, moved, u = corner(mat(b, W), top, M), mat(b, MOVED), mat(b, U)
    _predict_mean(b, m, n)
    multiply(moved, filtered, mat(b, A), rows, n, N, lower, band)
    if width > N:
        for i in range(rows):
            copy(tail(moved[i], N), tail(filtered[i], N), width - N)
    for i in range(n):
        copy(u[i], mat(b, Q)[i], width)
    absorb(u, moved, rows, n, width, lower)
    if count > 0:
        source, target = corner(mat(b, D), 0, M), mat(b, AHEAD_D)
        _diffuse_product(target, source, count, mat(b, A), n, n, vec(b, NORM))
        total = 0.0
        for k in range(n):
            total += column_square(target, count, k)
        for i in range(count):
            copy(tail(target[i], N), tail(source[i], N), width - N)
        if total == 0.0 and width == N:
            count = 0
    b[AHEAD_COUNT] = float(count)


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


@inline
def step(b: Vec) -> float:
    m, n, y, mean, predicted = length(b, Y), length(b, A), vec(b, Y), vec(b, MEAN), vec(b, PREDICTED)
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
        _predict_mean(b, m, n)
    else:
        loglik = _full_step(b, m, n)
    for j in range(m):
        vec(b, INNOVATION)[j] = y[j] - predicted[j]
        vec(b, NOW)[j] = mean[j] if math.isnan(y[j]) else y[j]
    return loglik


FAMILY = Family(LAYOUT, step, expect)


@entry("void(f8[::1])")
def predict_again(buffer: Array) -> None:
    """Redo the time update from the latest row, after its matrices were replaced."""
    predict(view(buffer))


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
