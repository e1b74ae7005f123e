"""The gradient of the log-likelihood by the filter's dynamics, in one pass back (Koopman and Shephard).

With r and N the gradient and curvature of the later rows' likelihood at a row's predicted state, a move
from the filtered mean a and covariance P adds

    r r' - N    to twice the gradient by BQB'        r a' + (r r' - N) A P    to that by A

It is for models with no observation noise and no diffuse start.
"""

import math

from ..linalg.dense import add, add_product, clear, copy, multiply, padded
from ..runtime.jit import entry, inline
from ..runtime.pointers import Array, Mat, Vec, corner, table, tail, view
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


@entry(f"void(f8[::1], {', '.join(['f8[:, ::1]'] * 7)})", nogil=True)
def score(
    buffer: Array, rows: Array, inputs: Array, design: Array, tape: Array, pulls: Array, sums: Array, work: Array
) -> None:
    """With n states and m channels: `design` is C, `tape` is (T (2m + n + 2), the joint width), `work` (3n + 1, n).

    `pulls` gets each row's r. The three blocks of `sums` get the sums of r r' - N and of the transposed
    gradient by A over all moves, and r r' - N at the first row. Rows are padded, and come as zeros.
    """
    kf = Filter(view(buffer))
    m = kf.channels
    n = kf.system.states
    joint = kf.filtered.width
    M = padded(m)
    width = padded(n)
    height = 2 * m + n + 2
    store = table(tape, len(rows) * height, joint)
    out = table(sums, 3 * n, width)
    spare = table(work, 3 * n + 1, width)
    values = table(rows, len(rows), m)
    controls = table(inputs, len(rows), kf.inputs)
    for t in range(len(rows)):
        page = corner(store, t * height, 0)
        for j in range(m):
            kf.y[j] = values[t, j]
        for j in range(kf.inputs):
            kf.x[j] = controls[t, j]
        step(kf)
        copy(page[0], kf.filtered.mean, joint)
        for j in range(m):
            copy(page[2 + j], kf.filtered.gain[j], joint)
            error = kf.innovation[j]
            for i in range(j):
                error -= 0.0 if math.isnan(page[1, i]) else page[1, i] * page[2 + i, j]
            page[1, j] = error / page[2 + j, j] if page[2 + j, j] > 0.0 else math.nan
        for i in range(int(kf.filtered.top), m + n):
            copy(page[2 + m + i], kf.filtered.factor[i], joint)
    N = spare
    A = corner(spare, n, 0)
    moved = corner(spare, 2 * n, 0)
    excess = corner(out, 2 * n, 0)
    r = spare[3 * n]
    for i in range(n):
        for j in range(n):
            A[i, j] = kf.system.transition[j, i]
    for t in range(len(rows) - 1, -1, -1):
        page = corner(store, t * height, 0)
        later = table(pulls, len(rows), width)[min(t + 1, len(rows) - 1)]
        multiply(moved, kf.system.transition, excess, n, n, width, n, n)
        for i in range(n):
            add(out[i], 1.0, excess[i], width)
            add(out[n + i], page[0, M + i], later, width)
        for k in range(m + n):
            source = tail(page[2 + m + k], M)
            clear(r, width)
            add_product(r, source, moved, n, width)
            for i in range(n):
                add(out[n + i], source[i], r, width)
        multiply(moved, N, A, n, n, width, n, n)
        multiply(N, kf.system.transition, moved, n, n, width, n, n)
        clear(r, width)
        add_product(r, later, A, n, width)
        for j in range(m - 1, -1, -1):
            if not math.isnan(page[1, j]):
                _observe_back(
                    r, N, table(design, m, width)[j], tail(page[2 + j], M), page[2 + j, j], page[1, j], n, moved[0]
                )
        copy(table(pulls, len(rows), width)[t], r, width)
        for i in range(n):
            clear(excess[i], width)
            add(excess[i], r[i], r, width)
            add(excess[i], -1.0, N[i], width)
