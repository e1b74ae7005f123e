"""Orthogonal updates of covariance factors.

A factor is stored transposed: P = W'W. Each row of W is an independent standard normal source, and each
column a variable. So any orthogonal transformation of the rows leaves the distribution as it is, and any
further columns just ride along, which is how the smoother follows the sources.
"""

import math

from ..runtime.jit import entry, inline, kernel
from ..runtime.pointers import Array, Mat, Vec, corner, load, load_wide, replaced, store, store_wide, unroll, view
from .dense import add, column_square, copy, multiply, scale

LOG_2PI = math.log(2 * math.pi)
UNDERFLOW = 1e-300  # a sum of squares below this is zero; denormal numbers would be slow
_SMALL_PIVOT = 1e-6  # below this share of its column's sum of squares, the pivot row is exchanged
_REDUNDANT = 1e-11  # a noise-free channel is implied by the others if this share of its deviation is left
NEGLIGIBLE = 1e-9  # what is left of a diffuse direction after cancellation, as a share of its size before


@kernel
def _exchange(t: Vec, W: Mat, rows: int, j: int, first: int, width: int) -> None:
    """Row pivoting: it keeps a row of size 1e-6 accurate beside one of size 1e6."""
    best = 0
    for i in range(rows):
        if abs(W[i, j]) > abs(W[best, j]):
            best = i
    row, sign = W[best], math.copysign(1.0, W[best, j])
    for c in range(first, width, 4):
        kept = load(t, c)
        store(t, c, sign * load(row, c))
        store(row, c, kept)


@inline
def _reflect_four(t: Vec, W: Mat, rows: int, j: int, c: int, a: float, s: float, r: float) -> None:
    """The columns from c on. a is t[j] as it was, s = 1 / norm, and r = 1 / (a + norm).

    In column j, u is 1 but for rounding. It is made exactly that, so that W's column becomes exactly zero.
    """
    old = load(t, c)
    new, k = a * old, 0
    while k + 2 <= rows:
        new, k = new + (W[k, j] * load(W[k], c) + W[k + 1, j] * load(W[k + 1], c)), k + 2
    if k < rows:
        new = new + W[k, j] * load(W[k], c)
    new = s * new
    store(t, c, new)
    u = replaced(r * (old + new), j - c, 1.0)
    for i in range(rows):
        store(W[i], c, load(W[i], c) - W[i, j] * u)


@inline
def _reflect_eight(t: Vec, W: Mat, rows: int, j: int, c: int, a: float, s: float, r: float) -> None:
    """The same on Wides. A load's width is part of its type, so one body cannot serve both."""
    old = load_wide(t, c)
    new, k = a * old, 0
    while k + 2 <= rows:
        new, k = new + (W[k, j] * load_wide(W[k], c) + W[k + 1, j] * load_wide(W[k + 1], c)), k + 2
    if k < rows:
        new = new + W[k, j] * load_wide(W[k], c)
    new = s * new
    store_wide(t, c, new)
    u = replaced(r * (old + new), j - c, 1.0)
    for i in range(rows):
        store_wide(W[i], c, load_wide(W[i], c) - W[i, j] * u)


@inline
def _reflect_sixteen(t: Vec, W: Mat, rows: int, j: int, c: int, a: float, s: float, r: float) -> None:
    t0, t1 = load_wide(t, c), load_wide(t, c + 8)
    n0, n1 = a * t0, a * t1
    for i in range(rows):
        n0, n1 = n0 + W[i, j] * load_wide(W[i], c), n1 + W[i, j] * load_wide(W[i], c + 8)
    n0, n1 = s * n0, s * n1
    store_wide(t, c, n0)
    store_wide(t, c + 8, n1)
    u0, u1 = replaced(r * (t0 + n0), j - c, 1.0), r * (t1 + n1)
    for i in range(rows):
        w, row = W[i, j], W[i]
        store_wide(row, c, load_wide(row, c) - w * u0)
        store_wide(row, c + 8, load_wide(row, c + 8) - w * u1)


@inline
def _square_in_pairs(W: Mat, rows: int, j: int) -> float:
    """`column_square`, in which an addition waits for half as many others."""
    total, k = 0.0, 0
    while k + 2 <= rows:
        total, k = total + (W[k, j] * W[k, j] + W[k + 1, j] * W[k + 1, j]), k + 2
    return total + W[k, j] * W[k, j] if k < rows else total


@kernel
def reflect(t: Vec, W: Mat, rows: int, j: int, first: int, width: int) -> None:
    """One Householder reflection, in place, over the columns from `first` (a multiple of four) on.

    [ t[j]     t ]      [ norm  t' ]
    [ W[:, j]  W ]  ->  [ 0     W' ]        t[j] >= 0 before and after; cost 2 rows x columns

    Column j is the reflection's vector, and so goes last: the others are taken from the right, as many at once as fit.
    """
    unroll()
    total = _square_in_pairs(W, rows, j)
    if total < UNDERFLOW:
        for i in range(rows):
            W[i, j] = 0.0
        return
    norm = math.sqrt(t[j] * t[j] + total)
    if t[j] * t[j] < _SMALL_PIVOT * total:
        _exchange(t, W, rows, j, first, width)
    a = t[j]
    s, r = 1.0 / norm, 1.0 / (a + norm)
    home = j & -4
    while first < home:
        _reflect_four(t, W, rows, j, first, a, s, r)
        first += 4
    if (width - home) & 4:
        width -= 4
        _reflect_four(t, W, rows, j, width, a, s, r)
    if (width - home) & 8:
        width -= 8
        _reflect_eight(t, W, rows, j, width, a, s, r)
    while width > home:
        width -= 16
        _reflect_sixteen(t, W, rows, j, width, a, s, r)


@inline
def absorb(T: Mat, W: Mat, rows: int, columns: int, width: int, lower: int) -> None:
    """Fold W into the upper triangular T, so that T'T gains W'W. W[i, j] is zero for i > j + lower.

    [ T ]      [ T' ]
    [ W ]  ->  [ 0  ]        in the first `columns` columns
    """
    for j in range(columns):
        reflect(T[j], W, min(rows, j + lower + 1), j, j & -4, width)


@kernel
def gather(W: Mat, rows: int, j: int, first: int, width: int) -> None:
    """Reflect the rows of W so that only the first has an entry in column j."""
    if W[0, j] < 0.0:
        scale(W[0], -1.0, width)
    reflect(W[0], corner(W, 1, 0), rows - 1, j, first, width)


@kernel
def compress(W: Mat, rows: int, columns: int, width: int) -> int:
    """Bring the first `columns` columns of W to echelon form. Returns the number of rows that they use."""
    rank = 0
    for j in range(columns):
        if rank == rows:
            break
        gather(corner(W, rank, 0), rows - rank, j, j & -4, width)
        if W[rank, j] != 0.0:
            rank += 1
    return rank


@kernel
def _resolve(T: Mat, W: Mat, rows: int, D: Mat, diffuse: int, j: int, m: int, width: int) -> None:
    """Spend one diffuse source on channel j; it ends in D[diffuse - 1].

    This is the limit of a reflection as that source's scale grows: plain elimination.
    """
    gather(D, diffuse, j, 0, width)
    for i in range(rows + m):
        row = W[i] if i < rows else T[i - rows]
        if i < rows or i - rows == j:
            add(row, -row[j] / D[0, j], D[0], width)
            row[j] = 0.0
    for c in range(0, width, 4):
        kept = load(D[0], c)
        store(D[0], c, load(D[diffuse - 1], c))
        store(D[diffuse - 1], c, kept)


@inline
def condition(
    mean: Vec,
    y: Vec,
    m: int,
    T: Mat,
    W: Mat,
    rows: int,
    lower: int,
    D: Mat,
    diffuse: int,
    size: Vec,
    width: int,
    judged: Vec,
) -> tuple[int, int, float]:
    """The measurement update (3.9-3.11): condition a joint Gaussian on its first m variables.

                          y    others                  y    others
        T  (m rows)   [ R^½    0      ]           [ H^½    G        ]
        W  (rows)     [ UC'    U      ]     ->    [ 0      U given y ]
        D  (diffuse)  [ DC'    D      ]  sources of infinite scale

    The sources of W start at row m, and W[m + i, j] is zero for i > j + lower. Where y[j] is NaN the
    noise source T[j] stays unknown, so it joins W, in the free rows above. `size[j]` is the scale against
    which a deviation of channel j is judged to be zero. Updates `mean`, and adds to `judged` the squares of the
    standardised errors and their number. Returns the first row of W in use,
    the number of diffuse sources left, and the log-likelihood.
    """
    top, first = m, 0
    loglik, determinant = 0.0, 1.0
    for j in range(m):
        t, live, active = T[j], m - top + min(rows, j + lower + 1), corner(W, top, 0)
        known = not math.isnan(y[j])
        if known and diffuse > 0 and column_square(D, diffuse, j) > (NEGLIGIBLE * size[j]) ** 2:
            _resolve(T, active, m - top + rows, D, diffuse, j, m, width)
            diffuse -= 1
            pivot = D[diffuse]
            add(mean, (y[j] - mean[j]) / pivot[j], pivot, width)
            loglik -= math.log(pivot[j]) + 0.5 * LOG_2PI
            known = False
        elif known and t[j] == 0.0 and column_square(active, live, j) <= (_REDUNDANT * size[j]) ** 2:
            for i in range(live):
                active[i, j] = 0.0
            known = False
        if known:
            if top == m:
                first = j & -4
            reflect(t, active, live, j, first, width)
            z = (y[j] - mean[j]) / t[j]
            add(mean, z, t, width)
            loglik -= 0.5 * (z * z + LOG_2PI)
            judged[0], judged[1] = judged[0] + z * z, judged[1] + 1.0
            determinant *= t[j]
            if not 1e-100 < determinant < 1e100:
                loglik -= math.log(determinant)
                determinant = 1.0
        else:
            top -= 1
            copy(W[top], t, width)
    return top, diffuse, loglik - math.log(determinant)


@entry("void(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], i8, boolean)")
def combined_step(top: Array, work: Array, factor: Array, compound: Array, noises: int, banded: bool) -> None:
    """G13EBF's combined update, transposed. `compound` is [C' A'], and `factor` is S'.

        top    [ R^½'   0        ]      [ H^½'   G'      ]
               [ 0      0        ]      [ 0      S_next' ]
        work   [ 0      (BQ^½)'  ]  ->  [ 0      0       ]
               [ S'C'   S'A'     ]      [ 0      0       ]

    `work` comes with its first `noises` rows filled in. If `banded`, its other rows are upper trapezoidal.
    """
    n = len(factor)
    width = top.shape[1]
    band = 0 if banded else n
    multiply(corner(view(work), noises, 0), view(factor), view(compound), n, n, width, 0, band)
    absorb(view(top), view(work), noises + n, len(top), width, noises + band)
