"""The gradient of the log-likelihood by the filter's dynamics, in one pass back (Koopman and Shephard).

With r and N the gradient and curvature of the later rows' likelihood at a row's predicted state, a move
from ..steps.loops import take_row
from the filtered mean a and covariance P adds

    r r' - N    to twice the gradient by BQB'        r a' + (r r' - N) A P    to that by A

It is for models with no observation noise and no diffuse start.
"""

import math

from ..linalg.dense import add, add_product, clear, copy, multiply, padded
from ..runtime.jit import entry, inline
from ..runtime.pointers import Array, Mat, Vec, corner, table, tail, view
from ..steps.loops import take_row
from .filter_layout import Filter
from .filtering import step


@inline
def _observe_back(r: Vec, N: Mat, c: Vec, row: Vec, s: float, z: float, n: int, work: Vec) -> None:
    """Back over one channel c, whose innovation is z s and whose gain is row / s."""
    width = padded(n)
    pull = z
    bend = 1.0
    clear(work, width)
    add_product(work, row, N, n, width)
    for i in range(n):
        pull -= row[i] * r[i]
        bend += row[i] * work[i]
    add(r, pull / s, c, width)
    for i in range(n):
        add(N[i], (bend * c[i] / s - work[i]) / s, c, width)
        add(N[i], -c[i] / s, work, width)


@inline
def _record(kf: Filter, page: Mat) -> None:
    """After a step: the mean; the standardised innovations; the rows of the gain; and those of the factor."""
    m, joint = kf.channels, kf.filtered.width
    copy(page[0], kf.filtered.mean, joint)
    for j in range(m):
        copy(page[2 + j], kf.filtered.gain[j], joint)
        error = kf.innovation[j]
        for i in range(j):
            error -= 0.0 if math.isnan(page[1, i]) else page[1, i] * page[2 + i, j]
        page[1, j] = error / page[2 + j, j] if page[2 + j, j] > 0.0 else math.nan
    for i in range(int(kf.filtered.top), m + kf.system.states):
        copy(page[2 + m + i], kf.filtered.factor[i], joint)


@inline
def _add_move(kf: Filter, page: Mat, later: Vec, sums: Mat, moved: Mat, work: Vec) -> None:
    """The terms of the move from this page's row. `later` is r at the next."""
    m, n = kf.channels, kf.system.states
    M, width = padded(m), padded(n)
    excess = corner(sums, 2 * n, 0)
    multiply(moved, kf.system.transition, excess, n, n, width, n, n)
    for i in range(n):
        add(sums[i], 1.0, excess[i], width)
        add(sums[n + i], page[0, M + i], later, width)
    for k in range(m + n):
        source = tail(page[2 + m + k], M)
        clear(work, width)
        add_product(work, source, moved, n, width)
        for i in range(n):
            add(sums[n + i], source[i], work, width)


@inline
def _row_back(kf: Filter, page: Mat, design: Mat, later: Vec, r: Vec, N: Mat, A: Mat, moved: Mat) -> None:
    """r and N at this page's predicted state, from those at the next row's."""
    m, n = kf.channels, kf.system.states
    width = padded(n)
    multiply(moved, N, A, n, n, width, n, n)
    multiply(N, kf.system.transition, moved, n, n, width, n, n)
    clear(r, width)
    add_product(r, later, A, n, width)
    for j in range(m - 1, -1, -1):
        if not math.isnan(page[1, j]):
            _observe_back(r, N, design[j], tail(page[2 + j], padded(m)), page[2 + j, j], page[1, j], n, moved[0])


@entry(f"void(f8[::1], {', '.join(['f8[:, ::1]'] * 7)})", nogil=True)
def score(
    buffer: Array, rows: Array, inputs: Array, design: Array, tape: Array, pulls: Array, sums: Array, work: Array
) -> None:
    """With n states and m channels: `design` is C, `tape` is (T (2m + n + 2), the joint width), `work` (3n + 1, n).

    `pulls` gets each row's r. The three blocks of `sums` get the sums of r r' - N and of the transposed
    gradient by A over all moves, and r r' - N at the first row. Rows are padded, and come as zeros.
    """
    kf = Filter(view(buffer))
    m, n, count = kf.channels, kf.system.states, len(rows)
    width, height = padded(n), 2 * m + n + 2
    pages = table(tape, count * height, kf.filtered.width)
    values, controls = table(rows, count, m), table(inputs, count, kf.inputs)
    for t in range(count):
        take_row(kf, values[t], controls[t])
        step(kf)
        _record(kf, corner(pages, t * height, 0))

    totals, each_r, spare = table(sums, 3 * n, width), table(pulls, count, width), table(work, 3 * n + 1, width)
    N, A, moved, r = spare, corner(spare, n, 0), corner(spare, 2 * n, 0), spare[3 * n]
    excess = corner(totals, 2 * n, 0)
    for i in range(n):
        for j in range(n):
            A[i, j] = kf.system.transition[j, i]
    for t in range(count - 1, -1, -1):
        page, later = corner(pages, t * height, 0), each_r[min(t + 1, count - 1)]
        _add_move(kf, page, later, totals, moved, r)
        _row_back(kf, page, table(design, m, width), later, r, N, A, moved)
        copy(each_r[t], r, width)
        for i in range(n):
            clear(excess[i], width)
            add(excess[i], r[i], r, width)
            add(excess[i], -1.0, N[i], width)
