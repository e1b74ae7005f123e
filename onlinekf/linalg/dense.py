"""Copies and products on padded rows. A `width` is always a multiple of four."""

import math

from ..runtime.jit import inline, kernel
from ..runtime.pointers import Mat, Quad, Vec, corner, load, splat, store


@inline
def padded(count: int) -> int:
    """The next multiple of four."""
    return (count + 3) & -4


@inline
def clear(v: Vec, width: int) -> None:
    c = 0
    while c < width:
        store(v, c, splat(0.0))
        c += 4


@inline
def copy(out: Vec, v: Vec, width: int) -> None:
    c = 0
    while c < width:
        store(out, c, load(v, c))
        c += 4


@inline
def add(out: Vec, factor: float, v: Vec, width: int) -> None:
    """out += factor v."""
    c = 0
    while c < width:
        store(out, c, load(out, c) + factor * load(v, c))
        c += 4


@inline
def scale(v: Vec, factor: float, width: int) -> None:
    c = 0
    while c < width:
        store(v, c, factor * load(v, c))
        c += 4


@inline
def column_square(W: Mat, rows: int, j: int) -> float:
    """The sum of squares of column j: the variance of variable j, when W is a factor."""
    total = 0.0
    for i in range(rows):
        total += W[i, j] * W[i, j]
    return total


@inline
def add_product(out: Vec, v: Vec, B: Mat, inner: int, width: int) -> None:
    """out += v B."""
    c = 0
    while c + 16 <= width:
        s0, s1, s2, s3 = load(out, c), load(out, c + 4), load(out, c + 8), load(out, c + 12)
        for k in range(inner):
            a, row = v[k], B[k]
            s0, s1 = s0 + a * load(row, c), s1 + a * load(row, c + 4)
            s2, s3 = s2 + a * load(row, c + 8), s3 + a * load(row, c + 12)
        store(out, c, s0)
        store(out, c + 4, s1)
        store(out, c + 8, s2)
        store(out, c + 12, s3)
        c += 16
    while c < width:
        s0 = load(out, c)
        for k in range(inner):
            s0 = s0 + v[k] * load(B[k], c)
        store(out, c, s0)
        c += 4


@inline
def _store_four(out: Mat, c: int, s0: Quad, s1: Quad, s2: Quad, s3: Quad) -> None:
    store(out[0], c, s0)
    store(out[1], c, s1)
    store(out[2], c, s2)
    store(out[3], c, s3)


@kernel
def _four_rows(out: Mat, A: Mat, B: Mat, first: int, inner: int, width: int, band: int) -> None:
    a0, a1, a2, a3, c = A[0], A[1], A[2], A[3], 0
    while c + 8 <= width:  # eight sums at once keep the arithmetic units busy
        s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = splat(0.0)
        for k in range(first, min(inner, c + 8 + band)):
            q, p = load(B[k], c), load(B[k], c + 4)
            s0, s1, s2, s3 = s0 + a0[k] * q, s1 + a1[k] * q, s2 + a2[k] * q, s3 + a3[k] * q
            t0, t1, t2, t3 = t0 + a0[k] * p, t1 + a1[k] * p, t2 + a2[k] * p, t3 + a3[k] * p
        _store_four(out, c, s0, s1, s2, s3)
        _store_four(out, c + 4, t0, t1, t2, t3)
        c += 8
    if c < width:
        s0 = s1 = s2 = s3 = splat(0.0)
        for k in range(first, min(inner, c + 4 + band)):
            q = load(B[k], c)
            s0, s1, s2, s3 = s0 + a0[k] * q, s1 + a1[k] * q, s2 + a2[k] * q, s3 + a3[k] * q
        _store_four(out, c, s0, s1, s2, s3)


@inline
def multiply(out: Mat, A: Mat, B: Mat, rows: int, inner: int, width: int, lower: int, band: int) -> None:
    """out = A B, skipping known zeros: A[i, k] for k < i - lower, and B[k, j] for k > j + band."""
    i = 0
    while i + 4 <= rows:
        _four_rows(corner(out, i, 0), corner(A, i, 0), B, max(0, i - lower), inner, width, band)
        i += 4
    while i < rows:
        c = 0
        while c < width:
            s0 = splat(0.0)
            for k in range(max(0, i - lower), min(inner, c + 4 + band)):
                s0 = s0 + A[i, k] * load(B[k], c)
            store(out[i], c, s0)
            c += 4
        i += 1


@kernel
def cholesky(M: Mat, n: int) -> bool:
    """Overwrite a covariance with its upper triangular factor. Returns False if it is not symmetric and semidefinite.

    Each test is relative to the variances concerned, so units do not matter.
    """
    sound = True
    for i in range(n):
        for j in range(i + 1):
            sound &= abs(M[i, j] - M[j, i]) <= 1e-10 * math.sqrt(M[i, i]) * math.sqrt(M[j, j])  # False for NaN
    for i in range(n):
        variance = M[i, i]
        pivot = variance - column_square(M, i, i)
        sound &= pivot >= -1e-10 * variance
        M[i, i] = math.sqrt(pivot) if pivot > 1e-15 * n * variance else 0.0
        for j in range(i + 1, n):
            rest = M[i, j]
            for k in range(i):
                rest -= M[k, i] * M[k, j]
            sound &= M[i, i] > 0.0 or rest * rest <= 1e-14 * variance * M[j, j]
            M[i, j], M[j, i] = rest / M[i, i] if M[i, i] > 0.0 else 0.0, 0.0
    return sound
